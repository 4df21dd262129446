"""The pilot: cross-validate each family to learn how many trees it needs."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np

from prtree.jit.arrays import Floats, Floats32
from prtree.jit.threads import count_threads
from softforest.boosting.families import Family
from softforest.boosting.folds import MANY_ROWS, Fold, Rows
from softforest.boosting.losses import Loss
from softforest.boosting.scoring import Scorer
from softforest.boosting.sequence import grow_batches, start_sequence
from softforest.training.deadline import Deadline
from softforest.training.progress import Progress
from softforest.training.tasks import ONE_THREAD, Cancellation, Workers, run_tasks

#: A family stops once it has run this many times its best number of rounds, and this many more.
_PATIENCE_FACTOR, _PATIENCE_ROUNDS = 1.2, 12
#: After this share of its rounds, a family ends if its cost is higher by the second than the best.
_HEAT_SHARE, _CLEARLY_BEHIND = 0.25, 0.15
#: A family with a rival ends after this share of its rounds, unless it is ahead by the second.
_RACE_SHARE, _AHEAD = 0.05, 0.01
#: A best round past this share of the cap means that the loss was still falling.
_NEAR_CAP = 0.9
#: It was falling fast if it fell by this share in the last quarter of the rounds.
_STEEP = 0.05
#: A family that has time for fewer rounds than this raises its rate, up to the second.
_FEW_ROUNDS, _MAX_RATE = 120, 0.5
#: Its time for a round is known after this many.
_PACING_ROUNDS = 2
#: One that still improves when its time is up may take this many times its rounds in the refit.
_BEYOND_DEADLINE = 4.0


class Trial(NamedTuple):
    """How a family did on the held-out rows."""

    family: Family
    rounds: int  # the best number
    splits: float  # in that many trees
    curve: Floats  # (rounds run, outputs or 1) the mean loss after each
    raw: Floats32  # (outputs, held-out rows) at the best round
    seconds_per_cell: float = 0.0  # for one split on one training row
    late_share: float = 0.0  # of its whole gain, made in its last quarter, if it ran out of rounds


class HeldOut:
    """The held-out rows of all folds, end to end, and what predictions on them are judged by."""

    def __init__(self, folds: list[Fold], loss: Loss, source: Rows, scoring: Any = None) -> None:
        self.loss = loss
        self.rows = np.concatenate([fold.held_out for fold in folds])
        self.targets = np.hstack([fold.targets[:, fold.n_training :] for fold in folds])
        self.start = np.hstack([fold.start[:, fold.n_training :] for fold in folds])
        weight = np.concatenate([fold.weight[fold.n_training :] for fold in folds])
        self._shares = weight / weight.sum(dtype=np.float64)
        self._origin = np.vstack([fold.origin for fold in folds])
        self.scorer = scoring and Scorer(scoring, loss.link, source.data, self.rows)
        self.starting_cost = self.cost(self.start)

    def mean_loss(self, raw: Any) -> Floats:
        """Return (outputs or 1,) from ``raw`` (outputs, held-out rows)."""
        return np.einsum("or,r->o", self.loss.values(self.targets, raw), self._shares)

    def cost(self, raw: Floats32) -> float:
        """Return what the pilot minimises: the loss, or else the user's score, negated."""
        return -self.scorer(self.unscaled(raw)) if self.scorer else float(self.mean_loss(raw).sum())

    def unscaled(self, raw: Floats32 | Floats) -> Floats:
        """Return a model's raw predictions (held-out rows, outputs), offset included."""
        return self._origin + self.loss.scale * (raw - self.start).T

    def magnitude(self, cost: float) -> float:
        """Return the scale for a change in the cost, without any part that no model changes."""
        return min(abs(cost), 10 * abs(self.starting_cost - cost))


class Limits(NamedTuple):
    """What ends a family's trial before its last round."""

    stop_early: bool = True
    max_splits: float = math.inf
    seconds: float = math.inf
    #: Held-out blocks of time cannot show an effect that lies within one, however strong it is.
    learn_strong_effects: bool = False


def run_pilot(
    folds: list[Fold],
    held_out: HeldOut,
    families: list[Family],
    limits: Limits,
    rng: np.random.Generator,
    progress: Progress,
    n_jobs: int | None,
) -> list[Trial]:
    """Try the families side by side. ``limits.seconds`` is for all of them."""
    cancellation, trials = Cancellation(), []
    turns = math.ceil(len(families) / count_threads(n_jobs))
    limits = limits._replace(seconds=limits.seconds / turns)
    with Workers(n_jobs) as workers, progress.phase("pilot", "family", len(families)) as step_done:
        runs = [
            FamilyRun(folds, held_out, family, child, limits, cancellation, workers)
            for family, child in zip(families, rng.spawn(len(families)), strict=True)
        ]

        def advanced(runs: list[FamilyRun], share: float) -> Iterator[FamilyRun]:
            shares = [(run, share) for run in runs]
            return run_tasks(FamilyRun.advance, shares, n_jobs, cancellation)

        if any(family.rival for family in families):
            runs = list(advanced(runs, _RACE_SHARE))
            _drop_beaten(runs, held_out)
        # On fewer rows, the family that starts slowest is often the best in the end.
        if len(runs) > 1 and folds[0].n_training >= MANY_ROWS:
            runs = list(advanced(runs, _HEAT_SHARE))
            _drop_laggards(runs, held_out)
        for run in advanced(runs, 1.0):
            trials.append(run.trial())
            step_done(None)
    return trials


def _drop_beaten(runs: list["FamilyRun"], held_out: HeldOut) -> None:
    """End each run that is not clearly ahead of its rival."""
    least = {run.family.name: min(run.costs) for run in runs}
    for run in runs:
        if (rival := least.get(run.family.rival or "")) is not None:
            run.has_ended |= min(run.costs) > rival - _AHEAD * held_out.magnitude(rival)


def _drop_laggards(runs: list["FamilyRun"], held_out: HeldOut) -> None:
    """End each run that would be clearly behind even if it repeated its latest gain."""
    least = min(min(run.costs) for run in runs)
    for run in runs:
        hoped_for = 2 * run.costs[-1] - run.costs[len(run.costs) // 2]
        if hoped_for > least + _CLEARLY_BEHIND * held_out.magnitude(least):
            run.has_ended = True


class FamilyRun:
    """One family, boosted on all folds in lockstep until their joint cost stops falling."""

    def __init__(
        self,
        folds: list[Fold],
        held_out: HeldOut,
        family: Family,
        rng: np.random.Generator,
        limits: Limits | None = None,
        cancellation: Cancellation | None = None,
        workers: Workers = ONE_THREAD,
    ) -> None:
        self._held_out, self.family, self._workers = held_out, family, workers
        self._limits, self._cancellation = limits or Limits(), cancellation or Cancellation()
        self._sequences = [start_sequence(fold, family, held_out.loss, rng) for fold in folds]
        self._best_cost, self._best = np.inf, Trial(family, 1, 0.0, np.empty(0), held_out.start)
        self._curve: list[Floats] = []
        self._splits = float(max(len(sequence.line) for sequence in self._sequences))
        self._seconds = 0.0
        self.costs: list[float] = []  # after each round
        self.has_ended = False

    def advance(self, share: float = 1.0) -> Self:
        """Go on up to a share of the family's rounds."""
        clock = Deadline(None)
        while not self.has_ended and len(self._curve) < share * self.family.max_rounds:
            self._add_round()
            self._keep_pace(self._seconds + clock.elapsed())
        self._seconds += clock.elapsed()
        return self

    def trial(self) -> Trial:
        """Return the best round so far, and an estimate of a later one if the cost still fell."""
        limits, best, splits = self._limits, self._best, self._splits
        unfinished = limits.stop_early and best.rounds > _NEAR_CAP * len(self._curve)
        more, late_gain = 1.0, 0.0
        if unfinished and splits <= limits.max_splits:
            late_gain = self.costs[len(self.costs) * 3 // 4 - 1] - self._best_cost
            steep_gain = _STEEP * self._held_out.magnitude(self._best_cost)
            steepness = 1.0 if late_gain >= steep_gain else late_gain / steep_gain
            more += (self.family.beyond_cap - 1) * max(steepness, 0.0)
        n_rows = sum(sequence.rows.n_training for sequence in self._sequences)
        pace, curve = self._seconds / ((splits + 1) * n_rows), np.array(self._curve)
        rounds = round(more * best.rounds)
        whole_gain, late_share = self._held_out.starting_cost - self._best_cost, 0.0
        if unfinished and len(self._curve) >= self.family.max_rounds and whole_gain > 0:
            late_share = late_gain / whole_gain
        return Trial(self.family, rounds, more * best.splits, curve, best.raw, pace, late_share)

    def _add_round(self) -> None:
        held_out, limits, sequences = self._held_out, self._limits, self._sequences
        for sequence in sequences:
            sequence.family = self.family
        grow_batches(sequences, self._workers)
        for sequence in sequences:
            sequence.advance(keep=False)
            self._splits += sequence.sizes[-1] / len(sequences)
        is_too_large = limits.stop_early and self._splits > limits.max_splits and self._curve
        if self._cancellation.requested or is_too_large:
            self.has_ended = True
            return
        raw = np.concatenate([each.raw[:, each.rows.n_training :] for each in sequences], axis=1)
        self._curve.append(held_out.mean_loss(raw))
        cost = held_out.cost(raw) if held_out.scorer else float(self._curve[-1].sum())
        self.costs.append(cost)
        rounds, margin = len(self.costs), held_out.loss.tolerance * held_out.magnitude(cost)
        must_go_on = limits.learn_strong_effects and any(s.finds_strong_effects for s in sequences)
        if must_go_on or not limits.stop_early or cost + margin < self._best_cost:
            self._best_cost = cost
            self._best = self._best._replace(rounds=rounds, splits=self._splits, raw=raw)
        elif rounds >= _PATIENCE_FACTOR * self._best.rounds + _PATIENCE_ROUNDS:
            self.has_ended = True

    def _keep_pace(self, elapsed: float) -> None:
        rounds, seconds = len(self._curve), self._limits.seconds
        if self.has_ended:
            return
        if seconds - elapsed < elapsed / rounds:
            self.family = replace(self.family, beyond_cap=_BEYOND_DEADLINE, may_slow_down=False)
            self.has_ended = True
        elif rounds == _PACING_ROUNDS:
            self.family = _with_rate_for_deadline(self.family, rounds * seconds / elapsed)


def _with_rate_for_deadline(family: Family, affordable_rounds: float) -> Family:
    """Raise the learning rate to meet the deadline."""
    if affordable_rounds >= _FEW_ROUNDS or not family.may_slow_down:
        return family
    factor = math.sqrt(_FEW_ROUNDS / max(affordable_rounds, 1))
    return replace(family, rate=min(family.rate * factor, _MAX_RATE))
