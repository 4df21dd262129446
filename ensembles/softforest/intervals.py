"""Conformal prediction intervals, wider for rows whose gaps matter.

A row's interval is ``prediction ± q·√(1 + Σ cost · variance)``, over its gaps and the variances of
their guesses. A column's cost is the mean square by which blanking it moves the prediction, for a
unit of variance and relative to the held-out error. ``q`` is the conformal quantile of the held-out
errors, each divided by its own row's root.
"""

import warnings
from typing import Any, TypedDict

import numpy as np

from prtree.base.parameters import check_value, real
from prtree.base.training import TrainingSet
from prtree.jit.arrays import Floats, Integers, Table
from prtree.jit.threads import map_on_threads
from prtree.model import Model

_ROWS_PER_COLUMN = 64
_MAX_COLUMNS = 256
_BLANKED_ROWS = 512
_MAX_SCORES = 2000


class Calibration(TypedDict):
    """What ``predict_interval`` needs. It is a dict so that it is saved as plain data."""

    gap_cost: Floats  # (columns, outputs)
    scores: Floats  # (scores, outputs) held-out errors over their rows' roots, in rising order
    levels: Floats  # (scores, outputs) the coverage that each gives


def predict_interval(self: Any, X: Table, coverage: float = 0.9) -> Floats:
    """Predict an interval that holds the target with a given probability.

    The probability is over new rows like the training rows; it is not a promise for each one.

    Parameters
    ----------
    X : table of shape (rows, columns)
    coverage : float, default=0.9

    Returns
    -------
    ndarray of shape (rows, 2) or (rows, targets, 2)
        The lower and the upper end.
    """
    check_value("coverage", coverage, real(0, 1, "()"))
    model, calibration = self._model, self.interval_calibration_
    if calibration is None:
        raise ValueError(
            "This fit has no held-out errors to make intervals from. Fit a booster with "
            "n_estimators='auto', cv or X_val, or a forest with oob_score=True and "
            "max_samples below 1."
        )
    quantile = _quantile(calibration["scores"], calibration["levels"], coverage)
    if np.isinf(quantile).any():
        warnings.warn(
            f"Too few held-out rows for coverage={coverage}, so the interval is infinite. "
            f"This fit supports at most {calibration['levels'][-1].min():.4f}.",
            stacklevel=2,
        )
    lowest = 0.0 if model.link.name == "exp" else -np.inf

    def ends_of(cells: Floats) -> Floats:
        prediction = model.predict_cells(cells)
        reach = quantile * _widening(model.uncertainty(cells), calibration["gap_cost"])
        ends = np.stack([np.maximum(prediction - reach, lowest), prediction + reach], axis=-1)
        return ends.reshape(len(cells), -1)

    ends = model.map_batches(X, ends_of, 2 * model.n_outputs, self.n_jobs)
    return ends if model.n_outputs == 1 else ends.reshape(-1, model.n_outputs, 2)


def calibrate(
    model: Model,
    data: TrainingSet,
    rows: Integers,
    predicted: Floats,
    rng: np.random.Generator,
    n_jobs: int | None,
) -> Calibration:
    """Return what ``predict_interval`` needs, from held-out predictions (rows, outputs)."""
    # A row that was held out twice is still one row's evidence.
    sample = rng.permutation(np.unique(rows, return_index=True)[1])[: 50 * _MAX_SCORES]
    rows, predicted = rows[sample], predicted[sample]
    cells, errors, weight = data.cells[rows], data.targets[rows] - predicted, data.weight[rows]
    cost = _gap_costs(model, cells[:_BLANKED_ROWS], errors / model.target_scale, rng, n_jobs)
    scores = np.abs(errors) / _widening(model.uncertainty(cells), cost)
    order = scores.argsort(axis=0)
    levels = weight[order].cumsum(axis=0) / (weight.sum() + weight.mean())
    kept = np.unique(np.linspace(0, len(order) - 1, _MAX_SCORES).astype(int))
    scores = np.take_along_axis(scores, order, axis=0)
    return Calibration(gap_cost=cost, scores=scores[kept], levels=levels[kept])


def _gap_costs(
    model: Model, cells: Floats, errors: Floats, rng: np.random.Generator, n_jobs: int | None
) -> Floats:
    """Return (columns, outputs). ``errors`` are in target sd, and start with those of ``cells``."""

    def predict(part: Floats) -> Floats:
        return model.predict_cells(part) / model.target_scale

    def mean_square_shift(column: int) -> Floats:
        present = np.flatnonzero(~np.isnan(cells[:, column]))[:_ROWS_PER_COLUMN]
        without = cells[present]
        without[:, column] = np.nan
        variance = model.uncertainty(without)[:, column].sum()
        return ((predict(without) - whole[present]) ** 2).sum(axis=0) / (variance or 1.0)

    blanked = np.where(rng.random(cells.shape) < 0.2, np.nan, cells)
    whole, degraded = map_on_threads(predict, [cells, blanked], n_jobs)
    cost, used = np.zeros((cells.shape[1], model.n_outputs)), _used_columns(model).tolist()
    if used:
        cost[used] = map_on_threads(mean_square_shift, used, n_jobs)
    cost /= np.maximum(np.mean(errors**2, axis=0), 1e-12)

    # Costs do not simply add, so scale them until rows with a fifth blanked are covered as well.
    errors, factors = errors[: len(cells)], np.geomspace(0.25, 4, 9)
    covered, as_given, as_blanked = [], model.uncertainty(cells), model.uncertainty(blanked)
    for factor in factors:
        reach = np.quantile(np.abs(errors) / _widening(as_given, factor * cost), 0.9, axis=0)
        inside = np.abs(errors + whole - degraded) <= reach * _widening(as_blanked, factor * cost)
        covered.append(inside.mean(axis=0))
    return cost * factors[np.minimum((np.array(covered) < 0.9).sum(axis=0), len(factors) - 1)]


def _used_columns(model: Model) -> Integers:
    gain = model.column_gains
    return np.argsort(-gain, kind="stable")[: min(np.count_nonzero(gain), _MAX_COLUMNS)]


def _widening(uncertainty: Floats, cost: Floats) -> Floats:
    """Return (rows, outputs) from uncertainty (rows, columns) and costs (columns, outputs)."""
    return np.sqrt(1 + np.einsum("rc,co->ro", uncertainty, cost))


def _quantile(scores: Floats, levels: Floats, coverage: float) -> Floats:
    """Return (outputs,) from sorted scores and their levels, both (scores, outputs)."""
    padded = np.vstack([scores, np.full(scores.shape[1], np.inf)])
    return padded[(levels < coverage - 1e-12).sum(axis=0), np.arange(scores.shape[1])]
