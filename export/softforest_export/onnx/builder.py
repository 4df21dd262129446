"""The one graph builder, which ``to_onnx`` and the skl2onnx converters share."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import onnx

from prtree.model import Model
from softforest_export.onnx.columns import Inputs, add_matrix
from softforest_export.onnx.descent import Plan, add_descent, make_plan
from softforest_export.onnx.gates import Layout
from softforest_export.onnx.graph import MATRIX, Graph
from softforest_export.onnx.outputs import add_link

#: A block of rows gives a step's tensors about this many values, and no tensor more than the next.
_STEP_VALUES = 1 << 15
_MOST_VALUES = 1 << 21


class Results(NamedTuple):
    """A model's values in a graph."""

    prediction: str  # (rows, outputs), or the probabilities (rows, classes)
    membership: str | None = None  # (rows, leaves)


def prediction_width(model: Model) -> int:
    """Return the number of outputs, or of classes."""
    return model.n_outputs if model.classes is None else len(model.classes)


def add_model(graph: Graph, model: Model, inputs: Inputs, membership: bool = False) -> Results:
    """Add a model's prediction, in the inputs' float type."""
    plan = make_plan(model, inputs.dtype, membership)
    n_rows = graph.op("Gather", graph.op("Shape", inputs.tensors[0]), 0)

    def branch(add: Callable[[Graph], list[str]]) -> onnx.GraphProto:
        body = graph.subgraph()
        return body.finish([(value, plan.dtype, MATRIX) for value in add(body)])

    one_row = branch(lambda body: _add_rows(body, plan, inputs, Layout(one_row=True)))
    blocks = branch(lambda body: _add_blocks(body, plan, inputs, n_rows))
    is_one = graph.op("Equal", n_rows, 1)
    return Results(
        *graph.ops("If", 1 + membership, is_one, then_branch=one_row, else_branch=blocks)
    )


def _add_rows(graph: Graph, plan: Plan, inputs: Inputs, layout: Layout) -> list[str]:
    model = plan.model
    total, leaves = add_descent(graph, plan, add_matrix(graph, model.schema, inputs), layout)
    raw = graph.op("Add", graph.op("Mul", total, plan.unit), model.base + plan.outline.constant)
    prediction = add_link(graph, model.link, raw, model.n_outputs)
    return [graph.convert(prediction, np.float64, plan.dtype), *filter(None, [leaves])]


def _add_blocks(graph: Graph, plan: Plan, inputs: Inputs, n_rows: str) -> list[str]:
    """Loop over equal blocks of rows, so that memory does not grow with the batch."""
    n_blocks = graph.op("Add", graph.op("Div", n_rows, _block_rows(plan) + 1), 1)
    last_row = graph.op("Sub", n_rows, 1)
    size = graph.op("Div", graph.op("Add", last_row, n_blocks), n_blocks)
    offsets = graph.op("Range", 0, size, 1)

    body = graph.subgraph()
    block, go_on = body.input(np.int64, []), body.input(bool, [])
    rows = body.op("Min", body.op("Add", offsets, body.op("Mul", block, size)), last_row)
    values = _add_rows(body, plan, inputs.rows(body, rows), Layout(one_row=False))
    outputs = [(body.op("Identity", go_on), bool, []), *((v, plan.dtype, MATRIX) for v in values)]
    stacks = graph.ops("Loop", len(values), n_blocks, True, body=body.finish(outputs))

    end = graph.op("Unsqueeze", n_rows, [0])
    widths = prediction_width(plan.model), plan.model.trees.n_leaves
    flat = (graph.op("Reshape", stack, [-1, n]) for stack, n in zip(stacks, widths, strict=False))
    return [graph.op("Slice", value, [0], end) for value in flat]


def _block_rows(plan: Plan) -> int:
    n_steps, width = plan.schedule.shape
    kept = n_steps * (plan.model.n_outputs + plan.membership * 2 * width)
    widest = max(len(plan.gates.feature), plan.model.schema.n_features, kept)
    return max(min(_STEP_VALUES // width, _MOST_VALUES // widest, 2048), 1)
