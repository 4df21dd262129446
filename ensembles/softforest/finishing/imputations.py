"""How much weight a fitted model should give its imputations, learned by masking known cells.

The reference is the model's own prediction with the cell in place, so no target is needed, and the
rows may be those that it was trained on.
"""

from dataclasses import replace

import numpy as np

from prtree.jit.arrays import Floats
from prtree.model.model import Model
from softforest.finishing.derived import with_imputed_derived

_MAX_COLUMNS, _ROWS_PER_COLUMN, _ROWS_DRAWN = 16, 64, 1024
#: The weight of the default shrinkage, in rows.
_PRIOR_ROWS = 8.0
#: The mean of a logistic over a Gaussian of variance s² is about the logistic of m / √(1 + c·s²).
_TEMPERING = 0.5


def calibrate_imputations(
    model: Model, cells: Floats, rng: np.random.Generator, has_offset: bool = False
) -> Model:
    """Fit the shrinkage of the most important columns, and the variance they add to a logit."""
    gap_model = model.features.gap_model
    if gap_model is None:
        return model
    model = with_imputed_derived(model, cells, rng)
    # An offset would not be tempered.
    tempers = model.link.is_logit and model.link.gives_probabilities and not has_offset
    cells = cells[rng.choice(len(cells), min(len(cells), _ROWS_DRAWN), replace=False)]
    gains, present = model.column_gains, ~model.schema.gaps(cells)
    shrinkage, tempering = gap_model.shrinkage.copy(), np.zeros(len(gains))
    columns = np.argsort(-gains, kind="stable")[: min(np.count_nonzero(gains), _MAX_COLUMNS)]
    rows = [np.flatnonzero(present[:, column])[:_ROWS_PER_COLUMN] for column in columns]
    needed = np.unique(np.concatenate([*rows, [0]]))
    whole = np.empty((len(cells), model.n_outputs))
    whole[needed] = model.raw_of_cells(cells[needed])
    unit = model.target_scale if model.link.is_identity else 1.0
    for column, chosen in zip(columns, rows, strict=True):
        if not len(chosen):
            continue
        weighted, unweighted, variance = _predict_without(model, cells[chosen], column)
        error = (whole[chosen] - weighted) / unit
        change = variance * (unweighted - weighted) / unit
        prior = _PRIOR_ROWS * (change**2).sum() / len(chosen) + 1e-300
        fitted = ((error * change).sum() + prior * shrinkage[column]) / ((change**2).sum() + prior)
        shrinkage[column] = min(max(fitted, 0.0), 1 / variance.mean())
        error -= np.minimum(shrinkage[column] * variance, 1.0) * (unweighted - weighted) / unit
        tempering[column] = tempers * _TEMPERING * _spread_of_logits(error) / variance.mean()
    calibrated = replace(gap_model, shrinkage=shrinkage, tempering=tempering)
    return replace(model, features=replace(model.features, gap_model=calibrated))


def _predict_without(model: Model, cells: Floats, column: int) -> tuple[Floats, Floats, Floats]:
    """Mask a column as unexpectedly missing, and predict with an imputation weight of 1 and 0.

    Return both (rows, outputs), and the imputation's variance (rows, 1).
    """
    cells = np.tile(cells, (2, 1))
    cells[:, column] = np.nan
    matrix = model.features.matrix(cells)
    imputed, features = model.impute(cells, matrix), model.features.reading(column)
    gap_model, imputations = model.features.gap_model, imputed.imputations
    assert gap_model is not None
    weighted, unweighted = np.split(imputations, 2)
    features[model.features.first_derived :] = False
    imputations["unexpected"][:, features] = 1.0
    sources = model.features.source_feature[features]
    imputations["variance"][:, features] = imputations["variance"][:, sources]
    weighted["weight"][:, features], unweighted["weight"][:, features] = 1.0, 0.0
    model.features.impute_derived(matrix, imputations)
    variance = gap_model.column_means(weighted["variance"])[:, [column]]
    with_weight, with_none = np.split(model.raw_of_matrix(matrix, imputed), 2)
    return with_weight, with_none, variance


def _spread_of_logits(errors: Floats) -> float:
    """Return the mean square of errors (rows, outputs) in a difference between two classes."""
    return float((errors**2).mean() if errors.shape[1] == 1 else 2 * errors.var(axis=1).mean())
