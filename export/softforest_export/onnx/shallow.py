"""Traversing a booster's shallow trees with one row, where time depends on the ONNX node count.

The trees are padded to full ones and end on the same level, so that a level's masses are those of
the level above, left then right, with no look-up. The loop is unrolled to ``LEVELS`` levels.
"""

from collections.abc import Iterator

import numpy as np

from prtree.jit.arrays import Integers
from prtree.trees.gate import is_plain
from softforest_export.onnx.gates import add_imputed_shares, add_quick_shares, fill_gaps
from softforest_export.onnx.graph import Graph
from softforest_export.onnx.layout import ONE_ROW
from softforest_export.onnx.plan import Plan, RowValues

LEVELS = 7


def is_shallow(plan: Plan) -> bool:
    """Tell whether ``add_shallow_descent`` supports a plan."""
    plain = is_plain(plan.model.trees, plan.model.routing)
    fits = plain and plan.outline.height.max(initial=0) <= LEVELS
    return bool(fits and plan.dtype == np.float32 and not plan.membership)


def add_shallow_descent(graph: Graph, row: RowValues, plan: Plan) -> list[str]:
    """Return Σ weight·Ψ* (1, outputs) in float64."""
    trees, outline = plan.model.trees, plan.outline
    shares = add_quick_shares(graph, plan.gates, row.matrix, row.with_gaps)
    if row.with_gaps:
        gaps = graph.cast(graph.op("IsNaN", row.matrix), np.float32)
        shares, fallback = add_imputed_shares(graph, plan, row, shares, gaps, ONE_ROW)

    # A leaf above the last level stands for both its children, so any share will do for it.
    padding = (0, trees.n_leaves)
    gate = np.pad(plan.gates.of_split, padding)
    feature = np.pad(trees.feature, padding).astype(np.int64)
    missing_share = np.pad(trees.missing_share, padding).astype(np.float32)
    children = np.hstack([outline.children, [np.arange(trees.n_splits, len(gate))] * 2])
    mass = left = None
    for nodes, n_roots in _levels(plan, children):
        share = ONE_ROW.take(graph, shares, gate[nodes])
        if row.with_gaps:
            gap = ONE_ROW.take(graph, fallback, feature[nodes])
            share = fill_gaps(graph, share, gap, missing_share[None, nodes])
        ones = np.ones((1, n_roots), np.float32)
        if mass is None:
            mass, left = graph.constant(ones), share
        else:
            mass = graph.op("Concat", left, graph.op("Sub", mass, left), ones, axis=1)
            left = graph.op("Mul", mass, share)

    on_left, on_right = plan.weights[outline.last_leaf[children[:, nodes]]].transpose(0, 2, 1)
    total = graph.op("Gemm", on_right.astype(np.float32), mass, transB=1)
    total = graph.op("Gemm", (on_left - on_right).astype(np.float32), left, total, transB=1)
    total = graph.op("Transpose", total) if plan.model.n_outputs > 1 else total
    return [graph.cast(total, np.float64)]


def _levels(plan: Plan, children: Integers) -> Iterator[tuple[Integers, int]]:
    """Yield each level's nodes, and how many of them, at the end, are roots."""
    outline = plan.outline
    nodes = np.empty(0, np.int64)
    for height in range(LEVELS, 0, -1):
        roots = outline.roots[outline.height == height]
        if height == LEVELS and not len(roots):  # A leaf of weight 0 keeps it from being empty.
            roots = plan.model.trees.n_splits + outline.last_leaf[outline.roots[:1]]
        nodes = np.concatenate([*children[:, nodes], roots])
        yield nodes, len(roots)
