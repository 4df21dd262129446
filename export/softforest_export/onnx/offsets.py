"""What a graph adds to the raw prediction: the counterpart of ``Schema.offset_of``."""

from functools import reduce

import numpy as np

from prtree.table.schema import Schema
from softforest_export.onnx.columns import Inputs, add_empty_cells
from softforest_export.onnx.graph import Graph


def add_offset(graph: Graph, schema: Schema, inputs: Inputs) -> str | None:
    """Return the sum of the offset input and the offset columns, if there are any.

    It is float64, of shape (rows, outputs) or (rows, 1). The run fails if one is invalid.
    """
    parts = [_add_column(graph, schema, inputs, at) for at in schema.reader.offsets]
    if inputs.offset:
        parts.append(_add_finite(graph, inputs.offset, "The input 'offset' must be finite"))
    return reduce(lambda total, part: graph.op("Add", total, part), parts) if parts else None


def _add_column(graph: Graph, schema: Schema, inputs: Inputs, at: int) -> str:
    column = schema.columns[at]
    tensor, position = (0, at) if len(inputs.tensors) == 1 else (at, 0)
    cells = graph.op("Gather", inputs.tensors[tensor], [position], axis=1)
    mask = inputs.mask and graph.op("Gather", inputs.mask, [at], axis=1)
    own = Inputs((cells,), (inputs.dtypes[tensor],), mask).widened(graph)
    empty = add_empty_cells(graph, Schema((column,)), own)
    values = graph.op("Where", empty, np.nan, *own.tensors)
    needed = "a finite offset"
    if column.role == "exposure":
        values, needed = graph.op("Log", values), "a positive exposure"
    return _add_finite(graph, values, f"Column {column.name!r} needs {needed} in every row")


def _add_finite(graph: Graph, values: str, message: str) -> str:
    """Return the values, or fail at run time if one is not finite.

    ONNX has no assertion. An index out of bounds is an error, in which the runtime names the node.
    """
    is_bad = graph.op("Not", graph.op("Less", graph.op("Abs", values), np.inf))
    zeros = graph.op("Gather", [0.0], graph.cast(is_bad, np.int64))
    graph.nodes[-1].name += f": {message}"
    return graph.op("Add", values, zeros)
