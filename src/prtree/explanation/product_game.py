"""The Shapley values of a game in which each leaf is a product of one factor per player.

Let a leaf's factor for player ``j`` be ``a`` inside the coalition and ``b`` outside it, and let
``q(t) = t·a + (1 − t)·b``. The leaf gives ``j`` the integral over [0, 1] of
``γ · (a − b) / q(t) · Π q(t)``. That is a polynomial, so Gauss–Legendre quadrature is exact.

One walk serves all leaves. Going down carries ``Π q`` and coming up sums ``γ · Π q``. Each edge
credits its player with that sum, times the change it made to ``(a − b) / q``; along a path these
changes add up to the leaf's own ratio. So an edge costs the same however many leaves it leads to.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from prtree.jit.arrays import Array2D, Array3D, Array4D, Floats, Indices, Integers
from prtree.jit.compilation import compiled, inlined
from prtree.jit.lanes import Lanes, aligned_zeros, float64x32, fma, load, store, where
from prtree.trees import Trees

#: Rows are processed this many at a time, one to a lane.
LANES = 32
#: A smaller factor has no reciprocal, and nothing below it has any weight.
_NEGLIGIBLE = 1e-290
_PRODUCT, _INVERSE, _RATIO, _N_TERMS = range(4)


class _Path(NamedTuple):
    """The path being walked, with one edge at each level. Level 0 stands for no edge at all."""

    points: Floats  # (points,) of the quadrature
    weights: Floats  # (points,)
    a: Array2D[Floats]  # (levels, LANES) the factor so far of the edge's player, in the coalition
    b: Floats  # (levels,) and outside it
    terms: Array4D[Floats]  # (levels, points, 3, LANES): Π q, 1 / q, and weight · (a − b) / q
    sums: Array4D[Floats]  # (levels, outputs, points, LANES): Σ γ · Π q over the leaves seen below
    edge: Integers  # (levels,) 2·split + side
    earlier: Integers  # (levels,) the level of the same player's previous edge
    last_level: Integers  # (players,)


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
        path = _Path(
            *self._rule,
            a=np.ones((levels, LANES)),
            b=np.ones(levels),
            terms=aligned_zeros((levels, points, _N_TERMS, LANES), np.float64),
            sums=aligned_zeros((levels, values.shape[1], points, LANES), np.float64),
            edge=np.zeros(levels, np.int64),
            earlier=np.zeros(levels, np.int64),
            last_level=np.zeros(len(values), np.int64),
        )
        path.terms[0, :, (_PRODUCT, _INVERSE)] = 1.0
        gamma = self.trees.gamma
        _walk(self.roots, self.children, self.player, gamma, inside, outside, path, values)


@cache
def _quadrature(max_players: int) -> tuple[Floats, Floats]:
    """Return points and weights on [0, 1] that are exact for a path of so many players."""
    points, weights = np.polynomial.legendre.leggauss(max((max_players + 1) // 2, 1))
    return (points + 1) / 2, weights / 2


@compiled
def _walk(
    roots: Indices,  # (trees,)
    children: Array2D[Indices],  # (splits, 2)
    player: Integers,  # (splits,)
    gamma: Array2D[Floats],  # (leaves, outputs)
    inside: Array3D[Floats],  # (splits, 2, LANES)
    outside: Array2D[Floats],  # (splits, 2)
    path: _Path,
    values: Array3D[Floats],  # (players, outputs, LANES), added to
) -> None:
    for root in roots:
        level, edge = 1, 2 * int(root)
        while level > 0:
            split, side = edge >> 1, edge & 1
            path.edge[level], path.earlier[level] = edge, path.last_level[player[split]]
            share = load(inside, edge * LANES, float64x32())
            _descend(path, level, share, outside[split, side])
            child = children[split, side]
            if child >= 0:
                path.last_level[player[split]] = level
                level, edge = level + 1, 2 * int(child)
                continue
            _leave_leaf(path, level, gamma, ~child, values, player[split])
            while edge & 1 and level > 1:
                level -= 1
                edge = path.edge[level]
                path.last_level[player[edge >> 1]] = path.earlier[level]
                _leave_branch(path, level, values, player[edge >> 1])
            level, edge = level - (edge & 1), edge + 1


@inlined
def _term_at(path: _Path, level: int, point: int, term: int) -> int:
    return ((level * path.terms.shape[1] + point) * _N_TERMS + term) * LANES


@inlined
def _term(path: _Path, level: int, point: int, term: int) -> Lanes:
    return load(path.terms, _term_at(path, level, point, term), float64x32())


@inlined
def _sum_at(path: _Path, level: int, output: int, point: int) -> int:
    return ((level * path.sums.shape[1] + output) * path.sums.shape[2] + point) * LANES


@inlined
def _descend(path: _Path, level: int, inside: Lanes, outside: float) -> None:
    """Replace the player's factor in the product by one that includes the new edge."""
    earlier, points = path.earlier[level], path.points
    a, b = load(path.a, earlier * LANES, inside) * inside, path.b[earlier] * outside
    store(path.a, level * LANES, a)
    path.b[level] = b
    for point in range(len(points)):
        factor = fma(a, points[point], (1.0 - points[point]) * b)
        inverse = 1.0 / where(factor > _NEGLIGIBLE, factor, np.inf)
        rest = _term(path, level - 1, point, _PRODUCT) * _term(path, earlier, point, _INVERSE)
        ratio = (a - b) * inverse * path.weights[point]
        store(path.terms, _term_at(path, level, point, _PRODUCT), rest * factor)
        store(path.terms, _term_at(path, level, point, _INVERSE), inverse)
        store(path.terms, _term_at(path, level, point, _RATIO), ratio)


@inlined
def _change(path: _Path, level: int, point: int) -> Lanes:
    before = _term(path, path.earlier[level], point, _RATIO)
    return _term(path, level, point, _RATIO) - before


@inlined
def _pass_up(path: _Path, level: int, output: int, point: int, amount: Lanes) -> None:
    """Start the parent's sum from its left side, or complete it from its right."""
    at = _sum_at(path, level - 1, output, point)
    if path.edge[level] & 1:
        amount = amount + load(path.sums, at, amount)
    store(path.sums, at, amount)


@inlined
def _credit(values: Floats, player: int, output: int, amount: Lanes) -> None:
    at = (player * values.shape[1] + output) * LANES
    store(values, at, load(values, at, amount) + amount)


@inlined
def _leave_leaf(
    path: _Path, level: int, gamma: Floats, leaf: int, values: Floats, player: int
) -> None:
    credit, points = float64x32(), range(path.terms.shape[1])
    for point in points:
        credit = fma(_term(path, level, point, _PRODUCT), _change(path, level, point), credit)
    for output in range(values.shape[1]):
        weight = gamma[leaf, output]
        _credit(values, player, output, credit * weight)
        for point in points:
            _pass_up(path, level, output, point, _term(path, level, point, _PRODUCT) * weight)


@inlined
def _leave_branch(path: _Path, level: int, values: Floats, player: int) -> None:
    for output in range(values.shape[1]):
        credit = float64x32()
        for point in range(path.terms.shape[1]):
            below = load(path.sums, _sum_at(path, level, output, point), credit)
            credit = fma(below, _change(path, level, point), credit)
            _pass_up(path, level, output, point, below)
        _credit(values, player, output, credit)
