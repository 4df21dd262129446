"""Trees rewritten as steps that each take many splits at once.

A tree's value is its rightmost leaf's weight plus, for each split, the mass sent left times a
jump. A split runs in the step after its parent's, so a step reads only the one before it.
"""

from typing import NamedTuple

import numpy as np

from prtree.arrays import Floats, Integers
from prtree.trees import Trees

#: Splits in a step. With a block of rows, a step's tensors then stay in the processor's cache.
_WIDTH = 256
#: Steps run part empty while the first trees start and the last end; this many depths dilute that.
_FEWEST_DEPTHS = 6


class Outline(NamedTuple):
    """Where each split and leaf hangs, and what it adds."""

    tree: Integers  # (splits,)
    depth: Integers  # (splits,) 0 for a root
    parent: Integers  # (splits + leaves,) a split, or −1 for a root
    side: Integers  # (splits + leaves,) 0 for a left child
    jumps: Floats  # (splits, outputs)
    constant: Floats  # (outputs,)

    @property
    def n_levels(self) -> int:
        """The most splits on a path."""
        return int(self.depth.max(initial=-1)) + 1


class Schedule(NamedTuple):
    """Each split's place in a grid of steps."""

    step: Integers  # (splits,)
    slot: Integers  # (splits,)
    shape: tuple[int, int]  # steps, and slots in a step

    def grid(self, values: np.ndarray) -> np.ndarray:
        """Lay (splits, ...) out as (steps, slots, ...), with 0 in an unused slot."""
        grid = np.zeros(self.shape + values.shape[1:], values.dtype)
        grid[self.step, self.slot] = values
        return grid


def outline_of(trees: Trees) -> Outline:
    """Trace the trees from the roots down, and their rightmost leaves back up."""
    n_splits, sizes = trees.n_splits, np.diff(trees.first_split)
    children = np.stack([trees.left, trees.right]).astype(np.int64)
    children = np.where(children < 0, n_splits + ~children, children)
    parent = np.full(n_splits + trees.n_leaves, -1)
    side = np.zeros_like(parent)
    parent[children], side[children[1]] = np.arange(n_splits), 1

    roots = np.where(sizes > 0, trees.first_split[:-1], n_splits + trees.first_leaf[:-1])
    depth, levels, nodes = np.zeros(n_splits, np.int64), [], roots
    while len(level := nodes[nodes < n_splits]):
        depth[level] = len(levels)
        levels.append(level)
        nodes = children[:, level].ravel()
    last_leaf = np.arange(len(parent)) - n_splits
    for level in reversed(levels):
        last_leaf[level] = last_leaf[children[1, level]]
    left, right = trees.gamma[last_leaf[children]]
    tree = np.repeat(np.arange(len(trees)), sizes)
    return Outline(tree, depth, parent, side, left - right, trees.gamma[last_leaf[roots]].sum(0))


def stagger(outline: Outline) -> Schedule:
    """Start the trees at different steps, so that all steps are about equally full."""
    n_splits, n_levels = len(outline.depth), max(outline.n_levels, 1)
    _, first, tree = np.unique(outline.tree, return_index=True, return_inverse=True)
    profiles = [np.bincount(depths) for depths in np.split(outline.depth, first[1:])]
    widest = max(profile.max(initial=1) for profile in profiles)
    width = max(
        2 * widest if len(first) > 8 else widest,
        min(_WIDTH, n_splits // (_FEWEST_DEPTHS * n_levels)),
    )
    load = np.zeros(n_splits + n_levels, np.int64)
    starts, start = np.zeros(len(profiles), np.int64), 0
    for at, profile in enumerate(profiles):
        start = max(start - 2, 0)
        while (load[start : start + len(profile)] + profile > width).any():
            start += 1
        load[start : start + len(profile)] += profile
        starts[at] = start
    step = starts[tree] + outline.depth
    shape = int(step.max(initial=0)) + 1, max(int(load.max()), 1)
    return Schedule(step, rank_within(step), shape)


def rank_within(group: Integers) -> Integers:
    """Count each item's predecessors in its group."""
    order = np.argsort(group, kind="stable")
    rank = np.empty(len(group), np.int64)
    rank[order] = np.arange(len(group)) - np.searchsorted(group[order], group[order])
    return rank
