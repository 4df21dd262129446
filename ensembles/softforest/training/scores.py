"""TRANSITIONAL: delete once the report and the command use the task."""

from typing import NamedTuple

import numpy as np

from prtree.base.training import LabelledRows
from prtree.jit.arrays import Booleans, Floats, Integers
from prtree.model.tasks.classification import choose_classes, log_losses
from prtree.model.tasks.regression import weighted_quantile

_MIN_PROBABILITY = 1e-15


class Observed(NamedTuple):
    """The truth about some rows. Predictions of them are (rows, targets) or (rows, classes)."""

    targets: Floats  # (rows, targets), or indicators (rows, classes)
    weight: Floats  # (rows,)
    are_classes: bool

    @classmethod
    def of(cls, data: LabelledRows, rows: Integers) -> "Observed":
        """Take some of a table's rows."""
        targets, are_classes = data.working_targets[rows], data.strata is not None
        if are_classes and targets.shape[1] == 1:
            targets = np.hstack([1 - targets, targets])
        return cls(targets, data.weight[rows], are_classes)

    def loss(self, predicted: Floats, quantile: float | None = None) -> float:
        """Return the log loss, the targets' mean RMSE, or the pinball loss at a quantile."""
        shares = self.weight / self.weight.sum()
        if self.are_classes:
            return float(shares @ log_losses(predicted, self.targets.argmax(axis=1)))
        errors = self.targets - predicted
        if quantile is not None:
            return float((shares @ np.maximum(quantile * errors, (quantile - 1) * errors)).mean())
        # A power of 2 rounds nothing, and keeps the squares in range.
        unit = np.ldexp(1.0, np.frexp(np.abs(errors).max(axis=0))[1] - 1)
        return float((np.sqrt(shares @ (errors / unit) ** 2) * unit).mean())

    def best_constant(self, quantile: float | None = None) -> Floats:
        """Return the baseline (1, targets or classes) with the least of that loss."""
        if quantile is None:
            return np.average(self.targets, axis=0, weights=self.weight, keepdims=True)
        return weighted_quantile(self.targets, quantile, self.weight)[None]

    def scores(self, predicted: Floats, threshold: float | None = None) -> dict[str, float]:
        """Return "r2", or "auc" and "accuracy". One that is undefined is left out.

        R² is averaged over the targets, and the AUC over each class against the rest.
        """
        if not self.are_classes:
            return _r2(self.targets, predicted, self.weight)
        index, weight = self.targets.argmax(axis=1), self.weight
        accuracy = float(np.average(choose_classes(predicted, threshold) == index, weights=weight))
        present = np.unique(index[weight > 0])
        if len(present) < 2:
            return {"accuracy": accuracy}
        areas = [_auc(index == at, predicted[:, at], weight) for at in present]
        return {"auc": float(np.mean(areas)), "accuracy": accuracy}


def _r2(targets: Floats, predicted: Floats, weight: Floats) -> dict[str, float]:
    spread = np.ptp(targets, axis=0)
    if not np.all(spread):
        return {}
    errors = (targets - predicted) / spread
    deviations = (targets - np.average(targets, axis=0, weights=weight)) / spread
    with np.errstate(all="ignore"):
        r2 = float(1 - np.mean((weight @ errors**2) / (weight @ deviations**2)))
    return {"r2": r2} if np.isfinite(r2) else {}


def _auc(is_positive: Booleans, score: Floats, weight: Floats) -> float:
    # Every fit pays for this, and scikit-learn's spends milliseconds on checks for each class.
    rank = np.unique(score, return_inverse=True)[1]
    positives = np.bincount(rank, weight * is_positive)
    negatives = np.bincount(rank, weight * ~is_positive)
    beaten = negatives.cumsum() - negatives / 2
    return float(positives @ beaten / positives.sum() / negatives.sum())
