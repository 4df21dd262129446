"""A monotone map of each feature onto a scale where it is nearer to a standard Gaussian."""

from typing import NamedTuple

import numpy as np

from prtree.jit.arrays import Array2D, Booleans, Floats, Indices, Integers, read_only
from prtree.jit.compilation import compiled, inlined
from prtree.jit.lanes import float64x32, load, total, where
from prtree.trees.gate import WarpedGates, is_hard

N_SEGMENTS = 32  # One vector holds a feature's segments.
#: Knots stay this near to 0, and this far apart, so that no slope overflows.
MAX_KNOT, _MIN_WIDTH = 1e150, 1e-150
#: The outer knots leave out this share of the rows, so a wild value does not stretch the scale.
_TAIL = 0.002
#: A gate this far out on the warped scale is beyond every imputation.
_MAX_WARPED = 1e6


class Segments(NamedTuple):
    """A warp as ``first + Σ rise · clip((x − start) · inverse_width, 0, 1)``."""

    first: Floats  # (features,)
    start: Array2D[Floats]  # (features, N_SEGMENTS)
    inverse_width: Array2D[Floats]  # (features, N_SEGMENTS)
    rise: Array2D[Floats]  # (features, N_SEGMENTS)


class Warp(NamedTuple):
    """Straight lines between knots. A feature with fewer knots repeats its last."""

    knots: Array2D[Floats]  # (features, N_SEGMENTS + 1)
    values: Array2D[Floats]  # (features, N_SEGMENTS + 1)
    hollow: Array2D[Booleans]  # (features, N_SEGMENTS) no training value lies inside the segment

    def segments(self) -> Segments:
        """Return the form that compiled code and ONNX evaluate."""
        inverse_width = 1 / np.maximum(np.diff(self.knots), _MIN_WIDTH)
        first, start = self.values[:, 0].copy(), self.knots[:, :-1].copy()
        return Segments(first, start, inverse_width, np.diff(self.values))

    def apply(self, matrix: Floats) -> Floats:
        """Warp (rows, features). A value beyond the knots counts as the outer knot."""
        warped = np.empty(matrix.shape)
        _warp_rows(self.segments(), read_only(matrix, np.float64), warped)
        return warped

    def take(self, features: Integers | Booleans) -> "Warp":
        """Return the warp of some features."""
        return Warp._make(part[features] for part in self)

    def inverse(self) -> "Warp":
        """Return the map from the warped scale back to the features' own."""
        return Warp(self.values, self.knots, self.hollow)

    def invert(self, feature: int, warped: Floats) -> Floats:
        """Return the feature's values that have these warped values."""
        return np.interp(warped, self.values[feature], self.knots[feature])

    def nearest_values(self, feature: int, warped: Floats) -> Floats:
        """Do the same, but move a value that training cannot have had to the nearer knot."""
        knots, values = self.knots[feature], self.values[feature]
        segment = values[1:-1].searchsorted(warped)
        nearer = segment + (2 * warped > values[segment] + values[segment + 1])
        return np.where(self.hollow[feature, segment], knots[nearer], self.invert(feature, warped))

    def gates(
        self, feature: Indices | Integers, threshold: Floats, sigma: Floats, snaps: Booleans
    ) -> WarpedGates:
        """Warp some gates, each array of shape (gates,).

        A hard threshold separates the same rows anywhere between two neighbouring values, so where
        ``snaps`` it counts as halfway.
        """
        points = np.empty((3, len(feature)))
        with np.errstate(over="ignore"):
            ends = np.stack([threshold - sigma, threshold, threshold + sigma])
        ends, snaps = ends.clip(-MAX_KNOT, MAX_KNOT), snaps & is_hard(sigma)
        warp = Warp._make(part.copy() for part in self)
        _extrapolate(warp, feature.astype(np.int32), ends, snaps, points)
        below, at, above = points.clip(-_MAX_WARPED, _MAX_WARPED)
        sharpness = 1 / np.maximum((above - below) / 2, 1 / _MAX_WARPED)
        return WarpedGates(np.where(np.isinf(threshold), threshold, at), sharpness)


def flat_warp(n_features: int) -> Warp:
    """Return the warp of constant features, which maps every value to 0."""
    knots, values = np.zeros((2, n_features, N_SEGMENTS + 1))
    return Warp(knots, values, np.zeros((n_features, N_SEGMENTS), bool))


def fit_warp(matrix: Floats, weight: Floats) -> Warp:
    """Map each feature to the mean of its standardised value and its standardised rank."""
    knots, values, hollow = flat_warp(matrix.shape[1])
    for feature, column in enumerate(np.ascontiguousarray(matrix.T).clip(-MAX_KNOT, MAX_KNOT)):
        present = column == column
        distinct, position = np.unique(column[present], return_inverse=True)
        if len(distinct) < 2:
            continue
        share = np.bincount(position, weight[present]) / weight[present].sum()
        rank = np.cumsum(share) - share / 2
        chosen = _choose_knots(distinct, rank)
        if len(chosen) < 2:
            continue
        low, high = distinct[chosen[[0, -1]]]
        value = (distinct.clip(low, high) - low) / (high - low)
        mixed = _standardise(value, share) + _standardise(rank, share)
        warped = _standardise(np.interp(distinct, distinct[chosen], mixed[chosen]), share)
        padded = chosen[np.minimum(np.arange(N_SEGMENTS + 1), len(chosen) - 1)]
        knots[feature], values[feature] = distinct[padded], warped[padded]
        hollow[feature] = np.diff(padded) == 1
    return Warp(knots, np.maximum.accumulate(values, axis=1), hollow)  # despite rounding


def _choose_knots(distinct: Floats, rank: Floats) -> Integers:
    """Return positions among the distinct values. A value that many rows share gets neighbours."""
    chosen = np.arange(len(distinct))
    if len(distinct) > N_SEGMENTS + 1:
        levels = np.linspace(_TAIL, 1 - _TAIL, N_SEGMENTS + 1)
        chosen = np.unique(np.interp(levels, rank, chosen).round().astype(np.int64))
    return chosen[np.diff(distinct[chosen], prepend=-np.inf) > _MIN_WIDTH]


def _standardise(values: Floats, share: Floats) -> Floats:
    centred = values - (share * values).sum()
    return centred / max(np.sqrt((share * centred**2).sum()), 1e-3)


@inlined
def warp_value(segments: Segments, feature: int, x: float) -> float:
    """Return a present value's place on the warped scale."""
    at, zero = feature * N_SEGMENTS, float64x32()
    distance = min(max(x, -MAX_KNOT), MAX_KNOT) - load(segments.start, at, zero)
    part = distance * load(segments.inverse_width, at, zero)
    part = where(part < 0.0, 0.0, where(part > 1.0, 1.0, part))
    return segments.first[feature] + total(part * load(segments.rise, at, zero))


@compiled
def _warp_rows(segments: Segments, matrix: Array2D[Floats], warped: Array2D[Floats]) -> None:
    for row in range(len(matrix)):
        for feature in range(matrix.shape[1]):
            x = matrix[row, feature]
            warped[row, feature] = warp_value(segments, feature, x) if x == x else x


@compiled
def _extrapolate(
    warp: Warp,
    feature: Indices,  # (gates,)
    points: Array2D[Floats],  # (points, gates)
    snaps: Booleans,  # (gates,)
    warped: Array2D[Floats],  # (points, gates), written
) -> None:
    """Warp with the outer segments continued, so that a gate beyond them stays beyond."""
    for gate in range(len(feature)):
        knots, values = warp.knots[feature[gate]], warp.values[feature[gate]]
        for point in range(len(points)):
            x, at = points[point, gate], 0
            while at + 1 < N_SEGMENTS and x >= knots[at + 1] and knots[at + 2] > knots[at + 1]:
                at += 1
            part = (x - knots[at]) / max(knots[at + 1] - knots[at], _MIN_WIDTH)
            if snaps[gate] and warp.hollow[feature[gate], at] and 0.0 <= part < 1.0:
                part = 0.5
            warped[point, gate] = values[at] + part * (values[at + 1] - values[at])
