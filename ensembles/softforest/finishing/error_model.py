"""How large a row's error is likely to be: a small Poisson booster of the held-out errors."""

import numpy as np

from prtree.base.training import TrainingSet
from prtree.jit.arrays import Floats, Integers
from prtree.model import Model
from prtree.model.intervals import ErrorModel
from softforest.boosting.families import ERROR_SIZE
from softforest.boosting.folds import Rows, make_fold, own_splits
from softforest.boosting.losses import Tweedie
from softforest.boosting.pilot import FamilyRun, HeldOut
from softforest.boosting.refit import Member, Refit

_MIN_ROWS, _N_FOLDS, _MAX_FEATURES = 60, 4, 24
#: Larger errors than this share of them are cut to that size, so that no one row sets a scale.
_CAP = 0.99


def fit_error_model(
    model: Model,
    matrix: Floats,  # (rows, features) of held-out rows
    raw: Floats,  # (rows, outputs)
    sizes: Floats,  # (rows, outputs) their absolute errors
    weight: Floats,  # (rows,)
    groups: Integers | None,  # (rows,)
    rng: np.random.Generator,
    time_column: str | None,
) -> tuple[ErrorModel | None, Floats]:
    """Return the model, unless there is too little to learn from, and its out-of-fold estimates."""
    sizes = np.minimum(sizes, np.quantile(sizes, _CAP, axis=0))
    if len(sizes) < _MIN_ROWS or not sizes.any(axis=0).all():
        return None, np.ones_like(sizes)
    gain = np.bincount(model.trees.feature, model.trees.gain, matrix.shape[1])
    features = np.argsort(-gain, kind="stable")
    if time_column is not None:  # Later rows would all get the scale of the last few.
        first = model.features.first_feature[model.schema.names.index(time_column)]
        features = features[model.features.source_feature[features] != first]
    features = features[:_MAX_FEATURES]
    inputs = np.hstack([matrix[:, features], raw])
    if groups is not None:
        distinct, groups = np.unique(groups, return_inverse=True)
        groups = groups if len(distinct) >= _N_FOLDS else None
    data = TrainingSet.of_numbers(inputs, sizes, weight / weight.mean(), groups)
    rows, loss = Rows(data, np.zeros_like(sizes)), Tweedie(power=1.0)
    loss.fit(data, rows.offset)

    splits = list(own_splits(data, _N_FOLDS, rng))
    folds = [make_fold(rows, a, rows, b, loss, True, rng) for a, b in splits]
    held_out = HeldOut(folds, loss, rows)
    trial = FamilyRun(folds, held_out, ERROR_SIZE, rng).advance().trial()
    estimates = np.empty_like(sizes)
    estimates[held_out.rows] = np.exp(held_out.unscaled(trial.raw))

    whole = make_fold(rows, np.arange(len(data)), rows, np.arange(0), loss, True, rng)
    refit = Refit([Member(ERROR_SIZE, trial.rounds, 1.0)], whole, loss, rng)
    list(refit.rounds(1, np.inf))
    return ErrorModel(features, refit.stages(data).model), estimates
