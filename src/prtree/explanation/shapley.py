"""Exact Shapley values of a model, as a sum of product games."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from prtree.explanation.product_game import LANES, ProductGame
from prtree.jit.arrays import Floats
from prtree.jit.compilation import compiled
from prtree.jit.lanes import float64x32, load, store
from prtree.jit.threads import map_on_threads
from prtree.model import Model
from prtree.trees import Trees
from prtree.trees.gate import (
    FILL_SOFT,
    RoutedTrees,
    every_gap_counts,
    fill_gaps,
    hard_shares,
    is_hard,
    is_plain,
    left_share,
    route,
    soft_shares,
)
from prtree.trees.routing import Routing

#: Trees are played in groups of about this many splits, whose shares stay in the cache.
_GROUP_SPLITS = 2048


def base_value(model: Model) -> Floats:
    """Return the value of the empty coalition, shape (outputs,)."""
    trees = replace(model.trees, missing_share=_absent_share(model.trees))
    nothing = np.full((1, len(model.features)), np.nan)
    return replace(model, trees=trees).raw_of_matrix(nothing)[0]


def shapley_values(model: Model, cells: Floats, n_jobs: int | None) -> Floats:
    """Return the values (rows, columns, outputs) of ``cells`` (rows, columns)."""
    routing, games = model.routing, _games(model)
    values = np.empty((*cells.shape, model.n_outputs))
    base = base_value(model) if every_gap_counts(routing) else None

    def fill(start: int) -> None:
        matrix = model.features.matrix(cells[start : start + LANES])
        block = np.zeros((matrix.shape[1], LANES))
        block[:, : len(matrix)] = matrix.T
        total = np.zeros((*values.shape[1:], LANES))
        for game in games:
            for inside, outside in _factors(game, routing, block):
                game.add_values(inside, outside, total)
        part = values[start : start + LANES]
        part[:] = total.transpose(2, 0, 1)[: len(matrix)]
        if base is not None:
            # Only the whole of a complete row goes softly, and that takes every column alike.
            complete = ~np.isnan(matrix).any(axis=1)
            rest = model.raw_of_matrix(matrix) - base - part.sum(axis=1)
            part[complete] += rest[complete, None] / cells.shape[1]

    map_on_threads(fill, range(0, len(cells), LANES), n_jobs)
    return values


def _games(model: Model) -> list[ProductGame]:
    group = model.trees.first_split[:-1] // _GROUP_SPLITS
    members = np.split(np.arange(len(group)), np.flatnonzero(np.diff(group)) + 1)
    parts = map(model.trees.take, members)
    return [ProductGame(trees, model.features.column_of_feature[trees.feature]) for trees in parts]


def _absent_share(trees: Trees) -> Floats:
    """Return what goes left when a split's column is outside the coalition, shape (splits,)."""
    return np.where(np.isposinf(trees.threshold), trees.training_share, trees.missing_share)


def _factors(game: ProductGame, routing: Routing, block: Floats) -> Iterator[tuple[Floats, Floats]]:
    """Yield the factors of product games that add up to the model's, on (features, LANES)."""
    trees = game.trees
    absent = _absent_share(trees)
    outside = np.column_stack([absent, 1.0 - absent])
    if routing.fill_type == FILL_SOFT:
        yield _sides(trees, routing, block, incomplete=False), outside
        return

    gap = np.isnan(block[trees.feature])[:, None]  # (splits, 1, LANES)
    after_gap = _sides(trees, routing, block, incomplete=True)
    if every_gap_counts(routing):
        yield after_gap, outside
        return

    # One game for the paths that meet no gap, and one for each depth at which they first meet one.
    before_gap = _sides(trees, routing, block, incomplete=False) * ~gap
    yield before_gap, np.zeros_like(outside)
    for depth in range(game.height):
        above, here = game.depth < depth, game.depth == depth
        inside = after_gap.copy()
        inside[above] = before_gap[above] * (game.children[above, :, None] >= 0)
        inside[here] *= gap[here]
        yield inside, outside * ~above[:, None]


def _sides(trees: Trees, routing: Routing, block: Floats, incomplete: bool) -> Floats:
    """Return the share that each split gives each side, shape (splits, 2, LANES)."""
    sides = np.empty((trees.n_splits, 2, LANES))
    # The predictor takes the same short cut, so the values add up to its result to rounding.
    if is_plain(trees, routing):
        _fill_plain_sides(route(trees, routing), block, sides)
    else:
        _fill_sides(route(trees, routing), block, incomplete, sides)
    return sides


@compiled
def _fill_sides(trees: RoutedTrees, block: Floats, incomplete: bool, sides: Floats) -> None:
    for split in range(len(sides)):
        for lane in range(LANES):
            share = left_share(trees, split, block[trees.feature[split], lane], incomplete)
            sides[split, 0, lane], sides[split, 1, lane] = share, 1.0 - share


@compiled
def _fill_plain_sides(trees: RoutedTrees, block: Floats, sides: Floats) -> None:
    for split in range(len(sides)):
        x = load(block, trees.feature[split] * LANES, float64x32())
        cut, sigma = trees.threshold[split], trees.sigma[split]
        share = hard_shares(x, cut) if is_hard(sigma) else soft_shares(x, cut, 1.0 / sigma)
        share = fill_gaps(share, trees.missing_share[split])
        store(sides, 2 * split * LANES, share)
        store(sides, (2 * split + 1) * LANES, 1.0 - share)
