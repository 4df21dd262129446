"""The ``recalibrated`` method of the ensembles and of adopted models."""

import copy
from typing import Any, Self

from prtree.base.estimator import ModelEstimator
from prtree.base.training import read_rows_like
from prtree.jit.arrays import Table
from softforest.finishing.drift import MIN_ROWS
from softforest.finishing.recalibration import recalibrate


class RecalibratingEstimator(ModelEstimator):
    """An estimator that can adapt to recent rows without a new fit."""

    def recalibrated(
        self, X_recent: Table, y_recent: Any, sample_weight: Any = None, *, offset: Any = None
    ) -> Self:
        """Return a fitted copy with the same splits, adapted to a few hundred recent rows.

        A regressor's predictions are shifted or multiplied, whichever fits better, if their bias is
        clearly not chance. Its intervals are rescaled and shifted, or created if it had none. A
        classifier's logits get new intercepts and a new slope. Scores such as ``validation_loss_``
        still describe the original.

        Parameters
        ----------
        X_recent : table of shape (rows, columns)
            Rows that the model was not trained on, in time order unless it has a time column.
        y_recent : array-like of shape (rows,) or (rows, targets)
        sample_weight : array-like of shape (rows,), optional
        offset : array-like of shape (rows,) or (rows, outputs), optional
            What ``predict`` would be given for these rows.

        Returns
        -------
        estimator
        """
        model, changed = self._model, copy.copy(self)
        recent = read_rows_like(model, X_recent, y_recent, sample_weight, "_recent", offset)
        if len(recent) < MIN_ROWS:
            raise ValueError(
                f"X_recent has {len(recent)} rows, and recalibrating needs at least {MIN_ROWS}. "
                "Pass a few hundred."
            )
        if (time_column := getattr(self, "time_column_", None)) is not None:
            times = recent.cells[:, model.schema.names.index(time_column)]
            recent = recent.take(times.argsort(kind="stable"))
        changed.model_ = recalibrate(model.task, model, recent)
        return changed
