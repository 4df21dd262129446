"""One sequence of boosted trees on one fold.

Trees are grown in batches. Those of a batch start from the same residual, so they can grow on
several threads or workers. They then join the sequence one at a time.
"""

import math
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from prtree.growers.records import GrownTree, assemble_trees
from prtree.jit.arrays import Floats32
from prtree.trees import Trees
from prtree.trees.routing import Routing
from softforest.boosting.families import Family
from softforest.boosting.folds import Fold
from softforest.boosting.grower import Grower, Stream
from softforest.boosting.losses import Derivatives, Loss
from softforest.training.paper_member import fit_paper_tree
from softforest.training.tasks import ONE_THREAD, Workers

Tree = TypeVar("Tree", GrownTree, Trees)

#: On fewer rows, handing a tree to another thread takes about as long as growing it.
_MIN_THREADED_ROWS = 1500


class Step(NamedTuple, Generic[Tree]):
    """A tree that has been grown, and has yet to join its sequence."""

    tree: Tree
    n_splits: int
    change: Floats32 | None  # (outputs, rows) what it adds to ``raw``; None if it has already
    is_strong: bool = False  # It found a strong effect.


class Sequence(ABC, Generic[Tree]):
    """Trees that each take a Newton step from the sum of the batches before."""

    routing = Routing()
    #: Whether every tree so far has found a strong effect.
    finds_strong_effects = True

    def __init__(self, rows: Fold, family: Family, loss: Loss, rng: np.random.Generator) -> None:
        self.rows, self.family, self.loss, self._rng = rows, family, loss, rng
        self.raw = rows.start.copy()  # (outputs, rows)
        self.sizes: list[int] = []  # each tree's splits
        self.waiting: deque[Step[Tree]] = deque()
        self._grown: list[Tree] = []

    @abstractmethod
    def next_batch(self) -> list[Callable[[], list[Step[Tree]]]]:
        """Return independent tasks that grow the next trees."""

    @abstractmethod
    def trees(self) -> Trees:
        """Return the kept trees, in the units of ``raw``."""

    def advance(self, keep: bool, workers: Workers = ONE_THREAD) -> None:
        """Add one tree to ``raw``, and keep it for ``trees`` if asked."""
        if not self.waiting:
            grow_batches([self], workers)
        step = self.waiting.popleft()
        if step.change is not None:
            self.raw += step.change
        self.finds_strong_effects &= step.is_strong
        self.sizes.append(step.n_splits)
        if keep:
            self._grown.append(step.tree)


def grow_batches(sequences: list[Sequence], workers: Workers) -> None:
    """Grow a batch for each of the sequences that has no tree waiting, all side by side."""
    due = [(each, task) for each in sequences if not each.waiting for task in each.next_batch()]
    if sequences[0].rows.n_training < _MIN_THREADED_ROWS:
        workers = ONE_THREAD
    for (sequence, _), steps in zip(due, workers.run([task for _, task in due]), strict=True):
        sequence.waiting += steps


def start_sequence(rows: Fold, family: Family, loss: Loss, rng: np.random.Generator) -> Sequence:
    """Start a sequence of the family's kind of tree."""
    return (_TunedSequence if family.estimator is None else _PaperSequence)(rows, family, loss, rng)


class _TunedSequence(Sequence[GrownTree]):
    def __init__(self, rows: Fold, family: Family, loss: Loss, rng: np.random.Generator) -> None:
        super().__init__(rows, family, loss, rng)
        self._grower = Grower(rows, family, loss)
        self._streams = [self._grower.new_stream(rng) for _ in range(family.max_batch)]

    def next_batch(self) -> list[Callable[[], list[Step[GrownTree]]]]:
        grower, size = self._grower, self.family.batch_after(len(self.sizes))
        is_whole = grower.window == self.rows.n_training
        shared = grower.derivatives(self.raw, 0) if is_whole else None
        return [
            partial(self._grow, stream, grower.draw_window(self._rng), shared, size == 1)
            for stream in self._streams[:size]
        ]

    def _grow(
        self, stream: Stream, start: int, shared: Derivatives | None, is_alone: bool
    ) -> list[Step[GrownTree]]:
        derivatives = shared or self._grower.derivatives(self.raw, start)
        change = self.raw if is_alone else np.zeros_like(self.raw)
        tree, is_strong = self._grower.grow(
            stream, start, derivatives, self.family.rate, self.finds_strong_effects, change
        )
        return [Step(tree, len(tree.records), None if is_alone else change, is_strong)]

    def trees(self) -> Trees:
        return assemble_trees(self._grown, self.rows.scaling)


class _PaperSequence(Sequence[Trees]):
    def next_batch(self) -> list[Callable[[], list[Step[Trees]]]]:
        # The folds share a generator, and may grow side by side.
        return [partial(self._grow, np.random.default_rng(self._rng.integers(2**63)))]

    def _grow(self, rng: np.random.Generator) -> list[Step[Trees]]:
        rows, family, scale = self.rows, self.family, self.loss.scale
        assert isinstance(rows.matrix, np.ndarray)
        assert family.estimator is not None
        count = math.ceil(family.row_share * rows.n_training)
        sample = np.sort(rng.permutation(rows.n_training)[:count])
        targets, raw = rows.targets[:, sample], self.raw[:, sample]
        residual, hessian = self.loss.derivatives(targets, raw, rows.weight[sample])
        # A tree takes one weight a row. The largest of the outputs' Hessians never overshoots.
        curvature = np.maximum(hessian.max(axis=0), 1e-3)
        steps = (residual / curvature).T * scale
        weight = (rows.weight[sample] * curvature).astype(np.float64)
        model = fit_paper_tree(family.estimator, rows.matrix[sample], steps, weight, rng)
        self.raw += (family.rate * model.raw_of_matrix(rows.matrix) / scale).T
        self.routing = model.routing
        gamma = family.rate * (model.trees.gamma + model.base) / scale
        return [Step(replace(model.trees, gamma=gamma), model.trees.n_splits, None)]

    def trees(self) -> Trees:
        return Trees.concatenate(self._grown)
