"""A model rewritten for a graph.

A tree's value is its rightmost leaf's weight plus, for each split, the share of the row sent left
times the split's jump: the difference between the rightmost leaves of its two subtrees.
Splits and leaves are numbered together as nodes, splits first.
"""

from typing import NamedTuple

import numpy as np

from prtree.jit.arrays import Floats, Integers
from prtree.model import Model
from prtree.trees import Trees
from prtree.trees.gate import is_hard
from softforest_export.onnx.cdf import LARGEST
from softforest_export.onnx.imputation import ImputationValues


class Gates(NamedTuple):
    """The distinct gates, soft ones first. There is at least one of each kind."""

    of_split: Integers  # (splits,)
    n_soft: int
    feature: Integers  # (gates,)
    threshold: Floats  # (gates,) finite
    sigma: Floats  # (gates,)
    lower: Floats  # (gates,)
    upper: Floats  # (gates,)


class Outline(NamedTuple):
    """The structure of the trees."""

    roots: Integers  # (trees,) nodes
    children: Integers  # (2, splits) nodes, left then right
    tree: Integers  # (splits,)
    depth: Integers  # (splits,) 0 for a root
    height: Integers  # (trees,) the most splits on a path
    last_leaf: Integers  # (nodes,) the rightmost leaf under each


class Plan(NamedTuple):
    """What a graph must compute: ``raw = offset + unit · Σ weight·Ψ*``."""

    model: Model
    dtype: np.dtype
    membership: bool
    gates: Gates
    outline: Outline
    weights: Floats  # (leaves, outputs), within ±1, and 0 in each tree's rightmost leaf
    jumps: Floats  # (splits, outputs), in ``dtype``: what the mass sent left adds
    unit: Floats  # (outputs,)
    offset: Floats  # (outputs,)


class RowValues(NamedTuple):
    """The rows that a descent sends down the trees."""

    matrix: str  # (rows, features)
    with_gaps: bool
    imputations: ImputationValues | None


def make_plan(model: Model, dtype: np.dtype, membership: bool) -> Plan:
    """Centre and scale the leaf weights, so that float32 is precise enough for them."""
    trees, outline = model.trees, outline_of(model.trees)
    anchors = trees.gamma[outline.last_leaf[outline.roots]]
    weights = trees.gamma - np.repeat(anchors, np.diff(trees.first_leaf), axis=0)
    unit = np.abs(weights).max(axis=0, initial=np.finfo(np.float64).tiny)
    offset = model.base + anchors.sum(axis=0)
    if not model.link.gives_probabilities and max(*np.abs(offset), *unit) > np.finfo(dtype).max:
        raise ValueError("This model's predictions are beyond float32. Use dtype=np.float64.")
    weights /= unit
    left, right = weights[outline.last_leaf[outline.children]]
    jumps = (left - right).astype(dtype)
    return Plan(model, dtype, membership, _gates_of(trees), outline, weights, jumps, unit, offset)


def _gates_of(trees: Trees) -> Gates:
    """Merge the splits that differ only in their missing share."""
    hard = is_hard(trees.sigma) | np.isinf(trees.threshold)
    threshold = np.clip(trees.threshold, -LARGEST, LARGEST)
    shape = np.where(hard, [[0.0], [-np.inf], [np.inf]], [trees.sigma, trees.lower, trees.upper])
    # One unused gate of each kind keeps the graph's form the same for every model.
    spare = [[0, 0, 0, 1, -np.inf, np.inf], [1, 0, 0, 0, -np.inf, np.inf]]
    keys = np.hstack([[hard, trees.feature, threshold, *shape], np.transpose(spare)])
    (kind, feature, *numbers), gate = distinct_columns(keys)
    return Gates(gate[:-2], int((kind == 0).sum()), feature.astype(np.int64), *numbers)


def distinct_columns(keys: Floats) -> tuple[Floats, Integers]:
    """Return the distinct columns of ``keys``, sorted, and each column's place among them.

    ``np.unique(axis=1)`` gives the same, but is several times slower.
    """
    order = np.lexsort(keys[::-1])
    ordered = keys[:, order]
    is_new = np.append(True, (ordered[:, 1:] != ordered[:, :-1]).any(axis=0))
    place = np.empty(len(order), np.int64)
    place[order] = np.cumsum(is_new) - 1
    return ordered[:, is_new], place


def outline_of(trees: Trees) -> Outline:
    """Return the structure of some trees."""
    n_splits, sizes = trees.n_splits, np.diff(trees.first_split)
    children = np.stack([trees.left, trees.right]).astype(np.int64)
    children = np.where(children < 0, n_splits + ~children, children)
    roots = np.where(sizes > 0, trees.first_split[:-1], n_splits + trees.first_leaf[:-1])
    tree = np.repeat(np.arange(len(trees)), sizes)
    depth, height = np.zeros(n_splits, np.int64), np.zeros(len(trees), np.int64)
    levels: list[Integers] = []
    nodes = roots
    while len(level := nodes[nodes < n_splits]):
        depth[level], height[tree[level]] = len(levels), len(levels) + 1
        levels.append(level)
        nodes = children[:, level].ravel()
    last_leaf = np.arange(-n_splits, trees.n_leaves)
    for level in reversed(levels):
        last_leaf[level] = last_leaf[children[1, level]]
    return Outline(roots, children, tree, depth, height, last_leaf)
