"""The gate: what share of a row a split sends left.

``left_share`` is the definition. The functions on lanes are the same gate for plain trees, many
rows at a time, and ``softforest_export.onnx.gates`` is its twin in a graph.

A missing value (a *gap*) sends the split's missing share left. If it is imputed, it sends

    weight · Φ((t − mean) / max(σ, √variance)) + (1 − weight) · missing share

with t and σ on the imputation's scale. A present-or-missing split sends left the probability that
the missingness is unexpected.
"""

import math
from operator import attrgetter
from typing import Annotated, Any, NamedTuple, TypeAlias

import numpy as np

from prtree.jit.arrays import Array2D, Booleans, Floats, Indices, Records, record_of
from prtree.jit.compilation import inlined, jitable
from prtree.jit.gaussian import float32_cdf, precise_cdf, rough_cdf
from prtree.jit.lanes import Lanes, convert, fma, is_float32, where
from prtree.trees.kernels import CdfTable, tabulated_cdf
from prtree.trees.routing import Routing
from prtree.trees.trees import Trees

#: The fill types: how a split shares an incomplete row whose own feature is present.
FILL_HALVES, FILL_HARD, FILL_SOFT = range(3)
#: Where a split's interval has no more probability than this, the split acts as a hard one.
EPSILON = float(np.finfo(np.float64).eps)
_MIN_SIGMA = np.finfo(np.float64).smallest_normal  # A Python float would be 0 beside a float32.

#: The imputation of one missing value. If all fields are 0, the value gets the missing share.
IMPUTATION = record_of(np.float64, "mean", "variance", "weight", "unexpected")
Imputations: TypeAlias = Array2D[Annotated[Records, IMPUTATION]]


class WarpedGates(NamedTuple):
    """Gates on the scale of the imputations."""

    threshold: Floats  # (gates,) +inf for a present-or-missing split
    sharpness: Floats  # (gates,) 1/σ, and large for a hard gate


class Imputed(NamedTuple):
    """A matrix's imputations, and each split's gate for them. It may have no rows."""

    imputations: Imputations  # (rows, features)
    threshold: Floats  # (splits,) these two as in WarpedGates
    sharpness: Floats

    def for_splits(self, splits: slice) -> "Imputed":
        """Return the same imputations for some of the trees."""
        return Imputed(self.imputations, self.threshold[splits], self.sharpness[splits])


NOTHING_IMPUTED = Imputed(np.zeros((0, 0), IMPUTATION), np.zeros(0), np.zeros(0))


class ImputationLanes(NamedTuple):
    """One feature's ``IMPUTATION`` in many rows."""

    mean: Lanes
    sharpness: Lanes  # 1/√variance
    weight: Lanes
    fallback: Lanes  # 1 − weight for a gap, and otherwise 0
    unexpected: Lanes


class RoutedTrees(NamedTuple):
    """The arrays of ``Trees`` and their routing rule, as compiled functions read them."""

    first_split: Indices
    feature: Indices
    threshold: Floats
    sigma: Floats
    lower: Floats
    upper: Floats
    missing_share: Floats
    left: Indices
    right: Indices
    gamma: Array2D[Floats]
    cdf: CdfTable
    fill_type: int


_arrays_of = attrgetter(*(name for name in RoutedTrees._fields if name in Trees.__annotations__))


def route(trees: Trees, routing: Routing) -> RoutedTrees:
    """Join trees and their rule."""
    return RoutedTrees._make((*_arrays_of(trees), routing.table, routing.fill_type))


def is_plain(trees: Trees, routing: Routing) -> bool:
    """Tell whether every gate is a bare Φ or a step, whatever else a row lacks."""
    gaussian = routing.kernel == "gaussian"
    return gaussian and routing.fill_type == FILL_SOFT and not trees.is_conditioned


def every_gap_counts(routing: Routing) -> bool:
    """Tell whether a gap in any feature changes how every split shares the row."""
    return routing.missing_scope == "row" and routing.fill_type != FILL_SOFT


def incomplete_at_root(routing: Routing, matrix: Floats) -> Booleans:
    """Return which rows of ``matrix`` (rows, features) are incomplete before any split."""
    if every_gap_counts(routing):
        return np.asarray(np.isnan(matrix).any(axis=1))
    return np.zeros(len(matrix), np.bool_)


@jitable
def is_hard(sigma: Any) -> Any:
    """Tell whether σ, a number or an array, is 0 or too near it to have a reciprocal."""
    return sigma < _MIN_SIGMA


@inlined
def is_smooth(trees: RoutedTrees, split: int, x: float, incomplete: bool) -> bool:
    """Tell whether the kernel decides the share."""
    overridden = incomplete and trees.fill_type != FILL_SOFT
    return not (math.isnan(x) or overridden or is_hard(trees.sigma[split]))


@inlined
def left_share(trees: RoutedTrees, split: int, x: float, incomplete: bool) -> float:
    """Return what a row sends left, given its value of the split's feature."""
    threshold, sigma = trees.threshold[split], trees.sigma[split]
    share = sharp_share(x, threshold, incomplete, trees.fill_type)
    if not is_smooth(trees, split, x, incomplete):
        return trees.missing_share[split] if math.isnan(x) else share
    below = tabulated_cdf(trees.cdf, (trees.lower[split] - x) / sigma)
    above = tabulated_cdf(trees.cdf, (trees.upper[split] - x) / sigma)
    return conditioned_share(below, tabulated_cdf(trees.cdf, (threshold - x) / sigma), above, share)


@inlined
def gap_share(trees: RoutedTrees, split: int, imputed: Imputed, row: int) -> float:
    """Return what a row sends left, given that it lacks the split's feature."""
    if not len(imputed.imputations):
        return trees.missing_share[split]
    imputation, threshold = imputed.imputations[row, trees.feature[split]], imputed.threshold[split]
    if threshold == np.inf:
        return imputation["unexpected"] + (1.0 - imputation["weight"]) * trees.missing_share[split]
    sharpness = min(imputed.sharpness[split], sharpness_of(imputation["variance"]))
    share = tabulated_cdf(trees.cdf, (threshold - imputation["mean"]) * sharpness)
    return imputation["weight"] * share + (1.0 - imputation["weight"]) * trees.missing_share[split]


@inlined
def sharpness_of(variance: float) -> float:
    """Return 1/√variance, and 1 for the variance 0 of a value that was not imputed."""
    return 1.0 / math.sqrt(variance) if variance > 0.0 else 1.0


@inlined
def sharp_share(x: float, threshold: float, incomplete: int, fill_type: int) -> float:
    """Return a present value's share where the kernel does not apply."""
    return 0.5 if incomplete and fill_type == FILL_HALVES else 1.0 if x <= threshold else 0.0


@inlined
def conditioned_share(below: float, at: float, above: float, sharp: float) -> float:
    """Return a share from the CDF at the lower bound, the threshold and the upper bound."""
    share = min(max((at - below) / max(above - below, EPSILON), 0.0), 1.0)
    return share if above - below > EPSILON else sharp


@inlined
def hard_shares(x: Lanes, threshold: float) -> Lanes:
    """Return a hard gate's shares, and NaN for a gap."""
    return where(x <= threshold, 1.0, where(x > threshold, 0.0, x))


@inlined
def soft_shares(x: Lanes, threshold: float, sharpness: float, like: Lanes) -> Lanes:
    """Return a plain gate's shares in the type of ``like``, and NaN for a gap.

    ``sharpness`` is 1/σ. Only the score is rounded, so a narrow gate far from 0 loses nothing.
    """
    return _cdf(convert((threshold - x) * sharpness, like))


@inlined
def _cdf(score: Lanes) -> Lanes:
    return float32_cdf(score) if is_float32(score) else precise_cdf(score)


@inlined
def rough_shares(x: Lanes, threshold: Lanes, sharpness: Lanes) -> Lanes:
    """Return ``soft_shares`` within 2e-6, for growers. The lanes may be rows or candidates."""
    return rough_cdf((threshold - x) * sharpness)


@inlined
def fill_gaps(shares: Lanes, missing_share: Lanes) -> Lanes:
    """Give each gap the missing share."""
    return where(shares == shares, shares, missing_share)


@inlined
def imputed_hard_shares(
    x: Lanes, threshold: float, imputation: ImputationLanes, warped: tuple[float, float]
) -> Lanes:
    """Return a hard gate's shares, with a gap's left for ``add_missing_share`` to complete.

    ``warped`` is the gate's threshold and sharpness for an imputation, whose dtype the shares have.
    """
    if threshold == np.inf:
        return where(x <= threshold, 1.0, imputation.unexpected)
    return where(x <= threshold, 1.0, _cdf(_imputed_score(imputation, warped)) * imputation.weight)


@inlined
def imputed_soft_shares(
    x: Lanes,
    threshold: float,
    sharpness: float,
    imputation: ImputationLanes,
    warped: tuple[float, float],
) -> Lanes:
    """Return the same for a soft gate."""
    score = convert((threshold - x) * sharpness, imputation.mean)
    share = _cdf(where(score == score, score, _imputed_score(imputation, warped)))
    return share * (1.0 - imputation.fallback)


@inlined
def add_missing_share(shares: Lanes, fallback: Lanes, missing_share: float) -> Lanes:
    """Complete imputed shares. ``fallback`` is 1 − weight for a gap, and otherwise 0."""
    return fma(fallback, missing_share, shares)


@inlined
def _imputed_score(imputation: ImputationLanes, warped: tuple[float, float]) -> Lanes:
    threshold, sharpness = warped
    least = where(imputation.sharpness < sharpness, imputation.sharpness, sharpness)
    return (threshold - imputation.mean) * least
