"""Sending rows down all the trees, in a ``Scan`` whose size does not depend on them."""

from typing import NamedTuple

import numpy as np

from prtree.arrays import Floats, Integers
from prtree.model import Model
from softforest_export.onnx.gates import Gates, Layout, add_gates, find_gates
from softforest_export.onnx.graph import MATRIX, Graph
from softforest_export.onnx.schedule import Outline, Schedule, outline_of, stagger


class Plan(NamedTuple):
    """A model, prepared for a graph."""

    model: Model
    dtype: np.dtype
    membership: bool
    gates: Gates
    outline: Outline
    schedule: Schedule

    @property
    def unit(self) -> Floats:
        """A power of two for each output, which keeps its jumps inside float32's range."""
        return np.ldexp(1.0, np.frexp(np.abs(self.outline.jumps).max(axis=0, initial=0))[1] - 1)

    @property
    def jumps(self) -> Floats:
        """The jumps (splits, outputs), in ``unit``."""
        return (self.outline.jumps / self.unit).astype(self.dtype)

    @property
    def slopes(self) -> Floats:
        """What turns a missing gate's −1 into each split's missing share, shape (splits,)."""
        return -self.model.trees.missing_share.astype(self.dtype)


def make_plan(model: Model, dtype: np.dtype, membership: bool) -> Plan:
    """Prepare a model for ``add_descent``."""
    outline = outline_of(model.trees)
    return Plan(model, dtype, membership, find_gates(model), outline, stagger(outline))


def add_descent(graph: Graph, plan: Plan, matrix: str, layout: Layout) -> tuple[str, str | None]:
    """Return Σ jump·mass (rows, outputs) in float64, and Ψ* (rows, leaves) if it is wanted.

    A step leaves the masses that its splits sent left, those they sent right, and a 1 for roots.
    """
    schedule, dtype, axis = plan.schedule, plan.dtype, layout.axis
    n_masses = 2 * schedule.shape[1] + 1
    matrix = _turn(graph, matrix, layout)
    gates = add_gates(graph, plan.model, plan.gates, matrix, layout, dtype)
    row_shape = graph.op("Shape", layout.take(graph, matrix, np.zeros(1)))
    ones = graph.op("Expand", dtype.type(1), row_shape)
    states = [layout.take(graph, ones, np.zeros(n_masses))]

    body = graph.subgraph()
    masses = body.input(dtype)
    met_gap = gates.after_gap and body.input(bool)
    source, gate = body.input(np.int32), body.input(np.int32)
    slope, jumps = body.input(dtype), body.input(dtype)
    share = layout.take(body, gates.shares, gate)
    carried = []
    if met_gap and gates.after_gap:
        at_root = _add_gap_at_root(graph, plan.model, matrix, layout)
        states.append(layout.take(graph, at_root, np.zeros(n_masses)))
        met_gap = layout.take(body, met_gap, source)
        share = body.op("Where", met_gap, layout.take(body, gates.after_gap, gate), share)
        met_gap = body.op("Or", met_gap, body.op("Less", share, dtype.type(0)))
        carried.append((body.op("Concat", met_gap, met_gap, at_root, axis=axis), bool, MATRIX))
    mass = layout.take(body, masses, source)
    left = body.op("Mul", mass, fill_gaps(body, share, slope, dtype))
    masses = body.op("Concat", left, body.op("Sub", mass, left), ones, axis=axis)
    kept = [body.op("Gemm", jumps, left, transB=axis)]
    if plan.membership:
        kept.append(body.op("Identity", masses))
    outputs = [(masses, dtype, MATRIX), *carried, *((value, dtype, MATRIX) for value in kept)]

    tables = _step_tables(plan, layout)
    results = graph.ops(
        "Scan", len(outputs), *states, *tables, body=body.finish(outputs), num_scan_inputs=4
    )[len(states) :]
    total = graph.op("ReduceSum", graph.convert(results[0], dtype, np.float64), [0], keepdims=0)
    leaves = _add_leaves(graph, plan, results[1], layout) if plan.membership else None
    return graph.op("Transpose", total), leaves


def fill_gaps(graph: Graph, share: str, slope: str, dtype: np.dtype) -> str:
    """Replace −1 by the split's missing share."""
    if dtype == np.float32:
        return graph.op("PRelu", share, slope)
    return graph.op("Max", share, graph.op("Mul", share, slope))  # PRelu has no float64.


def _turn(graph: Graph, value: str, layout: Layout) -> str:
    return value if layout.one_row else graph.op("Transpose", value)


def _sources(plan: Plan) -> tuple[Integers, Integers]:
    """Return the step that leaves each split's and leaf's mass, and its place there."""
    parent, schedule = plan.outline.parent, plan.schedule
    width = schedule.shape[1]
    # A root's parent is −1, which reads what is appended.
    step, slot = np.append(schedule.step, 0), np.append(schedule.slot, 2 * width)
    return step[parent], slot[parent] + width * plan.outline.side


def _step_tables(plan: Plan, layout: Layout) -> list[np.ndarray]:
    grid = plan.schedule.grid
    return [
        layout.indices(grid(_sources(plan)[1][: plan.model.trees.n_splits])),
        layout.indices(grid(plan.gates.of_split)),
        layout.spread(grid(plan.slopes)),
        grid(plan.jumps).transpose(0, 2, 1),
    ]


def _add_gap_at_root(graph: Graph, model: Model, matrix: str, layout: Layout) -> str:
    """Mark the rows that count as incomplete before any split."""
    gaps = graph.cast(graph.op("IsNaN", matrix), np.float64)
    allowed = 0.0 if model.routing.missing_scope == "row" else np.inf
    return graph.op("Greater", graph.op("ReduceSum", gaps, [layout.axis]), allowed)


def _add_leaves(graph: Graph, plan: Plan, masses: str, layout: Layout) -> str:
    """Pick the leaves from the masses of all the steps."""
    step, place = (values[plan.model.trees.n_splits :] for values in _sources(plan))
    if layout.one_row:
        masses = graph.op("Transpose", masses, perm=[0, 2, 1])
    n_steps, n_masses = plan.schedule.shape[0], 2 * plan.schedule.shape[1] + 1
    masses = graph.op("Reshape", masses, [n_steps * n_masses, -1])
    return graph.op("Transpose", graph.op("Gather", masses, step * n_masses + place))
