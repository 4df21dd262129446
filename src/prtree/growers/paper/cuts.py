"""A leaf's thresholds and their proxy scores. Nothing here depends on σ, kernel or fill type.

An exact score costs a step for each missing row. Where those are many, a threshold first gets a
cheap upper bound, and is scored only if that bound could put it on a shortlist.
"""

import math
from typing import NamedTuple

import numpy as np

from prtree.growers.paper.rules import ZERO, TreeRules
from prtree.growers.paper.sides import (
    GRID_POINTS,
    JOINED,
    SCRATCH,
    allocate_sides,
    bound_scores,
    join,
    score_sides,
    sum_sides,
)
from prtree.growers.paper.table import SortedTable
from prtree.jit.arrays import Array2D, Booleans, Floats, Integers, Unsigned
from prtree.jit.compilation import inlined, without_allocation

#: Missing rows are assigned for this many thresholds at a time, so that ``sides`` stays in cache.
_TILE = 256
#: Bounds pay once there are this many thresholds, and this many missing rows.
_MANY = 128
_TIE = 1e-13
#: The row of ``Cuts.first`` for the root; the next is for any other leaf.
ROOT_BUFFER = 0


class Cuts(NamedTuple):
    """The rows that belong to each leaf, and the thresholds of the root and of one other leaf."""

    rules: TreeRules
    order: Array2D[Unsigned]  # (features, rows) as in the table; a leaf owns a slice of each
    first: Array2D[Integers]  # (2, features + 1) where each feature's thresholds start
    threshold: Floats  # (2 × levels,) the root's come first, and are kept from tree to tree
    score: Floats  # (2 × levels,)
    n_below: Integers  # (2 × levels,) present rows
    is_bound: Booleans  # (2 × levels,) whether the score is only an upper bound
    centred: Array2D[Floats]  # (outputs, rows) the targets less their leaf's mean
    position: Integers  # (rows,) scratch
    running: Floats  # (rows or GRID_POINTS,) scratch
    sides: Array2D[Floats]  # as in prtree.growers.paper.sides
    goes_left: Booleans  # (rows,)
    stop: Booleans  # (1,) set by another thread to abandon the tree


def allocate_cuts(table: SortedTable, rules: TreeRules) -> Cuts:
    """Return the memory for a table's cuts."""
    n_outputs, n_rows = table.targets.shape
    n_levels = table.n_levels.sum()
    return Cuts(
        rules=rules,
        order=np.empty_like(table.order),
        first=np.zeros((2, len(table.order) + 1), np.int64),
        threshold=np.empty(2 * n_levels),
        score=np.zeros(2 * n_levels),
        n_below=np.empty(2 * n_levels, np.int64),
        is_bound=np.zeros(2 * n_levels, np.bool_),
        centred=np.empty((n_outputs, n_rows)),
        position=np.empty(n_rows, np.int64),
        running=np.empty(max(n_rows, GRID_POINTS)),
        sides=allocate_sides(n_outputs, table.n_levels.max()),
        goes_left=np.empty(n_rows, np.bool_),
        stop=np.zeros(1, np.bool_),
    )


@without_allocation
def list_cuts(table: SortedTable, cuts: Cuts, start: int, end: int, buffer: int) -> None:
    """List and score the thresholds of the leaf that owns ``start:end``, in ``first[buffer]``."""
    spread = _centre(table, cuts, start, end)
    at = cuts.first[ROOT_BUFFER, -1] * buffer
    for feature in range(len(cuts.order)):
        cuts.first[buffer, feature] = at
        if cuts.stop[0]:
            continue
        present, missing = _split_missing(table, feature, cuts.order[feature, start:end])
        count = _find_thresholds(table, cuts, feature, present, at)
        if cuts.rules.per_feature:  # Assigning missing rows by their target inflates the score.
            missing = missing[:0]
        if count > 0 and not cuts.rules.exhaustive:
            n_below, score = cuts.n_below[at : at + count], cuts.score[at : at + count]
            sum_sides(cuts.sides, table.weight, cuts.centred, present, n_below, cuts.running)
            is_bound = cuts.is_bound[at : at + count]
            many = min(count, len(missing)) >= _MANY
            for cut in range(count):
                is_bound[cut] = many
            if many:
                bound_scores(cuts.sides, table.weight, cuts.centred, missing, cuts.running, score)
            else:
                _join_missing(table.weight, cuts, missing, spread, score)
        at += count
    cuts.first[buffer, -1] = at


@without_allocation
def resolve_bounds(
    table: SortedTable, cuts: Cuts, start: int, end: int, buffer: int, cutoff: float
) -> bool:
    """Replace each bound that reaches ``cutoff`` by the score. Return whether there was one."""
    spread = -1.0
    for feature in range(len(cuts.order)):
        first, last, count = cuts.first[buffer, feature], cuts.first[buffer, feature + 1], ZERO
        if last - first < _MANY:
            continue
        for cut in range(first, last):
            if cuts.is_bound[cut] and cuts.score[cut] >= cutoff:
                cuts.position[count] = cuts.n_below[cut]
                count += 1
        if count == 0 or cuts.stop[0]:
            continue
        if spread < 0.0:
            spread = _centre(table, cuts, start, end)
        _score_positions(table, cuts, feature, start, end, count, spread)
        for cut in range(last - 1, first - 1, -1):
            if cuts.is_bound[cut] and cuts.score[cut] >= cutoff:
                count -= 1
                cuts.score[cut], cuts.is_bound[cut] = cuts.sides[SCRATCH, count], False
    return spread >= 0.0


@without_allocation
def divide_rows(
    table: SortedTable, cuts: Cuts, start: int, end: int, feature: int, cut: float
) -> int:
    """Give each of a leaf's rows to one child, and return where the right child's rows start."""
    present, missing = _split_missing(table, feature, cuts.order[feature, start:end])
    n_left, goes_left = 0, cuts.goes_left
    for row in present:
        goes_left[row] = table.levels[feature, table.codes[feature, row]] <= cut
        n_left += goes_left[row]
    if len(missing) > 0:
        spread = _centre(table, cuts, start, end)
        cuts.position[0] = n_left
        _score_positions(table, cuts, feature, start, end, ZERO + 1, spread)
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
def _split_missing(table: SortedTable, feature: int, rows: Unsigned) -> tuple[Unsigned, Unsigned]:
    """Return the present and the missing among rows in a feature's order."""
    count = len(rows)
    while count > 0 and table.codes[feature, rows[count - 1]] == table.n_levels[feature]:
        count -= 1
    return rows[:count], rows[count:]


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
def _find_thresholds(table: SortedTable, cuts: Cuts, feature: int, rows: Unsigned, at: int) -> int:
    """Write the thresholds between the present ``rows`` from ``at`` on, and return how many."""
    fewest, resolution = cuts.rules.min_samples_leaf, table.resolution[feature]
    if len(rows) < 2 * fewest:
        return 0
    levels, codes = table.levels[feature], table.codes[feature]
    threshold, n_below = cuts.threshold[at:], cuts.n_below[at:]
    count, below = 0, levels[codes[rows[fewest - 1]]]
    inner = rows[fewest : len(rows) - fewest + 1]
    for step in range(len(inner)):
        above = levels[codes[inner[step]]]
        middle = 0.5 * below + 0.5 * above
        # Written every time and kept only where the values differ, to spare a branch.
        threshold[np.uint64(count)] = middle if middle < above else below
        n_below[np.uint64(count)] = fewest + step
        count += above - below > resolution
        below = above
    return count


@without_allocation
def _score_positions(
    table: SortedTable, cuts: Cuts, feature: int, start: int, end: int, count: int, spread: float
) -> None:
    """Score the thresholds that have ``position[:count]`` rows below, into the scratch row."""
    present, missing = _split_missing(table, feature, cuts.order[feature, start:end])
    sum_sides(cuts.sides, table.weight, cuts.centred, present, cuts.position[:count], cuts.running)
    _join_missing(table.weight, cuts, missing, spread, cuts.sides[SCRATCH, :count])


@without_allocation
def _join_missing(
    weight: Floats, cuts: Cuts, missing: Unsigned, spread: float, score: Floats
) -> None:
    """Join the missing rows in turn, and score. ``goes_left`` follows the first threshold."""
    rules = cuts.rules
    for first in range(0, len(score), _TILE):
        if cuts.stop[0]:
            return
        for row in missing:
            tie = _TIE * spread * (rules.mean_factor + rules.var_factor * weight[row] * spread)
            for cut in range(first, min(first + _TILE, len(score)), JOINED):
                join(cuts.sides, cut, cuts.centred, row, weight[row], rules, tie)
            cuts.goes_left[row] = cuts.sides[SCRATCH, 0] > 0.0
    score_sides(cuts.sides, score)
