"""A tree while it grows: its nodes, and Ψ* of the training rows in each leaf."""

from typing import Annotated, NamedTuple

import numpy as np

from prtree.growers.paper.cdf import fill_cdf
from prtree.growers.paper.table import SortedTable
from prtree.jit.arrays import Array2D, Bytes, Floats, Records, record_of
from prtree.jit.compilation import inlined, without_allocation
from prtree.trees.gate import FILL_SOFT, conditioned_share, is_hard, sharp_share
from prtree.trees.kernels import CdfTable

#: The root is node 0, and split ``s`` makes nodes ``2s + 1`` (left) and ``2s + 2``.
NODE = record_of(
    np.int64,
    "slot",  # its row of TreeState.mass
    "start",  # the rows that belong to it, in Cuts.order
    "end",
    "depth",
    "n_held",  # rows with more than p_min here
    "split",  # -1 for a leaf
    norm=np.float64,  # the weighted sum of its squared masses
)
_NUMBERS = "threshold", "lower", "upper", "gain", "training_share"
SPLIT = record_of(np.float64, *_NUMBERS, node=np.int64, feature=np.int64)
#: Rows of ``TreeState.edges``: F(−∞), F(∞), F at the threshold being tried, then at each split's.
_ZEROS, _ONES, _TRIED, _SPLITS = 0, 1, 2, 3


class TreeState(NamedTuple):
    """The growing tree. A left child takes over its parent's slot."""

    nodes: Annotated[Records, NODE]  # (2 × leaves − 1,)
    splits: Annotated[Records, SPLIT]  # (leaves − 1,)
    mass: Array2D[Floats]  # (leaves, rows) Ψ*
    incomplete: Array2D[Bytes]  # (leaves, rows) 1 where the fill type overrides the soft share
    edges: Array2D[Floats]  # (3 + leaves, most levels) the CDF at each level of a split's feature
    shares: Floats  # (2 × (most levels + 1),) what goes left, at 2 × code + incomplete
    sigma: Floats  # (features,)
    kernel: CdfTable
    fill_type: int


def allocate_tree(table: SortedTable, n_leaves: int, kernel: CdfTable, fill: int) -> TreeState:
    """Return the memory for a tree of at most ``n_leaves``."""
    n_features, n_rows = table.codes.shape
    max_levels = table.n_levels.max()
    edges = np.empty((_SPLITS + n_leaves, max_levels))
    edges[_ZEROS], edges[_ONES] = 0.0, 1.0
    return TreeState(
        nodes=np.zeros(2 * n_leaves - 1, NODE),
        splits=np.zeros(n_leaves - 1, SPLIT),
        mass=np.empty((n_leaves, n_rows)),
        incomplete=np.empty((n_leaves, n_rows), np.uint8),
        edges=edges,
        shares=np.empty(2 * max_levels + 2),
        sigma=np.empty(n_features),
        kernel=kernel,
        fill_type=fill,
    )


@inlined
def _bounding_splits(splits: Records, node: int, feature: int) -> tuple[int, int]:
    """Return the splits that bound a node from below and from above, or -1."""
    lower = upper = -1
    while node > 0:
        split = (node - 1) // 2
        if splits[split]["feature"] == feature:
            if node % 2 == 1:
                upper = max(upper, split)
            else:
                lower = max(lower, split)
        node = splits[split]["node"]
    return lower, upper


@without_allocation
def try_split(
    table: SortedTable, tree: TreeState, node: int, feature: int, threshold: float
) -> None:
    """Fill ``shares`` for a split of a leaf."""
    levels = table.levels[feature, : table.n_levels[feature]]
    shares, sigma, tried = tree.shares, tree.sigma[feature], tree.edges[_TRIED]
    for level in range(len(levels)):
        for flag in range(2):
            shares[2 * level + flag] = sharp_share(levels[level], threshold, flag, tree.fill_type)
    shares[2 * len(levels)] = shares[2 * len(levels) + 1] = 0.5
    if is_hard(sigma):
        return
    fill_cdf(tree.kernel, threshold, sigma, levels, tried)
    lower, upper = _bounding_splits(tree.splits, node, feature)
    below = tree.edges[_ZEROS if lower < 0 else _SPLITS + lower]
    above = tree.edges[_ONES if upper < 0 else _SPLITS + upper]
    for level in range(len(levels)):
        sharp = shares[2 * level]
        shares[2 * level] = conditioned_share(below[level], tried[level], above[level], sharp)


@inlined
def share_of(shares: Floats, code: int, incomplete: int) -> float:
    """Return what a row sends left at the split last tried."""
    return shares[np.uint64(2 * code + incomplete)]


@without_allocation
def add_split(
    table: SortedTable, tree: TreeState, split: int, node: int, feature: int, threshold: float
) -> None:
    """Make the split last tried."""
    parent, record = tree.nodes[node], tree.splits[split]
    lower, upper = _bounding_splits(tree.splits, node, feature)
    record["node"], record["feature"], record["threshold"] = node, feature, threshold
    record["lower"] = -np.inf if lower < 0 else tree.splits[lower]["threshold"]
    record["upper"] = np.inf if upper < 0 else tree.splits[upper]["threshold"]
    parent["split"] = split
    for side in range(2):
        child = tree.nodes[2 * split + 1 + side]
        child["slot"] = split + 1 if side else parent["slot"]
        child["depth"], child["split"] = parent["depth"] + 1, -1
    for level in range(table.n_levels[feature]):
        tree.edges[_SPLITS + split, level] = tree.edges[_TRIED, level]

    codes, gap = table.codes[feature], table.n_levels[feature]
    left, right = tree.mass[parent["slot"]], tree.mass[split + 1]
    incomplete, copy = tree.incomplete[parent["slot"]], tree.incomplete[split + 1]
    arrived = went_left = 0.0
    for row in range(len(codes)):
        mass, share = left[row], share_of(tree.shares, codes[row], incomplete[row])
        left[row], right[row] = mass * share, mass * (1.0 - share)
        incomplete[row] |= (codes[row] == gap) & (tree.fill_type != FILL_SOFT)
        copy[row] = incomplete[row]
        arrived += table.weight[row] * mass
        went_left += table.weight[row] * left[row]
    record["training_share"] = went_left / arrived
