"""What the growers write for each split, and how that folds into ordinary leaf weights.

A split adds ``c·p·(s − μ)``, where ``p`` is a row's membership of the node and ``s`` its left
share. So it adds the step ``c·(1 − μ)`` to every leaf on its left, and ``−c·μ`` on its right.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from prtree.growers.scaling import Scaling
from prtree.jit.arrays import Floats, Floats32, Indices
from prtree.jit.compilation import compiled
from prtree.trees import Trees

#: The columns of a record. ``PARENT`` is twice the parent's index, plus 1 on its right; −1 at the
#: root. Threshold and σ are standardised. From ``STEPS`` on, each output has a left and right step.
PARENT, FEATURE, THRESHOLD, SIGMA, MISSING_SHARE, TRAINING_SHARE, GAIN, MASS, STEPS = range(9)


class Grown(NamedTuple):
    """One tree as it leaves a grower."""

    intercept: Floats32  # (outputs,)
    records: Floats32  # (splits, STEPS + 2·outputs), parents first


def fold(grown: Sequence[Grown], scaling: Scaling, shrinkages: Sequence[float] = (0.0,)) -> Trees:
    """Turn grown trees into ``Trees``, with each step times ``mass / (mass + shrinkage)``.

    Each shrinkage gets its own outputs, so ``gamma`` is (leaves, shrinkages × outputs).
    """
    records = np.concatenate([tree.records for tree in grown]).astype(np.float64)
    intercepts = np.tile([tree.intercept for tree in grown], len(shrinkages)).astype(np.float64)
    first_split = np.cumsum([0, *(len(tree.records) for tree in grown)], dtype=np.int32)
    mass = records[:, MASS, None, None]
    steps = records[:, None, STEPS:] * (mass / (mass + np.array(shrinkages)[:, None]))
    children = np.full((len(records), 2), -1, np.int32)
    gamma = np.empty((len(records) + len(grown), intercepts.shape[1]))
    parent = records[:, PARENT].astype(np.int32)
    steps = np.ascontiguousarray(steps.reshape(len(records), intercepts.shape[1], 2))
    _sum_paths(first_split, parent, intercepts, steps, children, gamma)
    feature = records[:, FEATURE].astype(np.int32)
    return Trees(
        first_split=first_split,
        feature=feature,
        threshold=scaling.thresholds(feature, records[:, THRESHOLD], records[:, SIGMA] == 0),
        sigma=records[:, SIGMA] * scaling.spread[feature],
        lower=np.full(len(records), -np.inf),
        upper=np.full(len(records), np.inf),
        missing_share=records[:, MISSING_SHARE].clip(0, 1),
        training_share=records[:, TRAINING_SHARE].clip(0, 1),
        gain=records[:, GAIN],
        left=children[:, 0],
        right=children[:, 1],
        gamma=gamma,
    )


@compiled
def _sum_paths(
    first_split: Indices,  # (trees + 1,)
    parent: Indices,  # (splits,)
    intercepts: Floats,  # (trees, outputs)
    steps: Floats,  # (splits, outputs, 2); becomes each side's sum from the root
    children: Indices,  # (splits, 2) of −1, written
    gamma: Floats,  # (leaves, outputs), written
) -> None:
    leaf = 0
    for tree in range(len(intercepts)):
        root, end = first_split[tree], first_split[tree + 1]
        for split in range(root, end):
            above, side = root + parent[split] // 2, parent[split] % 2
            if split > root:
                children[above, side] = split
            for output in range(gamma.shape[1]):
                value = steps[above, output, side] if split > root else intercepts[tree, output]
                steps[split, output, 0] += value
                steps[split, output, 1] += value
        for split in range(root, end):
            for side in range(2):
                if children[split, side] < 0:
                    children[split, side] = ~leaf
                    for output in range(gamma.shape[1]):
                        gamma[leaf, output] = steps[split, output, side]
                    leaf += 1
        if root == end:
            for output in range(gamma.shape[1]):
                gamma[leaf, output] = intercepts[tree, output]
            leaf += 1
