"""Dropping the splits that move predictions least, since a row pays for every split."""

from dataclasses import replace

import numpy as np

from prtree.jit.arrays import Array2D, Booleans, Floats, Indices
from prtree.jit.compilation import compiled
from prtree.trees.trees import SPLIT_FIELDS, Trees


def prune(trees: Trees, unit: Floats, share: float) -> Trees:
    """Turn the least influential branches into leaves, up to a share of all splits' influence.

    A split's influence is the variance that it gives the training rows' predictions, in ``unit``
    (outputs,). A new leaf is an average of those that it replaces, so a monotone tree stays so.
    """
    value = np.empty((trees.n_splits, trees.gamma.shape[1]))
    own, branch = np.empty((2, trees.n_splits))
    gamma = trees.gamma / unit
    _measure(trees.left, trees.right, trees.training_share, gamma, value, own, branch)
    order = branch.argsort(kind="stable")
    n_dropped = np.searchsorted(own[order].cumsum(), share * own.sum())
    return _keep(trees, branch >= branch[order[n_dropped]], value * unit) if n_dropped else trees


def _keep(trees: Trees, kept: Booleans, value: Floats) -> Trees:
    """Keep some splits (splits,), which include their parents. The others give their ``value``."""
    sizes = np.diff(trees.first_split)
    roots = np.where(sizes > 0, trees.first_split[:-1], ~trees.first_leaf[:-1])
    tree = np.repeat(np.arange(len(trees)), sizes)[kept]
    nodes = np.concatenate([trees.left[kept], trees.right[kept], roots])
    owner = np.concatenate([tree, tree, np.arange(len(trees))])
    ends = np.flatnonzero((nodes < 0) | ~kept[np.maximum(nodes, 0)])
    ends = ends[owner[ends].argsort(kind="stable")]
    gamma = np.vstack([value, trees.gamma[::-1]])[nodes[ends]]  # ~leaf counts from the end.
    place = np.concatenate([[0], kept.cumsum()])
    renamed = place[np.maximum(nodes, 0)]
    renamed[ends] = ~np.arange(len(ends))
    arrays = {name: getattr(trees, name)[kept] for name in SPLIT_FIELDS}
    arrays["left"], arrays["right"] = np.split(renamed[: 2 * len(tree)], 2)
    return replace(trees, first_split=place[trees.first_split], gamma=gamma, **arrays)


@compiled
def _measure(
    left: Indices,  # these four as in Trees
    right: Indices,
    training_share: Floats,
    gamma: Array2D[Floats],
    value: Array2D[Floats],  # (splits, outputs) written: the training rows' mean under each
    own: Floats,  # (splits,) written: each one's influence
    branch: Floats,  # (splits,) written: the greatest influence at or under each
) -> None:
    for split in range(len(left)):
        own[split] = 1.0
    for split in range(len(left)):  # First the share of the rows that reach it.
        if left[split] >= 0:
            own[left[split]] = own[split] * training_share[split]
        if right[split] >= 0:
            own[right[split]] = own[split] * (1.0 - training_share[split])
    for split in range(len(left) - 1, -1, -1):
        low, high, share, square = left[split], right[split], training_share[split], 0.0
        for output in range(gamma.shape[1]):
            on_left = value[low, output] if low >= 0 else gamma[~low, output]
            on_right = value[high, output] if high >= 0 else gamma[~high, output]
            value[split, output] = on_right + share * (on_left - on_right)
            square += (on_left - on_right) ** 2
        own[split] *= share * (1.0 - share) * square
        branch[split] = own[split]
        for child in (low, high):
            if child >= 0:
                branch[split] = max(branch[split], branch[child])
