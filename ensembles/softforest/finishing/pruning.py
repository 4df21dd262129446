"""How much of a newly fitted model can be pruned at almost no cost in loss."""

from dataclasses import replace

import numpy as np
from scipy import special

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
    if model.trees.n_splits < _MIN_SPLITS or (model.classes is None and model.n_outputs > 1):
        return model  # With several targets, one loss does not tell each one's noise.
    rows = matrix[rng.choice(len(matrix), min(len(matrix), _N_ROWS), replace=False)]
    unit = model.target_scale if model.classes is None else np.ones(model.n_outputs)
    before = model.link(model.raw_of_matrix(rows))
    best, low, high = model, 0, len(_SHARES)
    while low < high:
        middle = (low + high) // 2
        pruned = replace(model, trees=prune(model.trees, unit, _SHARES[middle]))
        after = model.link(pruned.raw_of_matrix(rows))
        if _cost(before, after, loss, model.classes is not None) <= _MAX_COST:
            best, low = pruned, middle + 1
        else:
            high = middle
    return best


def _cost(before: Floats, after: Floats, loss: float, classify: bool) -> float:
    """Return the share by which the loss would rise, if the first predictions were true."""
    with np.errstate(all="ignore"):
        if classify:
            return float(special.rel_entr(before, after).sum(axis=1).mean() / np.float64(loss))
        return float(np.mean(((after - before) / loss) ** 2) / 2)
