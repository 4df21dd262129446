"""From a graph's inputs to the matrix: the counterpart of ``prtree.features``."""

from itertools import zip_longest
from typing import NamedTuple

import numpy as np

from prtree.features import Features
from prtree.jit.arrays import Floats, Integers
from prtree.model import Model
from prtree.table.column import Column
from prtree.table.schema import Schema
from softforest_export.onnx.derived import add_bisection, add_derived
from softforest_export.onnx.graph import Graph
from softforest_export.onnx.rounding import add_restoring, restored_grids
from softforest_export.onnx_table.model import NULL_WORDS, as_sent


class Inputs(NamedTuple):
    """The names of the tensors that hold a table."""

    tensors: tuple[str, ...]  # one of shape (rows, columns), or one (rows, 1) for each column
    dtypes: tuple[np.dtype, ...]  # in which each tensor entered the graph; object for strings
    mask: str | None = None  # (rows, columns), true for a missing value
    offset: str | None = None  # (rows, outputs) in float64

    def rows(self, graph: Graph, chosen: str) -> "Inputs":
        """Return the chosen rows of the table. The offset is added to all rows at once."""
        tensors = tuple(graph.op("Gather", tensor, chosen) for tensor in self.tensors)
        return Inputs(tensors, self.dtypes, self.mask and graph.op("Gather", self.mask, chosen))

    def widened(self, graph: Graph) -> "Inputs":
        """Cast the numbers to float64, once: ONNX Runtime warns if a branch casts them again."""
        tensors = (
            tensor if dtype.kind == "O" else graph.convert(tensor, dtype, np.float64)
            for tensor, dtype in zip(self.tensors, self.dtypes, strict=True)
        )
        return self._replace(tensors=tuple(tensors))


def has_text(schema: Schema) -> bool:
    """Tell whether a model needs one input for each column."""
    return any(column.kind == "text" for column in schema.columns)


def add_matrix(graph: Graph, model: Model, inputs: Inputs) -> str:
    """Return the matrix (rows, features) of widened inputs, with NaN for a missing value.

    Float64 keeps a category's encoding exact, and resolves a small σ on large values.
    """
    column_of_feature = Features(model.features.tables).column_of_feature  # none copied or derived
    if len(inputs.tensors) == len(model.schema.columns):
        matrix = _from_columns(graph, model, inputs)
    else:
        matrix = _from_table(graph, model, inputs, column_of_feature)
    if np.dtype(np.float32) in inputs.dtypes:
        grids = restored_grids(model)
        matrix = add_restoring(graph, matrix, [grids[at] for at in column_of_feature])
    if any(ignored := [column.ignored for column in model.schema.columns]):
        matrix = graph.op("Where", np.take(ignored, column_of_feature), np.nan, matrix)
    if inputs.mask or any(column.notation.gaps for column in model.schema.columns):
        empty = add_empty_cells(graph, model.schema, inputs)
        mask = graph.op("Gather", empty, column_of_feature, axis=1)
        matrix = graph.op("Where", mask, np.nan, matrix)
    if (gap_model := model.features.gap_model) is not None and len(gap_model.copied):
        matrix = graph.op("Gather", matrix, gap_model.source_feature, axis=1)
    return add_derived(graph, model.features, matrix)


def add_empty_cells(graph: Graph, schema: Schema, inputs: Inputs) -> str:
    """Tell which cells (rows, columns) are missing. An unseen category does not count."""
    is_one_table = len(inputs.tensors) == 1
    groups = [schema.columns] if is_one_table else [(column,) for column in schema.columns]
    parts = []
    for columns, cells, dtype in zip(groups, inputs.tensors, inputs.dtypes, strict=True):
        if dtype.kind == "O":
            flags = dict.fromkeys(_missing_words(columns[0]), 1)
            parts.append(graph.cast(_encode(graph, cells, flags, default=0), bool))
            continue
        empty = graph.op("IsNaN", cells)
        codes = (as_sent(column.reader.gap_numbers, dtype) for column in columns)
        for one_of_each in zip_longest(*codes, fillvalue=np.nan):  # NaN equals nothing.
            empty = graph.op("Or", empty, graph.op("Equal", cells, np.array(one_of_each)))
        parts.append(empty)
    empty = graph.op("Concat", *parts, axis=1)
    if any(ignored := [column.ignored for column in schema.columns]):
        empty = graph.op("Or", empty, np.array(ignored))
    return graph.op("Or", empty, inputs.mask) if inputs.mask else empty


def _missing_words(column: Column) -> list[str]:
    nulls = () if column.notation.gap_category else NULL_WORDS
    words = {"", *nulls, *column.notation.gaps, *map(str, column.reader.gap_numbers)}
    return sorted(words.difference(column.categories))


def _encode(graph: Graph, cells: str, numbers: dict[str, int], default: int) -> str:
    table = {"keys_strings": list(numbers), "values_int64s": list(numbers.values())}
    return graph.op("LabelEncoder", cells, domain="ai.onnx.ml", default_int64=default, **table)


def _from_columns(graph: Graph, model: Model, inputs: Inputs) -> str:
    parts = []
    for column, table, cells, dtype in zip(
        model.schema.columns, model.features.tables, inputs.tensors, inputs.dtypes, strict=True
    ):
        if column.ignored:  # Its tensor may be another column's, of any type.
            blank = np.zeros((1, 1 if table is None else table.shape[1]))
            parts.append(graph.op("Expand", blank, graph.op("Shape", cells)))
            continue
        parts.append(cells if table is None else _look_up(graph, column, table, cells, dtype))
    return graph.op("Concat", *parts, axis=1)


def _from_table(graph: Graph, model: Model, inputs: Inputs, column_of_feature: Integers) -> str:
    cells, dtype = inputs.tensors[0], inputs.dtypes[0]
    if not model.schema.has_categories:
        return cells
    parts, source, width = [cells], column_of_feature.copy(), len(model.schema.columns)
    for at, table in enumerate(model.features.tables):
        if table is not None:
            codes = graph.op("Gather", cells, [at], axis=1)
            parts.append(_look_up(graph, model.schema.columns[at], table, codes, dtype))
            source[column_of_feature == at] = width + np.arange(table.shape[1])
            width += table.shape[1]
    return graph.op("Gather", graph.op("Concat", *parts, axis=1), source, axis=1)


def _look_up(graph: Graph, column: Column, table: Floats, cells: str, dtype: np.dtype) -> str:
    """Turn cells (rows, 1) into their categories' features (rows, features)."""
    gap = len(column.categories)
    if column.kind == "text":
        known = {word: at for at, word in enumerate(column.categories)}
        stand_in = column.notation.gap_category
        nulls = dict.fromkeys(NULL_WORDS, known[stand_in] if stand_in else gap)
        unknown = int(column.rare_cell) if column.is_open else gap
        empty = dict.fromkeys(_missing_words(column), gap)
        position = _encode(graph, cells, nulls | empty | known, default=unknown)
    else:
        position = _search(graph, _codes(column, dtype), cells)
    table = np.vstack([table, np.full(table.shape[1], np.nan)])
    return graph.op("GatherND", table, position)


def _codes(column: Column, dtype: np.dtype) -> np.ndarray:
    """Return a column's sorted codes as they arrive, rounded to the inputs' type."""
    codes = as_sent(column.categories, dtype)
    is_lost = ~np.isfinite(codes) | np.isin(codes, as_sent(column.reader.gap_numbers, dtype))
    if is_lost.any() or (codes[1:] == codes[:-1]).any():
        raise ValueError(
            f"Column {column.name!r} has category codes that {dtype} cannot tell apart. Export "
            "with dtype=np.float64, or train with that column as text."
        )
    return codes


def _search(graph: Graph, codes: np.ndarray, cells: str) -> str:
    """Find each cell among the sorted codes by bisection; an unknown one gets ``len(codes)``."""
    position, padded = add_bisection(graph, codes, cells)
    found = graph.op("Equal", graph.op("Gather", padded, position), cells)
    return graph.op("Where", found, position, len(codes))
