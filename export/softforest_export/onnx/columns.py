"""From a graph's inputs to the matrix that the trees split on."""

from typing import NamedTuple

import numpy as np

from prtree.table.column import Column
from prtree.table.schema import Schema
from softforest_export.onnx.graph import Graph


class Inputs(NamedTuple):
    """The values that hold a table."""

    tensors: tuple[str, ...]  # one of shape (rows, columns), or one (rows, 1) for each column
    dtypes: tuple[np.dtype, ...]  # of each tensor; object for strings
    mask: str | None = None  # (rows, columns), true for a gap

    def rows(self, graph: Graph, chosen: str) -> "Inputs":
        """Return the chosen rows."""
        tensors = tuple(graph.op("Gather", tensor, chosen) for tensor in self.tensors)
        return Inputs(tensors, self.dtypes, self.mask and graph.op("Gather", self.mask, chosen))


def has_text(schema: Schema) -> bool:
    """Tell whether a model needs one input for each column."""
    return any(column.kind == "text" for column in schema.columns)


def add_matrix(graph: Graph, schema: Schema, inputs: Inputs) -> str:
    """Return the matrix (rows, features) in float64, with NaN for a gap.

    Float64 holds a category's numbers exactly, and a narrow σ beside a large offset.
    """
    if len(inputs.tensors) == len(schema.columns):
        matrix = _from_columns(graph, schema, inputs)
    else:
        matrix = _from_table(graph, schema, inputs)
    if inputs.mask is None:
        return matrix
    mask = graph.op("Gather", inputs.mask, schema.column_of_feature, axis=1)
    return graph.op("Where", mask, np.nan, matrix)


def _from_columns(graph: Graph, schema: Schema, inputs: Inputs) -> str:
    parts = []
    for column, cells, dtype in zip(schema.columns, inputs.tensors, inputs.dtypes, strict=True):
        if column.kind != "text":
            cells = graph.convert(cells, dtype, np.float64)
        parts.append(_look_up(graph, column, cells, dtype) if column.is_categorical else cells)
    return graph.op("Concat", *parts, axis=1)


def _from_table(graph: Graph, schema: Schema, inputs: Inputs) -> str:
    dtype = inputs.dtypes[0]
    table = graph.convert(inputs.tensors[0], dtype, np.float64)
    if not schema.has_categories:
        return table
    parts, source, width = [table], schema.column_of_feature.copy(), len(schema.columns)
    for at, column in enumerate(schema.columns):
        if column.is_categorical:
            parts.append(_look_up(graph, column, graph.op("Gather", table, [at], axis=1), dtype))
            source[schema.column_of_feature == at] = width + np.arange(column.n_features)
            width += column.n_features
    return graph.op("Gather", graph.op("Concat", *parts, axis=1), source, axis=1)


def _look_up(graph: Graph, column: Column, cells: str, dtype: np.dtype) -> str:
    """Turn cells (rows, 1) into their categories' features (rows, features)."""
    gap = len(column.categories)
    if column.kind == "text":
        position = graph.op(
            "LabelEncoder",
            cells,
            domain="ai.onnx.ml",
            keys_strings=[*column.categories, ""],
            values_int64s=list(range(gap + 1)),
            default_int64=gap,
        )
    else:
        position = _search(graph, _codes(column, dtype), cells)
    table = np.vstack([column.table, np.full(column.n_features, np.nan)])
    return graph.op("GatherND", table, position)


def _codes(column: Column, dtype: np.dtype) -> np.ndarray:
    """Return a column's sorted codes as they arrive, rounded to the inputs' type."""
    with np.errstate(over="ignore"):
        codes = np.array(column.categories, dtype if dtype.kind == "f" else np.float64)
    if not np.isfinite(codes).all() or (codes[1:] == codes[:-1]).any():
        raise ValueError(
            f"Column {column.name!r} has category codes that {dtype} cannot tell apart. Export "
            "with dtype=np.float64, or train with that column as text."
        )
    return codes.astype(np.float64)


def _search(graph: Graph, codes: np.ndarray, cells: str) -> str:
    """Find each cell among the sorted codes by bisection; one that is absent gets their count."""
    n_halvings = max(len(codes) - 1, 0).bit_length()
    padded = graph.constant(np.append(codes, np.full(2**n_halvings - len(codes), np.nan)))
    position = graph.constant([[0]])
    for halving in reversed(range(n_halvings)):
        ahead = graph.op("Add", position, 2**halving)
        reached = graph.op("GreaterOrEqual", cells, graph.op("Gather", padded, ahead))
        position = graph.op("Where", reached, ahead, position)
    found = graph.op("Equal", graph.op("Gather", padded, position), cells)
    return graph.op("Where", found, position, len(codes))
