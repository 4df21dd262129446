"""Significance tests that allow for the size of a batch."""

import math
from functools import lru_cache

import numpy as np

from prtree.jit.arrays import Floats, Integers
from prtree.table.column import QUANTILE_LEVELS

#: Fewer rows than this may be outliers, and say nothing about a column.
MIN_ROWS = 5
#: A finding needs a count that chance gives less than once in a million columns.
MIN_SURPRISE = math.log(1e6)
#: Real tables have runs of one value or of missing ones, longer if that was common in training.
_RUN_ROWS_PER_SHARE, _MAX_RUN_ROWS = 1200, 150


def longest_run(training_share: float) -> int:
    """Return the longest plausible run of a value that had this share of the training rows."""
    return min(round(_RUN_ROWS_PER_SHARE * training_share), _MAX_RUN_ROWS)


def is_excess(count: int, total: int, expected: float) -> bool:
    """Tell whether ``count`` of ``total`` is too many for a share of ``expected``, in (0, 1]."""
    if count <= expected * total:
        return False
    # Chernoff's bound on the binomial tail.
    surprise = count * math.log(count / total / expected)
    if count < total:
        surprise += (total - count) * math.log((1 - count / total) / (1 - expected))
    return surprise >= MIN_SURPRISE


def distance(values: Floats, quantiles: Floats, slack: Floats | float = 0.0) -> float:
    """Return the Kolmogorov distance of sorted values, each free to move by ``slack``."""
    below = values.searchsorted(quantiles - slack, "left") / len(values)
    up_to = values.searchsorted(quantiles + slack, "right") / len(values)
    return max((below - QUANTILE_LEVELS).max(), (QUANTILE_LEVELS - up_to).max(), 0.0)


def chance_distance(n_values: int) -> float:
    """Return a distance that values from the training distribution seldom exceed."""
    return 0.05 + 1.4 / math.sqrt(n_values)


def middle(values: Floats) -> float:
    """Return the median of sorted values."""
    return float(values[len(values) // 2] / 2 + values[(len(values) - 1) // 2] / 2)


@lru_cache(maxsize=16)
def sample_rows(n_rows: int, size: int) -> Integers:
    """Return up to ``size`` rows in rising order: one at random from each equal stretch.

    A fixed stride would see one value only of a column that repeats with the same period.
    """
    if n_rows <= size:
        return np.arange(n_rows)
    edges = np.arange(size + 1) * n_rows // size
    return np.random.default_rng(0).integers(edges[:-1], edges[1:])
