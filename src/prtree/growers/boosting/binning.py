"""Bins of standardised features, for the booster's histograms: quantiles, then steps."""

from functools import partial
from typing import NamedTuple

import numpy as np

from prtree.growers.boosting.steps import find_steps, standard_residuals
from prtree.growers.scaling import Scaling
from prtree.jit.arrays import Array2D, Booleans, Bytes, Floats, Floats32, Indices
from prtree.jit.compilation import compiled
from prtree.jit.lanes import aligned_zeros
from prtree.jit.threads import map_on_threads

#: A byte can index this many bins, plus one for missing values.
_MAX_BINS = 255


class Binned(NamedTuple):
    """Features as exact values and as bins. A missing value is in bin ``n_bins``."""

    values: Array2D[Floats32]  # (features, padded rows)
    bins: Array2D[Bytes]  # (features, padded rows)
    n_bins: Indices  # (features,)
    edges: Array2D[Floats32]  # (features, padded bins): edge b lies between bins b and b + 1
    centres: Array2D[Floats32]  # (features, padded bins): each bin's mean, then +inf
    is_coarse: Booleans  # (features,) whether some bin holds several values
    n_steps: Indices  # (features,)
    steps: Array2D[Bytes]  # (features, padded bins): the edges at which the target was seen to step


def bin_features(
    values: Floats32, ordered: Floats, scaling: Scaling, max_bins: int, n_jobs: int | None = 1
) -> Binned:
    """Bin ``values`` (features, padded rows) at the quantiles of ``ordered`` (features, rows)."""
    shape = len(values), _MAX_BINS + 1
    edges, centres = aligned_zeros(shape, np.float32), aligned_zeros(shape, np.float32)
    edges[:] = centres[:] = np.inf
    n_bins = np.zeros(len(values), np.int32)
    standard = np.ascontiguousarray(scaling.in_spreads(ordered.T).T, dtype=np.float32)
    _find_edges(standard, max_bins, n_bins, edges, centres)
    is_coarse = (standard[:, 1:] > standard[:, :-1]).sum(axis=1) >= np.maximum(n_bins, 1)
    bins, steps = np.empty(values.shape, np.uint8), np.zeros(shape, np.uint8)
    binned = Binned(values, bins, n_bins, edges, centres, is_coarse, np.zeros_like(n_bins), steps)
    map_on_threads(partial(assign_bins, binned), range(len(values)), n_jobs)
    return binned


def split_bins(binned: Binned, residual: Floats32, n_jobs: int | None = 1) -> None:
    """Add edges wherever ``residual`` (outputs, the first rows) steps inside a bin."""
    split = partial(_split_feature, binned, standard_residuals(residual))
    map_on_threads(split, np.flatnonzero(binned.is_coarse).tolist(), n_jobs)


def _split_feature(binned: Binned, standard: Floats, feature: int) -> None:
    values = binned.values[feature, : len(standard)]
    bins = binned.bins[feature, : len(standard)]
    old = binned.edges[feature, : binned.n_bins[feature]].copy()
    new = find_steps(values, bins, standard, _MAX_BINS - len(old))
    if not len(new):
        return
    edges = np.union1d(old, new)
    count = binned.n_bins[feature] = len(edges)
    binned.edges[feature, :count] = edges
    binned.n_steps[feature] = len(new)
    binned.steps[feature, : len(new)] = edges.searchsorted(new)
    assign_bins(binned, feature)
    sizes, totals = (np.bincount(bins, part, count)[:count] for part in (None, values))
    before = binned.centres[feature, old.searchsorted(edges)]  # for a bin that these rows miss
    binned.centres[feature, :count] = np.where(sizes, totals / np.maximum(sizes, 1), before)


def assign_bins(binned: Binned, feature: int) -> None:
    """Write one feature's bins, from its values and its edges."""
    # NaN sorts after +inf, which is the last edge.
    edges = binned.edges[feature, : binned.n_bins[feature]]
    binned.bins[feature] = edges.searchsorted(binned.values[feature])


@compiled
def _find_edges(
    ordered: Array2D[Floats32],
    max_bins: int,
    n_bins: Indices,
    edges: Array2D[Floats32],
    centres: Array2D[Floats32],
) -> None:
    for feature in range(len(ordered)):
        column = ordered[feature]
        count = distinct = 0
        while count < len(column) and column[count] == column[count]:
            distinct += count == 0 or column[count] > column[count - 1]
            count += 1
        # A value frequent enough to fill a bin is left out when the other bins are sized.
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
