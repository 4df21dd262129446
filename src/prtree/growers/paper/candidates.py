"""The candidate splits, and by how much each would lower the squared error.

With residual ``r`` and basis ``Q``, a candidate's column ``c`` gains ``(r·c)² / (‖c‖² − ‖Qᵀc‖²)``.
Both terms are kept from step to step, so that a new basis vector costs a candidate one dot product.
"""

from typing import Annotated, Any, NamedTuple

import numpy as np

from prtree.growers.paper.basis import Basis, dot, orthogonalise
from prtree.growers.paper.cuts import Cuts
from prtree.growers.paper.shortlist import Shortlist
from prtree.growers.paper.table import SortedTable
from prtree.growers.paper.tree_state import TreeState, share_of, try_split
from prtree.jit.arrays import Array2D, Floats, Integers, Records, record_of
from prtree.jit.compilation import without_allocation
from prtree.jit.lanes import aligned_zeros

CANDIDATE = record_of(
    np.float64,
    "threshold",
    "score",
    "novelty",  # ‖c‖² − ‖Qᵀc‖²: the squared length of c outside the basis
    "measured",  # the novelty when it was last computed without cancellation
    node=np.int64,
    feature=np.int64,
    seen=np.int64,  # the basis vectors accounted for, or COLLINEAR
)
COLLINEAR = -1
#: Columns are kept up to this many values in all. The others are rebuilt at each step.
CACHED_VALUES = 1 << 24
#: A novelty that has shrunk by this factor has lost as many digits, and is measured again.
_STALE = 1e-6
_TIE = 1e-9


class Pool(NamedTuple):
    """The candidates of all open leaves."""

    candidates: Annotated[Records, CANDIDATE]  # (capacity,)
    queue: Integers  # (capacity,) the live candidates, then the free places
    alignment: Array2D[Floats]  # (capacity, outputs) r·c
    columns: Array2D[Floats]  # (cached + 1, padded rows); the last is for uncached candidates


def allocate_pool(table: SortedTable, basis: Basis, per_leaf: int) -> Pool:
    """Return the memory for ``per_leaf`` candidates in each leaf."""
    n_leaves, padded = basis.vectors.shape
    capacity = min(n_leaves * per_leaf, table.codes.size)
    return Pool(
        candidates=np.empty(capacity, CANDIDATE),
        queue=np.arange(capacity),
        alignment=np.empty((capacity, len(table.targets))),
        columns=aligned_zeros((min(capacity, CACHED_VALUES // padded) + 1, padded), np.float64),
    )


@without_allocation
def add_leaf(pool: Pool, live: int, cuts: Cuts, short: Shortlist, length: int, node: int) -> int:
    """Add a leaf's shortlist, and return how many candidates are live."""
    queue = pool.queue
    for place in range(length):
        at, index = live + place, queue[live + place]
        candidate, cut = pool.candidates[index], short.cut[place]
        candidate["node"], candidate["feature"], candidate["seen"] = node, short.feature[place], 0
        candidate["threshold"], candidate["score"] = cuts.threshold[cut], cuts.score[cut]
        if not (cuts.rules.by_node or cuts.stop[0]):  # The leaves compete: keep the best first.
            while at > 0 and pool.candidates[queue[at - 1]]["score"] < candidate["score"]:
                queue[at], at = queue[at - 1], at - 1
            queue[at] = index
    return live + length


@without_allocation
def remove_leaf(pool: Pool, live: int, node: int) -> int:
    """Remove a leaf's candidates, and return how many are live."""
    queue, kept = pool.queue, 0
    for at in range(live):
        if pool.candidates[queue[at]]["node"] != node:
            queue[kept], queue[at] = queue[at], queue[kept]
            kept += 1
    return kept


@without_allocation
def try_column(
    table: SortedTable, tree: TreeState, root_weight: Floats, candidate: Any, column: Floats
) -> None:
    """Try a candidate, and write its left child's weighted Ψ*."""
    try_split(table, tree, candidate["node"], candidate["feature"], candidate["threshold"])
    slot, codes = tree.nodes[candidate["node"]]["slot"], table.codes[candidate["feature"]]
    mass, incomplete = tree.mass[slot], tree.incomplete[slot]
    for row in range(len(codes)):
        share = share_of(tree.shares, codes[row], incomplete[row])
        column[row] = root_weight[row] * mass[row] * share


@without_allocation
def find_best(
    table: SortedTable,
    tree: TreeState,
    basis: Basis,
    size: int,
    pool: Pool,
    count: int,
    cuts: Cuts,
) -> tuple[int, float]:
    """Return the best of the first ``count`` candidates, or -1, and its gain."""
    best, best_gain = -1, -1.0
    columns, alignment, spare = pool.columns, pool.alignment, len(pool.columns) - 1
    for index in pool.queue[:count]:
        candidate, row = pool.candidates[index], min(index, spare)
        seen = candidate["seen"]
        if seen == COLLINEAR or cuts.stop[0]:
            continue
        if seen == 0 or row == spare:
            try_column(table, tree, basis.root_weight, candidate, columns[row])
        if seen == 0:
            candidate["novelty"] = candidate["measured"] = dot(columns, row, columns, row)
        for vector in range(seen, size):
            overlap = dot(basis.vectors, vector, columns, row)
            candidate["novelty"] -= overlap * overlap
            for output in range(alignment.shape[1]):
                alignment[index, output] -= overlap * basis.fitted[vector, output]
        stale = candidate["novelty"] < _STALE * candidate["measured"]
        if stale:
            candidate["novelty"] = candidate["measured"] = orthogonalise(basis, size, columns, row)
        if candidate["novelty"] <= cuts.rules.min_novelty * tree.nodes[candidate["node"]]["norm"]:
            candidate["seen"] = COLLINEAR
            continue
        candidate["seen"], gain = size, 0.0
        for output in range(alignment.shape[1]):
            if seen == 0 or stale:
                alignment[index, output] = dot(basis.residual, output, columns, row)
            gain += alignment[index, output] * alignment[index, output] / candidate["novelty"]
        if gain > best_gain * (1.0 + _TIE):
            best, best_gain = index, gain
    return best, best_gain
