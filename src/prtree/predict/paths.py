"""Σ γ·Ψ* for large trees of hard splits, by following only the paths that a row takes.

A present value picks one side. Only at a missing value does a row's mass go both ways.
"""

from typing import Annotated, NamedTuple

import numpy as np

from prtree.jit.arrays import Array2D, Floats, Indices, Records, record_of
from prtree.jit.compilation import compiled, inlined
from prtree.trees import Trees
from prtree.trees.gate import Imputed, RoutedTrees, gap_share, is_hard, is_plain, route
from prtree.trees.limits import MAX_DEPTH
from prtree.trees.routing import Routing

#: A row's paths through a tree, with some gaps, take as long as this many splits in ``run_plan``.
PATH_COST = 1000
#: A path with no more mass than this is not followed.
_NEGLIGIBLE = 1e-13
#: Rows go down a tree this many at a time, so that their memory reads overlap.
_BATCH_ROWS = 64

#: All that a step reads, in one cache line.
_SPLIT = record_of(np.int32, "feature", threshold=np.float64, children=(np.int32, 2))
_BRANCH = record_of(np.float64, "mass", node=np.int32)


class PathPlan(NamedTuple):
    """Trees, and their splits as records."""

    trees: RoutedTrees
    splits: Annotated[Records, _SPLIT]  # (splits,)


def suits_paths(trees: Trees, routing: Routing) -> bool:
    """Tell whether following paths is both exact and the faster way."""
    is_large = trees.n_splits > PATH_COST * len(trees)
    return is_large and is_plain(trees, routing) and bool(is_hard(trees.sigma).all())


def plan_paths(trees: Trees, routing: Routing) -> PathPlan:
    """Prepare hard trees for ``follow_paths``."""
    splits = np.empty(trees.n_splits, _SPLIT)
    splits["feature"], splits["threshold"] = trees.feature, trees.threshold
    splits["children"] = np.column_stack([trees.left, trees.right])
    return PathPlan(route(trees, routing), splits)


def follow_paths(plan: PathPlan, matrix: Floats, imputed: Imputed) -> Floats:
    """Return the trees' sum on ``matrix`` (rows, features), as (rows, outputs)."""
    raw = np.zeros((len(matrix), plan.trees.gamma.shape[1]))
    nodes, waiting = np.empty(_BATCH_ROWS, np.int32), np.empty(MAX_DEPTH + 1, _BRANCH)
    _follow(plan, matrix, imputed, nodes, waiting, raw)
    return raw


@compiled
def _follow(
    plan: PathPlan,
    matrix: Array2D[Floats],  # (rows, features)
    imputed: Imputed,
    nodes: Indices,  # (_BATCH_ROWS,) scratch
    waiting: Annotated[Records, _BRANCH],  # (depth + 1,) scratch
    raw: Array2D[Floats],  # (rows, outputs), added to
) -> None:
    first_split = plan.trees.first_split
    for tree in range(len(first_split) - 1):
        root = first_split[tree]
        start = root if root < first_split[tree + 1] else ~(root + tree)
        for first in range(0, len(matrix), _BATCH_ROWS):
            n_rows, moved = min(_BATCH_ROWS, len(matrix) - first), True
            nodes[:] = start
            while moved:  # until each row is at a leaf or a gap
                moved = False
                for lane in range(n_rows):
                    node = nodes[lane]
                    split = plan.splits[max(node, 0)]
                    x = matrix[first + lane, split["feature"]]
                    moves = (node >= 0) & (x == x)
                    child = split["children"][np.int32(x > split["threshold"])]
                    nodes[lane] = child if moves else node
                    moved |= moves
            for lane in range(n_rows):
                _add_leaves(plan, nodes[lane], matrix, imputed, first + lane, waiting, raw)


@inlined
def _add_leaves(
    plan: PathPlan,
    node: int,
    matrix: Floats,
    imputed: Imputed,
    row: int,
    waiting: Records,
    raw: Floats,
) -> None:
    """Add every leaf that a row reaches from a node."""
    mass, n_waiting = 1.0, 0
    while True:
        while node >= 0:
            split = plan.splits[node]
            x = matrix[row, split["feature"]]
            side = np.int32(x > split["threshold"])
            if x != x:  # The heavier side goes on, and the lighter one waits.
                share = gap_share(plan.trees, node, imputed, row)
                side, lighter = np.int32(share < 0.5), mass * min(share, 1.0 - share)
                if lighter > _NEGLIGIBLE:
                    branch = waiting[n_waiting]
                    branch["node"], branch["mass"] = split["children"][1 - side], lighter
                    n_waiting, mass = n_waiting + 1, mass - lighter
            node = split["children"][side]
        for output in range(raw.shape[1]):
            raw[row, output] += mass * plan.trees.gamma[~node, output]
        if not n_waiting:
            return
        n_waiting -= 1
        node, mass = waiting[n_waiting]["node"], waiting[n_waiting]["mass"]
