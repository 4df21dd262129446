"""The scores that the report shows for each kind of answer, and how far chance could move them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from prtree.jit.arrays import Floats
from prtree.model.tasks import Aim, Classification, Regression
from softforest.plots.canvas import number
from softforest.plots.rows import ScoredRows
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


def measure(rows: ScoredRows, predicted: Floats) -> list[Score]:
    """Return the scores, the loss first, of predictions in the shape of ``rows.observed``."""
    model, targets, weight = rows.model, rows.observed, rows.weight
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
        own_rows = targets[:, [at]], predicted[:, [at]], weight
        if task.aim.power:
            deviance = Regression(aim=task.aim).loss(*own_rows)
            scores.append(
                Score(
                    capitalised(task.loss_name),
                    deviance,
                    "z#.4g" if deviance < 1000 else "",
                    suffix,
                )
            )
        scores += [
            Score("RMSE", _SQUARED.loss(*own_rows), suffix=suffix),
            Score("Mean absolute error", _ABSOLUTE.loss(*own_rows), suffix=suffix),
            Score("R²", _SQUARED.scores(*own_rows).get("r2", np.nan), "z.3f", suffix),
        ]
    return scores


def with_usable_loss(rows: ScoredRows) -> ScoredRows:
    """Give a model with a log link a deviance, or the squared error if its targets have none."""
    task = rows.model.task
    if not task.link.is_log:
        return rows
    aim, lowest = task.aim if task.aim.power else Aim(power=1.0), rows.observed.min()
    if lowest < 0 or (lowest == 0 and aim.power >= 2):
        aim = Aim()
    return replace(rows, model=replace(rows.model, task=replace(task, aim=aim)))


def capitalised(name: str) -> str:
    """Start a loss's name with a capital, and keep its others."""
    return name[0].upper() + name[1:]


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


def resampled(rows: ScoredRows) -> Floats:
    """Return (models, resamples, scores): this model's, then any champion's on the same samples."""
    drawn = rows.sample(_MAX_RESAMPLED_ROWS)
    chances = np.full(len(drawn), 1 / len(drawn))
    counts = np.random.default_rng(0).multinomial(len(drawn), chances, N_RESAMPLES)

    def scores(some: ScoredRows, predicted: Floats) -> Floats:
        return np.array([score.value for score in measure(some, predicted)])

    def draws(of_all: Floats, of_drawn: Floats) -> Floats:
        resamples = (replace(drawn, weight=drawn.weight * count) for count in counts)
        deviations = np.array([scores(each, of_drawn) for each in resamples])
        deviations -= scores(drawn, of_drawn)
        return scores(rows, of_all) + deviations * np.sqrt(drawn.count / rows.count)

    return np.stack(list(map(draws, contenders(rows), contenders(drawn))))


def contenders(rows: ScoredRows) -> list[Floats]:
    """Return the model's predictions, and any champion's."""
    return [rows.predicted] if rows.champion is None else [rows.predicted, rows.champion]
