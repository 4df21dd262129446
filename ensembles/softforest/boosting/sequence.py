"""One sequence of boosted trees on one fold.

Trees are grown in batches. Those of a batch start from the same residual, so they can grow on
several threads or workers. They then join the sequence one at a time.
"""

import math
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import replace
from functools import partial
from typing import Generic, NamedTuple, TypeVar, cast

import numpy as np

from prtree.growers.boosting.binning import Binned
from prtree.growers.boosting.growth import add_tree
from prtree.growers.boosting.refitting import StepSums, step_sums, with_steps_from
from prtree.growers.records import GrownTree, assemble_trees
from prtree.jit.arrays import Floats, Floats32
from prtree.trees import Trees
from prtree.trees.routing import Routing
from softforest.boosting.families import Family
from softforest.boosting.folds import Fold
from softforest.boosting.grower import Grower, Stream
from softforest.boosting.line import fit_line
from softforest.boosting.losses import Derivatives, Loss
from softforest.training.paper_member import fit_paper_tree
from softforest.training.results import model_of_matrix
from softforest.training.sample import Result
from softforest.training.tasks import ONE_THREAD, Workers

Tree = TypeVar("Tree", GrownTree, Trees)

#: On fewer rows, handing a tree to another thread takes about as long as growing it.
_MIN_THREADED_ROWS = 1500
#: Every batch on a table's parts costs several messages, so even a small table has up to this.
_SPREAD_BATCH = 8
#: A tree's steps are fitted to the parts after its own, until they hold this many rows. With
#: 400,000 of 800,000, a fit took a tenth less time but lost 0.3%.
_SUMMED_ROWS = 1_000_000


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
        if family.n_features is not None:
            rows = rows._replace(usable=rows.usable[rows.usable < family.n_features])
        self.rows, self.family, self.loss, self._rng = rows, family, loss, rng
        self.line = fit_line(rows, loss, family.direction) if family.has_line else []  # of stumps
        self.raw = _raw_after(list(self.line), self.routing, rows)  # (outputs, rows)
        self.sizes: list[int] = []  # each tree's splits
        self.waiting: deque[Step[Tree]] = deque()
        self._grown: list[Tree] = []

    @abstractmethod
    def next_batch(self) -> list[Callable[[], list[Step[Tree]]]]:
        """Return independent tasks that grow the next trees."""

    def trees(self) -> Trees:
        """Return the line and the kept trees, in the units of ``raw``."""
        if self.family.estimator is None:
            return assemble_trees(self.line + cast(list[GrownTree], self._grown), self.rows.scaling)
        return Trees.concatenate(cast(list[Trees], self._grown))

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
    kind = _local_kind(family) if rows.spread is None else _SpreadSequence
    return kind(rows, family, loss, rng)


class _LocalSequence(Sequence[Tree]):
    """A sequence whose training rows are all here."""

    @abstractmethod
    def grow_apart(self, raw: Floats32, n_trees: int) -> list[Step[Tree]]:
        """Grow some trees from ``raw`` (outputs, rows), and leave that as it is."""


def _local_kind(family: Family) -> type[_LocalSequence]:
    return _TunedSequence if family.estimator is None else _PaperSequence


class _TunedSequence(_LocalSequence[GrownTree]):
    def __init__(self, rows: Fold, family: Family, loss: Loss, rng: np.random.Generator) -> None:
        super().__init__(rows, family, loss, rng)
        self._grower = Grower(self.rows, family, loss)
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

    def grow_apart(self, raw: Floats32, n_trees: int) -> list[Step[GrownTree]]:
        self.raw, draw = raw, partial(self._grower.draw_window, self._rng)
        return [self._grow(stream, draw(), None, False)[0] for stream in self._streams[:n_trees]]


class _PaperSequence(_LocalSequence[Trees]):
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

    def grow_apart(self, raw: Floats32, n_trees: int) -> list[Step[Trees]]:
        steps = []
        for _ in range(n_trees):
            self.raw = raw.copy()
            steps += self._grow(self._rng)
        return steps


class _SpreadSequence(Sequence):
    """The parts of a table take turns to grow the trees, and each adds them all to its own rows.

    Adding and growing are separate tasks, so a lost part is restored from the trees alone.
    """

    def __init__(self, rows: Fold, family: Family, loss: Loss, rng: np.random.Generator) -> None:
        super().__init__(rows, family, loss, rng)
        assert rows.spread is not None
        self._spread, self._first_turn = rows.spread, int(rng.integers(len(rows.spread.parts)))
        self._raws: dict[int, Future[Floats32]] = {}  # by part
        self._last_batch: list[GrownTree | Trees] = list(self.line)

    def next_batch(self) -> list[Callable[[], list[Step]]]:
        parts, folds, *_ = self._spread
        family, grown = replace(self.family, max_batch=_SPREAD_BATCH, has_line=False), {}
        turns = self._first_turn + len(self.sizes) + np.arange(family.batch_after(len(self.sizes)))
        shares = np.bincount(turns % len(parts), minlength=len(parts))
        add = partial(_raw_after, self._last_batch, self.routing)
        for part in np.argsort(-shares, kind="stable").tolist():
            before = [self._raws[part]] if self.sizes else []
            self._raws[part] = parts.keep(part, add, folds[part], *before)
            if n_trees := int(shares[part]):
                seed = int(self._rng.integers(2**63))
                grow = partial(_grow_on_part, family, self.finds_strong_effects, n_trees, seed)
                grown[part] = self._on_part(part, grow)
        return [partial(self._collect, grown)]

    def _on_part(
        self, part: int, function: Callable[[Fold, Loss, Floats32], Result]
    ) -> Future[Result]:
        parts, folds, losses, *_ = self._spread
        return parts.keep(part, function, folds[part], losses[part], self._raws[part])

    def _collect(self, grown: dict[int, Future[tuple[list[Step], Routing]]]) -> list[Step]:
        parts, _, _, followed, matrix, _ = self._spread
        steps, homes = [], []
        for part, kept in grown.items():
            of_part, self.routing = parts.fetch(kept)
            steps += of_part
            homes += [part] * len(of_part)
        trees = [step.tree for step in steps]
        # Monotone steps are bounded by one another, and the paper's tree has only its leaves.
        may_refit = self.family.estimator is None and not np.any(self.family.direction)
        self._last_batch = list(self._refitted(trees, homes)) if may_refit else trees
        for at, tree in enumerate(self._last_batch):
            change = np.zeros_like(self.raw)
            change[:, followed] = _plus(change[:, followed], [tree], self.routing, matrix)
            steps[at] = steps[at]._replace(tree=tree, change=change)
        return steps

    def _refitted(self, trees: list[GrownTree], homes: list[int]) -> list[GrownTree]:
        """Fit the steps to more parts, since the one that chose the splits overstates them."""
        family, parts = self.family, self._spread.parts
        n_summed = math.ceil(_SUMMED_ROWS * len(parts) / max(self._spread.n_rows, 1))
        sums: list[list[StepSums]] = [[] for _ in trees]
        tasks = []
        for part in range(len(parts)):
            due = [at for at, home in enumerate(homes) if (part - home - 1) % len(parts) < n_summed]
            if due:
                sum_up = partial(_sum_on_part, [trees[at] for at in due], family.rate)
                tasks.append((due, self._on_part(part, sum_up)))
        for due, kept in tasks:
            for at, of_part in zip(due, parts.fetch(kept), strict=True):
                sums[at].append(of_part)
        return [
            with_steps_from(tree, of_parts, family.rate, family.penalty)
            for tree, of_parts in zip(trees, sums, strict=True)
        ]


def _sum_on_part(
    trees: list[GrownTree], rate: float, rows: Fold, loss: Loss, raw: Floats32
) -> list[StepSums]:
    assert isinstance(rows.matrix, Binned)
    residual, hessian = (
        each * rows.weight for each in loss.derivatives(rows.targets, raw, rows.weight)
    )
    return step_sums(trees, rate, rows.matrix.values, residual, hessian)


def _grow_on_part(
    family: Family,
    seeks_strong_effects: bool,
    n_trees: int,
    seed: int,
    rows: Fold,
    loss: Loss,
    raw: Floats32,  # (outputs, rows)
) -> tuple[list[Step], Routing]:
    if not rows.n_training:
        raise ValueError("A part has only rows that are held out. Lower n_parts.")
    sequence = _local_kind(family)(rows, family, loss, np.random.default_rng(seed))
    sequence.finds_strong_effects = seeks_strong_effects
    steps = sequence.grow_apart(raw, n_trees)
    return [step._replace(change=None) for step in steps], sequence.routing


def _raw_after(
    trees: list[GrownTree | Trees], routing: Routing, rows: Fold, raw: Floats32 | None = None
) -> Floats32:
    """Return a fold's ``raw``, or else its start, with some trees added."""
    matrix = rows.matrix.values if isinstance(rows.matrix, Binned) else rows.matrix
    return _plus(rows.start if raw is None else raw, trees, routing, matrix)


def _plus(
    raw: Floats32,  # (outputs, rows)
    trees: list[GrownTree | Trees],
    routing: Routing,
    matrix: Floats | Floats32,  # (rows, features) for the paper's tree, or else ``Binned.values``
) -> Floats32:
    """Return a copy of ``raw`` with some trees added, which may have grown on other rows."""
    raw = raw.copy()
    for tree in trees:
        if isinstance(tree, GrownTree):
            add_tree(cast(Floats32, matrix), *tree, raw)
        else:
            raw += (
                model_of_matrix(tree, routing, matrix.shape[1])
                .raw_of_matrix(cast(Floats, matrix))
                .T
            )
    return raw
