"""Which derived features a fitted model keeps, and which of those it imputes."""

from dataclasses import replace
from itertools import compress

import numpy as np

from prtree.features import Features
from prtree.features.derived import PAIR_KINDS
from prtree.features.gaps.warp import fit_warp
from prtree.jit.arrays import Booleans, Floats
from prtree.model import Model

_WARP_ROWS, _ROWS_PER_COLUMN = 2000, 96
#: An imputation may leave this share of the variance. A weekday's leaves it all, or adds to it.
_MAX_UNEXPLAINED = 0.8


def without_unused_pairs(model: Model) -> Model:
    """Drop the pairs that no tree reads, from a model that has only its trees so far."""
    features, trees = model.features, model.trees
    is_kept = np.ones(len(features), np.bool_)
    for feature, each in enumerate(features.derived, features.first_derived):
        is_kept[feature] = each.kind not in PAIR_KINDS or feature in trees.feature
    derived = tuple(compress(features.derived, is_kept[features.first_derived :]))
    trees = replace(trees, feature=(is_kept.cumsum() - 1)[trees.feature])
    return replace(model, trees=trees, features=replace(features, derived=derived))


def with_imputed_derived(model: Model, cells: Floats, rng: np.random.Generator) -> Model:
    """Give a warp to each derived feature that its columns' imputations help to predict."""
    features = model.features
    if not features.derived:
        return model
    cells = cells[rng.choice(len(cells), min(len(cells), _WARP_ROWS), replace=False)]
    values = features.matrix(cells)[:, features.first_derived :]
    warp = fit_warp(values, np.ones(len(values)))
    derived = [
        replace(each, warp=warp.take(np.array([at]))) for at, each in enumerate(features.derived)
    ]
    helps = _imputation_helps(replace(features, derived=tuple(derived)), cells, warp.apply(values))
    chosen = (each if helps[at] else replace(each, warp=None) for at, each in enumerate(derived))
    return replace(model, features=replace(features, derived=tuple(chosen)))


def _imputation_helps(features: Features, cells: Floats, warped: Floats) -> Booleans:
    """Mask each column in turn, and compare with the known ``warped`` values (rows, derived)."""
    assert features.gap_model is not None
    read = features.columns_of_feature[:, features.first_derived :]
    column = np.unique(read).repeat(_ROWS_PER_COLUMN)
    rows = np.arange(len(column)) % len(cells)
    masked = cells[rows]
    masked[np.arange(len(rows)), column] = np.nan
    matrix = features.matrix(masked)
    imputations = features.gap_model.impute(masked, matrix)
    imputations["weight"] = 1.0
    features.impute_derived(matrix, imputations)
    own = imputations[:, features.first_derived :]
    truth = np.where((column[:, None, None] == read).any(axis=1), warped[rows], np.nan)
    unexplained = np.nansum((truth - own["weight"] * own["mean"]) ** 2, axis=0)
    return unexplained < _MAX_UNEXPLAINED * np.nansum(truth**2, axis=0)
