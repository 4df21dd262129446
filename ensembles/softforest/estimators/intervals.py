"""The methods of a regressor that has intervals."""

import warnings
from typing import Any

import numpy as np

from prtree.base.estimator import ModelRegressor
from prtree.base.parameters import check_value, real
from prtree.jit.arrays import Floats, Table
from prtree.model import Model
from prtree.model.intervals import Intervals


def intervals_of(model: Model) -> Intervals:
    """Return a model's intervals, or say how to get some."""
    if model.intervals is None:
        raise ValueError(
            "This fit has no held-out errors to make intervals from. Fit a booster regressor with "
            "n_estimators='auto', cv or X_val, or a forest with oob_score=True and max_samples "
            "below 1; give from_model X_val and y_val; or call recalibrated on held-out rows."
        )
    return model.intervals


def read_quantiles(quantiles: Any) -> Floats:
    """Return a user's levels, shape (quantiles,)."""
    levels = list(quantiles) if np.iterable(quantiles) else [quantiles]
    for level in levels or [quantiles]:
        check_value("quantiles", level, real(0, 1, "()"))
    return np.array(levels, np.float64)


class IntervalRegressor(ModelRegressor):
    """A regressor that predicts quantiles from its held-out errors."""

    def predict_quantiles(self, X: Table, quantiles: Any, *, offset: Any = None) -> Floats:
        """Predict quantiles of the target. A higher level never gets a lower value.

        Parameters
        ----------
        X : table of shape (rows, columns)
        quantiles : list of float
            Levels between 0 and 1, such as ``[0.1, 0.5, 0.9]``.
        offset : array-like of shape (rows,) or (rows, targets), optional
            Added to the raw prediction, before the link.

        Returns
        -------
        ndarray of shape (rows, quantiles) or (rows, targets, quantiles)
        """
        return self._quantiles(X, read_quantiles(quantiles), offset)

    @property
    def statistic_(self) -> str | float | None:
        """What it predicts: "mean", "robust", a quantile's level, or None if that is unknown."""
        return self._model.task.aim.statistic

    def predict_interval(self, X: Table, coverage: float = 0.9, *, offset: Any = None) -> Floats:
        """Predict an interval that holds the target with a given probability.

        The probability is over new rows like the training rows, and not for each one.

        Parameters
        ----------
        X : table of shape (rows, columns)
        coverage : float, default=0.9
        offset : array-like of shape (rows,) or (rows, targets), optional
            Added to the raw prediction, before the link.

        Returns
        -------
        ndarray of shape (rows, 2) or (rows, targets, 2)
            The lower and the upper end.
        """
        check_value("coverage", coverage, real(0, 1, "()"))
        return self._quantiles(X, np.array([1 - coverage, 1 + coverage]) / 2, offset)

    def _quantiles(self, X: Table, levels: Floats, offset: Any) -> Floats:
        model, intervals = self._model, intervals_of(self._model)
        scores = intervals.scores_at(levels)
        if np.isinf(scores).any():
            warnings.warn(
                f"Too few held-out rows for the quantiles {levels.round(12).tolist()}, so the "
                "interval is infinite. This fit supports a coverage of at most "
                f"{intervals.max_coverage:.4f}.",
                stacklevel=3,
            )
        source, n_columns = model.schema.open(X), len(model.schema.columns)
        offsets = model.given_offset(offset, source.n_rows)

        def of_batch(cells_and_offsets: Floats) -> Floats:
            cells, own_offsets = np.hsplit(cells_and_offsets, [n_columns])
            return model.quantiles_of_cells(np.ascontiguousarray(cells), own_offsets, scores)

        values = np.empty((source.n_rows, *scores.shape))
        for rows, cells in model.chunks(source, scores.size, self._monitor):
            joined = np.hstack([cells, offsets[rows]])
            values[rows] = model.map_cells(joined, of_batch, self._n_jobs, scores.size)
        return values[:, 0] if model.n_outputs == 1 else values
