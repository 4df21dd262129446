"""One node of the forest's tree: choosing its split among random candidates, and fitting it.

The candidates of a feature share a vector.
"""

from typing import Any, NamedTuple

import numpy as np

from prtree.growers.interactions import Interactions, is_constrained, may_split
from prtree.growers.monotony import bounded_slope, direction_of
from prtree.growers.random import draw_to_front, new_state, uniform
from prtree.growers.records import (
    FEATURE,
    MASS,
    MISSING_SHARE,
    SIGMA,
    THRESHOLD,
    TRAINING_SHARE,
    record_steps,
)
from prtree.growers.scaling import LANES
from prtree.jit.arrays import Array2D, Floats, Floats32, Indices, Integers
from prtree.jit.compilation import inlined, without_allocation
from prtree.jit.lanes import aligned_zeros, float32x16, fma, load, store
from prtree.trees.gate import fill_gaps, is_hard, rough_shares

#: A large node is searched on this many of its rows, and fitted on all.
SEARCHED_ROWS = 2048
#: The last lane is the present-or-missing split.
_GAP_LANE = LANES - 1
#: This 1/σ lets a hard gate share a vector with soft ones. It halves a row right on its threshold.
_STEEP = np.float32(1e30)
#: Two rows are close if this many times their distance is less than their node's sd.
_CLOSE = 10.0
_SAMPLING_MARGIN = 4.0
#: A threshold on time comes as near to a node's latest row as this many halvings of its span.
_LATEST_OCTAVES = 7.0
#: A monotone split bounds every split below it, so it is chosen only if it clearly gains most.
_MONOTONE_DISCOUNT = 0.25


class BestFirstSettings(NamedTuple):
    """How one tree is grown."""

    max_splits: int
    depth: int
    n_features: int  # tried at each node
    n_candidates: int  # for each feature, fewer than LANES
    hard_share: float  # of the candidates
    by_rows: bool  # thresholds fall between the node's values, not evenly around their mean
    widest_sigma: float  # in the node's sd
    sigma_octaves: float  # σ is log-uniform over this many halvings
    fixed_sigma: float  # in the feature's spread; 0 to draw it instead
    penalty: float
    min_row_mass: float  # a node drops a row with a smaller membership
    min_node_mass: float  # a lighter node is a leaf
    min_leaf_mass: float  # no split leaves a side lighter
    gap_cost: float  # taken off a present-or-missing split's gain, in the node's variance
    half: bool  # a missing value sends ½ left, not the training share


class ForestRows(NamedTuple):
    """The rows that one tree grows on."""

    values: Array2D[Floats32]  # (features, rows)
    finest_sigma: Floats  # (features,) a narrower split is made hard
    direction: Floats32  # (features,) 1 or −1 for a monotone one, otherwise 0
    split_cost: Floats32  # (features,) like ``gap_cost``; positive only for those that tell time
    residual: Array2D[Floats32]  # (rows, outputs), updated by each split
    weight: Floats32  # (rows,)
    interactions: Interactions


class NodeScratch(NamedTuple):
    """Arrays that are reused from node to node."""

    random: Integers  # (1,)
    features: Indices  # (usable features,) with the sample in front
    x: Floats32  # (rows + LANES,) one feature of a node's rows
    weight: Floats32  # (searched rows,) p²·w
    gradient: Array2D[Floats32]  # (outputs, searched rows) p·w·r
    shares: Array2D[Floats32]  # (searched rows, LANES)
    threshold: Floats32  # (LANES,) of each candidate, like the next three
    sharpness: Floats32  # 1/σ
    missing_share: Floats32  # NaN where it follows the present rows
    gain: Floats32
    slope: Floats32  # of the last output
    mean_share: Floats32
    left_mass: Floats32  # what the searched rows send left


def allocate_scratch(
    data: ForestRows, usable: Indices, half: bool, rng: np.random.Generator
) -> NodeScratch:
    """Return the memory for one tree's nodes."""
    n_rows, n_outputs = data.residual.shape
    searched = min(n_rows, SEARCHED_ROWS)
    is_gap = np.arange(LANES) == _GAP_LANE
    return NodeScratch(
        random=new_state(rng),
        features=usable.copy(),
        x=np.zeros(n_rows + LANES, np.float32),
        weight=np.zeros(searched, np.float32),
        gradient=np.zeros((n_outputs, searched), np.float32),
        shares=aligned_zeros((searched, LANES), np.float32),
        threshold=np.full(LANES, np.inf, np.float32),
        sharpness=np.full(LANES, _STEEP),
        missing_share=np.where(is_gap, 0.0, 0.5 if half else np.nan).astype(np.float32),
        gain=np.zeros(LANES, np.float32),
        slope=np.zeros(LANES, np.float32),
        mean_share=np.zeros(LANES, np.float32),
        left_mass=np.zeros(LANES, np.float32),
    )


@without_allocation
def choose_split(
    data: ForestRows,
    rows: Indices,
    mass: Floats32,
    settings: BestFirstSettings,
    scratch: NodeScratch,
    node: Any,
    records: Floats32,  # of the tree so far
) -> bool:
    """Write the node's best gain, feature, threshold and σ; return whether it has a split."""
    residual, weight, count = data.residual, data.weight, min(len(rows), SEARCHED_ROWS)
    node_mass = noise = 0.0
    for at in range(count):
        node_mass += mass[at]
        scratch.weight[at] = mass[at] * mass[at] * weight[rows[at]]
        for output in range(residual.shape[1]):
            scratch.gradient[output, at] = mass[at] * weight[rows[at]] * residual[rows[at], output]
            noise += scratch.gradient[output, at] * residual[rows[at], output]
    if count < 2 or node_mass < settings.min_node_mass:
        return False
    least = settings.min_leaf_mass
    if count < len(rows):  # A sample must clear its share of the limit by some standard errors.
        expected = least * count / len(rows)
        least = min(least, expected + _SAMPLING_MARGIN * np.sqrt(expected))
    node["gain"], tried = 0.0, 0
    for drawn in range(len(scratch.features)):
        draw_to_front(scratch.features[drawn:], 1, scratch.random)
        feature, rules = scratch.features[drawn], data.interactions
        if is_constrained(rules) and not may_split(rules, records, node["parent"], int(feature)):
            continue
        for at in range(count):
            scratch.x[at] = data.values[feature, rows[at]]
        is_time = data.split_cost[feature] > 0.0
        if not _draw_candidates(count, data.finest_sigma[feature], is_time, settings, scratch):
            continue
        _score_candidates(mass[:count], settings.penalty, least > 0.0, scratch)
        for lane in range(LANES):
            cost = settings.gap_cost if lane == _GAP_LANE else data.split_cost[feature]
            scratch.gain[lane] -= cost * noise / node_mass
            is_drawn = lane < settings.n_candidates or lane == _GAP_LANE
            if not (is_drawn and scratch.gain[lane] > node["gain"]):
                continue
            lighter = min(scratch.left_mass[lane], node_mass - scratch.left_mass[lane])
            direction = 0.0 if lane == _GAP_LANE else data.direction[feature]
            gain = scratch.gain[lane] * _allowed_share(scratch, lane, direction, node)
            if lighter >= least and gain > node["gain"]:
                node["gain"], node["feature"] = gain, feature
                node["threshold"], sharpness = scratch.threshold[lane], scratch.sharpness[lane]
                node["sigma"] = 0.0 if sharpness == _STEEP else 1.0 / sharpness
        tried += 1
        # Time can stand in for any other feature, so it must beat them all.
        time_leads = node["gain"] > 0.0 and data.split_cost[int(node["feature"])] > 0.0
        if tried >= settings.n_features and not time_leads:
            break
    node["gain"] *= len(rows) / count
    return node["gain"] > 1e-9 * noise


@inlined
def _draw_candidates(
    count: int,
    finest_sigma: float,
    is_time: bool,
    settings: BestFirstSettings,
    scratch: NodeScratch,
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
        # Outliers and missing-value codes inflate the sd. Two close rows show the true scale.
        is_close = 0.0 < _CLOSE * abs(one - other) < sd
        scale = abs(one - other) if is_close else sd
        if is_time and lane % 2:  # Later rows inherit the last leaf, so look closely at the end.
            distance = (high - low) * _exp2(-_LATEST_OCTAVES * uniform(scratch.random))
            threshold, scale = high - distance, distance / 4
        elif is_close or (settings.by_rows and abs(one - other) > 0.0):
            threshold = one + (other - one) * (0.1 + 0.8 * uniform(scratch.random))
        else:
            threshold = start + (stop - start) * uniform(scratch.random)
        softness = (uniform(scratch.random) - settings.hard_share) / (1.0 - settings.hard_share)
        sigma = 0.0
        if settings.fixed_sigma > 0.0:
            sigma = settings.fixed_sigma
        elif softness > 0.0 and (is_close or not two_valued):
            sigma = scale * settings.widest_sigma * _exp2(-softness * settings.sigma_octaves)
            sigma = sigma if sigma > finest_sigma else 0.0
        scratch.threshold[lane] = threshold
        scratch.sharpness[lane] = _STEEP if is_hard(sigma) else 1.0 / sigma
    return True


@inlined
def _exp2(power: float) -> float:
    """Return about 2 to a power of at most 0, by straight lines between whole powers."""
    whole = int(-power)
    return (1.0 + 0.5 * (power + whole)) / (1 << whole)


@inlined
def _score_candidates(
    mass: Floats32, penalty: float, counts_mass: bool, scratch: NodeScratch
) -> None:
    """Write each candidate's gain, ``Σ_outputs (Σu·r)² / (Σu² + λ)``."""
    zero = first = second = fitted = left_mass = float32x16()
    count = len(mass)
    threshold, sharpness = load(scratch.threshold, 0, zero), load(scratch.sharpness, 0, zero)
    present = missing = np.float32(0.0)
    for at in range(count):
        x, weight = scratch.x[at], scratch.weight[at]
        share = rough_shares(x, threshold, sharpness)
        store(scratch.shares, LANES * at, share)
        if x == x:
            first, second = fma(share, weight, first), fma(share * share, weight, second)
            present += weight
        else:
            missing += weight
    missing_share = fill_gaps(load(scratch.missing_share, 0, zero), first / present)
    first = fma(missing_share, missing, first)
    second = fma(missing_share * missing_share, missing, second)
    mean_share, squares = first / (present + missing), zero
    for output in range(len(scratch.gradient)):
        fitted = zero
        for at in range(count):
            centred = fill_gaps(load(scratch.shares, LANES * at, zero), missing_share) - mean_share
            fitted = fma(centred, scratch.gradient[output, at], fitted)
        squares = fma(fitted, fitted, squares)
    for at in range(count if counts_mass else 0):
        share = fill_gaps(load(scratch.shares, LANES * at, zero), missing_share)
        left_mass = fma(share, mass[at], left_mass)
    store(scratch.left_mass, 0, left_mass)
    # The term in the node's weight outweighs float32's rounding of the difference.
    curvature = second - mean_share * first + (penalty + 1e-5 * (present + missing))
    store(scratch.gain, 0, squares / curvature)
    store(scratch.slope, 0, fitted / curvature)
    store(scratch.mean_share, 0, mean_share)


@inlined
def _allowed_share(scratch: NodeScratch, lane: int, direction: float, node: Any) -> float:
    """Return how much of a candidate's gain counts under the monotonic constraints."""
    slope = scratch.slope[lane]
    allowed = bounded_slope(slope, scratch.mean_share[lane], direction, node)
    kept = 1.0 if allowed == slope else allowed / slope
    return kept * (2.0 - kept) * (1.0 if direction == 0.0 else _MONOTONE_DISCOUNT)


@without_allocation
def fit_split(
    data: ForestRows,
    rows: Indices,
    mass: Floats32,
    settings: BestFirstSettings,
    shares: Floats32,
    record: Floats32,
    node: Any,
) -> None:
    """Complete the split's record, take it off the residual, and leave its shares in ``shares``."""
    residual, weight, column = data.residual, data.weight, data.values[int(record[FEATURE])]
    zero, threshold = float32x16(), record[THRESHOLD]
    sharpness = _STEEP if is_hard(record[SIGMA]) else np.float32(1.0) / record[SIGMA]
    for at in range(len(rows)):
        shares[at] = column[rows[at]]
    for at in range(0, len(rows), LANES):
        store(shares, at, rough_shares(load(shares, at, zero), threshold, sharpness))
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
        direction = direction_of(record, data.direction[int(record[FEATURE])])
        slope = bounded_slope(fitted / curvature, mean_share, direction, node)
        for at in range(len(rows)):
            residual[rows[at], output] -= slope * mass[at] * (shares[at] - mean_share)
        record_steps(record, output, slope, mean_share, fitted)
    record[MISSING_SHARE], record[TRAINING_SHARE] = missing_share, mean_share
    record[MASS] = node_mass
