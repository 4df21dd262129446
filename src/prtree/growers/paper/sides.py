"""The two sides of many thresholds on one feature: their weights, their means and their scores.

``sides`` has one column for each threshold, and is padded by a vector. Its rows are named below.
"""

import numpy as np

from prtree.growers.paper.rules import TreeRules
from prtree.jit.arrays import Floats, Integers, Unsigned
from prtree.jit.compilation import inlined, without_allocation
from prtree.jit.lanes import aligned_zeros, float64x8, fma, load, store, where

#: After the scratch row and the weights, each output has a left and a right mean.
SCRATCH, _LEFT_WEIGHT, _RIGHT_WEIGHT, _MEANS = 0, 1, 2, 3
#: How many target values stand for a leaf's missing rows in ``bound_scores``.
GRID_POINTS = 32
#: ``join`` takes this many thresholds at a time.
JOINED = 8


def allocate_sides(n_outputs: int, max_thresholds: int) -> Floats:
    """Return the memory for the sides of one feature's thresholds."""
    padded = (max_thresholds // JOINED + 1) * JOINED
    return aligned_zeros((_MEANS + 2 * n_outputs, padded), np.float64)


@without_allocation
def sum_sides(
    sides: Floats,
    weight: Floats,  # (rows,)
    centred: Floats,  # (outputs, rows)
    rows: Unsigned,  # the present ones, sorted
    n_below: Integers,  # (thresholds,)
    running: Floats,  # (rows,) scratch
) -> None:
    """Fill ``sides`` from the present rows."""
    total = 0.0
    for at in range(len(rows)):
        running[at] = total
        total += weight[rows[at]]
    for cut in range(len(n_below)):
        sides[_LEFT_WEIGHT, cut] = running[np.uint64(n_below[cut])]
        sides[_RIGHT_WEIGHT, cut] = max(total - sides[_LEFT_WEIGHT, cut], 1e-15 * total)
    for output in range(len(centred)):
        target, total = centred[output], 0.0
        for at in range(len(rows)):
            running[at] = total
            total += weight[rows[at]] * target[rows[at]]
        left_mean, right_mean = sides[_MEANS + 2 * output], sides[_MEANS + 2 * output + 1]
        for cut in range(len(n_below)):
            left = running[np.uint64(n_below[cut])]
            left_mean[cut] = left / sides[_LEFT_WEIGHT, cut]
            right_mean[cut] = (total - left) / sides[_RIGHT_WEIGHT, cut]


@inlined
def join(
    sides: Floats, cut: int, centred: Floats, row: int, weight: float, rules: TreeRules, tie: float
) -> None:
    """At a vector of thresholds, add a missing row to the side that gives the larger criterion.

    The scratch row is left holding 1 where that was the left side.
    """
    zero, stride = float64x8(), sides.shape[1]
    left_weight = load(sides, _LEFT_WEIGHT * stride + cut, zero)
    right_weight = load(sides, _RIGHT_WEIGHT * stride + cut, zero)
    left_part, right_part = weight / (left_weight + weight), weight / (right_weight + weight)
    by_mean, by_var = float64x8(), float64x8()
    for output in range(len(centred)):
        at = (_MEANS + 2 * output) * stride + cut
        left = centred[output, row] - load(sides, at, zero)
        right = centred[output, row] - load(sides, at + stride, zero)
        left_move, right_move = left_part * left, right_part * right
        by_mean += abs(right - left + left_move) - abs(right - left - right_move)
        by_var += right_weight * right_move * right - left_weight * left_move * left
    went_left = fma(by_mean, rules.mean_factor, by_var * rules.var_factor) > tie
    for output in range(len(centred)):
        at = (_MEANS + 2 * output) * stride + cut
        left, right = load(sides, at, zero), load(sides, at + stride, zero)
        target = centred[output, row]
        store(sides, at, where(went_left, fma(left_part, target - left, left), left))
        store(sides, at + stride, where(went_left, right, fma(right_part, target - right, right)))
    store(sides, SCRATCH * stride + cut, where(went_left, 1.0, zero))
    store(sides, _LEFT_WEIGHT * stride + cut, left_weight + where(went_left, weight, zero))
    store(sides, _RIGHT_WEIGHT * stride + cut, right_weight + where(went_left, zero, weight))


@inlined
def score_sides(sides: Floats, score: Floats) -> None:
    """Write each threshold's ``sL²/nL + sR²/nR − s²/n``. ``score`` may be the scratch row."""
    for cut in range(len(score)):
        score[cut] = 0.0
    for means in range(_MEANS, len(sides), 2):
        for cut in range(len(score)):
            step = sides[means, cut] - sides[means + 1, cut]
            score[cut] += step * step
    for cut in range(len(score)):
        left, right = sides[_LEFT_WEIGHT, cut], sides[_RIGHT_WEIGHT, cut]
        exact = score[cut] * left * right / (left + right)
        # Rounded to 36 bits, so that equal partitions tie in whatever order they were summed.
        stretched = exact * (2.0**17 + 1.0)
        score[cut] = stretched - (stretched - exact)


@without_allocation
def bound_scores(
    sides: Floats,
    weight: Floats,  # (rows,)
    centred: Floats,  # (outputs, rows)
    missing: Unsigned,
    grid: Floats,  # (GRID_POINTS,) scratch
    bound: Floats,  # (thresholds,) written
) -> None:
    """Bound each score from above, whichever sides the missing rows join.

    The score is convex in a side's weight and sum, so it is largest when the missing rows are
    divided at some target value. Spreading them onto a grid can only raise that largest score,
    and leaves few divisions to try.
    """
    left, right, best = sides[_LEFT_WEIGHT], sides[_RIGHT_WEIGHT], sides[SCRATCH]
    for cut in range(len(bound)):
        bound[cut] = 0.0
    for output in range(len(centred)):
        lowest, step, all_weight, all_sum = _spread(grid, weight, centred[output], missing)
        left_mean, right_mean = sides[_MEANS + 2 * output], sides[_MEANS + 2 * output + 1]
        for cut in range(len(bound)):
            best[cut] = 0.0
        low_weight = low_sum = 0.0
        for point in range(GRID_POINTS):
            low_weight += grid[point]
            low_sum += grid[point] * (lowest + point * step)
            low = low_weight, low_sum
            high = max(all_weight - low_weight, 0.0), all_sum - low_sum
            for (left_weight, left_sum), (right_weight, right_sum) in ((low, high), (high, low)):
                for cut in range(len(bound)):
                    n_left, n_right = left[cut] + left_weight, right[cut] + right_weight
                    contrast = (left[cut] * left_mean[cut] + left_sum) * n_right
                    contrast -= (right[cut] * right_mean[cut] + right_sum) * n_left
                    score = contrast * contrast / (n_left * n_right * (n_left + n_right))
                    best[cut] = max(best[cut], score)
        for cut in range(len(bound)):
            bound[cut] += best[cut] * (1.0 + 1e-9)


@inlined
def _spread(
    grid: Floats, weight: Floats, target: Floats, rows: Unsigned
) -> tuple[float, float, float, float]:
    """Share each row between two grid points. Return the first, the step, the weight, the sum."""
    lowest, highest, all_weight, all_sum = np.inf, -np.inf, 0.0, 0.0
    for row in rows:
        lowest, highest = min(lowest, target[row]), max(highest, target[row])
        all_weight, all_sum = all_weight + weight[row], all_sum + weight[row] * target[row]
    step = max((highest - lowest) / (GRID_POINTS - 1), 1e-300)
    for point in range(GRID_POINTS):
        grid[point] = 0.0
    for row in rows:
        position = (target[row] - lowest) / step
        point = min(int(position), GRID_POINTS - 2)
        grid[point] += weight[row] * (point + 1 - position)
        grid[point + 1] += weight[row] * (position - point)
    return lowest, step, all_weight, all_sum
