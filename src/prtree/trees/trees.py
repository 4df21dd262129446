"""Any number of trees as flat arrays."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from prtree.jit.arrays import Floats, Indices, Integers, read_only

_INDEX_FIELDS = ("first_split", "feature", "left", "right")


@dataclass(frozen=True, eq=False)
class Trees:
    """Trees, one after another, in arrays that cannot be written.

    Tree ``t`` owns the splits ``first_split[t]:first_split[t + 1]``, its root first and every
    parent before its children. It has one more leaf than splits, so its leaves start at
    ``first_split[t] + t``. A tree with no split is one leaf.

    A present-or-missing split has ``threshold = +inf``, ``sigma = 0`` and ``missing_share = 0``.
    """

    first_split: Indices  # (trees + 1,)
    feature: Indices  # (splits,) a column of the matrix
    threshold: Floats  # (splits,) a hard split sends x ≤ threshold left
    sigma: Floats  # (splits,) 0 for a hard split
    lower: Floats  # (splits,) the share is conditioned on the interval (lower, upper]
    upper: Floats  # (splits,)
    missing_share: Floats  # (splits,) what a missing value sends left
    training_share: Floats  # (splits,) what the training rows sent left
    gain: Floats  # (splits,) the fall in training loss, for importances
    left: Indices  # (splits,) a split's index, or ~index for a leaf; both count over all trees
    right: Indices  # (splits,)
    gamma: Floats  # (leaves, outputs)

    def __post_init__(self) -> None:
        for name, values in self.arrays().items():
            dtype = np.int32 if name in _INDEX_FIELDS else np.float64
            object.__setattr__(self, name, read_only(values, dtype))

    def __reduce__(self) -> tuple[Any, ...]:
        return Trees, tuple(self.arrays().values())

    def __len__(self) -> int:
        return len(self.first_split) - 1

    @property
    def n_splits(self) -> int:
        """The number of splits in all trees."""
        return len(self.feature)

    @property
    def n_leaves(self) -> int:
        """The number of leaves in all trees."""
        return len(self.gamma)

    @property
    def first_leaf(self) -> Integers:
        """Where each tree's leaves start, shape (trees + 1,)."""
        return self.first_split + np.arange(len(self) + 1)

    @property
    def is_conditioned(self) -> bool:
        """Whether any split is conditioned on an interval."""
        return bool(np.isfinite(self.lower).any() or np.isfinite(self.upper).any())

    def arrays(self) -> dict[str, Any]:
        """Return every array by name."""
        return {name: getattr(self, name) for name in _FIELDS}

    def scaled(self, factor: float | Floats) -> "Trees":
        """Multiply the leaf weights by a number, or by one for each output."""
        return replace(self, gamma=self.gamma * factor)

    def shifted(self, tree: int, shift: Floats) -> "Trees":
        """Add ``shift`` (outputs,) to every leaf of one tree, and so to every row's sum."""
        gamma = self.gamma.copy()
        gamma[self.first_leaf[tree] : self.first_leaf[tree + 1]] += shift
        return replace(self, gamma=gamma)

    def take(self, chosen: Sequence[int] | Integers) -> "Trees":
        """Return the chosen trees, in the order given."""
        chosen = np.asarray(chosen, dtype=np.int64)
        sizes = np.diff(self.first_split)[chosen]
        first_split = np.concatenate([[0], np.cumsum(sizes)])
        split_shift = self.first_split[chosen] - first_split[:-1]
        leaf_shift = split_shift + chosen - np.arange(len(chosen))
        splits = np.arange(first_split[-1]) + np.repeat(split_shift, sizes)
        leaves = np.arange(first_split[-1] + len(chosen)) + np.repeat(leaf_shift, sizes + 1)
        arrays = {name: getattr(self, name)[splits] for name in SPLIT_FIELDS}
        _shift_children(arrays, -split_shift, -leaf_shift, sizes)
        return Trees(first_split=first_split, gamma=self.gamma[leaves], **arrays)

    @staticmethod
    def concatenate(parts: Sequence["Trees"]) -> "Trees":
        """Return the trees of all the parts, in order."""
        sizes = [part.n_splits for part in parts]
        split_start = np.cumsum([0, *sizes])
        leaf_start = np.cumsum([0, *(part.n_leaves for part in parts)])
        arrays = {
            name: np.concatenate([getattr(part, name) for part in parts])
            for name in (*SPLIT_FIELDS, "gamma")
        }
        _shift_children(arrays, split_start[:-1], leaf_start[:-1], sizes)
        ends = [part.first_split[1:] + at for part, at in zip(parts, split_start, strict=False)]
        return Trees(first_split=np.concatenate([[0], *ends]), **arrays)

    @staticmethod
    def constant(gamma: Floats) -> "Trees":
        """Return trees that are only a root, one for each row of ``gamma`` (trees, outputs)."""
        empty: dict[str, Any] = dict.fromkeys(SPLIT_FIELDS, np.empty(0))
        return Trees(first_split=np.zeros(len(gamma) + 1, np.int32), gamma=gamma, **empty)


_FIELDS = tuple(field.name for field in fields(Trees))
SPLIT_FIELDS = _FIELDS[1:-1]


def _shift_children(arrays: dict[str, Any], splits: Integers, leaves: Integers, sizes: Any) -> None:
    """Add offsets to the children's split and leaf indices, one for each run of ``sizes``."""
    splits, leaves = splits.repeat(sizes), leaves.repeat(sizes)
    for side in ("left", "right"):
        arrays[side] = arrays[side] + np.where(arrays[side] >= 0, splits, -leaves)
