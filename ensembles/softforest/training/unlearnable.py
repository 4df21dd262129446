"""Refusing new rows whose lesson a warm start could not learn.

The model keeps its categories and its imputation model. So no added tree can tell a new category
from another, nor an imputed value from a measured one.
"""

import numpy as np

from prtree.base.training import LabelledRows
from prtree.jit.arrays import Booleans, Floats, Integers, Table
from prtree.model import Model
from prtree.model.tasks.regression import weighted_quantile
from prtree.table.reading.messages import counted, listed, quoted
from softforest.training.results import EnsembleFit

#: Some rows differ clearly if there are this many, and their mean error is this many standard
#: errors and this many sd from that of the other rows.
_MIN_ROWS, _MIN_STANDARD_ERRORS, _MIN_SDS = 10, 5.0, 0.5
#: That matters if it makes this share of the whole squared error.
_MIN_SHARE = 0.02
#: With less ``unseen_variance``, a whole number is a measurement, whose new values trees can learn.
_MIN_ID_VARIANCE = 0.5
_REFIT = "Set warm_start=False, and fit on the earlier and the new rows together."


def imputed_cells(model: Model, cells: Floats) -> Booleans:
    """Tell which cells (rows, columns) are missing or unseen, and are mostly read as imputed."""
    features, gaps = model.features, model.schema.gaps(cells)
    if features.gap_model is None or not gaps.any():
        return np.zeros_like(gaps)

    def unexpected(batch: Floats) -> Floats:
        imputations = features.impute(batch, features.matrix(batch))
        return np.asarray(imputations["unexpected"][:, features.first_feature])

    return gaps & (model.map_cells(cells, unexpected, 1, cells.shape[1]) > 0.5)


def check_learnable(X: Table, rows: LabelledRows, earlier: EnsembleFit) -> None:
    """Refuse new categories, or imputed values, whose rows the model clearly gets wrong.

    ``rows`` were read from ``X``.
    """
    model, cells = earlier.model, rows.cells
    is_id = model.features.unseen_variance >= _MIN_ID_VARIANCE
    unseen = model.schema.gaps(cells) & ~np.isnan(cells)
    unseen |= model.features.unseen_numbers(cells) & is_id
    imputed = imputed_cells(model, cells) & np.isnan(cells)
    if not (unseen.any() or imputed.any()):
        return
    predicted = model.link(model.map_cells(cells, model.raw_of_cells, 1) + rows.offset_or_zeros)
    # Of two classes, the targets indicate only the second.
    errors = rows.working_targets - predicted[:, -model.n_outputs :]
    if isinstance(level := model.task.aim.statistic, float):
        # A right quantile has errors that are not 0 on average.
        errors += weighted_quantile(errors, level, rows.weight) - errors.mean(axis=0)
    errors /= np.abs(errors).max(axis=0) + np.finfo(float).tiny
    weight = rows.weight / rows.weight.max()

    for at in np.flatnonzero(unseen.sum(axis=0) >= _MIN_ROWS):
        name, is_new, table = model.schema.names[at], unseen[:, at], model.schema.open(X)
        position = table.positions[at]
        assert position is not None
        values = table.column(position, 0, table.n_rows).as_text(name)
        codes = values.numbers[rows.kept][is_new].astype(np.int64)
        differs = _clearly_different(errors, weight, is_new, codes)[codes]
        if differs.any() or _clearly_different(errors, weight, is_new, 0 * codes).any():
            distinct, counts = np.unique(
                codes[differs] if differs.any() else codes, return_counts=True
            )
            words = [values.words[code] for code in distinct[np.argsort(-counts, kind="stable")]]
            raise ValueError(
                f"Column {quoted(name)} has values that the first fit never saw ({listed(words)}), "
                f"and the model is clearly wrong about their {counted(int(counts.sum()), 'row')}. "
                f"warm_start keeps the first fit's categories, so it cannot learn them. {_REFIT}"
            )
    # Missingness that the user has declared uninformative is not to be learned.
    if (gap_model := model.features.gap_model) is not None:
        imputed &= ~gap_model.patterns.uninformative
    for at in np.flatnonzero(imputed.sum(axis=0) >= _MIN_ROWS):
        codes = np.zeros(imputed[:, at].sum(), np.int64)
        if _clearly_different(errors, weight, imputed[:, at], codes).any():
            raise ValueError(
                f"Column {quoted(model.schema.names[at])} is missing in "
                f"{counted(len(codes), 'row')} that the model is clearly wrong about. The first "
                "fit saw few such missing values or none, so the model imputes them, and "
                f"warm_start cannot learn what they mean. {_REFIT}"
            )


def _clearly_different(
    errors: Floats,  # (rows, outputs)
    weight: Floats,  # (rows,)
    chosen: Booleans,  # (rows,)
    codes: Integers,  # (chosen rows,) the set that each is in
) -> Booleans:
    """Tell the sets (sets,) whose errors differ from the other rows', if together they matter."""
    is_common, mass = np.bincount(codes) >= _MIN_ROWS, np.bincount(codes, weight[chosen])
    found = np.zeros_like(is_common)
    for error in errors.T:
        mean, variance, size = _moments(error[chosen], weight[chosen], codes)
        # Without other rows to compare with, the errors should be 0 on average.
        if (n_others := np.count_nonzero(~chosen)) >= _MIN_ROWS:
            others = _moments(error[~chosen], weight[~chosen], np.zeros(n_others, np.int64))
            mean, variance = mean - others[0], np.maximum(variance, others[1])
            size = size * others[2] / (size + others[2])
        is_clear = is_common & (mean**2 > _MIN_SDS**2 * variance)
        is_clear &= mean**2 * size > _MIN_STANDARD_ERRORS**2 * variance
        if (mass * mean**2)[is_clear].sum() >= _MIN_SHARE * (weight @ error**2):
            found |= is_clear
    return found


def _moments(values: Floats, weight: Floats, codes: Integers) -> tuple[Floats, Floats, Floats]:
    """Return each set's mean, variance and effective number of rows, each of shape (sets,)."""
    mass, tiny = np.bincount(codes, weight), np.finfo(float).tiny
    mean = np.bincount(codes, weight * values) / (mass + tiny)
    variance = np.bincount(codes, weight * (values - mean[codes]) ** 2) / (mass + tiny)
    return mean, variance, mass**2 / (np.bincount(codes, weight**2) + tiny)
