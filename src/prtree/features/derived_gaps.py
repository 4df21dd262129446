"""Imputing a derived feature, from the imputations of its columns.

The feature is computed at four points, with each missing column one sd above and below its mean.
The mean and the variance of those four, on the feature's own warped scale, are its imputation.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from prtree.features.derived import PAIR_KINDS, Derived
from prtree.features.gaps.warp import Segments, warp_value
from prtree.features.pairs import Pairs, pair_value
from prtree.jit.arrays import Array2D, Booleans, Floats, Integers, Records, read_only
from prtree.jit.compilation import compiled
from prtree.trees.gate import Imputations

#: The points' variance gains this, so that it is never 0.
MIN_VARIANCE = 1e-3
#: The imputation's weight falls to 0 between these variances. The feature's own variance is 1.
FADING_VARIANCES = 0.5, 1.0
#: An expected gap's weight is nearly 0. Taking this much off the weights spares it the work.
LEAST_WEIGHT = 0.02
N_POINTS = 4


class DerivedTables(NamedTuple):
    """What the derived features' imputations are computed from."""

    pairs: Pairs
    is_imputed: Booleans  # (derived,)
    inverse: Segments  # of every feature, from the warped scale back to its own
    segments: Segments  # of the derived features


def impute_derived(
    derived: Sequence[Derived], tables: DerivedTables, matrix: Floats, imputations: Records
) -> None:
    """Complete the ``IMPUTATION`` (rows, features) of a matrix.

    A gap is as unexpected, and has as much weight, as the least of its columns' gaps.
    """
    n_gaps = np.count_nonzero(np.isnan(matrix[:, -len(derived) :]))
    places, points = np.empty((n_gaps, 2), np.int64), np.empty((n_gaps, N_POINTS))
    count = _place_points(tables, read_only(matrix, np.float64), imputations, places, points)
    places, points = places[:count], points[:count]
    for at, each in enumerate(derived):
        if each.warp is not None and each.kind not in PAIR_KINDS:
            points[places[:, 1] == at] = each.stepped_values(points[places[:, 1] == at])
    _write_moments(tables.segments, places, points, imputations)


@compiled
def _place_points(
    tables: DerivedTables,
    matrix: Array2D[Floats],
    imputations: Imputations,
    places: Array2D[Integers],  # (gaps, 2) written: the row and the derived feature of each
    points: Array2D[Floats],  # (gaps, N_POINTS) written
) -> int:
    """Write the weights, and the points of the gaps that have any. Return how many those are."""
    first, count, ends = matrix.shape[1] - len(tables.is_imputed), 0, np.empty((2, 2))
    for row in range(len(matrix)):
        for at in range(len(tables.is_imputed)):
            if not math.isnan(matrix[row, first + at]):
                continue
            reads, own = tables.pairs.reads[:, at], imputations[row, first + at]
            unexpected = weight = 1.0
            for feature in reads:
                if math.isnan(matrix[row, feature]):
                    unexpected = min(unexpected, imputations[row, feature]["unexpected"])
                    weight = min(weight, imputations[row, feature]["weight"])
            own["unexpected"] = unexpected
            own["weight"] = max(weight - LEAST_WEIGHT, 0.0) * tables.is_imputed[at]
            if own["weight"] == 0.0:
                continue
            for side, feature in enumerate(reads):
                ends[side, 0] = ends[side, 1] = matrix[row, feature]
                if math.isnan(matrix[row, feature]):
                    mean = imputations[row, feature]["mean"]
                    sd = math.sqrt(imputations[row, feature]["variance"])
                    ends[side, 0] = warp_value(tables.inverse, feature, mean - sd)
                    ends[side, 1] = warp_value(tables.inverse, feature, mean + sd)
            for point in range(N_POINTS):
                cells = ends[0, point // 2], ends[1, point % 2]
                points[count, point] = pair_value(tables.pairs, at, *cells)
            places[count, 0], places[count, 1], count = row, at, count + 1
    return count


@compiled
def _write_moments(
    segments: Segments, places: Array2D[Integers], points: Array2D[Floats], imputations: Imputations
) -> None:
    first, (start, end) = imputations.shape[1] - len(segments.first), FADING_VARIANCES
    for gap in range(len(places)):
        mean = mean_square = 0.0
        for point in points[gap]:
            value = warp_value(segments, places[gap, 1], point)
            mean, mean_square = mean + value / N_POINTS, mean_square + value * value / N_POINTS
        own = imputations[places[gap, 0], first + places[gap, 1]]
        own["mean"], own["variance"] = mean, mean_square - mean * mean + MIN_VARIANCE
        own["weight"] *= min(max((end - own["variance"]) / (end - start), 0.0), 1.0)
