"""The scores that the report shows, and how far another sample of rows could move them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from prtree.jit.arrays import Floats
from prtree.model import Model
from softforest.plots.canvas import number
from softforest.plots.selection import target_name
from softforest.training.scores import Observed

N_RESAMPLES = 200
#: A longer table is resampled on this many rows, and the deviations are scaled to its length.
_MAX_RESAMPLED_ROWS = 10_000
_MIN_PROBABILITY, _NEWTON_STEPS, _CONVERGED = 1e-6, 25, 1e-6


def measure(
    model: Model, targets: Floats, predicted: Floats, weight: Floats | None = None
) -> dict[str, float]:
    """Return scores by name, the loss first. One that these rows cannot give is NaN.

    The arrays are (rows, targets), or indicators and probabilities (rows, classes).
    """
    weight = np.ones(len(targets)) if weight is None else weight
    if model.classes is not None:
        observed = Observed(targets, weight, are_classes=True)
        scores = observed.scores(predicted, model.threshold)
        is_binary = len(model.classes) == 2
        judged = np.arange(len(targets)), 1 if is_binary else predicted.argmax(axis=1)
        squares = ((targets - predicted) ** 2).sum(axis=1) / (2 if is_binary else 1)
        return {
            "Log loss": observed.loss(predicted),
            "ROC AUC": scores.get("auc", np.nan),
            "Accuracy": scores["accuracy"],
            "Brier score": float(np.average(squares, weights=weight)),
            "Calibration slope": _calibration_slope(targets[judged], predicted[judged], weight),
        }
    scores = {}
    for at in range(model.n_outputs):
        observed, own = Observed(targets[:, [at]], weight, are_classes=False), predicted[:, [at]]
        suffix = f", {target_name(model, at)}" * (model.n_outputs > 1)
        if f"RMSE{suffix}" in scores:  # Two long names may be shortened alike.
            suffix += f" (target {at})"
        scores[f"RMSE{suffix}"] = observed.loss(own)
        scores[f"Mean absolute error{suffix}"] = 2 * observed.loss(own, 0.5)
        scores[f"R²{suffix}"] = observed.scores(own).get("r2", np.nan)
    return scores


def _calibration_slope(outcome: Floats, probability: Floats, weight: Floats) -> float:
    """Return the slope of a logistic regression of the outcomes (rows,) on their logits."""
    logit = special.logit(probability.clip(_MIN_PROBABILITY, 1 - _MIN_PROBABILITY))
    design, coefficients = np.column_stack([np.ones_like(logit), logit]), np.zeros(2)
    for _ in range(_NEWTON_STEPS if np.ptp(logit[weight > 0]) else 0):
        fitted = special.expit(design @ coefficients)
        curvature = (design.T * weight * fitted * (1 - fitted)) @ design
        step = np.linalg.lstsq(curvature, design.T @ (weight * (outcome - fitted)))[0]
        coefficients += step
        if np.abs(step).max() < _CONVERGED and np.linalg.matrix_rank(curvature) == 2:
            return float(coefficients[1])
    return np.nan  # The logits are constant, or separate the outcomes.


def resampled(model: Model, targets: Floats, predictions: Sequence[Floats]) -> Floats:
    """Return (predictions, resamples, scores), from the same bootstrap samples for each."""
    rng = np.random.default_rng(0)
    rows = rng.permutation(len(targets))[:_MAX_RESAMPLED_ROWS]
    weights = rng.multinomial(len(rows), np.full(len(rows), 1 / len(rows)), N_RESAMPLES)

    def scores(predicted: Floats, chosen: Any, weight: Floats | None = None) -> Floats:
        return np.array([*measure(model, targets[chosen], predicted[chosen], weight).values()])

    def draws(predicted: Floats) -> Floats:
        drawn = np.array([scores(predicted, rows, weight) for weight in weights.astype(np.float64)])
        deviations = (drawn - scores(predicted, rows)) * np.sqrt(len(rows) / len(targets))
        return scores(predicted, slice(None)) + deviations

    return np.stack([draws(predicted) for predicted in predictions])


def shown(name: str, value: float) -> str:
    """Write a score as its name calls for."""
    if not np.isfinite(value):
        return "–"
    if name.startswith(("RMSE", "Mean absolute")):
        return number(value, zeros=True)
    return format(value, {"Accuracy": "z.1%", "Calibration slope": "z.2f"}.get(name, "z.3f"))


def shown_interval(name: str, draws: Floats) -> str:
    """Write the middle 95% of a score's draws (resamples,), if nearly all of them gave one."""
    if np.isfinite(draws).mean() < 0.9:
        return "–"
    return " to ".join(shown(name, end) for end in np.nanquantile(draws, (0.025, 0.975)))
