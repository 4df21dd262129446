"""Fitting a model's level, intervals or probabilities to recent rows. No split changes."""

import warnings
from dataclasses import replace
from functools import singledispatch
from typing import Any

import numpy as np
from scipy import optimize

from prtree.base.training import LabelledRows
from prtree.checks.training_table import target_gap_codes
from prtree.jit.arrays import Floats, Integers, Labels
from prtree.model import Model
from prtree.model.intervals import Intervals
from prtree.model.tasks import Classification, Regression, Task
from prtree.model.tasks.classification import log_losses
from prtree.table.reading.messages import listed, warn_of_input
from softforest.finishing.bias import estimate_bias, is_clear
from softforest.finishing.dispersion import are_counts
from softforest.finishing.drift import Drift, OutputRows, find_drift
from softforest.finishing.intervals import (
    bounds_without_training_targets,
    fit_intervals,
    learn_errors,
    rescaled,
    target_bounds,
)
from softforest.training.results import HeldOutRows

#: The prior's sd for the logarithm of a classifier's slope, and for an intercept.
_SLOPE_SD, _INTERCEPT_SD = 0.5, 2.0
#: A rare class may be absent by chance, but not if the model expects this many rows of it.
_MANY_EXPECTED = 10
#: An adopted forest may give the truth a probability of 0, and no slope could mend that row.
_FLOOR = 1e-6
#: The fields of a column that are in the unit of the raw prediction.
_IN_RAW_UNITS = ("gap_effect", "outage_shift", "panel_shift")


@singledispatch
def recalibrate(task: Task, model: Model, recent: LabelledRows) -> Model:
    """Adapt a model of this task to rows in time order."""
    raise TypeError(f"A {task.kind} model cannot be recalibrated. Fit it again.")


@recalibrate.register
def _regressor(task: Regression, model: Model, recent: LabelledRows) -> Model:
    """Move the level if it is clearly off, then adapt the intervals or create them."""
    floor, cap = model.link.bounds(model.n_outputs)
    if ((recent.targets < floor) | (recent.targets > cap)).any():
        raise ValueError(
            f"y_recent must lie between {floor[0]:g} and {cap[0]:g}, as this model's predictions "
            "do. Correct or drop the other rows."
        )
    for problem in target_gap_codes(recent.targets):
        warn_of_input(problem)
    offset = recent.offset_or_zeros
    raw = model.map_cells(recent.cells, model.raw_of_cells, -1) + offset
    as_given = HeldOutRows(recent.cells, recent.targets, recent.weight, raw, offset=offset)
    drifts = _find_drifts(model, as_given, offset, task.aim.statistic or "mean")
    if task.aim.statistic is not None:
        slope = np.array([drift.slope for drift in drifts])
        intercept = np.array([drift.intercept for drift in drifts])
        model = _following(model, slope, intercept)
        raw = slope * (raw - offset) + intercept + offset
    elif any(drift != Drift() for drift in drifts):
        warnings.warn(
            "The predictions' mean differs from the recent rows', but this model's loss may not "
            "aim at the mean. So only its intervals have moved. To move its level, fit it again.",
            stacklevel=3,
        )
    bounds = bounds_without_training_targets(model, recent.targets, model.link(raw))
    late = slice(max(drift.first_row for drift in drifts), None)
    rows = HeldOutRows(
        recent.cells[late], recent.targets[late], recent.weight[late], raw[late], None, offset[late]
    )
    old, as_counts = model.intervals, are_counts(model, recent.targets)
    no_longer_counts = old is not None and old.dispersion is not None and not as_counts
    if old is None or no_longer_counts or not np.ptp(old.scores, axis=0).all():
        rng = np.random.default_rng(0)
        errors = learn_errors(model, rows, rng, as_counts=as_counts)
        return fit_intervals(model, errors, bounds, rng, n_jobs=-1)
    scores = old.scores + _off_centre(model, old, rows)
    intervals = replace(
        old, scores=scores, bounds=_unless_crossed(old.bounds, recent.targets, bounds)
    )
    # Where the level is still moving, later errors may be as large as those before the change.
    raw = np.where([drift.is_settled for drift in drifts], raw, as_given.raw)
    return rescaled(replace(model, intervals=intervals), rows._replace(raw=raw[late]))


def _find_drifts(
    model: Model, rows: HeldOutRows, offset: Floats, statistic: str | float
) -> list[Drift]:
    """Return each output's drift. ``offset`` has shape (rows, outputs)."""
    bounds = target_bounds(rows.targets)
    if model.intervals is not None and not offset.any():
        # Targets that pile up past an old bound may only have changed their unit.
        of_sign = np.where(bounds[0] >= 0, 0.0, -np.inf), np.full(model.n_outputs, np.inf)
        bounds = _unless_crossed(model.intervals.bounds, rows.targets, np.stack(of_sign))
    by_output = np.stack([rows.targets, model.link(rows.raw), rows.raw, offset]).transpose(2, 0, 1)
    return [
        find_drift(OutputRows._make([*own, rows.weight]), model.link, statistic, own_bounds)
        for own, own_bounds in zip(by_output, bounds.T, strict=True)
    ]


def _unless_crossed(bounds: Floats, targets: Floats, wider: Floats) -> Floats:
    """Return the bounds (2, outputs), with the wider one for each that some target lies beyond."""
    floor, cap = bounds
    return np.where([targets.min(axis=0) < floor, targets.max(axis=0) > cap], wider, bounds)


def _following(model: Model, slope: Floats, intercept: Floats) -> Model:
    """Scale and shift a regressor's raw outputs. Each row's interval is scaled with it."""
    model = replace(_scaled(model, slope, intercept), target_scale=slope * model.target_scale)
    if (intervals := model.intervals) is None:
        return model
    if (error_model := intervals.error_model) is not None:
        # Its last features are the raw predictions, so its splits on those must move with them.
        trees, n_others = error_model.model.trees, len(error_model.features)
        factor = np.append(np.ones(n_others), slope)[trees.feature]
        shift = np.append(np.zeros(n_others), intercept)[trees.feature]
        trees = replace(
            trees, threshold=factor * trees.threshold + shift, sigma=factor * trees.sigma
        )
        error_model = error_model._replace(model=replace(error_model.model, trees=trees))
    growth = slope
    # The spread of a count follows its prediction, and that of an amount follows a power of it.
    if model.link.is_log and intervals.dispersion is None:
        growth = np.exp(intercept * (1 - intervals.mean_power))
    intervals = replace(intervals, scores=growth * intervals.scores, error_model=error_model)
    return replace(model, intervals=intervals)


def _off_centre(model: Model, intervals: Intervals, rows: HeldOutRows) -> Floats:
    """Return how far the rows' median score is from the intervals', if clearly; (outputs,)."""
    scores = model.scores_of_cells(rows.cells, rows.raw, rows.targets)
    beyond = scores - intervals.scores_at(np.array([0.5])).T.clip(*intervals.scores[[0, -1]])
    biases = (estimate_bias(own, np.ones_like(own), rows.weight, 0.5) for own in beyond.T)
    return np.array([bias.step if is_clear(bias) else 0.0 for bias in biases])


@recalibrate.register
def _classifier(task: Classification, model: Model, recent: LabelledRows) -> Model:
    """Refit the logits' intercepts and their one slope, which stays positive."""

    def raw_and_temperature(cells: Floats) -> Floats:
        matrix = model.features.matrix(cells)
        imputed = model.impute(cells, matrix)
        temperature = np.broadcast_to(model.temperature(imputed), (len(cells), 1))
        return np.hstack([temperature, model.raw_of_matrix(matrix, imputed)])

    temperature, raw = np.hsplit(model.map_cells(recent.cells, raw_and_temperature, -1), [1])
    weight, offset = recent.weight / recent.weight.mean(), recent.offset_or_zeros
    class_index = task.strata(recent.targets)
    _check_absent_classes(task.classes, class_index, model.link(raw + offset).sum(axis=0))

    def cost(parameters: Floats) -> float:
        log_slope, intercepts = parameters[0], parameters[1:]
        if model.link.is_logit:  # The base is tempered, and so is what joins it.
            predicted = model.link(np.exp(log_slope) * raw + intercepts / temperature + offset)
        else:
            predicted = model.link.recalibrated(np.exp(log_slope), intercepts)(raw)
        prior = (log_slope / _SLOPE_SD) ** 2 + ((intercepts / _INTERCEPT_SD) ** 2).sum()
        return float(weight @ log_losses(predicted, class_index, _FLOOR) + prior / 2)

    start: Any = np.zeros(1 + model.n_outputs)
    best = optimize.minimize(cost, start, method="L-BFGS-B").x
    slope, intercepts = float(np.exp(best[0])), best[1:]
    if model.link.is_learned:
        return replace(model, task=replace(task, link=task.link.recalibrated(slope, intercepts)))
    return _scaled(model, np.full(model.n_outputs, slope), intercepts)


def _check_absent_classes(classes: Labels, class_index: Integers, expected: Floats) -> None:
    """Object to rows that lack a class of which the model expects many, ``expected`` (classes,)."""
    counts = np.bincount(class_index, minlength=len(expected))
    if expected[counts == 0].sum() < _MANY_EXPECTED:
        return
    problem = (
        f"y_recent has no row of the class {listed(map(str, classes[counts == 0]))}, where "
        f"the model expects {expected[counts == 0].sum():.0f}, so its probability would fall to "
        "almost 0. If the rows are sorted or filtered by their class, pass a random sample."
    )
    if np.count_nonzero(counts) == 1:
        raise ValueError(problem)
    warn_of_input(problem)


def _scaled(model: Model, slope: Floats, intercepts: Floats) -> Model:
    """Put a change (outputs,) into the leaves and the base, so that Shapley values follow it."""
    if (slope == 1).all():
        return replace(model, base=model.base + intercepts)

    def scaled(values: tuple[float, ...] | None) -> Any:
        return values and tuple((slope * values).tolist())

    columns = tuple(
        replace(column, **{name: scaled(getattr(column, name)) for name in _IN_RAW_UNITS})
        for column in model.schema.columns
    )
    return replace(
        model,
        schema=replace(model.schema, columns=columns),
        trees=model.trees.scaled(slope),
        correction=model.correction and model.correction.scaled(slope),
        base=slope * model.base + intercepts,
    )
