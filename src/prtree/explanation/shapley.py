"""Exact Shapley values of a model, as a sum of product games."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from prtree.arrays import Floats
from prtree.compilation import compiled
from prtree.explanation.product_game import LANES, ProductGame
from prtree.gaussian import precise_cdf
from prtree.kernels import CdfTable
from prtree.lanes import load, store, thirty_two_doubles
from prtree.membership import soft_share
from prtree.model import Model
from prtree.routing import Routing
from prtree.threads import map_on_threads
from prtree.trees import Trees

#: Trees are played in groups of about this many splits, whose shares stay in the cache.
_GROUP_SPLITS = 1024


def base_value(model: Model) -> Floats:
    """Return the value of the empty coalition, shape (outputs,)."""
    trees = replace(model.trees, missing_share=_absent_share(model.trees))
    nothing = np.full((1, model.schema.n_features), np.nan)
    return replace(model, trees=trees).raw_of_matrix(nothing)[0]


def shapley_values(model: Model, cells: Floats, n_jobs: int | None) -> Floats:
    """Return the values (rows, columns, outputs) of ``cells`` (rows, columns)."""
    routing, games = model.routing, _games(model)
    values = np.empty((*cells.shape, model.n_outputs))
    every_gap_counts = routing.fill_type != 2 and routing.missing_scope == "row"
    base = base_value(model) if every_gap_counts else None

    def fill(start: int) -> None:
        matrix = model.schema.expand(cells[start : start + LANES])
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
    return [ProductGame(trees, model.schema.column_of_feature[trees.feature]) for trees in parts]


def _absent_share(trees: Trees) -> Floats:
    """Return what goes left when a split's column is outside the coalition, shape (splits,)."""
    return np.where(np.isposinf(trees.threshold), trees.training_share, trees.missing_share)


def _factors(game: ProductGame, routing: Routing, block: Floats) -> Iterator[tuple[Floats, Floats]]:
    """Yield the factors of product games that add up to the model's, on (features, LANES)."""
    trees = game.trees
    x = block[trees.feature]
    gap, gap_share = np.isnan(x), trees.missing_share[:, None]
    outside = _both_sides(_absent_share(trees))
    soft = np.empty_like(x)
    _fill_shares(
        x, trees.threshold, trees.sigma, trees.lower, trees.upper, routing.table,
        routing.kernel == "gaussian" and routing.fill_type == 2 and not trees.is_conditioned, soft,
    )  # fmt: skip
    if routing.fill_type == 2:
        yield _both_sides(np.where(gap, gap_share, soft)), outside
        return

    blunt = x <= trees.threshold[:, None] if routing.fill_type == 1 else 0.5
    after_gap = _both_sides(np.where(gap, gap_share, blunt))
    if routing.missing_scope == "row":
        yield after_gap, outside
        return

    # One game for the paths that meet no gap, and one for each depth at which they first meet one.
    before_gap = np.where(gap[:, None], 0.0, _both_sides(soft))
    yield before_gap, np.zeros_like(outside)
    for depth in range(game.height):
        above, here = game.depth < depth, game.depth == depth
        inside = after_gap.copy()
        inside[above] = before_gap[above] * (game.children[above, :, None] >= 0)
        inside[here] *= gap[here, None]
        yield inside, outside * ~above[:, None]


def _both_sides(left: Floats) -> Floats:
    return np.stack([left, 1.0 - left], axis=1)


@compiled
def _fill_shares(
    x: Floats,  # (splits, LANES) the value that each split reads
    threshold: Floats,  # these four as in Trees
    sigma: Floats,
    lower: Floats,
    upper: Floats,
    table: CdfTable,
    plain_gaussian: bool,
    shares: Floats,  # (splits, LANES) written where x is present
) -> None:
    for split in range(len(x)):
        if plain_gaussian and sigma[split] > 1e-300:
            distance = threshold[split] - load(x, split * LANES, thirty_two_doubles())
            store(shares, split * LANES, precise_cdf(distance * (1.0 / sigma[split])))
            continue
        for lane in range(LANES):
            value = 0.0 if math.isnan(x[split, lane]) else x[split, lane]
            shares[split, lane] = soft_share(
                table, value, threshold[split], sigma[split], lower[split], upper[split]
            )
