"""Whether a model's shares and masses may be float32, which is about twice as fast."""

import numpy as np

from prtree.jit.arrays import Floats
from prtree.model.links import Link
from prtree.trees import Trees

#: A smaller model has too little time to save.
_MIN_SPLITS = 2000
#: The trees' roundings add like noise. Up to this root of their summed squared sizes, they stay
#: within 1e-6 of the target's sd.
_MAX_JOINT_SIZE = 6.0


def float32_sizes(trees: Trees, link: Link, target_scale: Floats) -> Floats | None:
    """Return how far each of the last trees can move a prediction, in the target's sd.

    Those may be float32. The trees before them, which in a booster are the largest, need float64.
    """
    slope = link.traits.steepest_slope
    if trees.n_splits < _MIN_SPLITS or len(trees) == 1 or slope == np.inf:
        return None
    if not trees.sigma.any():  # Hard trees may be another library's, which they must equal.
        return None
    first = trees.first_leaf[:-1]
    ranges = np.maximum.reduceat(trees.gamma, first) - np.minimum.reduceat(trees.gamma, first)
    with np.errstate(all="ignore"):
        sizes = (ranges / target_scale).max(axis=1) * slope * link.power
        n_last = np.count_nonzero(np.sqrt(np.cumsum(sizes[::-1] ** 2)) <= _MAX_JOINT_SIZE)
    return sizes[-n_last:] if 2 * n_last > len(sizes) else None
