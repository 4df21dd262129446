"""Growing a booster: a cross-validated pilot chooses the trees to fit on all rows."""

import math
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from prtree.jit.arrays import Floats, Integers
from prtree.trees.limits import MAX_LEAF_WEIGHTS, check_model_size
from softforest.boosting.blend import blend
from softforest.boosting.families import Family, choose_families
from softforest.boosting.folds import (
    Fold,
    Rows,
    make_fold,
    make_later_fold,
    own_splits,
    spread_over_parts,
)
from softforest.boosting.losses import LogLoss, Loss, SquaredError
from softforest.boosting.pilot import HeldOut, Limits, Trial, run_pilot
from softforest.boosting.refit import WATCHED_ROWS, Member, Refit, plan_members
from softforest.boosting.resolution import sharpen_bins
from softforest.boosting.scoring import Scorer
from softforest.boosting.settings import BoosterSettings
from softforest.boosting.start import BoosterFit, BoostingStart, WarmBoostingStart, given_rows
from softforest.training.constraints import column_directions, read_interactions
from softforest.training.deadline import Deadline
from softforest.training.preparation import Prepared
from softforest.training.progress import NO_PROGRESS, Progress
from softforest.training.results import Grown, HeldOutRows, median_smoothing

#: Under a time limit, the pilot ends at the first share of it and the refit at the second.
_PILOT_ENDS, _REFIT_ENDS = 0.55, 0.9
#: With less time left than this many times the table's preparation, one family gets it all.
_TIME_FOR_FAMILIES = 15
#: A plain booster ran too long if it has this many times its best rounds, and this much more loss.
_FAR_PAST, _CLEARLY_WORSE = 2, 0.02
#: A loss that falls in a straight line makes 0.25 of its gain in the last quarter of the rounds.
_FAR_FROM_CONVERGED = 0.1


class _Pilot(NamedTuple):
    """What the pilot found."""

    trials: list[Trial]
    weights: Floats  # (families,)
    loss: float  # of the blend, on the later rows if there are any, like the scores
    scores: dict[str, float]
    rows: Integers  # (held-out rows,)
    raw: Floats  # (held-out rows, outputs), offset included
    n_later: int  # So many of those rows, the last, were predicted from earlier rows alone.


def grow_booster(
    prepared: Prepared,
    settings: BoosterSettings,
    rng: np.random.Generator,
    deadline: Deadline,
    progress: Progress = NO_PROGRESS,
    earlier: BoosterFit | None = None,
    validation: Rows | None = None,
) -> Grown:
    """Grow all of a booster's trees, or those that a warm start adds to an ``earlier`` fit."""
    data, binned = prepared.data, settings.estimator is None
    loss, start = settings.make_loss(data.task), BoostingStart()
    if earlier is not None:
        start = WarmBoostingStart(earlier, settings, validation, prepared.overlap)
    given = given_rows(data)
    training, validating = start.rows(given), validation and start.rows(validation)
    loss.fit(data, training.offset)
    deadline.set_aside_for_calibration()
    families, budget = _families_and_budget(settings, prepared, start, deadline)
    families = start.restrained(families, training, loss, deadline.left(_PILOT_ENDS), rng)

    pilot, curves, time = None, {}, prepared.time
    members = [Member(families[0], families[0].max_rounds if len(data) > 1 else 1, 1.0)]
    if validating or (len(data) > 1 and (settings.stops_early or settings.cv is not None)):
        folds = _folds(prepared, training, validating, loss, settings, rng)
        for fold in folds:
            sharpen_bins(fold, prepared.n_upright, loss, rng, settings.n_jobs)
        folds = [spread_over_parts(fold, loss, WATCHED_ROWS) for fold in folds]
        source, ends_later = validating or training, bool(time and not validating)
        limits = Limits(settings.stops_early, budget, deadline.left(_PILOT_ENDS), ends_later)
        pilot = _pilot(folds, source, ends_later, families, loss, limits, settings, rng, progress)
        del folds, fold
        curves = {f"validation {t.family.name}": loss.report(t.curve) for t in pilot.trials}
        if settings.stops_early:
            members = _plan(pilot, settings, budget, prepared, deadline.left(_REFIT_ENDS))

    rows = make_fold(
        training, np.arange(len(data)), training, np.arange(0), loss, binned, rng, settings.n_jobs
    )
    sharpen_bins(rows, prepared.n_upright, loss, rng, settings.n_jobs)
    refit = Refit(members, spread_over_parts(rows, loss, WATCHED_ROWS), loss, rng)

    def fit_so_far() -> BoosterFit:
        model, ends, curve = start.followed_by(refit.stages(data), given, loss)
        return BoosterFit(
            model,
            smoothing=median_smoothing(model.trees, rows.scaling),
            loss_name=loss.name,
            validation_loss=pilot.loss if pilot else None,
            validation_scores=pilot.scores if pilot else None,
            validated_on=prepared.validated_on if pilot else None,
            time_column=time and time.name,
            learning_curves={"train": curve, **curves},
            monotonic_cst=column_directions(settings.monotonic_cst, data),
            interaction_cst=read_interactions(settings.interaction_cst, data.schema),
            families=[member.describe() for member in members],
            stage_ends=ends,
            seen_rows=prepared.seen_rows,
        )

    with progress.phase("boosting", "round", refit.n_rounds) as step_done:
        for _ in refit.rounds(settings.n_jobs, budget, deadline.left(_REFIT_ENDS)):
            if step_done(fit_so_far):
                break

    held_out = later = None
    if pilot and data.task.has_intervals:
        source, first_later = validation or given, len(pilot.rows) - pilot.n_later

        def errors_of(part: slice) -> HeldOutRows:
            return HeldOutRows.of(source.data, pilot.rows[part], pilot.raw[part])

        held_out = errors_of(slice(first_later))
        later = errors_of(slice(first_later, None)) if pilot.n_later else None
    return Grown(
        fit_so_far(),
        held_out,
        later=later,
        may_prune=_may_prune(settings, loss) and data.offset is None,
        earlier=earlier,
        is_unchanged=families[0].rate == 0,
        seconds_left=deadline.left(),
        warnings=_warnings(pilot, settings) if pilot else (),
    )


def _families_and_budget(
    settings: BoosterSettings, prepared: Prepared, start: BoostingStart, deadline: Deadline
) -> tuple[list[Family], float]:
    """Return the families to try, and how many splits this fit may add."""
    data = prepared.data
    families = choose_families(settings, prepared)
    if deadline.left() < _TIME_FOR_FAMILIES * deadline.elapsed():
        families = [family for family in families if family.name == "greedy"] or families
    n_trees, n_outputs = settings.n_estimators, data.task.n_outputs
    budget = (settings.max_splits or math.inf) - start.n_splits
    if n_trees == "auto":  # The pilot keeps within the limit, and is never refused.
        return families, min(budget, MAX_LEAF_WEIGHTS // (2 * n_outputs))
    splits = min(n_trees * families[0].max_tree_splits, budget)
    check_model_size(int(splits) + n_trees, n_outputs)
    return [replace(families[0], max_rounds=n_trees - start.n_trees)], budget


def _folds(
    prepared: Prepared,
    training: Rows,
    validating: Rows | None,
    loss: Loss,
    settings: BoosterSettings,
    rng: np.random.Generator,
) -> list[Fold]:
    """Return the pilot's folds. With a time column, the last holds out the latest rows."""
    time, binned = prepared.time, settings.estimator is None
    if validating is not None:
        seen, held_out = np.arange(len(training.data)), np.arange(len(validating.data))
        return [make_fold(training, seen, validating, held_out, loss, binned, rng, settings.n_jobs)]
    splits = list(prepared.splits or own_splits(training.data, settings.cv, rng))
    if time is not None and settings.cv is None and len(splits) > 1:
        splits.pop()  # The latest rows take its place, so that the pilot is no slower.
    folds = [
        make_fold(training, a, training, b, loss, binned, rng, settings.n_jobs) for a, b in splits
    ]
    return (
        folds
        if time is None
        else [*folds, make_later_fold(training, time, loss, binned, rng, settings.n_jobs)]
    )


def _pilot(
    folds: list[Fold],
    source: Rows,  # of the held-out rows
    ends_later: bool,  # whether the last fold holds out the latest rows
    families: list[Family],
    loss: Loss,
    limits: Limits,
    settings: BoosterSettings,
    rng: np.random.Generator,
    progress: Progress,
) -> _Pilot:
    held_out = HeldOut(folds, loss, source, settings.scoring)
    trials = run_pilot(folds, held_out, families, limits, rng, progress, settings.n_jobs)
    weights = blend(trials, held_out)
    mixed = np.einsum("f,for->or", weights, np.stack([trial.raw for trial in trials]))
    judged = HeldOut(folds[-1:], loss, source) if ends_later else held_out
    n_judged, raw = len(judged.rows), held_out.unscaled(mixed)
    mean_loss = float(loss.report(judged.mean_loss(mixed[:, -n_judged:])))
    data, task = source.data, replace(source.data.task, link=loss.link)
    targets, weight = data.targets[judged.rows], data.weight[judged.rows]
    task = task.with_baseline(task.baseline_sums(targets, raw[-n_judged:], weight))
    scores = task.scores(targets, task.scored(raw[-n_judged:]), weight)
    # R² says little of rare events or skewed amounts.
    if loss.aim.power and (null := loss.report(judged.mean_loss(judged.start))) > 0:
        scores = {"deviance_explained": 1 - mean_loss / float(null), **scores}
    if settings.scoring:
        scorer = Scorer(settings.scoring, loss.link, data, judged.rows)
        with suppress(ValueError):  # The later rows may lack a class.
            scores["scoring"] = scorer(raw[-n_judged:])
    n_later = n_judged if ends_later else 0
    return _Pilot(trials, weights, mean_loss, scores, held_out.rows, raw, n_later)


def _plan(
    pilot: _Pilot, settings: BoosterSettings, budget: float, prepared: Prepared, seconds: float
) -> list[Member]:
    """Return the sequences to refit."""
    trials, weights = pilot.trials, pilot.weights
    if settings.n_estimators != "auto":
        return [Member(trials[0].family, trials[0].rounds, 1.0)]
    pace = len(prepared.data) * float(weights @ [trial.seconds_per_cell for trial in trials])
    return plan_members(trials, weights, min(budget, max(seconds, 0) / pace), prepared.n_rows)


def _warnings(pilot: _Pilot, settings: BoosterSettings) -> tuple[str, ...]:
    if not settings.stops_early:
        return _overfitting(pilot.trials[0])
    if (trial := pilot.trials[int(pilot.weights.argmax())]).late_share < _FAR_FROM_CONVERGED:
        return ()
    return (
        f"The held-out loss was still falling fast when the pilot ended at round {trial.rounds:,}, "
        "so the model underfits. Raise learning_rate or n_estimators, or check a custom loss.",
    )


def _overfitting(trial: Trial) -> tuple[str, ...]:
    """Return a warning if the user's number of trees is clearly too many."""
    curve = trial.curve.sum(axis=1)
    best = int(curve.argmin()) + 1
    is_worse = curve[-1] - curve.min() > _CLEARLY_WORSE * abs(curve.min())
    if len(curve) <= _FAR_PAST * best or not is_worse:
        return ()
    return (
        f"The held-out loss was least after round {best:,} of {len(curve):,}, and later "
        "trees overfit. Pass early_stopping=True, or n_estimators='auto'.",
    )


def _may_prune(settings: BoosterSettings, loss: Loss) -> bool:
    is_ours = settings.n_estimators == "auto" and settings.estimator is None
    return is_ours and isinstance(loss, SquaredError | LogLoss) and not settings.warm_start
