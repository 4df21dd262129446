"""Which of a leaf's thresholds get the exact squared error.

The rules walk each feature's thresholds outward from the middle until a child holds too few rows.
A left child only gains rows as the threshold rises, and a right child only loses them, so the
walk's ends are found by bisection, and only where a threshold could still make the list.
"""

from typing import NamedTuple

import numpy as np

from prtree.growers.paper.cuts import ROOT_BUFFER, Cuts, list_cuts, resolve_bounds
from prtree.growers.paper.rules import ZERO, TreeRules
from prtree.growers.paper.table import SortedTable
from prtree.growers.paper.tree_state import TreeState, share_of, try_split
from prtree.jit.arrays import Floats, Integers, Unsigned
from prtree.jit.compilation import inlined, without_allocation


class Shortlist(NamedTuple):
    """One leaf's best thresholds, and the scratch space to find them."""

    cut: Integers  # (capacity,) positions in Cuts.threshold, best first
    feature: Integers  # (capacity,)
    best_score: Floats  # (features,)
    held_rows: Unsigned  # (rows,) those with more than p_min in the leaf
    p_min: float
    enough: float  # a child must hold more than this weight of rows


def allocate_shortlist(table: SortedTable, rules: TreeRules) -> Shortlist:
    """Return the memory for a leaf's shortlist."""
    capacity = max(int(table.n_levels.sum()), 1)
    capacity = capacity if rules.exhaustive else min(capacity, rules.n_candidates)
    return Shortlist(
        cut=np.empty(capacity, np.int64),
        feature=np.empty(capacity, np.int64),
        best_score=np.empty(len(table.codes)),
        held_rows=np.empty(len(table.weight), np.uint32),
        p_min=rules.p_min,
        # The margin keeps "exactly prop_x of the rows" from hanging on rounding.
        enough=float(rules.prop_x * table.weight.sum() * (1 + 1e-12)),
    )


@inlined
def _open_leaf(
    table: SortedTable, tree: TreeState, short: Shortlist, rules: TreeRules, node: int
) -> int:
    """Return how many rows a leaf holds, and list them; or 0 if the leaf is closed."""
    leaf = tree.nodes[node]
    if leaf["depth"] >= rules.max_depth or leaf["end"] - leaf["start"] < 2 * rules.min_samples_leaf:
        return 0
    mass, weight = tree.mass[leaf["slot"]], table.weight
    count, firmly_held, norm = 0, 0.0, 0.0
    for row in range(len(mass)):
        short.held_rows[np.uint64(count)] = row
        count += mass[row] > rules.p_min
        firmly_held += weight[row] * (mass[row] > 2 * rules.p_min)
        norm += weight[row] * mass[row] * mass[row]
    leaf["norm"], leaf["n_held"] = norm, count
    return count if node == 0 or firmly_held > short.enough else 0


@without_allocation
def draw_shortlist(
    table: SortedTable, cuts: Cuts, tree: TreeState, short: Shortlist, node: int
) -> int:
    """Fill a leaf's shortlist, and return its length: 0 if the leaf is closed."""
    if _open_leaf(table, tree, short, cuts.rules, node) == 0:
        return 0
    start, end, buffer = tree.nodes[node]["start"], tree.nodes[node]["end"], min(node, 1)
    if node > 0 or cuts.first[ROOT_BUFFER, -1] == 0:
        list_cuts(table, cuts, start, end, buffer)
    length = _rank(table, cuts, tree, short, node)
    # The first pass scores those listed. The second scores whatever might beat the worst of them.
    for first_pass in (True, False):
        cutoff = np.inf
        for cut in short.cut[:length]:
            cutoff = min(cutoff, cuts.score[cut])
        if not resolve_bounds(table, cuts, start, end, buffer, cutoff) and first_pass:
            return length
    return _rank(table, cuts, tree, short, node)


@without_allocation
def _rank(table: SortedTable, cuts: Cuts, tree: TreeState, short: Shortlist, node: int) -> int:
    """Fill the shortlist by the scores or bounds as they stand, and return its length."""
    first, score, best_score = cuts.first[min(node, 1)], cuts.score, short.best_score
    for feature in range(len(best_score)):
        best = -1.0
        for value in score[first[feature] : first[feature + 1]]:
            best = max(best, value)
        best_score[feature] = best
    length, cutoff = ZERO, 0.0  # A threshold below the cutoff cannot make the list.
    while not cuts.stop[0]:
        feature = ZERO
        for other in range(len(best_score)):
            feature = other if best_score[other] > best_score[feature] else feature
        if best_score[feature] < cutoff:
            break
        best_score[feature] = -1.0
        low, high = first[feature], first[feature + 1] - 1
        middle = (low + high + 1) // 2
        while score[low] < cutoff:
            low += 1
        while score[high] < cutoff:
            high -= 1
        down = _walk(table, tree, short, node, feature, cuts.threshold[low:middle][::-1])
        up = _walk(table, tree, short, node, feature, cuts.threshold[middle : high + 1 : 1])
        low, end = max(low, middle - down), min(high + 1, middle + up)
        if cuts.rules.per_feature:
            length = _add_spread(cuts, short, length, feature, low, end)
            cutoff = np.inf if length == len(short.cut) else 0.0
            continue
        for cut in range(low, end):
            if score[cut] >= cutoff and not cuts.stop[0]:
                length = _insert(short, score, length, cut, feature)
                cutoff = score[short.cut[-1]] if length == len(short.cut) else 0.0
    return length


@inlined
def _add_spread(cuts: Cuts, short: Shortlist, length: int, feature: int, low: int, end: int) -> int:
    """List the best of each equal run of the thresholds ``low:end``; return the new length."""
    n_runs = min(end - low, cuts.rules.per_feature, len(short.cut) - length)
    for run in range(n_runs):
        best = low + (end - low) * run // n_runs
        for cut in range(best, low + (end - low) * (run + 1) // n_runs):
            best = cut if cuts.score[cut] > cuts.score[best] else best
        short.cut[length], short.feature[length] = best, feature
        length += 1
    return length


@inlined
def _insert(short: Shortlist, score: Floats, length: int, cut: int, feature: int) -> int:
    """Put a cut in its place. A tie goes to the first feature, then to the lowest threshold."""
    at = length
    while at > 0:
        rival = short.cut[at - 1]
        if score[rival] > score[cut] or (score[rival] == score[cut] and rival < cut):
            break
        if at < len(short.cut):
            short.cut[at], short.feature[at] = rival, short.feature[at - 1]
        at -= 1
    if at < len(short.cut):
        short.cut[at], short.feature[at] = cut, feature
    return min(length + 1, len(short.cut))


@without_allocation
def _walk(
    table: SortedTable, tree: TreeState, short: Shortlist, node: int, feature: int, path: Floats
) -> int:
    """Return how many thresholds along ``path`` are allowed, before the first that is not."""
    reached, beyond, steps = 0, len(path) + 1, 1
    while beyond - reached > 1:
        if _is_allowed(table, tree, short, node, feature, path[steps - 1]):
            reached = steps
        else:
            beyond = steps
        steps = len(path) if steps == 1 else (reached + beyond) // 2
    return reached


@without_allocation
def _is_allowed(
    table: SortedTable, tree: TreeState, short: Shortlist, node: int, feature: int, threshold: float
) -> bool:
    """Tell whether both children of a split would hold enough rows."""
    try_split(table, tree, node, feature, threshold)
    slot = tree.nodes[node]["slot"]
    mass, incomplete, codes = tree.mass[slot], tree.incomplete[slot], table.codes[feature]
    left = right = 0.0
    for row in short.held_rows[: tree.nodes[node]["n_held"]]:
        share = share_of(tree.shares, codes[row], incomplete[row])
        left += table.weight[row] * (mass[row] * share > short.p_min)
        right += table.weight[row] * (mass[row] * (1.0 - share) > short.p_min)
    return min(left, right) > short.enough
