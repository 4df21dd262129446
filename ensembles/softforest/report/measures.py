"""The scores that the report shows for each kind of answer, and how far chance could move them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from prtree.jit.arrays import Floats, Integers, Table
from prtree.model import Model
from prtree.model.tasks import Aim, Classification, Regression
from softforest.plots.canvas import number
from softforest.plots.selection import target_name

N_RESAMPLES = 200
#: A longer table is resampled on this many rows, and the deviations are scaled to its length.
_MAX_RESAMPLED_ROWS = 10_000
_SQUARED, _ABSOLUTE = Regression(), Regression(aim=Aim(0.5, is_absolute=True))
_MIN_PROBABILITY, _NEWTON_STEPS, _CONVERGED = 1e-6, 25, 1e-6


class Score(NamedTuple):
    """One figure in a table of scores. It is NaN if the rows cannot give it."""

    name: str
    value: float
    style: str = ""  # a format, or none for a figure in the target's unit
    suffix: str = ""  # which of several targets it is about

    @property
    def label(self) -> str:
        """The heading of its row or column."""
        return self.name + self.suffix

    def shown(self, value: float | None = None) -> str:
        """Write its value, or another figure of its kind."""
        value = self.value if value is None else value
        if not np.isfinite(value):
            return "–"
        return format(value, self.style) if self.style else number(value, zeros=True)

    def interval(self, draws: Floats) -> str:
        """Write the middle 95% of its draws (resamples,), if nearly all of them gave one."""
        if np.isfinite(draws).mean() < 0.9:
            return "–"
        return " to ".join(map(self.shown, np.nanquantile(draws, (0.025, 0.975))))


def measure(
    model: Model, targets: Floats, predicted: Floats, weight: Floats | None = None
) -> list[Score]:
    """Return the scores, the loss first, of two arrays as ``observed_and_predicted`` gives them."""
    weight = np.ones(len(targets)) if weight is None else weight
    if isinstance(task := model.task, Classification):
        positions, is_binary = targets.argmax(axis=1, keepdims=True) * 1.0, task.n_outputs == 1
        own = task.scores(positions, predicted, weight)
        judged = np.arange(len(targets)), 1 if is_binary else predicted.argmax(axis=1)
        slope = _calibration_slope(targets[judged], predicted[judged], weight)
        squares = ((targets - predicted) ** 2).sum(axis=1) / (2 if is_binary else 1)
        return [
            Score("Log loss", task.loss(positions, predicted, weight), "z.3f"),
            Score("ROC AUC", own.get("auc", np.nan), "z.3f"),
            Score("Accuracy", own["accuracy"], "z.1%"),
            Score("Brier score", float(np.average(squares, weights=weight)), "z.3f"),
            Score("Calibration slope", slope, "z.2f"),
        ]
    scores, names = [], [target_name(model, at) for at in range(task.n_targets)]
    for at, name in enumerate(names):
        suffix = f", {name}" if len(names) > 1 else ""
        if name in names[:at]:  # Two long names may be shortened alike.
            suffix += f" (target {at})"
        rows = targets[:, [at]], predicted[:, [at]], weight
        scores += [
            Score("RMSE", _SQUARED.loss(*rows), suffix=suffix),
            Score("Mean absolute error", _ABSOLUTE.loss(*rows), suffix=suffix),
            Score("R²", _SQUARED.scores(*rows).get("r2", np.nan), "z.3f", suffix),
        ]
    return scores


def training_baseline(model: Model) -> dict[str, float]:
    """Return the "loss" and "accuracy" of the best constant in training, where the model tells."""
    task, base = model.task, model.base
    if isinstance(task, Classification):
        shares = np.r_[1 - base, base] if task.n_outputs == 1 else base
        shares = task.link(base[None])[0] if task.link.is_logit else shares
        loss = {"loss": special.entr(shares).sum()} if task.aim.statistic else {}
        return loss | {"accuracy": shares.max()}
    is_squared = isinstance(task, Regression) and task.aim == _SQUARED.aim
    return {"loss": model.target_scale.mean()} if is_squared else {}


def read_champion(model: Model, compare: Table, shape: tuple[int, ...]) -> Floats:
    """Return another model's predictions in the shape of this one's, or refuse them."""
    names, are_classes = model.task.output_names, isinstance(model.task, Classification)
    if hasattr(type(compare), "columns"):
        label_of = {str(label): label for label in compare.columns}
        if set(label_of) == set(names):
            compare = np.column_stack([compare[label_of[name]] for name in names])
    wanted = "probabilities, as from predict_proba" if are_classes else "predictions"
    advice = f"compare must hold the champion's {wanted}, one for each of the {shape[0]:,} rows"
    try:
        given = np.asarray(compare, np.float64)
    except (TypeError, ValueError):
        raise ValueError(f"{advice}.") from None
    given = given[:, None] if given.ndim == 1 else given
    if are_classes and shape[1] == 2 and given.shape[1:] == (1,):
        given = np.hstack([1 - given, given])
    if given.shape != shape or not np.isfinite(given).all():
        raise ValueError(f"{advice}, with none missing. It has the shape {np.shape(compare)}.")
    if are_classes:
        are_shares = given.min() >= 0 and np.allclose(given.sum(axis=1), 1, atol=1e-3)
        if not are_shares or np.isin(given, (0, 1)).all():
            raise ValueError(f"{advice}. These are labels, or scores on another scale.")
    return given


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

    def scores(predicted: Floats, at: Integers | slice, weight: Floats | None = None) -> Floats:
        return np.array([each.value for each in measure(model, targets[at], predicted[at], weight)])

    def draws(predicted: Floats) -> Floats:
        drawn = np.array([scores(predicted, rows, weight) for weight in weights.astype(np.float64)])
        deviations = (drawn - scores(predicted, rows)) * np.sqrt(len(rows) / len(targets))
        return scores(predicted, slice(None)) + deviations

    return np.stack([draws(predicted) for predicted in predictions])
