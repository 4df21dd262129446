"""Traversing trees of any shape, in a ``Scan`` whose ONNX nodes are the same for all trees.

A node's mass is the share of a row that reaches it. Each step outputs the masses that its splits
sent left, those they sent right, and a 1 for roots.
"""

import numpy as np

from prtree.trees.gate import every_gap_counts
from softforest_export.onnx.gates import add_imputed_shares, add_shares, fill_gaps
from softforest_export.onnx.graph import MATRIX, Graph
from softforest_export.onnx.layout import Layout
from softforest_export.onnx.plan import Plan, RowValues
from softforest_export.onnx.schedule import Schedule


def add_descent(
    graph: Graph, rows: RowValues, plan: Plan, schedule: Schedule, layout: Layout
) -> list[str]:
    """Return Σ weight·Ψ* (rows, outputs) in float64, then Ψ* (rows, leaves) if it is wanted."""
    # Half of a booster's splits have only leaves under them, so no later step needs their masses.
    n_kept = schedule.width if plan.membership or layout.one_row else schedule.n_parents
    step = _Step(graph, plan, schedule, layout, n_kept, rows)
    total, carried = step.add_parents()
    if n_kept < schedule.width:
        total = step.add_rest(total)
    sums, *masses = step.finish(carried, total)
    total = graph.op("ReduceSum", graph.convert(sums, plan.dtype, np.float64), [0], keepdims=0)
    return [graph.op("Transpose", total), *map(step.pick_leaves, masses)]


class _Step:
    """The body of the ``Scan``, and the tables of which it reads one row at each step."""

    def __init__(
        self,
        graph: Graph,
        plan: Plan,
        schedule: Schedule,
        layout: Layout,
        n_kept: int,
        rows: RowValues,
    ) -> None:
        self.graph, self.body = graph, graph.subgraph()
        self.plan, self.schedule, self.layout, self.n_kept = plan, schedule, layout, n_kept
        self.first_states: list[str] = []
        self.tables: list[np.ndarray] = []
        # The step that outputs each node's mass, and its position in that output.
        self.source_step = np.zeros(len(plan.outline.last_leaf), np.int64)
        self.source = np.full_like(self.source_step, 2 * n_kept)
        self.source_step[plan.outline.children] = schedule.step
        self.source[plan.outline.children] = schedule.slot, schedule.slot + n_kept

        # What all steps read, and the states before the first.
        dtype, matrix = plan.dtype, layout.turn(graph, rows.matrix)
        self.shares = add_shares(graph, plan, matrix, layout)
        row_shape = graph.op("Shape", layout.take(graph, matrix, np.zeros(1, np.int64)))
        self.ones = graph.op("Expand", dtype.type(1), row_shape)
        self.masses = self._state(self.ones, dtype)
        self.fallback = self.met_gap = None
        if not rows.with_gaps:
            return
        gaps = graph.cast(graph.op("IsNaN", matrix), dtype)
        usual = self.shares.usual
        usual, self.fallback = add_imputed_shares(graph, plan, rows, usual, gaps, layout)
        self.shares = self.shares._replace(usual=usual)
        if self.shares.after_gap:  # Such trees do not impute, so ``fallback`` is 1 for every gap.
            allowed = dtype.type(0 if every_gap_counts(plan.model.routing) else np.inf)
            n_gaps = graph.op("ReduceSum", gaps, [layout.axis])
            self.gap_at_root = graph.op("Greater", n_gaps, allowed)
            self.met_gap = self._state(self.gap_at_root, np.dtype(bool))

    def add_parents(self) -> tuple[str, list[str]]:
        """Return the sum over the slots that are kept, and the states after them."""
        body, axis, slots = self.body, self.layout.axis, slice(self.n_kept)
        mass, left, met_gap = self._split(slots)
        states = [body.op("Concat", left, body.op("Sub", mass, left), self.ones, axis=axis)]
        if met_gap:
            states.append(body.op("Concat", met_gap, met_gap, self.gap_at_root, axis=axis))
        return body.op("Gemm", self._jumps(slots), left, transB=axis), states

    def add_rest(self, total: str) -> str:
        """Add the other slots to the sum."""
        slots = slice(self.n_kept, None)
        return self.body.op("Gemm", self._jumps(slots), self._split(slots, False)[1], total)

    def finish(self, states: list[str], total: str) -> list[str]:
        """Return the sums of all the steps, stacked, and their masses if Ψ* is wanted."""
        dtype = self.plan.dtype
        stacked = [total, self.body.op("Identity", states[0])] if self.plan.membership else [total]
        outputs = [*zip(states, [dtype, np.dtype(bool)], strict=False)]
        outputs += [(value, dtype) for value in stacked]
        return self.graph.ops(
            "Scan",
            len(outputs),
            *self.first_states,
            *self.tables,
            body=self.body.finish([(value, kind, MATRIX) for value, kind in outputs]),
            num_scan_inputs=len(self.tables),
        )[len(states) :]

    def pick_leaves(self, masses: str) -> str:
        """Return Ψ* (rows, leaves) from the masses of all the steps."""
        n_masses = 2 * self.n_kept + 1
        leaves = (self.source_step * n_masses + self.source)[self.plan.model.trees.n_splits :]
        masses = self.graph.op("Reshape", masses, [self.schedule.n_steps * n_masses, -1])
        return self.graph.op("Transpose", self.graph.op("Gather", masses, leaves))

    def _split(self, slots: slice, kept: bool = True) -> tuple[str, str, str | None]:
        """Return the slots' masses, what they send left, and whether a missing value was met."""
        body, take, trees = self.body, self.layout.take, self.plan.model.trees
        source = self._positions(self.source[: trees.n_splits], slots)
        gate = self._positions(self.plan.gates.of_split, slots)
        share, met_gap = take(body, self.shares.usual, gate), None
        if self.fallback:
            gap = take(body, self.fallback, self._positions(trees.feature, slots))
            if self.met_gap and self.shares.after_gap:
                met_gap = take(body, self.met_gap, source)
                share = body.op("Where", met_gap, take(body, self.shares.after_gap, gate), share)
                met_gap = body.op("Or", met_gap, body.cast(gap, bool)) if kept else None
            fill = self.schedule.grid(trees.missing_share.astype(self.plan.dtype))[:, slots]
            share = fill_gaps(body, share, gap, self._table(self.layout.spread(fill)))
        mass = take(body, self.masses, source)
        return mass, body.op("Mul", mass, share), met_gap

    def _jumps(self, slots: slice) -> str:
        return self._table(self.schedule.grid(self.plan.jumps)[:, slots].transpose(0, 2, 1))

    def _positions(self, of_split: np.ndarray, slots: slice) -> str:
        return self._table(self.layout.indices(self.schedule.grid(of_split)[:, slots]))

    def _table(self, values: np.ndarray) -> str:
        self.tables.append(values)
        return self.body.input(values.dtype, values.shape[1:])

    def _state(self, of_root: str, dtype: np.dtype) -> str:
        everywhere = np.zeros(2 * self.n_kept + 1, np.int64)
        self.first_states.append(self.layout.take(self.graph, of_root, everywhere))
        return self.body.input(dtype, MATRIX)
