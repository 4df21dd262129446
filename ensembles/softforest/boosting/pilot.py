"""The pilot: cross-validate each family to learn how many trees it wants, then blend them."""

from typing import NamedTuple

import numpy as np

from prtree.jit.arrays import Floats, Floats32, Integers
from softforest.boosting.families import Family
from softforest.boosting.folds import Fold, Rows
from softforest.boosting.losses import Loss
from softforest.boosting.sequence import start_sequence
from softforest.progress import Progress
from softforest.tasks import Cancellation, run_tasks

#: The blend is made of this many equal parts.
_PARTS = 8
#: The weight of ‖w‖², in rows' worth of loss: it pulls a blend on few rows towards equal parts.
_EVENNESS = 6.0
#: A family stops once it has run this many times its best number of rounds, and this many more.
_PATIENCE_FACTOR, _PATIENCE_ROUNDS = 1.2, 15
#: A best round past this share of the cap means that the loss was still falling.
_NEAR_CAP = 0.9


class Trial(NamedTuple):
    """How a family did on the held-out rows."""

    family: Family
    rounds: int  # the best number
    splits: float  # in that many trees
    curve: Floats  # (rounds run, outputs or 1) the mean loss after each
    raw: Floats32  # (outputs, held-out rows) at the best round


class HeldOut:
    """The held-out rows of all folds, end to end."""

    def __init__(self, folds: list[Fold], loss: Loss) -> None:
        self.loss = loss
        self.rows = np.concatenate([fold.held_out for fold in folds])
        self.targets = np.hstack([fold.targets[:, fold.n_training :] for fold in folds])
        self.start = np.hstack([fold.start[:, fold.n_training :] for fold in folds])
        weight = np.concatenate([fold.weight[fold.n_training :] for fold in folds])
        self._shares = weight / weight.sum(dtype=np.float64)
        self._starting_loss = self.mean_loss(self.start).sum()

    def mean_loss(self, raw: Floats32) -> Floats:
        """Return (outputs or 1,) from ``raw`` (outputs, held-out rows)."""
        return np.einsum("or,r->o", self.loss.values(self.targets, raw), self._shares)

    def magnitude(self, loss: float) -> float:
        """Return what a change in the loss is weighed against: not a part that never moves."""
        return min(abs(loss), 10 * abs(self._starting_loss - loss))


class Pilot(NamedTuple):
    """How every family did."""

    trials: list[Trial]
    held_out: HeldOut


class Blend(NamedTuple):
    """The families' weights, and how their mixture does on the held-out rows."""

    weights: Floats  # (families,)
    loss: float  # in the user's units
    rows: Integers  # (held-out rows,) their places in their own table
    raw: Floats  # (held-out rows, outputs), offset included


def run_pilot(
    folds: list[Fold],
    families: list[Family],
    loss: Loss,
    stop_early: bool,
    max_splits: float,
    rng: np.random.Generator,
    progress: Progress,
    n_jobs: int | None,
) -> Pilot:
    """Try the families side by side."""
    cancellation, trials = Cancellation(), []
    tasks = [
        (folds, family, loss, stop_early, max_splits, child, cancellation)
        for family, child in zip(families, rng.spawn(len(families)), strict=True)
    ]
    with progress.phase("pilot", "family", len(families)) as step_done:
        for trial in run_tasks(_try_family, tasks, n_jobs, cancellation):
            trials.append(trial)
            step_done(None)
    return Pilot(trials, HeldOut(folds, loss))


def _try_family(
    folds: list[Fold],
    family: Family,
    loss: Loss,
    stop_early: bool,
    max_splits: float,
    rng: np.random.Generator,
    cancellation: Cancellation,
) -> Trial:
    """Boost on all folds in lockstep, until their joint held-out loss stops falling."""
    held_out = HeldOut(folds, loss)
    sequences = [start_sequence(fold, family, loss, rng) for fold in folds]
    parts = [sequence.raw[:, sequence.rows.n_training :] for sequence in sequences]
    curve: list[Floats] = []
    splits = 0.0
    best_loss, best = np.inf, Trial(family, 1, 0.0, np.empty(0), held_out.start)
    for rounds in range(1, family.max_rounds + 1):
        for sequence in sequences:
            if not cancellation.requested:
                sequence.advance(keep=False)
                splits += sequence.sizes[-1] / len(sequences)
        if cancellation.requested or (stop_early and splits > max_splits and curve):
            break
        raw = np.concatenate(parts, axis=1)
        curve.append(held_out.mean_loss(raw))
        current = curve[-1].sum()
        if not stop_early or current + loss.tolerance * held_out.magnitude(current) < best_loss:
            best_loss, best = current, best._replace(rounds=rounds, splits=splits, raw=raw)
        elif rounds >= _PATIENCE_FACTOR * best.rounds + _PATIENCE_ROUNDS:
            break
    unfinished = stop_early and best.rounds > _NEAR_CAP * family.max_rounds
    more = family.beyond_cap if unfinished else 1.0
    return Trial(family, round(more * best.rounds), more * best.splits, np.array(curve), best.raw)


def blend(pilot: Pilot, validation: Rows) -> Blend:
    """Mix the families so that the held-out loss is least."""
    held_out, loss = pilot.held_out, pilot.held_out.loss
    raws = np.stack([trial.raw for trial in pilot.trials])
    weights = _best_weights(raws, held_out)
    raw = np.einsum("f,for->or", weights, raws)
    unscaled = validation.offset[held_out.rows] + loss.base + loss.scale * (raw - held_out.start).T
    return Blend(weights, float(loss.report(held_out.mean_loss(raw))), held_out.rows, unscaled)


def _best_weights(raws: Floats32, held_out: HeldOut) -> Floats:
    """Weigh ``raws`` (families, outputs, rows), by moving one part at a time while that helps."""
    alone = [held_out.mean_loss(raw).sum() for raw in raws]
    penalty = _EVENNESS * held_out.magnitude(min(alone)) / raws.shape[-1]

    def cost(parts: Floats) -> float:
        weights = parts / _PARTS
        mixed = np.einsum("f,for->or", weights.astype(np.float32), raws)
        return held_out.mean_loss(mixed).sum() + penalty * (weights @ weights)

    unit = np.eye(len(raws))
    parts = _PARTS * unit[np.argmin(alone)]
    while True:
        moves = [parts + to - unit[source] for source in np.flatnonzero(parts) for to in unit]
        costs = [cost(move) for move in moves]
        if not min(costs) < cost(parts):
            return parts / _PARTS
        parts = moves[np.argmin(costs)]
