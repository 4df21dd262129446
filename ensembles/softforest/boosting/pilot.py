"""The pilot: cross-validate each family to learn how many trees it needs, then blend them."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from prtree.jit.arrays import Floats, Floats32
from prtree.jit.threads import count_threads
from softforest.boosting.families import Family
from softforest.boosting.folds import Fold, Rows
from softforest.boosting.losses import Loss
from softforest.boosting.scoring import Scorer
from softforest.boosting.sequence import start_sequence
from softforest.training.deadline import Deadline
from softforest.training.progress import Progress
from softforest.training.tasks import Cancellation, run_tasks

#: The blend is made of this many equal parts.
_PARTS = 8
#: The weight of ‖w‖², in rows' worth of loss: it pulls a blend on few rows towards equal parts.
_EVENNESS = 6.0
#: A family stops once it has run this many times its best number of rounds, and this many more.
_PATIENCE_FACTOR, _PATIENCE_ROUNDS = 1.2, 15
#: A best round past this share of the cap means that the loss was still falling.
_NEAR_CAP = 0.9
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


class HeldOut:
    """The held-out rows of all folds, end to end, and what predictions on them are judged by."""

    def __init__(self, folds: list[Fold], loss: Loss, source: Rows, scoring: Any = None) -> None:
        self.loss = loss
        self.rows = np.concatenate([fold.held_out for fold in folds])
        self.targets = np.hstack([fold.targets[:, fold.n_training :] for fold in folds])
        self.start = np.hstack([fold.start[:, fold.n_training :] for fold in folds])
        weight = np.concatenate([fold.weight[fold.n_training :] for fold in folds])
        self._shares = weight / weight.sum(dtype=np.float64)
        self._origin = source.offset[self.rows] + loss.base
        self.scorer = scoring and Scorer(scoring, loss.link, source.data, self.rows)
        self._starting_cost = self.cost(self.start)

    def mean_loss(self, raw: Floats32) -> Floats:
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
        return min(abs(cost), 10 * abs(self._starting_cost - cost))


class Limits(NamedTuple):
    """What ends a family's trial before its last round."""

    stop_early: bool = True
    max_splits: float = math.inf
    seconds: float = math.inf


class Blend(NamedTuple):
    """The families' weights, and how their mixture does on the held-out rows."""

    weights: Floats  # (families,)
    loss: float  # in the user's units
    raw: Floats  # (held-out rows, outputs), offset included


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
    tasks = [
        (folds, held_out, family, child, limits, cancellation)
        for family, child in zip(families, rng.spawn(len(families)), strict=True)
    ]
    with progress.phase("pilot", "family", len(families)) as step_done:
        for trial in run_tasks(try_family, tasks, n_jobs, cancellation):
            trials.append(trial)
            step_done(None)
    return trials


def try_family(
    folds: list[Fold],
    held_out: HeldOut,
    family: Family,
    rng: np.random.Generator,
    limits: Limits | None = None,
    cancellation: Cancellation | None = None,
) -> Trial:
    """Boost on all folds in lockstep, until their joint held-out cost stops falling."""
    limits, cancellation, loss = limits or Limits(), cancellation or Cancellation(), held_out.loss
    deadline = Deadline(limits.seconds)
    sequences = [start_sequence(fold, family, loss, rng) for fold in folds]
    parts = [sequence.raw[:, sequence.rows.n_training :] for sequence in sequences]
    curve: list[Floats] = []
    splits = 0.0
    best_cost, best = np.inf, Trial(family, 1, 0.0, np.empty(0), held_out.start)
    for rounds in range(1, family.max_rounds + 1):
        for sequence in sequences:
            if not cancellation.requested:
                sequence.family = family
                sequence.advance(keep=False)
                splits += sequence.sizes[-1] / len(sequences)
        if cancellation.requested or (limits.stop_early and splits > limits.max_splits and curve):
            break
        raw = np.concatenate(parts, axis=1)
        curve.append(held_out.mean_loss(raw))
        cost = held_out.cost(raw) if held_out.scorer else curve[-1].sum()
        if not limits.stop_early or cost + loss.tolerance * held_out.magnitude(cost) < best_cost:
            best_cost, best = cost, best._replace(rounds=rounds, splits=splits, raw=raw)
        elif rounds >= _PATIENCE_FACTOR * best.rounds + _PATIENCE_ROUNDS:
            break
        if deadline.left() < deadline.elapsed() / rounds:
            family = replace(family, beyond_cap=_BEYOND_DEADLINE, may_slow_down=False)
            break
        if rounds == _PACING_ROUNDS:
            family = _with_rate_for_deadline(family, rounds * limits.seconds / deadline.elapsed())
    unfinished = limits.stop_early and best.rounds > _NEAR_CAP * rounds
    more = family.beyond_cap if unfinished and splits <= limits.max_splits else 1.0
    pace = deadline.elapsed() / ((splits + 1) * sum(fold.n_training for fold in folds))
    return Trial(
        family, round(more * best.rounds), more * best.splits, np.array(curve), best.raw, pace
    )


def _with_rate_for_deadline(family: Family, affordable_rounds: float) -> Family:
    """Raise the learning rate to meet the deadline."""
    if affordable_rounds >= _FEW_ROUNDS or not family.may_slow_down:
        return family
    factor = math.sqrt(_FEW_ROUNDS / max(affordable_rounds, 1))
    return replace(family, rate=min(family.rate * factor, _MAX_RATE))


def blend(trials: list[Trial], held_out: HeldOut) -> Blend:
    """Mix the families so that the held-out cost is least."""
    raws = np.stack([trial.raw for trial in trials])
    weights = _best_weights(raws, held_out)
    raw = np.einsum("f,for->or", weights, raws)
    loss = float(held_out.loss.report(held_out.mean_loss(raw)))
    return Blend(weights, loss, held_out.unscaled(raw))


def _best_weights(raws: Floats32, held_out: HeldOut) -> Floats:
    """Weigh ``raws`` (families, outputs, rows), by moving one part at a time while that helps."""
    alone = [held_out.cost(raw) for raw in raws]
    penalty = _EVENNESS * held_out.magnitude(min(alone)) / raws.shape[-1]

    def cost(parts: Floats) -> float:
        weights = parts / _PARTS
        mixed = np.einsum("f,for->or", weights.astype(np.float32), raws)
        return held_out.cost(mixed) + penalty * (weights @ weights)

    unit = np.eye(len(raws))
    parts = _PARTS * unit[np.argmin(alone)]
    while True:
        moves = [parts + to - unit[source] for source in np.flatnonzero(parts) for to in unit]
        costs = [cost(move) for move in moves]
        if not min(costs) < cost(parts):
            return parts / _PARTS
        parts = moves[np.argmin(costs)]
