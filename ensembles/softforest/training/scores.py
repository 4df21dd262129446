"""The familiar scores of held-out predictions. One that is undefined is left out."""

import numpy as np

from prtree.base.training import TrainingSet
from prtree.jit.arrays import Booleans, Floats, Integers


def held_out_scores(data: TrainingSet, rows: Integers, predicted: Floats) -> dict[str, float]:
    """Score the predictions (rows, targets or classes) for some rows of a table."""
    if data.classes is None:
        return regression_scores(data.targets[rows], predicted, data.weight[rows])
    return class_scores(data.class_index[rows], predicted, data.weight[rows])


def regression_scores(targets: Floats, predicted: Floats, weight: Floats) -> dict[str, float]:
    """Return R², averaged over the targets. Both are (rows,) or (rows, targets)."""
    spread = np.ptp(targets, axis=0)
    if not np.all(spread):
        return {}
    errors = (targets - predicted) / spread
    deviations = (targets - np.average(targets, axis=0, weights=weight)) / spread
    with np.errstate(all="ignore"):
        r2 = float(1 - np.mean((weight @ errors**2) / (weight @ deviations**2)))
    return {"r2": r2} if np.isfinite(r2) else {}


def class_scores(index: Integers, probabilities: Floats, weight: Floats) -> dict[str, float]:
    """Return the mean AUC of each class against the rest, and the accuracy.

    ``index`` (rows,) is each row's column in ``probabilities`` (rows, classes).
    """
    accuracy = float(np.average(probabilities.argmax(axis=1) == index, weights=weight))
    present = np.unique(index[weight > 0])
    if len(present) < 2:
        return {"accuracy": accuracy}
    areas = [_auc(index == at, probabilities[:, at], weight) for at in present]
    return {"auc": float(np.mean(areas)), "accuracy": accuracy}


def _auc(is_positive: Booleans, score: Floats, weight: Floats) -> float:
    # Every fit pays for this, and scikit-learn's spends milliseconds on checks for each class.
    rank = np.unique(score, return_inverse=True)[1]
    positives, negatives = (
        np.bincount(rank, weight * side) for side in (is_positive, ~is_positive)
    )
    beaten = negatives.cumsum() - negatives / 2
    return float(positives @ beaten / positives.sum() / negatives.sum())
