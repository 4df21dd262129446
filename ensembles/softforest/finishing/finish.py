"""The last step of every fit, and of adopting a model or joining a pair."""

import operator
import warnings
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from prtree.base.nesting import inside_ensemble
from prtree.base.training import LabelledRows, TrainingSet
from prtree.checks.summary import GIVEN_ROWS
from prtree.jit.arrays import Floats, Integers
from prtree.jit.threads import map_on_threads
from prtree.model import Model
from softforest.finishing.correction import Teaching, with_correction
from softforest.finishing.derived import without_unused_pairs
from softforest.finishing.dispersion import are_counts
from softforest.finishing.imputations import calibrate_imputations
from softforest.finishing.intervals import (
    N_RUNS,
    bounds_without_training_targets,
    fit_intervals,
    learn_errors,
    rescaled,
    target_bounds,
    without_passing_bias,
)
from softforest.finishing.pruning import pruned_within_budget
from softforest.finishing.signals import with_gap_signals
from softforest.finishing.totals import shifted, totals_of, with_baseline
from softforest.finishing.units import warn_of_other_unit
from softforest.training.results import EnsembleFit, Grown, HeldOutRows
from softforest.training.sample import over_table


def finish(
    grown: Grown,
    data: TrainingSet,
    rng: np.random.Generator,
    n_jobs: int | None,
) -> EnsembleFit:
    """Prune an ensemble, prepare it for lost cells, match its total, and fit its intervals."""
    for message in () if inside_ensemble() else grown.warnings:
        warnings.warn(message, stacklevel=3)
    fit, earlier, (errors_rng, side_rng) = grown.fit, grown.earlier, rng.spawn(2)
    if data.task.has_intervals:
        fit = replace(fit, target_bounds=_bounds(data, earlier))

    if grown.held_out is not None and fit.validated_on == GIVEN_ROWS and not inside_ensemble():
        warn_of_other_unit(data.targets, grown.held_out.targets, fit.model.link(grown.held_out.raw))

    population = _by_weight(data.weight)
    if grown.may_prune and fit.validation_loss is not None:
        matrix = data.matrix[population]
        fit = replace(fit, model=pruned_within_budget(fit.model, matrix, fit.validation_loss, rng))
    if earlier is None:
        fit = replace(fit, model=without_unused_pairs(fit.model))

    def final_model() -> tuple[Model, Floats]:
        model, cells, has_offset = fit.model, data.cells[population], data.offset is not None
        # The trees of an earlier fit must keep their imputations.
        if not (earlier and earlier.model.features.gap_model):
            model = calibrate_imputations(model, cells, side_rng, has_offset)
        teaching = Teaching(
            data.cells, data.weight, fit.monotonic_cst, has_offset, grown.seconds_left, n_jobs
        )
        model = with_correction(model, teaching, side_rng)
        offset = None if data.offset is None else data.offset[population]
        model = with_baseline(with_gap_signals(model, cells, side_rng, offset), data, n_jobs)
        if not model.link.is_log or grown.is_unchanged:
            return model, np.zeros(model.n_outputs)
        totals = over_table(data, partial(totals_of, model, n_jobs=n_jobs))
        observed, predicted = np.sum(totals, axis=0)
        shift = np.log(observed / predicted)
        return shifted(model, shift, len(earlier.model.trees) if earlier else 0), shift

    if grown.held_out is None:
        return replace(fit, model=final_model()[0])
    # The error model needs only to know which features matter, so the two run side by side.
    learn = partial(
        learn_errors,
        fit.model,
        grown.held_out,
        errors_rng,
        fit.model.task.aim.power / 2,
        fit.time_column,
        are_counts(fit.model, data.targets),
    )
    tasks: list[Any] = [final_model, learn]
    (model, shift), errors = map_on_threads(operator.call, tasks, n_jobs)
    # The pilot's models miss the total as the final one did, so their predictions move with it.
    errors = errors._replace(predicted=errors.predicted * np.exp(shift))
    assert fit.target_bounds is not None
    model = fit_intervals(model, errors, fit.target_bounds, errors_rng, n_jobs)
    if grown.later is not None and model.intervals is not None and len(grown.later.raw) >= N_RUNS:
        assert fit.time_column is not None
        model = without_passing_bias(model, errors, fit.time_column)
        model = rescaled(model, grown.later._replace(raw=grown.later.raw + shift), min_factor=1.0)
    return replace(fit, model=model)


def _by_weight(weight: Floats) -> Integers | slice:
    """Return as many rows, in their order, each repeated in proportion to its weight (rows,).

    A plain mean over a sample of those is then a weighted mean over the table.
    """
    if not np.ptp(weight):
        return slice(None)
    ends = weight.cumsum()
    return ends.searchsorted((np.arange(len(weight)) + 0.5) / len(weight) * ends[-1])


def _bounds(data: TrainingSet, earlier: EnsembleFit | None) -> Floats:
    """Return a floor and a cap (2, outputs) that hold for all the rows that were trained on."""
    bounds = over_table(data, lambda rows: target_bounds(rows.targets))
    if earlier is not None:
        assert earlier.target_bounds is not None
        bounds.append(earlier.target_bounds)
    floors, caps = np.stack(bounds, axis=1)
    return np.stack([floors.min(axis=0), caps.max(axis=0)])


def finish_copy(
    model: Model,
    cells: Floats,
    rng: np.random.Generator,
    validation: LabelledRows | None = None,
    directions: Integers | None = None,  # (columns,) of monotonic constraints
    weight: Floats | None = None,  # (rows,)
) -> Model:
    """Do the same for trees that must predict as their original does, and so are not pruned."""
    cells = cells if weight is None else cells[_by_weight(weight)]
    model = calibrate_imputations(model, cells, rng)
    model = with_correction(model, Teaching(cells, np.ones(len(cells)), directions), rng)
    model = with_gap_signals(model, cells, rng)
    if validation is None:
        return model
    raw, targets = model.map_cells(validation.cells, model.raw_of_cells, -1), validation.targets
    held_out = HeldOutRows(validation.cells, targets, validation.weight, raw)
    # The training targets are unknown, but the predictions for those rows show their range.
    fitted = model.map_cells(cells, model.predict_cells, -1)
    warn_of_other_unit(fitted, targets, model.link(raw))
    bounds = bounds_without_training_targets(model, targets, fitted)
    errors = learn_errors(model, held_out, rng, as_counts=are_counts(model, targets))
    return fit_intervals(model, errors, bounds, rng, n_jobs=-1)
