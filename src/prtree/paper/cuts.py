"""A leaf's thresholds and their proxy scores. Nothing here depends on σ, kernel or fill type."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from prtree.arrays import Booleans, Floats, Integers
from prtree.compilation import inlined, without_allocation
from prtree.lanes import eight_doubles, fma, load, store, where
from prtree.paper.rules import Rules
from prtree.paper.table import SortedTable

#: The rows of ``Cuts.sides``. Each output then has a left and a right mean.
_WENT_LEFT, _LEFT_WEIGHT, _RIGHT_WEIGHT, _MEANS = 0, 1, 2, 3
#: Thresholds that take in the missing rows together, so that their state stays in cache.
_TILE = 256
_TIE = 1e-13


class Cuts(NamedTuple):
    """The rows that belong to each leaf, and the thresholds of the root and of one other leaf."""

    order: NDArray[np.uint32]  # (features, rows) as in the table; a leaf owns a slice of each
    first: Integers  # (2, features + 1) where each feature's thresholds start: root, other leaf
    threshold: Floats  # (2 × levels,) the root's come first, and are kept from tree to tree
    score: Floats  # (2 × levels,)
    centred: Floats  # (outputs, rows) the targets less their leaf's mean
    position: Integers  # (rows + 1,) scratch
    running: Floats  # (rows + 1,) scratch
    sides: Floats  # (3 + 2 × outputs, most levels + 8) one column for each threshold
    goes_left: Booleans  # (rows,)
    stop: Booleans  # (1,) set by another thread to abandon the tree


def allocate_cuts(table: SortedTable) -> Cuts:
    """Return the memory for a table's cuts."""
    n_outputs, n_rows = table.targets.shape
    n_levels = table.n_levels.sum()
    return Cuts(
        order=np.empty_like(table.order),
        first=np.zeros((2, len(table.order) + 1), np.int64),
        threshold=np.empty(2 * n_levels),
        score=np.zeros(2 * n_levels),
        centred=np.empty((n_outputs, n_rows)),
        position=np.empty(n_rows + 1, np.int64),
        running=np.empty(n_rows + 1),
        sides=np.ones((_MEANS + 2 * n_outputs, table.n_levels.max() + 8)),
        goes_left=np.empty(n_rows, np.bool_),
        stop=np.zeros(1, np.bool_),
    )


@without_allocation
def list_cuts(
    table: SortedTable, cuts: Cuts, rules: Rules, start: int, end: int, shelf: int
) -> None:
    """List and score the thresholds of the leaf that owns ``start:end``, in ``first[shelf]``."""
    spread = _centre(table, cuts, start, end)
    at = cuts.first[0, -1] * shelf
    for feature in range(len(cuts.order)):
        cuts.first[shelf, feature] = at
        if cuts.stop[0]:
            continue
        rows = cuts.order[feature, start:end]
        n_present = _count_present(table, feature, rows)
        count = _find_thresholds(table, cuts, rules, feature, rows[:n_present], at)
        if count > 0 and not rules.exhaustive:
            _weigh_sides(table.weight, cuts, rules, rows, n_present, count, spread)
            _score(cuts.sides, cuts.score[at : at + count])
        at += count
    cuts.first[shelf, -1] = at


@without_allocation
def divide_rows(
    table: SortedTable, cuts: Cuts, rules: Rules, start: int, end: int, feature: int, cut: float
) -> int:
    """Give each of a leaf's rows to one child, and return where the right child's rows start."""
    rows, goes_left = cuts.order[feature, start:end], cuts.goes_left
    n_present = _count_present(table, feature, rows)
    n_left = 0
    for row in rows[:n_present]:
        goes_left[row] = table.levels[feature, table.codes[feature, row]] <= cut
        n_left += goes_left[row]
    if n_present < len(rows):
        spread = _centre(table, cuts, start, end)
        cuts.position[0] = n_left
        _weigh_sides(table.weight, cuts, rules, rows, n_present, np.int64(1), spread)
    waiting = cuts.position
    for other in range(len(cuts.order)):
        rows = cuts.order[other, start:end]
        n_left = 0
        for at in range(len(rows)):
            row = rows[at]
            rows[np.uint64(n_left)] = waiting[np.uint64(at - n_left)] = row
            n_left += goes_left[row]
        right = rows[n_left:]
        for at in range(len(right)):
            right[at] = waiting[at]
    return start + n_left


@inlined
def _count_present(table: SortedTable, feature: int, rows: NDArray[np.uint32]) -> int:
    count = len(rows)
    while count > 0 and table.codes[feature, rows[count - 1]] == table.n_levels[feature]:
        count -= 1
    return count


@without_allocation
def _centre(table: SortedTable, cuts: Cuts, start: int, end: int) -> float:
    """Centre a leaf's targets, which subtracts its own s²/n from scores. Return their sd."""
    rows, variance = cuts.order[0, start:end], 0.0
    for output in range(len(table.targets)):
        target, centred = table.targets[output], cuts.centred[output]
        origin, shift, weight = target[rows[0]], 0.0, 0.0
        for row in rows:
            shift += table.weight[row] * (target[row] - origin)
            weight += table.weight[row]
        squares = 0.0
        for row in rows:
            centred[row] = target[row] - origin - shift / weight
            squares += table.weight[row] * centred[row] * centred[row]
        variance += squares / weight
    return math.sqrt(variance)


@inlined
def _find_thresholds(
    table: SortedTable, cuts: Cuts, rules: Rules, feature: int, rows: NDArray[np.uint32], at: int
) -> int:
    """Write the thresholds from ``at`` on, and how many present ``rows`` lie below each."""
    least = rules.min_samples_leaf
    if len(rows) < 2 * least:
        return 0
    levels, codes, resolution = (
        table.levels[feature],
        table.codes[feature],
        table.resolution[feature],
    )
    threshold, position = cuts.threshold[at:], cuts.position
    count, below = 0, levels[codes[rows[least - 1]]]
    inner = rows[least : len(rows) - least + 1]
    for step in range(len(inner)):
        above = levels[codes[inner[step]]]
        middle = 0.5 * below + 0.5 * above
        # Written every time and kept only where the values differ, to spare a branch.
        threshold[np.uint64(count)] = middle if middle < above else below
        position[np.uint64(count)] = least + step
        count += above - below > resolution
        below = above
    return count


@without_allocation
def _weigh_sides(
    weight: Floats,
    cuts: Cuts,
    rules: Rules,
    rows: NDArray[np.uint32],  # the leaf's, present ones first
    n_present: int,
    count: int,
    spread: float,
) -> None:
    """Fill ``sides`` for the ``count`` thresholds at ``position``."""
    sides, running, position = cuts.sides, cuts.running, cuts.position
    total = 0.0
    for at in range(n_present):
        running[at] = total
        total += weight[rows[at]]
    for cut in range(count):
        sides[_LEFT_WEIGHT, cut] = running[np.uint64(position[cut])]
        sides[_RIGHT_WEIGHT, cut] = max(total - sides[_LEFT_WEIGHT, cut], 1e-15 * total)
    for output in range(len(cuts.centred)):
        centred, total = cuts.centred[output], 0.0
        for at in range(n_present):
            running[at] = total
            total += weight[rows[at]] * centred[rows[at]]
        left_mean, right_mean = sides[_MEANS + 2 * output], sides[_MEANS + 2 * output + 1]
        for cut in range(count):
            left = running[np.uint64(position[cut])]
            left_mean[cut] = left / sides[_LEFT_WEIGHT, cut]
            right_mean[cut] = (total - left) / sides[_RIGHT_WEIGHT, cut]
    for first in range(0, count, _TILE):
        if cuts.stop[0]:
            return
        for row in rows[n_present:]:
            tie = _TIE * spread * (rules.mean_factor + rules.var_factor * weight[row] * spread)
            for cut in range(first, min(first + _TILE, count), 8):
                _join(sides, cut, cuts.centred, row, weight[row], rules, tie)
            cuts.goes_left[row] = sides[_WENT_LEFT, 0] > 0.0


@inlined
def _join(
    sides: Floats, cut: int, centred: Floats, row: int, weight: float, rules: Rules, tie: float
) -> None:
    """At eight thresholds, add a missing row to the side that gives the larger criterion."""
    zero, stride = eight_doubles(), sides.shape[1]
    left_weight = load(sides, _LEFT_WEIGHT * stride + cut, zero)
    right_weight = load(sides, _RIGHT_WEIGHT * stride + cut, zero)
    left_pull, right_pull = weight / (left_weight + weight), weight / (right_weight + weight)
    by_mean = by_var = zero
    for output in range(len(centred)):
        at = (_MEANS + 2 * output) * stride + cut
        left = centred[output, row] - load(sides, at, zero)
        right = centred[output, row] - load(sides, at + stride, zero)
        left_move, right_move = left_pull * left, right_pull * right
        by_mean += abs(right - left + left_move) - abs(right - left - right_move)
        by_var += right_weight * right_move * right - left_weight * left_move * left
    went_left = fma(by_mean, rules.mean_factor, by_var * rules.var_factor) > tie
    for output in range(len(centred)):
        at = (_MEANS + 2 * output) * stride + cut
        left, right = load(sides, at, zero), load(sides, at + stride, zero)
        target = centred[output, row]
        store(sides, at, where(went_left, fma(left_pull, target - left, left), left))
        store(sides, at + stride, where(went_left, right, fma(right_pull, target - right, right)))
    store(sides, _WENT_LEFT * stride + cut, where(went_left, 1.0, zero))
    store(sides, _LEFT_WEIGHT * stride + cut, left_weight + where(went_left, weight, zero))
    store(sides, _RIGHT_WEIGHT * stride + cut, right_weight + where(went_left, zero, weight))


@inlined
def _score(sides: Floats, score: Floats) -> None:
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
        stretched = exact * 131073.0
        score[cut] = stretched - (stretched - exact)
