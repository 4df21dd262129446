"""Best-first growth: the loop that ties cuts, shortlists, candidates and the basis together."""

from prtree.growers.paper.basis import Basis, extend, squared_error
from prtree.growers.paper.candidates import (
    COLLINEAR,
    Pool,
    add_leaf,
    find_best,
    remove_leaf,
    try_column,
)
from prtree.growers.paper.cuts import Cuts, divide_rows
from prtree.growers.paper.rules import ZERO
from prtree.growers.paper.shortlist import Shortlist, draw_shortlist
from prtree.growers.paper.table import SortedTable
from prtree.growers.paper.tree_state import TreeState, add_split
from prtree.jit.arrays import Array2D, Floats
from prtree.jit.compilation import compiled, inlined

#: What is left of the root's error once a fit is exact but for rounding.
_EXACT = 1e-26


@compiled
def grow(
    table: SortedTable,
    cuts: Cuts,
    tree: TreeState,
    short: Shortlist,
    basis: Basis,
    pool: Pool,
    max_leaves: int,
    value: Array2D[Floats],  # (nodes, outputs), written: γ at the leaves
) -> int:
    """Grow a tree from its initialised root, and return its number of leaves."""
    size = live = unlisted = ZERO
    extend(basis, size)
    size += 1
    error = squared_error(basis)
    exact = _EXACT * error
    while size < max_leaves and error > exact and not cuts.stop[0]:
        for node in range(unlisted, 2 * size - 1):
            length = draw_shortlist(table, cuts, tree, short, node)
            live = add_leaf(pool, live, cuts, short, length, node)
        unlisted = 2 * size - 1
        count = live if cuts.rules.by_node else min(live, cuts.rules.n_candidates)
        index, gain = find_best(table, tree, basis, size, pool, count, cuts)
        if index < 0 or gain < cuts.rules.cp * error:
            break
        best = pool.candidates[index]
        try_column(table, tree, basis.root_weight, best, basis.vectors[size])
        if not extend(basis, size):
            best["seen"] = COLLINEAR
            continue
        node, feature, threshold = best["node"], best["feature"], best["threshold"]
        add_split(table, tree, size - 1, node, feature, threshold)
        tree.splits[size - 1]["gain"] = gain
        start, end = tree.nodes[node]["start"], tree.nodes[node]["end"]
        middle = divide_rows(table, cuts, start, end, feature, threshold)
        left, right = tree.nodes[2 * size - 1], tree.nodes[2 * size]
        left["start"], left["end"], right["start"], right["end"] = start, middle, middle, end
        live, size, error = remove_leaf(pool, live, node), size + 1, squared_error(basis)
    _solve(tree, basis, size, value)
    return size


@inlined
def _solve(tree: TreeState, basis: Basis, size: int, value: Floats) -> None:
    """Give each node the coefficients of the columns that cover it: the root's and left turns'."""
    for column in range(size):
        for output in range(value.shape[1]):
            coefficient = 0.0
            for vector in range(column, size):
                coefficient += basis.recipe[vector, column] * basis.fitted[vector, output]
            inherited = value[tree.splits[column - 1]["node"], output] if column else 0.0
            value[2 * column, output] = inherited
            value[max(2 * column - 1, 0), output] = inherited + coefficient
