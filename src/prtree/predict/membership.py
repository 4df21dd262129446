"""Ψ*, one row and one split at a time, under any routing rule."""

import math

import numpy as np

from prtree.jit.arrays import Booleans, Floats, Indices
from prtree.jit.compilation import compiled, inlined
from prtree.trees import Trees
from prtree.trees.kernels import CdfTable, tabulated_cdf
from prtree.trees.routing import Routing

_EPSILON = float(np.finfo(np.float64).eps)


def membership(trees: Trees, routing: Routing, matrix: Floats) -> Floats:
    """Return Ψ* of ``matrix`` (rows, features) as (rows, leaves), tree after tree."""
    leaf_mass = np.ones((len(matrix), trees.n_leaves))
    _spread_mass(
        matrix,
        trees.first_split,
        trees.feature,
        trees.threshold,
        trees.sigma,
        trees.lower,
        trees.upper,
        trees.missing_share,
        trees.left,
        trees.right,
        routing.table,
        routing.fill_type,
        np.logical_and(np.isnan(matrix).any(axis=1), routing.missing_scope == "row"),
        leaf_mass,
    )
    return leaf_mass


@inlined
def soft_share(
    table: CdfTable, x: float, threshold: float, sigma: float, lower: float, upper: float
) -> float:
    """Return the share of a present value that goes left."""
    if sigma > 0.0:
        below = tabulated_cdf(table, (lower - x) / sigma)
        inside = tabulated_cdf(table, (upper - x) / sigma) - below
        if inside > _EPSILON:
            share = (tabulated_cdf(table, (threshold - x) / sigma) - below) / inside
            return min(max(share, 0.0), 1.0)
    return 1.0 if x <= threshold else 0.0


@compiled
def _spread_mass(
    matrix: Floats,  # (rows, features)
    first_split: Indices,  # these nine as in Trees
    feature: Indices,
    threshold: Floats,
    sigma: Floats,
    lower: Floats,
    upper: Floats,
    missing_share: Floats,
    left: Indices,
    right: Indices,
    table: CdfTable,
    fill_type: int,
    incomplete_at_root: Booleans,  # (rows,)
    leaf_mass: Floats,  # (rows, leaves), written
) -> None:
    mass = np.empty(len(feature))
    incomplete = np.empty(len(feature), np.bool_)
    for row in range(len(matrix)):
        for tree in range(len(first_split) - 1):
            for split in range(first_split[tree], first_split[tree + 1]):
                if split == first_split[tree]:
                    mass[split], incomplete[split] = 1.0, incomplete_at_root[row]
                x = matrix[row, feature[split]]
                if math.isnan(x):
                    share = missing_share[split]
                elif incomplete[split] and fill_type == 0:
                    share = 0.5
                else:
                    hard = mass[split] == 0.0 or (incomplete[split] and fill_type == 1)
                    noise = 0.0 if hard else sigma[split]
                    share = soft_share(
                        table, x, threshold[split], noise, lower[split], upper[split]
                    )
                for child, part in ((left[split], share), (right[split], 1.0 - share)):
                    if child < 0:
                        leaf_mass[row, ~child] = mass[split] * part
                    else:
                        mass[child] = mass[split] * part
                        incomplete[child] = incomplete[split] or math.isnan(x)
