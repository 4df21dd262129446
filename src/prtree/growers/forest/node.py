"""One node of the forest's tree: choosing its split among random candidates, and fitting it.

The 16 candidates of a feature share a vector.
"""

from typing import NamedTuple

import numpy as np

from prtree.growers.random import draw_to_front, uniform
from prtree.growers.records import (
    FEATURE,
    GAIN,
    MASS,
    MISSING_SHARE,
    SIGMA,
    STEPS,
    THRESHOLD,
    TRAINING_SHARE,
)
from prtree.jit.arrays import Floats32, Indices, Integers
from prtree.jit.compilation import inlined, without_allocation
from prtree.jit.gaussian import rough_cdf
from prtree.jit.lanes import Lanes, float32x16, fma, load, store, where

#: A large node is searched on this many of its rows, and fitted on all.
SEARCHED_ROWS = 2048
_HARD = np.float32(1e30)  # 1/σ of a hard gate


class BestFirstSettings(NamedTuple):
    """How one tree is grown."""

    max_splits: int
    depth: int
    n_features: int  # tried at each node
    n_candidates: int  # for each feature, 15 at most
    hard_share: float  # of the candidates
    by_rows: bool  # thresholds fall between the node's values, not evenly around their mean
    widest_sigma: float  # in the node's sd
    sigma_octaves: float  # σ is log-uniform over this many halvings
    fixed_sigma: float  # in the feature's spread; 0 to draw it instead
    penalty: float
    min_row_mass: float  # a node forgets a row with a smaller membership
    min_node_mass: float  # a lighter node is a leaf
    gap_cost: float  # taken off a present-or-missing split's gain, in the node's variance
    half: bool  # a missing value sends ½ left, not the training share


class Scratch(NamedTuple):
    """Arrays that are reused from node to node."""

    random: Integers  # (1,)
    features: Indices  # (usable features,) with the sample in front
    x: Floats32  # (rows + 16,) one feature of a node's rows
    weight: Floats32  # (searched rows,) p²·w
    pull: Floats32  # (outputs, searched rows) p·w·r
    shares: Floats32  # (searched rows, 16)
    candidates: Floats32  # (4, 16) threshold, 1/σ, missing share or NaN, and gain


@without_allocation
def choose_split(
    data: tuple,
    rows: Indices,
    mass: Floats32,
    settings: BestFirstSettings,
    scratch: Scratch,
    choice: Floats32,
) -> bool:
    """Write the node's best gain, feature, threshold and σ; return whether it has a split."""
    values, finest_sigma, residual, weight = data
    count = min(len(rows), SEARCHED_ROWS)
    node_mass = noise = 0.0
    for at in range(count):
        node_mass += mass[at]
        scratch.weight[at] = mass[at] * mass[at] * weight[rows[at]]
        for output in range(residual.shape[1]):
            scratch.pull[output, at] = mass[at] * weight[rows[at]] * residual[rows[at], output]
            noise += scratch.pull[output, at] * residual[rows[at], output]
    if count < 2 or node_mass < settings.min_node_mass:
        return False
    choice[0], tried = 0.0, 0
    for drawn in range(len(scratch.features)):
        draw_to_front(scratch.features[drawn:], 1, scratch.random)
        feature = scratch.features[drawn]
        for at in range(count):
            scratch.x[at] = values[feature, rows[at]]
        if not _draw_candidates(count, finest_sigma[feature], settings, scratch):
            continue
        _score_candidates(count, settings.penalty, scratch)
        scratch.candidates[3, 15] -= settings.gap_cost * noise / node_mass
        for lane in range(16):
            threshold, sharpness, _, gain = scratch.candidates[:, lane]
            if gain > choice[0] and (lane < settings.n_candidates or lane == 15):
                choice[0], choice[1], choice[2] = gain, feature, threshold
                choice[3] = 0.0 if sharpness == _HARD else 1.0 / sharpness
        tried += 1
        if tried == settings.n_features:
            break
    choice[0] *= len(rows) / count
    return choice[0] > 1e-9 * noise


@inlined
def _draw_candidates(
    count: int, finest_sigma: float, settings: BestFirstSettings, scratch: Scratch
) -> bool:
    """Draw thresholds and σ around the node's values; return whether those vary at all."""
    low, high, origin = np.float32(np.inf), np.float32(-np.inf), np.float32(0.0)
    weights = first = second = 0.0
    gaps = 0
    for at in range(count):
        x = scratch.x[at]
        if x == x:
            origin = x if weights == 0.0 else origin
            low, high = min(low, x), max(high, x)
            weights += scratch.weight[at]
            first += scratch.weight[at] * float(x - origin)
            second += scratch.weight[at] * float(x - origin) * float(x - origin)
        else:
            gaps += 1
    if gaps == count or (gaps == 0 and low == high):
        return False
    mean = origin + first / weights
    variance = max(second / weights - (first / weights) ** 2, 0.0)
    sd = np.sqrt(variance)
    # Only a feature with two values has the largest variance that its range and mean allow.
    two_valued = variance >= 0.9999 * (high - mean) * (mean - low)
    start, stop = max(mean - 1.5 * sd, low), min(mean + 1.5 * sd, high)
    for lane in range(settings.n_candidates):
        one = scratch.x[int(uniform(scratch.random) * count)]
        other = scratch.x[int(uniform(scratch.random) * count)]
        if settings.by_rows and abs(one - other) > 0.0:
            threshold = one + (other - one) * (0.1 + 0.8 * uniform(scratch.random))
        else:
            threshold = start + (stop - start) * uniform(scratch.random)
        softness = (uniform(scratch.random) - settings.hard_share) / (1.0 - settings.hard_share)
        sigma = 0.0
        if settings.fixed_sigma > 0.0:
            sigma = settings.fixed_sigma
        elif softness > 0.0 and not two_valued:
            sigma = sd * settings.widest_sigma * _exp2(-softness * settings.sigma_octaves)
            sigma = sigma if sigma > finest_sigma else 0.0
        scratch.candidates[0, lane] = threshold
        scratch.candidates[1, lane] = 1.0 / sigma if sigma > 0.0 else _HARD
        scratch.candidates[2, lane] = 0.5 if settings.half else np.nan
    scratch.candidates[0, 15], scratch.candidates[1, 15] = np.inf, _HARD
    scratch.candidates[2, 15] = 0.0
    return True


@inlined
def _exp2(power: float) -> float:
    """Return about 2 to a power of at most 0, by straight lines between whole powers."""
    whole = int(-power)
    return (1.0 + 0.5 * (power + whole)) / (1 << whole)


@inlined
def _score_candidates(count: int, penalty: float, scratch: Scratch) -> None:
    """Write each candidate's gain, ``Σ_outputs (Σu·r)² / (Σu² + λ)``."""
    zero = first = second = float32x16()
    threshold, sharpness = load(scratch.candidates, 0, zero), load(scratch.candidates, 16, zero)
    present = missing = np.float32(0.0)
    for at in range(count):
        x, weight = scratch.x[at], scratch.weight[at]
        share = rough_cdf((threshold - x) * sharpness)
        store(scratch.shares, 16 * at, share)
        if x == x:
            first, second = fma(share, weight, first), fma(share * share, weight, second)
            present += weight
        else:
            missing += weight
    fixed = load(scratch.candidates, 32, zero)
    missing_share = where(fixed == fixed, fixed, first / present)
    first = fma(missing_share, missing, first)
    second = fma(missing_share * missing_share, missing, second)
    mean_share, squares = first / (present + missing), zero
    for output in range(len(scratch.pull)):
        fitted = zero
        for at in range(count):
            centred = _filled(load(scratch.shares, 16 * at, zero), missing_share) - mean_share
            fitted = fma(centred, scratch.pull[output, at], fitted)
        squares = fma(fitted, fitted, squares)
    # The part in the node's weight outweighs float32's rounding of the difference.
    curvature = second - mean_share * first + (penalty + 1e-5 * (present + missing))
    store(scratch.candidates, 48, squares / curvature)


@inlined
def _filled(share: Lanes, missing_share: Lanes) -> Lanes:
    return where(share == share, share, missing_share)


@without_allocation
def fit_split(
    data: tuple,
    rows: Indices,
    mass: Floats32,
    settings: BestFirstSettings,
    shares: Floats32,
    record: Floats32,
) -> None:
    """Complete the split's record, take it off the residual, and leave its shares in ``shares``."""
    values, _, residual, weight = data
    zero, threshold, column = float32x16(), record[THRESHOLD], values[int(record[FEATURE])]
    sharpness = np.float32(1.0) / record[SIGMA] if record[SIGMA] > 0.0 else _HARD
    for at in range(len(rows)):
        shares[at] = column[rows[at]]
    for at in range(0, len(rows), 16):
        store(shares, at, rough_cdf((threshold - load(shares, at, zero)) * sharpness))
    left = present = missing = node_mass = 0.0
    for at in range(len(rows)):
        square = mass[at] * mass[at] * weight[rows[at]]
        node_mass += mass[at] * weight[rows[at]]
        if shares[at] == shares[at]:
            left, present = left + square * shares[at], present + square
        else:
            missing += square
    missing_share = 0.0 if threshold == np.inf else 0.5 if settings.half else left / present
    mean_share = (left + missing_share * missing) / (present + missing)
    curvature = settings.penalty + 1e-9 * present
    for at in range(len(rows)):
        shares[at] = shares[at] if shares[at] == shares[at] else missing_share
        curvature += weight[rows[at]] * (mass[at] * (shares[at] - mean_share)) ** 2
    for output in range(residual.shape[1]):
        fitted = 0.0
        for at in range(len(rows)):
            u = mass[at] * (shares[at] - mean_share)
            fitted += weight[rows[at]] * u * residual[rows[at], output]
        slope = fitted / curvature
        for at in range(len(rows)):
            residual[rows[at], output] -= slope * mass[at] * (shares[at] - mean_share)
        record[STEPS + 2 * output] = slope * (1.0 - mean_share)
        record[STEPS + 2 * output + 1] = -slope * mean_share
        record[GAIN] += slope * fitted
    record[MISSING_SHARE], record[TRAINING_SHARE], record[MASS] = (
        missing_share,
        mean_share,
        node_mass,
    )
