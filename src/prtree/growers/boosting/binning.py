"""Quantile bins of standardised features, for the booster's histograms."""

from typing import NamedTuple

import numpy as np

from prtree.growers.scaling import LANES, Scaling
from prtree.jit.arrays import Bytes, Floats, Floats32, Indices
from prtree.jit.compilation import compiled
from prtree.jit.lanes import aligned_zeros


class Binned(NamedTuple):
    """Features as exact values and as bins. A gap is in bin ``n_bins``."""

    values: Floats32  # (features, padded rows)
    bins: Bytes  # (features, padded rows)
    n_bins: Indices  # (features,)
    edges: Floats32  # (features, padded bins): edge b lies between bins b and b + 1
    centres: Floats32  # (features, padded bins): each bin's mean, then +inf


def bin_features(values: Floats32, ordered: Floats, scaling: Scaling, max_bins: int) -> Binned:
    """Bin ``values`` (features, padded rows) at the quantiles of ``ordered`` (features, rows)."""
    shape = len(values), (max_bins // LANES + 1) * LANES
    edges, centres = aligned_zeros(shape, np.float32), aligned_zeros(shape, np.float32)
    edges[:] = centres[:] = np.inf
    n_bins = np.zeros(len(values), np.int32)
    standard = np.ascontiguousarray(scaling.in_spreads(ordered.T).T, dtype=np.float32)
    _find_edges(standard, max_bins, n_bins, edges, centres)
    bins = np.empty(values.shape, np.uint8)
    for feature, count in enumerate(n_bins):
        # NaN sorts after +inf, which is the last edge.
        bins[feature] = edges[feature, :count].searchsorted(values[feature])
    return Binned(values, bins, n_bins, edges, centres)


@compiled
def _find_edges(
    ordered: Floats32, max_bins: int, n_bins: Indices, edges: Floats32, centres: Floats32
) -> None:
    for feature in range(len(ordered)):
        column = ordered[feature]
        count = distinct = 0
        while count < len(column) and column[count] == column[count]:
            distinct += count == 0 or column[count] > column[count - 1]
            count += 1
        # Rows in a value that fills bins alone are not counted when the rest is shared out.
        first, made, light, run_start = 0, 0, count, 0
        heavy = count / max_bins
        free = max_bins
        for row in range(count):
            if row == count - 1 or column[row] < column[row + 1]:
                if row + 1 - run_start > heavy:
                    light, free = light - (row + 1 - run_start), free - 1
                run_start = row + 1
        size = light / max(free, 1)
        total = 0.0
        for row in range(count):
            total += column[row]
            last = row == count - 1
            if not last and (column[row] == column[row + 1] or made == max_bins - 1):
                continue
            distinct -= 1
            ahead = min(row + 1 + int(heavy), count - 1)
            before_heavy = not last and ahead > row + 1 and column[row + 1] == column[ahead]
            if last or row + 1 - first >= size or before_heavy or distinct < max_bins - made:
                centres[feature, made] = total / (row + 1 - first)
                if not last:
                    edges[feature, made] = 0.5 * column[row] + 0.5 * column[row + 1]
                first, made, total = row + 1, made + 1, 0.0
        n_bins[feature] = made
