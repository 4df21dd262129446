"""Exact Shapley values of a model, as a sum of product games.

A row's imputations are held fixed, so a missing value gets the credit for what was imputed. A
feature of two columns is a player of its own, whose value they share equally.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from prtree.explanation.product_game import LANES, ProductGame
from prtree.jit.arrays import Array2D, Array3D, Floats, read_only
from prtree.jit.compilation import compiled
from prtree.jit.lanes import float64x32, store
from prtree.jit.threads import map_on_threads
from prtree.model import Model
from prtree.predict.block import VECTORS_PER_FEATURE, fill_block, imputations_of, values_of
from prtree.trees import Trees
from prtree.trees.gate import (
    FILL_SOFT,
    NOTHING_IMPUTED,
    Imputed,
    RoutedTrees,
    add_missing_share,
    every_gap_counts,
    fill_gaps,
    hard_shares,
    imputed_hard_shares,
    imputed_soft_shares,
    is_hard,
    is_plain,
    left_share,
    route,
    soft_shares,
)
from prtree.trees.routing import Routing

#: Trees are processed in groups of about this many splits, whose shares stay in the cache.
_GROUP_SPLITS = 2048


def base_value(model: Model) -> Floats:
    """Return the value of the empty coalition, shape (outputs,)."""
    trees = replace(model.trees, missing_share=_absent_share(model.trees))
    nothing = np.full((1, len(model.features)), np.nan)
    return replace(model, trees=trees).raw_of_matrix(nothing)[0]


def shapley_values(model: Model, cells: Floats, n_jobs: int | None) -> Floats:
    """Return the values (rows, columns, outputs) of ``cells`` (rows, columns)."""
    routing, games, corrector = model.routing, _games(model), model.corrector
    values = np.empty((*cells.shape, model.n_outputs))
    base = base_value(model)
    if corrector is not None:
        corrector_games, corrector_base = _games(corrector), base_value(corrector)

    def fill(start: int) -> None:
        batch = cells[start : start + LANES]
        matrix = read_only(model.features.matrix(batch), np.float64)
        imputed = model.impute(batch, matrix)
        part = values[start : start + LANES]
        part[:] = _play(model, games, matrix, imputed)
        if model.is_tempered and len(imputed.imputations):
            _share_tempering(model, imputed, base, part)
        if corrector is not None and len(imputed.imputations):
            added = _play(corrector, corrector_games, matrix, NOTHING_IMPUTED)
            # The correction's own base goes to the cells that called for it.
            lost = imputed.imputations["unexpected"][:, model.read_features]
            lost /= np.where(lost.any(axis=1), lost.sum(axis=1), 1.0)[:, None]
            columns = model.features.column_of_feature[model.read_features]
            added[:, columns] += lost[..., None] * corrector_base
            part += model.correction_weight(imputed)[:, None, None] * added
        if every_gap_counts(routing):
            # Only the full coalition is routed softly, so all columns share that effect equally.
            complete = ~np.isnan(matrix).any(axis=1)
            rest = model.raw_of_matrix(matrix) - base - part.sum(axis=1)
            part[complete] += rest[complete, None] / cells.shape[1]

    map_on_threads(fill, range(0, len(cells), LANES), n_jobs)
    return values


def _play(
    model: Model, games: list[tuple[ProductGame, slice]], matrix: Floats, imputed: Imputed
) -> Floats:
    """Return the trees' values (rows, columns, outputs) for up to ``LANES`` rows."""
    block = np.zeros((VECTORS_PER_FEATURE, matrix.shape[1], LANES))
    _fill_block(matrix, imputed, block.reshape(-1))
    n_columns, derived = len(model.schema.columns), model.features.derived
    total = np.zeros((n_columns + len(derived), model.n_outputs, LANES))
    for game, splits in games:
        for inside, outside in _factors(game, model.routing, block, imputed.for_splits(splits)):
            game.add_values(inside, outside, total)
    for player, feature in enumerate(derived, n_columns):
        if feature.column != feature.partner:
            total[[feature.column, feature.partner]] += total[player] / 2
    return total[:n_columns].transpose(2, 0, 1)[: len(matrix)]


def _share_tempering(model: Model, imputed: Imputed, base: Floats, values: Floats) -> None:
    """Divide ``values`` (rows, columns, outputs) by the temperature, and credit the base's change.

    That change goes to the missing cells, in proportion to how much each raised the temperature.
    """
    assert model.features.gap_model is not None
    temperature = model.temperature(imputed)
    logit_variance = model.features.gap_model.logit_variance(imputed.imputations)
    values /= temperature[..., None]
    # These add up to 1 − 1 / temperature.
    values -= (logit_variance / (temperature * (temperature + 1)))[..., None] * base


def _games(model: Model) -> list[tuple[ProductGame, slice]]:
    """Return games on groups of trees, each with the splits that it holds."""
    group = model.trees.first_split[:-1] // _GROUP_SPLITS
    members = np.split(np.arange(len(group)), np.flatnonzero(np.diff(group)) + 1)
    column, partner = model.features.columns_of_feature
    as_pair = len(model.schema.columns) + np.arange(len(column)) - model.features.first_derived
    games, first, player = [], 0, np.where(column == partner, column, as_pair)
    for trees in map(model.trees.take, members):
        game = ProductGame(trees, player[trees.feature])
        games.append((game, slice(first, first + trees.n_splits)))
        first += trees.n_splits
    return games


def _absent_share(trees: Trees) -> Floats:
    """Return what goes left when a split's column is outside the coalition, shape (splits,)."""
    return np.where(np.isposinf(trees.threshold), trees.training_share, trees.missing_share)


def _factors(
    game: ProductGame, routing: Routing, block: Floats, imputed: Imputed
) -> Iterator[tuple[Floats, Floats]]:
    """Yield the factors of product games that add up to the model's, on a block of rows."""
    trees = game.trees
    absent = _absent_share(trees)
    outside = np.column_stack([absent, 1.0 - absent])
    if is_plain(trees, routing):
        # The predictor takes the same short cut, so the values add up to its result to rounding.
        inside = np.empty((trees.n_splits, 2, LANES))
        _fill_plain_sides(route(trees, routing), block.reshape(-1), imputed, inside)
        yield inside, outside
        return

    values = block[0]  # (features, LANES)
    if routing.fill_type == FILL_SOFT:
        yield _sides(trees, routing, values, incomplete=False), outside
        return

    gap = np.isnan(values[trees.feature])[:, None]  # (splits, 1, LANES)
    after_gap = _sides(trees, routing, values, incomplete=True)
    if every_gap_counts(routing):
        yield after_gap, outside
        return

    # One game for the paths that meet no gap, and one for each depth at which they first meet one.
    before_gap = _sides(trees, routing, values, incomplete=False) * ~gap
    yield before_gap, np.zeros_like(outside)
    for depth in range(game.height):
        above, here = game.depth < depth, game.depth == depth
        inside = after_gap.copy()
        inside[above] = before_gap[above] * (game.children[above, :, None] >= 0)
        inside[here] *= gap[here]
        yield inside, outside * ~above[:, None]


def _sides(trees: Trees, routing: Routing, values: Floats, incomplete: bool) -> Floats:
    """Return the share that each split gives each side, shape (splits, 2, LANES)."""
    sides = np.empty((trees.n_splits, 2, LANES))
    _fill_sides(route(trees, routing), values, incomplete, sides)
    return sides


@compiled
def _fill_block(matrix: Array2D[Floats], imputed: Imputed, block: Floats) -> None:
    fill_block(matrix, imputed, 0, LANES, block, np.empty(matrix.shape[1], np.bool_))


@compiled
def _fill_sides(
    trees: RoutedTrees, values: Array2D[Floats], incomplete: bool, sides: Array3D[Floats]
) -> None:
    for split in range(len(sides)):
        for lane in range(LANES):
            share = left_share(trees, split, values[trees.feature[split], lane], incomplete)
            sides[split, 0, lane], sides[split, 1, lane] = share, 1.0 - share


@compiled
def _fill_plain_sides(
    trees: RoutedTrees, block: Floats, imputed: Imputed, sides: Array3D[Floats]
) -> None:
    zero = float64x32()
    for split in range(len(sides)):
        feature, cut, sigma = trees.feature[split], trees.threshold[split], trees.sigma[split]
        x, imputation = values_of(block, feature, zero), imputations_of(block, feature, zero)
        if len(imputed.imputations):
            warped = imputed.threshold[split], imputed.sharpness[split]
            if is_hard(sigma):
                share = imputed_hard_shares(x, cut, imputation, warped)
            else:
                share = imputed_soft_shares(x, cut, 1.0 / sigma, imputation, warped)
            share = add_missing_share(share, imputation.fallback, trees.missing_share[split])
        elif is_hard(sigma):
            share = fill_gaps(hard_shares(x, cut), trees.missing_share[split])
        else:
            share = fill_gaps(soft_shares(x, cut, 1.0 / sigma, zero), trees.missing_share[split])
        store(sides, 2 * split * LANES, share)
        store(sides, (2 * split + 1) * LANES, 1.0 - share)
