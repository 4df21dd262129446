"""The forest's tree: grown best first, on exact values, with random thresholds and σ.

A node keeps only the rows that matter to it. The 16 candidates of a feature share a vector.
"""

from typing import NamedTuple

import numpy as np

from prtree.arrays import Floats, Indices, Integers, Singles
from prtree.compilation import compiled, inlined, without_allocation
from prtree.gaussian import rough_cdf
from prtree.lanes import Lanes, aligned_zeros, fma, load, sixteen_singles, store, where
from prtree.tuned.random import draw_to_front, new_state, uniform
from prtree.tuned.records import (
    FEATURE,
    GAIN,
    MASS,
    MISSING_SHARE,
    PARENT,
    SIGMA,
    STEPS,
    THRESHOLD,
    TRAINING_SHARE,
    Grown,
)

#: A large node is searched on this many of its rows, and fitted on all.
_SEARCHED_ROWS = 2048
_HARD = np.float32(1e30)  # 1/σ of a hard gate


class BestFirstSettings(NamedTuple):
    """How one tree is grown."""

    most_splits: int
    depth: int
    n_features: int  # tried at each node
    n_candidates: int  # for each feature, 15 at most
    hard_share: float  # of the candidates
    widest_sigma: float  # in the node's sd
    sigma_octaves: float  # σ is log-uniform over this many halvings
    fixed_sigma: float  # in the feature's spread; 0 to draw it instead
    penalty: float
    least_row_mass: float  # a node forgets a row with a smaller membership
    least_node_mass: float  # a lighter node is a leaf
    gap_cost: float  # taken off a present-or-missing split's gain, in the node's variance
    half: bool  # a missing value sends ½ left, not the training share


class _Scratch(NamedTuple):
    random: Integers  # (1,)
    features: Indices  # (usable features,) with the sample in front
    x: Singles  # (rows + 16,) one feature of a node's rows
    weight: Singles  # (searched rows,) p²·w
    pull: Singles  # (outputs, searched rows) p·w·r
    shares: Singles  # (searched rows, 16)
    candidates: Singles  # (4, 16) threshold, 1/σ, missing share or NaN, and gain


def grow_best_first(
    values: Singles,
    usable: Indices,
    finest_sigma: Floats,
    rows: Indices,
    targets: Singles,
    weight: Singles,
    settings: BestFirstSettings,
    rng: np.random.Generator,
) -> Grown:
    """Grow a tree on ``rows``, which come in random order.

    ``values`` is (features, all rows), ``targets`` (all rows, outputs) and ``weight`` (all rows,).
    A split narrower than ``finest_sigma`` (features,) is made hard.
    """
    n_outputs, searched = targets.shape[1], min(len(rows), _SEARCHED_ROWS)
    intercept = np.average(targets[rows], axis=0, weights=weight[rows])
    scratch = _Scratch(
        random=new_state(rng),
        features=usable.copy(),
        x=np.zeros(len(rows) + 16, np.float32),
        weight=np.zeros(searched, np.float32),
        pull=np.zeros((n_outputs, searched), np.float32),
        shares=aligned_zeros((searched, 16), np.float32),
        candidates=aligned_zeros((4, 16), np.float32),
    )
    records = np.zeros((settings.most_splits, STEPS + 2 * n_outputs), np.float32)
    sample = values.take(rows, axis=1), finest_sigma, targets[rows] - intercept, weight[rows]
    return Grown(intercept, records[: _grow(*sample, settings, scratch, records)].copy())


@compiled
def _grow(
    values: Singles,  # (features, rows)
    finest_sigma: Floats,  # (features,)
    residual: Singles,  # (rows, outputs), updated
    weight: Singles,  # (rows,)
    settings: BestFirstSettings,
    scratch: _Scratch,
    records: Singles,  # written
) -> int:
    # Node 0 is the root, and split s makes nodes 2s + 1 and 2s + 2.
    n_nodes, data = 2 * len(records) + 1, (values, finest_sigma, residual, weight)
    choices = np.empty((n_nodes, 4), np.float32)  # gain, feature, threshold, σ
    spans = np.empty((n_nodes, 3), np.int64)  # a node's rows in the pool, and its depth
    queue = np.empty(n_nodes, np.int64)  # a heap of open nodes, by gain
    pool_rows, pool_mass = (
        np.empty(8 * len(weight), np.int32),
        np.empty(8 * len(weight), np.float32),
    )
    for row in range(len(weight)):
        pool_rows[row], pool_mass[row] = row, 1.0
    spans[0, 0], spans[0, 1], spans[0, 2] = 0, len(weight), 0
    used, n_open, first_new = len(weight), 0, 0
    for split in range(len(records)):
        for node in range(first_new, 2 * split + 1):
            low, high = spans[node, 0], spans[node, 1]
            if spans[node, 2] < settings.depth:
                rows, mass = pool_rows[low:high], pool_mass[low:high]
                if _choose_split(data, rows, mass, settings, scratch, choices[node]):
                    _push(queue, n_open, node, choices)
                    n_open += 1
        if n_open == 0:
            return split
        n_open, first_new = n_open - 1, 2 * split + 1
        node, record = _pop(queue, n_open, choices), records[split]
        record[PARENT], record[FEATURE] = node - 1, choices[node, 1]
        record[THRESHOLD], record[SIGMA] = choices[node, 2], choices[node, 3]
        low, high = spans[node, 0], spans[node, 1]
        _fit_split(data, pool_rows[low:high], pool_mass[low:high], settings, scratch.x, record)
        if used + high - low > len(pool_rows):
            old_rows, old_mass = pool_rows, pool_mass
            pool_rows, pool_mass = np.empty(3 * used, np.int32), np.empty(3 * used, np.float32)
            for at in range(used):
                pool_rows[at], pool_mass[at] = old_rows[at], old_mass[at]
        # The left child overwrites its parent's rows; the right child's go at the end.
        left_end, right_end = low, used
        for at in range(low, high):
            row, went_left = pool_rows[at], pool_mass[at] * scratch.x[at - low]
            went_right = pool_mass[at] - went_left
            pool_rows[left_end], pool_mass[left_end] = row, went_left
            pool_rows[right_end], pool_mass[right_end] = row, went_right
            left_end += went_left >= settings.least_row_mass
            right_end += went_right >= settings.least_row_mass
        spans[first_new, 0], spans[first_new, 1] = low, left_end
        spans[first_new + 1, 0], spans[first_new + 1, 1] = used, right_end
        spans[first_new, 2] = spans[first_new + 1, 2] = spans[node, 2] + 1
        used = right_end
    return len(records)


@inlined
def _push(queue: Integers, size: int, node: int, choices: Singles) -> None:
    while size > 0 and choices[queue[(size - 1) // 2], 0] < choices[node, 0]:
        queue[size], size = queue[(size - 1) // 2], (size - 1) // 2
    queue[size] = node


@inlined
def _pop(queue: Integers, size: int, choices: Singles) -> int:
    """Take the best node from a heap that then has ``size`` nodes."""
    best, moved, at = queue[0], queue[size], 0
    while 2 * at + 1 < size:
        child = 2 * at + 1
        child += child + 1 < size and choices[queue[child + 1], 0] > choices[queue[child], 0]
        if choices[queue[child], 0] <= choices[moved, 0]:
            break
        queue[at], at = queue[child], child
    queue[at] = moved
    return best


@without_allocation
def _choose_split(
    data: tuple,
    rows: Indices,
    mass: Singles,
    settings: BestFirstSettings,
    scratch: _Scratch,
    choice: Singles,
) -> bool:
    """Write the node's best gain, feature, threshold and σ; return whether it has a split."""
    values, finest_sigma, residual, weight = data
    count = min(len(rows), _SEARCHED_ROWS)
    node_mass = noise = 0.0
    for at in range(count):
        node_mass += mass[at]
        scratch.weight[at] = mass[at] * mass[at] * weight[rows[at]]
        for output in range(residual.shape[1]):
            scratch.pull[output, at] = mass[at] * weight[rows[at]] * residual[rows[at], output]
            noise += scratch.pull[output, at] * residual[rows[at], output]
    if count < 2 or node_mass < settings.least_node_mass:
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
    count: int, finest_sigma: float, settings: BestFirstSettings, scratch: _Scratch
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
def _score_candidates(count: int, penalty: float, scratch: _Scratch) -> None:
    """Write each candidate's gain, ``Σ_outputs (Σu·r)² / (Σu² + λ)``."""
    zero = first = second = sixteen_singles()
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
def _fit_split(
    data: tuple,
    rows: Indices,
    mass: Singles,
    settings: BestFirstSettings,
    shares: Singles,
    record: Singles,
) -> None:
    """Complete the split's record, take it off the residual, and leave its shares in ``shares``."""
    values, _, residual, weight = data
    zero, threshold, column = sixteen_singles(), record[THRESHOLD], values[int(record[FEATURE])]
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
