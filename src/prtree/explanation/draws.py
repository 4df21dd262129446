"""Values that a row's missing cells may have had. A row gets the same ones in any batch."""

import numpy as np
from scipy import special

from prtree.features.gaps.drawing import misfit_of
from prtree.features.gaps.latent_classes import unpadded
from prtree.jit.arrays import Booleans, Floats, Records
from prtree.model import Model
from prtree.table.column import QUANTILE_LEVELS

#: A row's gaps are filled in so many turns, each imputed from what the earlier turns drew.
_TURNS = 6
#: A column with more categories is represented by this many, spread over its training rows.
_MAX_CATEGORIES = 50


def latin_hypercube(n_draws: int, n_columns: int, seed: int) -> Floats:
    """Return (draws, columns): evenly spaced levels from 0 to 1, shuffled for each column."""
    levels = np.tile((np.arange(n_draws)[:, None] + 0.5) / n_draws, n_columns)
    return np.random.default_rng(seed).permuted(levels, axis=0)


def fill_with_draws(model: Model, cells: Floats, wanted: Booleans, n_draws: int) -> Floats:
    """Return (rows, draws, columns): ``cells`` (rows, columns), with the ``wanted`` ones drawn."""
    filled, wanted = cells.repeat(n_draws, axis=0), wanted.repeat(n_draws, axis=0)
    turn_of_cell = np.where(wanted, (wanted.cumsum(axis=1) - 1) % _TURNS, -1)
    levels = latin_hypercube(n_draws, cells.shape[1], seed=0)
    for turn in range(turn_of_cell.max(initial=-1) + 1):
        # Until something is drawn, a row's copies are all alike.
        distinct, n_copies = (cells, n_draws) if turn == 0 else (filled, 1)
        imputations = model.impute(distinct, model.features.matrix(distinct)).imputations
        for at in np.flatnonzero((turn_of_cell == turn).any(axis=0)):
            rows = np.flatnonzero(turn_of_cell[:, at] == turn)
            own = None
            if model.features.gap_model is not None:
                features = np.flatnonzero(model.features.gap_model.column_of_feature == at)
                own = imputations[rows[:, None] // n_copies, features]
            draw = _categories if model.schema.columns[at].is_categorical else _numbers
            filled[rows, at] = draw(model, int(at), levels[rows % n_draws, at], own)
    return filled.reshape(len(cells), n_draws, -1)


def _numbers(model: Model, at: int, levels: Floats, imputations: Records | None) -> Floats:
    """Return the quantiles (rows,) of some imputations (rows, 1), or else of training's values."""
    quantiles, gap_model = model.schema.columns[at].quantiles, model.features.gap_model
    if not len(quantiles):
        return np.full(len(levels), np.nan)
    if gap_model is None or imputations is None:
        return quantiles[(levels * len(QUANTILE_LEVELS)).astype(int)]
    mean, variance = imputations["mean"][:, 0], unpadded(imputations["variance"][:, 0])
    warped = mean + np.sqrt(variance) * special.ndtri(levels)
    return gap_model.warp.nearest_values(model.features.first_feature[at], warped)


def _categories(model: Model, at: int, levels: Floats, imputations: Records | None) -> Floats:
    """Draw (rows,) by the training shares, each weighted by how it fits the row's imputations."""
    table, gap_model = model.features.tables[at], model.features.gap_model
    assert table is not None
    if not len(table):
        return np.full(len(levels), np.nan)
    candidates = np.argsort(table[:, 0], kind="stable")
    shares = model.schema.columns[at].frequencies[candidates]
    if len(candidates) > _MAX_CATEGORIES:
        spread = (np.arange(_MAX_CATEGORIES) + 0.5) / _MAX_CATEGORIES
        candidates = candidates[shares.cumsum()[:-1].searchsorted(spread)]
        shares = np.ones(_MAX_CATEGORIES)
    misfit = np.zeros((len(levels), len(candidates)))
    if gap_model is not None and imputations is not None:
        warp = gap_model.warp.take(gap_model.column_of_feature == at)
        for candidate, warped in enumerate(warp.apply(table[candidates])):
            misfit[:, candidate] = misfit_of(warped, imputations)
    weight = (shares * np.exp(misfit.min(axis=1, keepdims=True) - misfit)).cumsum(axis=1)
    return candidates[(weight < levels[:, None] * weight[:, -1:]).sum(axis=1)].astype(np.float64)
