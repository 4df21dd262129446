"""What the growers write for each split, and how that adds up to ordinary leaf weights.

A split adds ``c·p·(s − μ)``, where ``p`` is a row's membership of the node and ``s`` its left
share. So it adds the step ``c·(1 − μ)`` to every leaf on its left, and ``−c·μ`` on its right.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from prtree.growers.scaling import Scaling
from prtree.jit.arrays import Array2D, Array3D, Floats, Floats32, Indices
from prtree.jit.compilation import compiled, inlined
from prtree.trees import Trees
from prtree.trees.gate import is_hard

#: The columns of a record. ``PARENT`` is twice the parent's index, plus 1 on its right; −1 at the
#: root. Threshold and σ are standardised. From ``STEPS`` on, each output has a left and right step.
GAIN, FEATURE, THRESHOLD, SIGMA, PARENT, MISSING_SHARE, TRAINING_SHARE, MASS, STEPS = range(9)


class GrownTree(NamedTuple):
    """One tree as it leaves a grower."""

    intercept: Floats32  # (outputs,)
    records: Floats32  # (splits, STEPS + 2·outputs), parents first


@inlined
def record_steps(
    record: Floats32, output: int, slope: float, mean_share: float, fitted: float
) -> None:
    """Write one output's steps from ``c`` and ``μ``, and add its gain. ``fitted`` is Σu·r."""
    record[STEPS + 2 * output] = slope * (1.0 - mean_share)
    record[STEPS + 2 * output + 1] = -slope * mean_share
    record[GAIN] += slope * fitted


def assemble_trees(
    grown: Sequence[GrownTree], scaling: Scaling, shrinkages: Sequence[float] = (0.0,)
) -> Trees:
    """Turn grown trees into ``Trees``, with each step times ``mass / (mass + shrinkage)``.

    Each shrinkage gets its own outputs, so ``gamma`` is (leaves, shrinkages × outputs).
    """
    records = np.concatenate([tree.records for tree in grown]).astype(np.float64)
    intercepts = np.tile([tree.intercept for tree in grown], len(shrinkages)).astype(np.float64)
    first_split = np.cumsum([0, *(len(tree.records) for tree in grown)], dtype=np.int32)
    mass = records[:, MASS, None, None]
    steps = records[:, None, STEPS:] * (mass / (mass + np.array(shrinkages)[:, None]))
    children = np.full((len(records), 2), -1, np.int32)
    gamma = intercepts.repeat(np.diff(first_split) + 1, axis=0)
    parent = records[:, PARENT].astype(np.int32)
    steps = np.ascontiguousarray(steps.reshape(len(records), intercepts.shape[1], 2))
    _sum_paths(first_split, parent, intercepts, steps, children, gamma)
    feature, (left, right) = records[:, FEATURE].astype(np.int32), children.T
    return Trees(
        first_split=first_split,
        feature=feature,
        threshold=scaling.thresholds(feature, records[:, THRESHOLD], is_hard(records[:, SIGMA])),
        sigma=records[:, SIGMA] * scaling.spread[feature],
        lower=np.full(len(records), -np.inf),
        upper=np.full(len(records), np.inf),
        missing_share=records[:, MISSING_SHARE].clip(0, 1),
        training_share=records[:, TRAINING_SHARE].clip(0, 1),
        gain=records[:, GAIN],
        left=left,
        right=right,
        gamma=gamma,
    )


@compiled
def _sum_paths(
    first_split: Indices,  # (trees + 1,)
    parent: Indices,  # (splits,)
    intercepts: Array2D[Floats],  # (trees, outputs)
    steps: Array3D[Floats],  # (splits, outputs, 2); becomes each side's sum from the root
    children: Array2D[Indices],  # (splits, 2) of −1, written
    gamma: Array2D[Floats],  # (leaves, outputs) of intercepts, written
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
                for below in range(2):
                    steps[split, output, below] += value
        for split in range(root, end):
            for side in range(2):
                if children[split, side] < 0:
                    children[split, side] = ~leaf
                    for output in range(gamma.shape[1]):
                        gamma[leaf, output] = steps[split, output, side]
                    leaf += 1
        leaf += root == end
