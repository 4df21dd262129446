"""How much of a newly fitted model can be pruned at almost no cost in loss."""

from dataclasses import replace

import numpy as np

from prtree.jit.arrays import Floats
from prtree.model import Model
from prtree.trees.pruning import prune

#: The shares of the splits' influence that may go, and the rise in loss that is allowed for it.
_SHARES = (3e-5, 1e-4, 3e-4, 1e-3, 2e-3, 5e-3, 1e-2)
_MAX_COST = 0.0005
_N_ROWS, _MIN_SPLITS = 384, 2000


def pruned_within_budget(
    model: Model, matrix: Floats, loss: float, rng: np.random.Generator
) -> Model:
    """Prune while the change in predictions on ``matrix`` is tiny beside the held-out loss."""
    if model.trees.n_splits < _MIN_SPLITS or model.task.n_targets > 1:
        return model  # With several targets, one loss does not tell each one's noise.
    rows = matrix[rng.choice(len(matrix), min(len(matrix), _N_ROWS), replace=False)]
    unit = model.task.unit(model.target_scale)
    before = model.link(model.raw_of_matrix(rows))
    best, low, high = model, 0, len(_SHARES)
    while low < high:
        middle = (low + high) // 2
        pruned = replace(model, trees=prune(model.trees, unit, _SHARES[middle]))
        after = model.link(pruned.raw_of_matrix(rows))
        with np.errstate(all="ignore"):
            cost = model.task.excess_loss(before, after, loss)
        if cost <= _MAX_COST:
            best, low = pruned, middle + 1
        else:
            high = middle
    return best
