"""The one graph builder, which ``to_onnx`` and the skl2onnx converters share.

An ``If`` chooses between a branch for one row and a branch for a batch, which is a ``Loop`` over
blocks of rows. In both, a second ``If`` skips the handling of missing values when there are none.
"""

from typing import NamedTuple

import numpy as np

from prtree.model import Model
from prtree.predict.paths import suits_paths
from softforest_export.onnx.columns import Inputs, add_empty_cells, add_matrix
from softforest_export.onnx.descent import add_descent
from softforest_export.onnx.graph import MATRIX, Graph, refuse_oversize
from softforest_export.onnx.imputation import (
    add_correction_weight,
    add_imputations,
    add_temperature,
    with_derived,
)
from softforest_export.onnx.layout import MANY_ROWS, ONE_ROW, Layout
from softforest_export.onnx.offsets import add_offset
from softforest_export.onnx.outputs import add_link
from softforest_export.onnx.paths import add_paths
from softforest_export.onnx.plan import Plan, RowValues, make_plan
from softforest_export.onnx.schedule import Schedule, stagger
from softforest_export.onnx.shallow import add_shallow_descent, is_shallow

#: A block of rows gives a step's tensors about this many values, which keeps them in the cache.
_STEP_VALUES = 1 << 16
#: No other tensor of a block is larger than this.
_MAX_VALUES = 1 << 21
_MAX_ROWS = 2048
#: The imputation's tensors have several values for each feature.
_VALUES_PER_FEATURE = 8
#: A block is a whole number of vectors of this many rows.
_LANES = 16
#: The step widths to try, and the fixed cost of a step, measured in splits.
_BATCH_STEPS = tuple(range(64, 289, 16)), 24
_ONE_ROW_STEPS = tuple(2**power for power in range(8, 21)), 2000


class Results(NamedTuple):
    """The names of a model's results in a graph."""

    prediction: str  # in float64: (rows, outputs), or the probabilities (rows, classes)
    raw: str  # (rows, outputs) in float64, before the link
    offset: str | None  # the part of ``raw`` that came with the rows, (rows, outputs) or (rows, 1)
    membership: str | None = None  # (rows, leaves)


def add_model(
    graph: Graph,
    model: Model,
    inputs: Inputs,
    dtype: np.dtype,
    membership: bool = False,
    n_rows: str | None = None,
) -> Results:
    """Add a model with gates in ``dtype``. ``n_rows`` has shape (1,), if the caller has it."""
    refuse_oversize(2 * model.trees.gamma.size * dtype.itemsize)
    plan = make_plan(model, dtype, membership)
    n_rows = n_rows or graph.op("Gather", graph.op("Shape", inputs.tensors[0]), [0])

    def add_branch(branch: Graph, one_row: bool) -> list[str]:
        if one_row:
            return _add_rows(branch, plan, inputs, ONE_ROW)
        return _add_blocks(branch, plan, inputs, branch.op("Squeeze", n_rows, [0]))

    is_one = graph.op("Equal", n_rows, [1])
    raw, *leaves = graph.choose(is_one, _types_of(plan), add_branch)
    if offset := add_offset(graph, model.schema, inputs):
        raw = graph.op("Add", raw, offset)
    prediction = add_link(graph, model.link, raw, model.n_outputs)
    return Results(prediction, raw, offset, *leaves)


def _types_of(plan: Plan) -> list[np.dtype]:
    """Return the types of the raw prediction and of any membership."""
    return [np.dtype(np.float64), plan.dtype][: 1 + plan.membership]


def _add_rows(graph: Graph, plan: Plan, inputs: Inputs, layout: Layout) -> list[str]:
    model, inputs = plan.model, inputs.widened(graph)
    matrix = add_matrix(graph, model, inputs)

    def add_raw(branch: Graph, with_gaps: bool) -> list[str]:
        gap_model, imputations = model.features.gap_model, None
        if with_gaps and gap_model is not None:
            empty = add_empty_cells(branch, model.schema, inputs)
            imputations = add_imputations(branch, gap_model, matrix, empty)
        of_all = imputations and with_derived(branch, model.features, imputations, matrix)
        raw, *leaves = _add_trees(branch, plan, RowValues(matrix, with_gaps, of_all), layout)
        if gap_model and imputations and model.is_tempered:
            raw = branch.op("Div", raw, add_temperature(branch, gap_model, imputations))
        if imputations and model.corrector is not None:
            own = make_plan(model.corrector, plan.dtype, membership=False)
            (added,) = _add_trees(branch, own, RowValues(matrix, True, None), layout)
            weight = add_correction_weight(branch, model, imputations)
            raw = branch.op("Add", raw, branch.op("Mul", weight, added))
        return [raw, *leaves]

    has_gaps = graph.op("IsNaN", graph.op("ReduceSum", matrix, keepdims=0))
    return graph.choose(has_gaps, _types_of(plan), add_raw, share_constants=True)


def _add_trees(graph: Graph, plan: Plan, rows: RowValues, layout: Layout) -> list[str]:
    """Return the base plus the trees (rows, outputs), then Ψ* if it is wanted."""
    is_plain_sum = not (rows.with_gaps or plan.membership)
    if is_plain_sum and suits_paths(plan.model.trees, plan.model.routing):
        total, *leaves = add_paths(graph, plan, rows.matrix)
    elif layout.one_row and is_shallow(plan):
        total, *leaves = add_shallow_descent(graph, rows, plan)
    else:
        schedule = stagger(plan.outline, *(_ONE_ROW_STEPS if layout.one_row else _BATCH_STEPS))
        total, *leaves = add_descent(graph, rows, plan, schedule, layout)
    return [graph.op("Add", graph.op("Mul", total, plan.unit), plan.offset), *leaves]


def _add_blocks(graph: Graph, plan: Plan, inputs: Inputs, n_rows: str) -> list[str]:
    """Loop over equal blocks of rows, so that memory does not grow with the batch."""
    schedule = stagger(plan.outline, *_BATCH_STEPS)
    n_blocks, size = _add_block_shape(graph, plan, schedule, n_rows)
    last_row = graph.op("Sub", n_rows, 1)
    offsets = graph.op("Range", 0, size, 1)
    order, place = _add_order(graph, inputs, n_rows)

    body = graph.subgraph()
    block, go_on = body.input(np.int64, []), body.input(bool, [])
    places = body.op("Min", body.op("Add", offsets, body.op("Mul", block, size)), last_row)
    values = _add_rows(body, plan, inputs.rows(body, body.op("Gather", order, places)), MANY_ROWS)
    outputs = [
        (body.op("Identity", go_on), np.dtype(bool), ()),
        *((value, kind, MATRIX) for value, kind in zip(values, _types_of(plan), strict=True)),
    ]
    stacks = graph.ops("Loop", len(values), n_blocks, True, body=body.finish(outputs))

    widths = plan.model.n_outputs, plan.model.trees.n_leaves
    flat = (graph.op("Reshape", stack, [-1, n]) for stack, n in zip(stacks, widths, strict=False))
    return [graph.op("Gather", value, place) for value in flat]


def _add_order(graph: Graph, inputs: Inputs, n_rows: str) -> tuple[str, str]:
    """Return the rows with those that hold NaN last, and each row's place in that order.

    The order only saves time: most blocks then have no missing values.
    """
    rows = graph.op("Range", 0, n_rows, 1)
    has_gap = None
    for tensor, dtype in zip(inputs.tensors, inputs.dtypes, strict=True):
        if dtype.kind == "f":
            gap = graph.op("IsNaN", graph.op("ReduceSum", tensor, [1], keepdims=0))
            has_gap = graph.op("Or", has_gap, gap) if has_gap else gap
    if has_gap is None:
        return rows, rows
    groups = (
        graph.op("Compress", rows, kept, axis=0) for kept in (graph.op("Not", has_gap), has_gap)
    )
    order = graph.op("Concat", *groups, axis=0)
    return order, graph.op("ScatterElements", rows, order, rows)


def _add_block_shape(graph: Graph, plan: Plan, schedule: Schedule, n_rows: str) -> tuple[str, str]:
    """Return the number of blocks, at least 1, and their size. A repeated row fills the last."""
    kept = schedule.n_steps * (plan.model.n_outputs + plan.membership * 2 * schedule.width)
    widest = max(len(plan.gates.feature), _VALUES_PER_FEATURE * len(plan.model.features), kept)
    most = max(min(_STEP_VALUES // schedule.width, _MAX_VALUES // widest, _MAX_ROWS), 1)
    lanes = min(most, _LANES)
    n_vectors = graph.op("Div", graph.op("Add", n_rows, lanes - 1), lanes)
    n_blocks = graph.op("Div", graph.op("Add", n_vectors, most // lanes - 1), most // lanes)
    n_blocks = graph.op("Max", n_blocks, 1)
    per_block = graph.op("Div", graph.op("Add", n_vectors, graph.op("Sub", n_blocks, 1)), n_blocks)
    return n_blocks, graph.op("Mul", per_block, lanes)
