"""Sending rows down any trees, in a ``Scan`` whose nodes do not depend on them."""

import numpy as np

from prtree.arrays import Integers
from softforest_export.onnx.gates import add_shares
from softforest_export.onnx.graph import MATRIX, Graph
from softforest_export.onnx.layout import Layout
from softforest_export.onnx.plan import Plan
from softforest_export.onnx.schedule import Schedule


def add_descent(
    graph: Graph, plan: Plan, schedule: Schedule, matrix: str, layout: Layout, with_gaps: bool
) -> list[str]:
    """Return Σ weight·Ψ* (rows, outputs) in float64, then Ψ* (rows, leaves) if it is wanted.

    ``matrix`` is (rows, features), and complete unless ``with_gaps``. Each step leaves the masses
    that its splits sent left, then those they sent right, then a 1 for roots.
    """
    dtype, axis, trees = plan.dtype, layout.axis, plan.model.trees
    matrix = layout.turn(graph, matrix)
    shares = add_shares(graph, plan.model, plan.gates, matrix, layout, dtype)
    one_item, every_mass = np.zeros(1, np.int64), np.zeros(2 * schedule.width + 1, np.int64)
    row_shape = graph.op("Shape", layout.take(graph, matrix, one_item))
    ones = graph.op("Expand", dtype.type(1), row_shape)

    scan = _Scan(graph, schedule, layout)
    body = scan.body
    masses = scan.state(layout.take(graph, ones, every_mass), dtype)
    met_gap = None
    if with_gaps:
        gaps = graph.cast(graph.op("IsNaN", matrix), dtype)
        if shares.after_gap:
            allowed = dtype.type(0 if plan.model.routing.missing_scope == "row" else np.inf)
            at_root = graph.op("Greater", graph.op("ReduceSum", gaps, [axis]), allowed)
            met_gap = scan.state(layout.take(graph, at_root, every_mass), np.dtype(bool))

    source = scan.positions(_sources(plan, schedule)[1][: trees.n_splits])
    gate = scan.positions(plan.gates.of_split)
    share = layout.take(body, shares.usual, gate)
    carried = []
    if with_gaps:
        gap = layout.take(body, gaps, scan.positions(trees.feature))
        if met_gap and shares.after_gap:
            met_gap = layout.take(body, met_gap, source)
            share = body.op("Where", met_gap, layout.take(body, shares.after_gap, gate), share)
            met_gap = body.op("Or", met_gap, body.cast(gap, bool))
            carried.append(body.op("Concat", met_gap, met_gap, at_root, axis=axis))
        missing_share = scan.table(layout.spread(schedule.grid(trees.missing_share.astype(dtype))))
        share = body.op("Add", share, body.op("Mul", gap, missing_share))
    mass = layout.take(body, masses, source)
    left = body.op("Mul", mass, share)
    masses = body.op("Concat", left, body.op("Sub", mass, left), ones, axis=axis)
    jumps = scan.table(schedule.grid(plan.jumps.astype(dtype)).transpose(0, 2, 1))
    kept = [body.op("Gemm", jumps, left, transB=axis)]
    if plan.membership:
        kept.append(body.op("Identity", masses))

    sums, *all_masses = scan.finish([masses, *carried], kept, dtype)
    total = graph.op("ReduceSum", graph.convert(sums, dtype, np.float64), [0], keepdims=0)
    leaves = (_add_leaves(graph, plan, schedule, value) for value in all_masses)
    return [graph.op("Transpose", total), *leaves]


class _Scan:
    """A ``Scan`` over a schedule's steps. Declare its states before its tables."""

    def __init__(self, graph: Graph, schedule: Schedule, layout: Layout) -> None:
        self.body = graph.subgraph()
        self._graph, self._schedule, self._layout = graph, schedule, layout
        self._states: list[tuple[str, np.dtype]] = []
        self._tables: list[np.ndarray] = []

    def state(self, first: str, dtype: np.dtype) -> str:
        self._states.append((first, dtype))
        return self.body.input(dtype, MATRIX)

    def table(self, values: np.ndarray) -> str:
        self._tables.append(values)
        return self.body.input(values.dtype, values.shape[1:])

    def positions(self, of_split: np.ndarray) -> str:
        return self.table(self._layout.indices(self._schedule.grid(of_split)))

    def finish(self, carried: list[str], kept: list[str], dtype: np.dtype) -> list[str]:
        """Return the ``kept`` values of all the steps, stacked."""
        firsts, types = zip(*self._states, strict=True)
        outputs = zip([*carried, *kept], [*types, *[dtype] * len(kept)], strict=True)
        body = self.body.finish([(value, kind, MATRIX) for value, kind in outputs])
        results = self._graph.ops(
            "Scan",
            len(body.output),
            *firsts,
            *self._tables,
            body=body,
            num_scan_inputs=len(self._tables),
        )
        return results[len(carried) :]


def _sources(plan: Plan, schedule: Schedule) -> tuple[Integers, Integers]:
    """Return the step that leaves each node's mass, and its place there."""
    children = plan.outline.children
    step = np.zeros(len(plan.outline.last_leaf), np.int64)
    place = np.full_like(step, 2 * schedule.width)
    step[children] = schedule.step
    place[children] = schedule.slot, schedule.slot + schedule.width
    return step, place


def _add_leaves(graph: Graph, plan: Plan, schedule: Schedule, masses: str) -> str:
    """Pick the leaves from the masses of all the steps."""
    step, place = (values[plan.model.trees.n_splits :] for values in _sources(plan, schedule))
    n_masses = 2 * schedule.width + 1
    masses = graph.op("Reshape", masses, [schedule.n_steps * n_masses, -1])
    return graph.op("Transpose", graph.op("Gather", masses, step * n_masses + place))
