"""The ``recalibrated`` method of the ensembles and of adopted models."""

import copy
import re
from typing import Any, Self

from prtree.base.estimator import ModelEstimator
from prtree.base.training import read_rows_like
from prtree.jit.arrays import Table
from softforest.finishing.dispersion import are_counts
from softforest.finishing.drift import MIN_ROWS
from softforest.finishing.recalibration import recalibrate_classifier, recalibrate_regressor
from softforest.training.offsets import read_offset

#: Losses by what they estimate, in our names and in those of the libraries that we adopt from.
_OF_MEDIANS = re.compile(r"absolute|^mae$|_l1")
_ROBUST = re.compile(r"huber|fair|logcosh")
_OF_MEANS = re.compile(
    r"rmse|squared_?error|^regression|mse|poisson|gamma|tweedie|logistic|entropy"
)


class RecalibratingEstimator(ModelEstimator):
    """An estimator that can adapt to recent rows without a new fit."""

    loss_name_: str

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
        recent = read_rows_like(model, X_recent, y_recent, sample_weight, "_recent")
        if len(recent) < MIN_ROWS:
            raise ValueError(
                f"X_recent has {len(recent)} rows, and recalibrating needs at least {MIN_ROWS}. "
                "Pass a few hundred."
            )
        if offset is not None and model.link.name == "floored":
            raise ValueError("A forest's probabilities take no offset. Leave it out.")
        if offset is None and getattr(self, "has_offset_", False):
            raise ValueError(
                "This model was fitted with an offset. Pass the recent rows' offset too."
            )
        offsets = read_offset(offset, "offset", len(recent.kept), model.n_outputs)[recent.kept]
        if (time_column := getattr(self, "time_column_", None)) is not None:
            order = recent.cells[:, model.schema.names.index(time_column)].argsort(kind="stable")
            recent, offsets = recent.take(order), offsets[order]
        if model.classes is None:
            as_counts = are_counts(self.loss_name_, recent.targets)
            changed.model_ = recalibrate_regressor(
                model, recent, offsets, self._statistic(), as_counts
            )
        else:
            changed.model_ = recalibrate_classifier(model, recent, offsets)
        return changed

    def _statistic(self) -> str | float | None:
        """Return what a regressor predicts: "mean", "robust", a quantile's level, or None."""
        # Forests and adopted models have only a loss's name.
        return getattr(self, "statistic_", statistic_of(self.loss_name_))


def statistic_of(loss_name: str) -> str | float | None:
    """Return what a loss estimates, as ``Loss.statistic`` does, if its name tells."""
    name = loss_name.lower()
    if _ROBUST.search(name):
        return "robust"
    return 0.5 if _OF_MEDIANS.search(name) else "mean" if _OF_MEANS.search(name) else None
