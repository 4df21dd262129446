"""Leaf memberships (Ψ*), one row and one split at a time, under any routing rule."""

import math
from typing import Annotated, NamedTuple

import numpy as np

from prtree.jit.arrays import Array2D, Booleans, Floats, Records, read_only, record_of
from prtree.jit.compilation import compiled, inlined
from prtree.trees import Trees
from prtree.trees.gate import (
    NOTHING_IMPUTED,
    Imputed,
    RoutedTrees,
    gap_share,
    incomplete_at_root,
    left_share,
    route,
)
from prtree.trees.routing import Routing

#: A row at a split: the mass that arrives, the share of it that goes left, and any gap met before.
FLOW = record_of(np.float64, "mass", "share", incomplete=np.bool_)


class RoutedRows(NamedTuple):
    """All that the gates read of some rows."""

    matrix: Array2D[Floats]  # (rows, features)
    incomplete: Booleans  # (rows,) before any split
    imputed: Imputed


def membership(
    trees: Trees, routing: Routing, matrix: Floats, imputed: Imputed = NOTHING_IMPUTED
) -> Floats:
    """Return Ψ* of ``matrix`` (rows, features) as (rows, leaves), tree after tree."""
    leaf_mass, flow = np.ones((len(matrix), trees.n_leaves)), np.empty(trees.n_splits, FLOW)
    rows = RoutedRows(read_only(matrix, np.float64), incomplete_at_root(routing, matrix), imputed)
    _fill_leaves(route(trees, routing), rows, flow, leaf_mass)
    return leaf_mass


@inlined
def send_down(
    trees: RoutedTrees, tree: int, rows: RoutedRows, row: int, min_mass: float, flow: Records
) -> None:
    """Fill a tree's ``flow``, root first. No gate is computed for ``min_mass`` or less."""
    root = trees.first_split[tree]
    for split in range(root, trees.first_split[tree + 1]):
        here, x = flow[split - root], rows.matrix[row, trees.feature[split]]
        if split == root:
            here["mass"], here["incomplete"] = 1.0, rows.incomplete[row]
        mass, share = here["mass"], trees.missing_share[split]
        if mass > min_mass and math.isnan(x):
            share = gap_share(trees, split, rows.imputed, row)
        elif mass > min_mass:
            share = left_share(trees, split, x, here["incomplete"])
        here["share"] = share
        for child, part in ((trees.left[split], share), (trees.right[split], 1.0 - share)):
            if child >= 0:
                flow[child - root]["mass"] = mass * part
                flow[child - root]["incomplete"] = here["incomplete"] or math.isnan(x)


@compiled
def _fill_leaves(
    trees: RoutedTrees,
    rows: RoutedRows,
    flow: Annotated[Records, FLOW],  # (splits,) scratch
    leaf_mass: Array2D[Floats],  # (rows, leaves), written
) -> None:
    for row in range(len(rows.matrix)):
        for tree in range(len(trees.first_split) - 1):
            send_down(trees, tree, rows, row, 0.0, flow)
            root = trees.first_split[tree]
            for split in range(root, trees.first_split[tree + 1]):
                mass, share = flow[split - root]["mass"], flow[split - root]["share"]
                if trees.left[split] < 0:
                    leaf_mass[row, ~trees.left[split]] = mass * share
                if trees.right[split] < 0:
                    leaf_mass[row, ~trees.right[split]] = mass * (1.0 - share)
