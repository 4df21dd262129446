"""The pilot: cross-validate each family to learn how many trees it wants, then blend them."""

from typing import NamedTuple

import numpy as np

from prtree.jit.arrays import Floats, Floats32
from softforest.boosting.families import Family
from softforest.boosting.folds import Fold
from softforest.boosting.losses import Loss
from softforest.boosting.sequence import start_sequence
from softforest.tasks import Cancellation

#: The blend is made of this many equal parts.
_PARTS = 8
#: The weight of ‖w‖², in rows' worth of loss: it pulls a blend on few rows towards equal parts.
_EVENNESS = 6.0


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


def try_family(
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
    best_loss, best = np.inf, (1, 0.0, held_out.start)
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
            best_loss, best = current, (rounds, splits, raw)
        elif rounds >= 1.2 * best[0] + 15:
            break
    unfinished = stop_early and best[0] > 0.9 * family.max_rounds
    more = family.beyond_cap if unfinished else 1.0
    return Trial(family, round(more * best[0]), more * best[1], np.array(curve), best[2])


def blend(trials: list[Trial], held_out: HeldOut) -> Floats:
    """Return the families' weights (families,), by moving one part at a time while that helps."""
    raws = np.stack([trial.raw for trial in trials])
    alone = [held_out.mean_loss(raw).sum() for raw in raws]
    penalty = _EVENNESS * held_out.magnitude(min(alone)) / raws.shape[-1]

    def cost(parts: Floats) -> float:
        weights = parts / _PARTS
        mixed = np.einsum("f,for->or", weights.astype(np.float32), raws)
        return held_out.mean_loss(mixed).sum() + penalty * (weights @ weights)

    unit = np.eye(len(trials))
    parts = _PARTS * unit[np.argmin(alone)]
    while True:
        moves = [parts + to - unit[source] for source in np.flatnonzero(parts) for to in unit]
        costs = [cost(move) for move in moves]
        if not min(costs) < cost(parts):
            return parts / _PARTS
        parts = moves[np.argmin(costs)]
