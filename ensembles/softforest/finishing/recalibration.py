"""Fitting a model's level, intervals or probabilities to recent rows. No split changes."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import optimize, special, stats

from prtree.base.training import LabelledRows
from prtree.checks.training_table import target_gap_codes
from prtree.jit.arrays import Floats, Integers
from prtree.model import Model
from prtree.model.intervals import open_bounds
from prtree.table.reading.messages import listed, warn_of_input
from softforest.finishing.intervals import (
    N_RUNS,
    bounds_without_training_targets,
    fit_intervals,
    learn_errors,
    rescaled,
)
from softforest.training.results import HeldOutRows
from softforest.training.scores import log_losses, weighted_quantile

#: A shift is clear if chance would give one so steady no more often than this.
_MAX_CHANCE = 0.005
#: The prior's sd for the logarithm of a classifier's slope, and for an intercept.
_SLOPE_SD, _INTERCEPT_SD = 0.5, 2.0
#: A rare class may be absent by chance, but not if the model expects this many rows of it.
_MANY_EXPECTED = 10
_TINY = 1e-12
#: An adopted forest may give the truth a probability of 0, and no slope could mend that row.
_FLOOR = 1e-6
_IN_LOGITS = ("gap_effect", "outage_shift", "panel_shift")


def recalibrate_regressor(
    model: Model,
    recent: LabelledRows,
    offset: Floats,  # (rows, outputs)
    statistic: str | float | None,  # "mean", "robust", a quantile's level, or None if unknown
) -> Model:
    """Move the base if the level is clearly off, then adapt the intervals or create them."""
    floor, cap = open_bounds(model.link.name, model.n_outputs)
    if ((recent.targets < floor) | (recent.targets > cap)).any():
        raise ValueError(
            f"y_recent must lie between {floor[0]:g} and {cap[0]:g}, as this model's predictions "
            "do. Correct or drop the other rows."
        )
    for problem in target_gap_codes(recent.targets):
        warn_of_input(problem)
    raw = model.map_cells(recent.cells, model.raw_of_cells, -1) + offset
    shift = _if_clear(lambda rows: _level_shift(model, recent, raw, statistic, rows), len(raw))
    if statistic is not None:
        model, raw = replace(model, base=model.base + shift), raw + shift
    elif shift.any():
        warnings.warn(
            "The predictions' mean differs from the recent rows', but this model's loss may not "
            "aim at the mean. So only its intervals have moved. To move its level, fit it again.",
            stacklevel=3,
        )
    rows = HeldOutRows(recent.cells, recent.targets, recent.weight, raw, offset=offset)
    bounds = bounds_without_training_targets(model, recent.targets, model.link(raw))
    if model.intervals is None or not np.ptp(model.intervals.scores, axis=0).all():
        rng = np.random.default_rng(0)
        return fit_intervals(model, learn_errors(model, rows, rng), bounds, rng, n_jobs=-1)

    intervals, targets = model.intervals, recent.targets
    floor, cap = intervals.bounds
    crossed = np.stack([targets.min(axis=0) < floor, targets.max(axis=0) > cap])
    scores = (targets - model.link(raw)) / model.spread_of_cells(recent.cells, raw)
    beyond = scores - intervals.scores_at(np.array([0.5])).T.clip(*intervals.scores[[0, -1]])
    moved = _if_clear(lambda at: weighted_quantile(beyond[at], 0.5, recent.weight[at]), len(raw))
    bounds = np.where(crossed, bounds, intervals.bounds)
    intervals = replace(intervals, scores=intervals.scores + moved, bounds=bounds)
    return rescaled(replace(model, intervals=intervals), rows)


def _level_shift(
    model: Model, recent: LabelledRows, raw: Floats, statistic: str | float | None, rows: Integers
) -> Floats:
    """Return what to add to the raw prediction (outputs,), for it to suit some of the rows."""
    targets, predicted, weight = recent.targets[rows], model.link(raw[rows]), recent.weight[rows]
    if isinstance(statistic, float):
        return weighted_quantile(targets - predicted, statistic, weight)
    if statistic == "robust":  # Such a loss aims between the mean and the median.
        ends = [_level_shift(model, recent, raw, each, rows) for each in ("mean", 0.5)]
        return np.clip(0.0, np.min(ends, axis=0), np.max(ends, axis=0))
    means = np.average([targets, predicted], axis=1, weights=weight)
    if model.link.name == "exp":  # Half an event keeps a period with none from giving 0.
        means = np.log(np.maximum(means, np.minimum(0.5 / len(rows), means[1])))
    elif model.link.name == "logistic":
        means = special.logit(means.clip(_TINY, 1 - _TINY))
    return means[0] - means[1]


def _if_clear(estimate: Callable[[Integers], Floats], n_rows: int) -> Floats:
    """Return an estimate (outputs,), or 0 where a jackknife over runs of rows leaves doubt."""
    rows = np.arange(n_rows)
    without_a_run = [estimate(np.delete(rows, run)) for run in np.array_split(rows, N_RUNS)]
    whole, error = estimate(rows), np.std(without_a_run, axis=0) * np.sqrt(N_RUNS - 1)
    return np.where(np.abs(whole) > stats.t.isf(_MAX_CHANCE / 2, N_RUNS - 1) * error, whole, 0.0)


def recalibrate_classifier(model: Model, recent: LabelledRows, offset: Floats) -> Model:
    """Refit the logits' intercepts and their one slope, which stays positive."""

    def raw_and_temperature(cells: Floats) -> Floats:
        matrix = model.features.matrix(cells)
        imputed = model.impute(cells, matrix)
        temperature = np.broadcast_to(model.temperature(imputed), (len(cells), 1))
        return np.hstack([temperature, model.raw_of_matrix(matrix, imputed)])

    temperature, raw = np.hsplit(model.map_cells(recent.cells, raw_and_temperature, -1), [1])
    weight = recent.weight / recent.weight.mean()
    _check_absent_classes(recent, model.link(raw + offset).sum(axis=0))

    def cost(parameters: Floats) -> float:
        log_slope, intercepts = parameters[0], parameters[1:]
        if model.link.name == "softmax":  # The base is tempered, and so is what joins it.
            predicted = model.link(np.exp(log_slope) * raw + intercepts / temperature + offset)
        else:
            predicted = model.link.recalibrated(np.exp(log_slope), intercepts)(raw)
        prior = (log_slope / _SLOPE_SD) ** 2 + ((intercepts / _INTERCEPT_SD) ** 2).sum()
        return float(weight @ log_losses(predicted, recent.class_index, _FLOOR) + prior / 2)

    start: Any = np.zeros(1 + model.n_outputs)
    best = optimize.minimize(cost, start, method="L-BFGS-B").x
    slope, intercepts = float(np.exp(best[0])), best[1:]
    if model.link.name != "softmax":
        return replace(model, link=model.link.recalibrated(slope, intercepts))
    return _with_scaled_logits(model, slope, intercepts)


def _check_absent_classes(recent: LabelledRows, expected: Floats) -> None:
    """Object to rows that lack a class of which the model expects many, ``expected`` (classes,)."""
    assert recent.classes is not None
    counts = np.bincount(recent.class_index, minlength=len(expected))
    if expected[counts == 0].sum() < _MANY_EXPECTED:
        return
    problem = (
        f"y_recent has no row of the class {listed(map(str, recent.classes[counts == 0]))}, where "
        f"the model expects {expected[counts == 0].sum():.0f}, so its probability would fall to "
        "almost 0. If the rows are sorted or filtered by their class, pass a random sample."
    )
    if np.count_nonzero(counts) == 1:
        raise ValueError(problem)
    warn_of_input(problem)


def _with_scaled_logits(model: Model, slope: float, intercepts: Floats) -> Model:
    """Put the change into the leaves, so that logits and Shapley values follow it too."""

    def scaled(values: Any) -> Any:
        return values and tuple(slope * value for value in values)

    columns = tuple(
        replace(column, **{name: scaled(getattr(column, name)) for name in _IN_LOGITS})
        for column in model.schema.columns
    )
    return replace(
        model,
        schema=replace(model.schema, columns=columns),
        trees=model.trees.scaled(slope),
        correction=model.correction and model.correction.scaled(slope),
        base=slope * model.base + intercepts,
    )
