"""The weight that each of the pilot's families gets in the model."""

import numpy as np

from prtree.jit.arrays import Floats, Floats32
from softforest.boosting.pilot import HeldOut, Trial

#: The blend is made of this many equal parts.
_PARTS = 8


def blend(trials: list[Trial], held_out: HeldOut) -> Floats:
    """Return the weights (families,). A family that saves too little for its splits gets none."""
    raws = np.stack([trial.raw for trial in trials])
    weights, cost = _best_weights(raws, held_out)
    # The costliest go first, since two that are alike would each seem needless.
    by_cost = sorted(
        range(len(trials)), key=lambda at: (trials[at].family.least_gain, trials[at].splits)
    )
    for at in reversed(by_cost):
        others = np.flatnonzero(weights * (np.arange(len(trials)) != at))
        if not (weights[at] and len(others)):
            continue
        theirs, their_cost = _best_weights(raws[others], held_out)
        if their_cost - cost < trials[at].family.least_gain * held_out.magnitude(cost):
            weights[at], weights[others], cost = 0.0, theirs, their_cost
    return weights


def _best_weights(raws: Floats32, held_out: HeldOut) -> tuple[Floats, float]:
    """Return the weights that give ``raws`` (families, outputs, rows) the least cost, and that.

    It moves one part at a time from one family to another, while that helps.
    """
    alone = [held_out.cost(raw) for raw in raws]
    penalty = held_out.loss.evenness * held_out.magnitude(min(alone)) / raws.shape[-1]

    def cost(parts: Floats) -> float:
        weights = parts / _PARTS
        mixed = np.einsum("f,for->or", weights.astype(np.float32), raws)
        return held_out.cost(mixed) + penalty * (weights @ weights)

    unit = np.eye(len(raws))
    parts = _PARTS * unit[np.argmin(alone)]
    while True:
        moves = [parts + to - unit[source] for source in np.flatnonzero(parts) for to in unit]
        costs = [cost(move) for move in moves]
        if not min(costs) < (present := cost(parts)):
            return parts / _PARTS, present
        parts = moves[np.argmin(costs)]
