"""The growers work on standardised float32 features; this maps to them and back."""

from typing import NamedTuple

import numpy as np

from prtree.jit.arrays import Array2D, Floats, Floats32
from prtree.jit.compilation import compiled, inlined
from prtree.jit.lanes import aligned_zeros
from prtree.jit.threads import map_on_threads

#: A grower's vector holds this many float32 values, and is one cache line.
LANES = 16
#: Rows of padding, so that a compiled function may read whole vectors past the last row.
_PADDING = 256
_BATCH_ROWS = 4096
_MAX_SORTED_VALUES = 1 << 23
#: Far enough for any gate to be 0 or 1, and near enough for squares to fit in float32.
_FARTHEST = 1e15
#: A Gaussian's sd is 0.39 of the range of its middle 80%.
_MAX_SD_PER_BULK = 0.6
#: Codes are a few values at one end of a column of many, this many ranges beyond the others.
_MAX_CODES, _MIN_VALUES, _CODE_DISTANCE = 4, 24, 2.0


class Scaling(NamedTuple):
    """Each feature's median, and a spread that is robust to outliers and missing-value codes."""

    centre: Floats  # (features,)
    spread: Floats  # (features,)

    def in_spreads(self, matrix: Floats) -> Floats:
        """Return each value's distance from its feature's centre, shape (rows, features)."""
        with np.errstate(over="ignore"):
            return ((matrix - self.centre) / self.spread).clip(-_FARTHEST, _FARTHEST)

    def standardise(self, matrix: Floats, n_jobs: int | None = 1) -> Floats32:
        """Turn (rows, features) into (features, padded rows)."""
        padded = len(matrix) // LANES * LANES + _PADDING
        values = aligned_zeros((matrix.shape[1], padded), np.float32)

        def fill(start: int) -> None:
            part = self.in_spreads(matrix[start : start + _BATCH_ROWS])
            values[:, start : start + len(part)] = part.T

        map_on_threads(fill, range(0, len(matrix), _BATCH_ROWS), n_jobs)
        return values

    def thresholds(self, feature: np.ndarray, standard: Floats, hard: np.ndarray) -> Floats:
        """Return thresholds (splits,) in the features' own units.

        A hard one goes halfway between two float32 numbers, so that ``x`` and ``float32(x)`` take
        the same side, unless float32 is too coarse to tell the feature's values apart.
        """
        centre, spread = self.centre[feature], self.spread[feature]
        exact = centre + standard * spread
        with np.errstate(over="ignore", invalid="ignore"):
            below = exact.astype(np.float32)
            gap = np.nextafter(below, np.float32(np.inf)).astype(np.float64) - below
            fine = gap <= 0.01 * np.maximum(spread, np.abs(exact - centre))
            # The tie itself is a whole number above 2²⁴, and may round up to the other side.
            tie = below + gap / 2
            border = np.where(tie.astype(np.float32) == below, tie, np.nextafter(tie, -np.inf))
            return np.where(hard & fine, border, exact)


def sort_features(matrix: Floats, n_jobs: int | None = 1) -> Floats:
    """Return (features, rows), each ascending with NaN last; of a sample if there are many."""
    stride = -(-len(matrix) // max(_MAX_SORTED_VALUES // matrix.shape[1], 20_000))
    ordered = np.array(matrix[::stride].T, order="C")
    map_on_threads(np.ndarray.sort, list(ordered), n_jobs)
    return ordered


def fit_scaling(ordered: Floats) -> Scaling:
    """Measure the features from ``sort_features``."""
    scaling = Scaling(np.zeros(len(ordered)), np.ones(len(ordered)))
    _measure(ordered, *scaling)
    return scaling


@compiled
def _measure(ordered: Array2D[Floats], centre: Floats, spread: Floats) -> None:
    for feature in range(len(ordered)):
        column = ordered[feature]
        count = len(column)
        while count > 0 and column[count - 1] != column[count - 1]:
            count -= 1
        if count == 0:
            continue
        start, end = _between_far_codes(column[:count])
        column, count = column[start:end], end - start
        centre[feature] = column[count // 2]
        # The sd after clipping the outer 1% on each side, or less if nothing else varies.
        trim = min(max(count // 100, 1), (count - 1) // 2)
        while trim > 0 and column[trim] == column[count - 1 - trim]:
            trim //= 2
        low, high = column[trim], column[count - 1 - trim]
        if low == high:
            continue
        first = second = 0.0
        for row in range(count):
            unit = (min(max(column[row], low), high) - centre[feature]) / (high - low)
            first += unit / count
            second += unit * unit / count
        spread[feature] = (high - low) * np.sqrt(second - first * first)
        # Under a long tail, σ must still suit the bulk of the rows.
        bulk = column[count - 1 - count // 10] - column[count // 10]
        if bulk > 0.0:
            spread[feature] = min(spread[feature], _MAX_SD_PER_BULK * bulk)


@inlined
def _between_far_codes(column: Floats) -> tuple[int, int]:
    """Return an ascending column's slice without missing-value codes, such as -9999."""
    n_values = 1
    for row in range(1, len(column)):
        n_values += column[row] > column[row - 1]
    if n_values < _MIN_VALUES:
        return 0, len(column)
    low, high = 0, len(column) - 1  # These come to bound the values that are surely no codes.
    for _ in range(_MAX_CODES):
        while column[low] == column[low + 1]:
            low += 1
        while column[high] == column[high - 1]:
            high -= 1
        low, high = low + 1, high - 1
    far = _CODE_DISTANCE * (column[high] - column[low])
    while low > 0 and column[low] - column[low - 1] <= far:
        low -= 1
    while high < len(column) - 1 and column[high + 1] - column[high] <= far:
        high += 1
    return low, high + 1
