"""The Shapley values of a game in which each leaf is a product of one factor per player.

Let a leaf's factor for player ``j`` be ``a`` inside the coalition and ``b`` outside it, and let
``q(t) = t·a + (1 − t)·b``. The leaf gives ``j`` the integral over [0, 1] of
``γ · (a − b) / q(t) · Π q(t)``. That is a polynomial, so Gauss–Legendre quadrature is exact.

One walk serves all leaves. Going down carries ``Π q`` and coming up sums ``γ · Π q``. Each edge
credits its player with that sum, times the change it made to ``(a − b) / q``; along a path these
changes add up to the leaf's own ratio. So an edge costs the same however many leaves it leads to.
"""

from functools import cache

import numpy as np

from prtree.arrays import Floats, Indices, Integers
from prtree.compilation import compiled
from prtree.lanes import aligned_zeros, fma, load, store, thirty_two_doubles, where
from prtree.trees import Trees

#: Rows are played this many at a time, one to a lane.
LANES = 32
#: A smaller factor has no reciprocal, and nothing below it has any weight.
_NEGLIGIBLE = 1e-290


class ProductGame:
    """Some trees, and the player that each of their splits reads."""

    def __init__(self, trees: Trees, player: Integers) -> None:
        self.trees = trees
        self.player = player  # (splits,)
        self.children = np.column_stack([trees.left, trees.right])  # (splits, 2)
        self.roots = trees.first_split[:-1][np.diff(trees.first_split) > 0]
        self.depth = np.zeros(trees.n_splits, np.int64)  # (splits,) 0 at a root
        self.height, level = 0, self.roots
        while len(level):
            self.depth[level] = self.height
            below = self.children[level]
            self.height, level = self.height + 1, below[below >= 0]
        self._rule = _quadrature(min(self.height, len(np.unique(player))))

    def add_values(self, inside: Floats, outside: Floats, values: Floats) -> None:
        """Add the Shapley values to ``values`` (players, outputs, LANES).

        ``inside`` (splits, 2, LANES) is what each side of a split gets when its player is in the
        coalition, and ``outside`` (splits, 2) what it gets otherwise.
        """
        levels, points = self.height + 1, len(self._rule[0])
        _walk(
            self.roots, self.children, self.player, self.trees.gamma, inside, outside, *self._rule,
            aligned_zeros((levels, LANES), np.float64),
            aligned_zeros((3, levels, points, LANES), np.float64),
            aligned_zeros((levels, values.shape[1], points, LANES), np.float64),
            np.zeros((levels, 2), np.int64), np.zeros(len(values), np.int64), np.ones(levels),
            values,
        )  # fmt: skip


@cache
def _quadrature(most_players: int) -> tuple[Floats, Floats]:
    """Return points and weights on [0, 1] that are exact for a path of so many players."""
    points, weights = np.polynomial.legendre.leggauss(max((most_players + 1) // 2, 1))
    return (points + 1) / 2, weights / 2


@compiled
def _walk(
    roots: Indices,  # (trees,)
    children: Indices,  # (splits, 2)
    player: Integers,  # (splits,)
    gamma: Floats,  # (leaves, outputs)
    inside: Floats,  # (splits, 2, LANES)
    outside: Floats,  # (splits, 2)
    points: Floats,  # (points,)
    weights: Floats,  # (points,)
    a: Floats,  # (levels, LANES) scratch, like the next five. Level 0 stands for "no edge yet".
    terms: Floats,  # (3, levels, points, LANES): Π q, 1 / q, and weight · (a − b) / q
    sums: Floats,  # (levels, outputs, points, LANES): Σ γ · Π q over the leaves seen below
    path: Integers,  # (levels, 2): the edge, as 2·split + side, and its player's previous level
    last_level: Integers,  # (players,)
    b: Floats,  # (levels,)
    values: Floats,  # (players, outputs, LANES), added to
) -> None:
    zero = thirty_two_doubles()
    n_outputs, span = gamma.shape[1], len(points) * LANES
    products, inverses, ratios = 0, len(b) * span, 2 * len(b) * span
    store(a, 0, zero + 1.0)
    for at in range(0, span, LANES):
        store(terms, products + at, zero + 1.0)
        store(terms, inverses + at, zero + 1.0)

    for root in roots:
        level, edge = 1, 2 * int(root)
        while level > 0:
            split, side = edge >> 1, edge & 1
            earlier, child = last_level[player[split]], children[split, side]
            path[level, 0], path[level, 1], last_level[player[split]] = edge, earlier, level
            within = load(a, earlier * LANES, zero) * load(inside, edge * LANES, zero)
            b[level] = b[earlier] * outside[split, side]
            store(a, level * LANES, within)
            difference = within - b[level]
            for point in range(len(points)):
                at = level * span + point * LANES
                factor = fma(within, points[point], (1.0 - points[point]) * b[level])
                inverse = where(factor > _NEGLIGIBLE, 1.0 / factor, 0.0)
                replaced = load(terms, inverses + earlier * span + point * LANES, zero)
                product = load(terms, products + at - span, zero) * replaced * factor
                store(terms, products + at, product)
                store(terms, inverses + at, inverse)
                store(terms, ratios + at, difference * inverse * weights[point])
                for output in range(n_outputs):
                    weight = gamma[~child, output] if child < 0 else 0.0
                    store(
                        sums, (level * n_outputs + output) * span + point * LANES, product * weight
                    )
            if child >= 0:
                level, edge = level + 1, 2 * int(child)
                continue

            while level > 0:
                edge, earlier = path[level, 0], path[level, 1]
                last_level[player[edge >> 1]] = earlier
                for output in range(n_outputs):
                    credit, here = zero, (level * n_outputs + output) * span
                    above = here - n_outputs * span
                    for at in range(0, span, LANES):
                        below = load(sums, here + at, zero)
                        ratio = load(terms, ratios + level * span + at, zero)
                        change = ratio - load(terms, ratios + earlier * span + at, zero)
                        credit = fma(below, change, credit)
                        store(sums, above + at, load(sums, above + at, zero) + below)
                    at = (player[edge >> 1] * n_outputs + output) * LANES
                    store(values, at, load(values, at, zero) + credit)
                if edge & 1 == 0:
                    edge += 1
                    break
                level -= 1
