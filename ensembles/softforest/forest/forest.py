"""The forest's ``fit``, for regression and classification alike."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
from sklearn.metrics import r2_score

from prtree.base.estimator import FitResult
from prtree.base.parameters import BOOLEAN, NONE, integer, real
from prtree.base.training import TrainingSet, make_generator
from prtree.jit.arrays import Floats, Integers, Table, squeeze_outputs
from prtree.jit.threads import count_threads, map_on_threads
from prtree.model import Model
from prtree.model.links import Link
from prtree.trees import Trees
from prtree.trees.limits import MAX_DEPTH, MAX_LEAF_WEIGHTS, MAX_LEAVES, MAX_TREES, check_model_size
from prtree.trees.routing import Routing
from softforest.estimators.ensemble import (
    AUTO,
    SHARE,
    SHARED_RULES,
    EnsembleFit,
    SoftEnsemble,
    median_smoothing,
)
from softforest.finishing.intervals import HeldOutRows
from softforest.forest.members import (
    MAX_ROWS,
    Bagging,
    BuiltInMemberGrower,
    MemberGrower,
    OutOfBag,
    PaperMemberGrower,
)
from softforest.forest.out_of_bag import (
    DEFAULT_LINK,
    Averages,
    choose_shrinkage,
    fit_link,
    held_out_loss,
    learning_curve,
)
from softforest.forest.start import BaggingRecord, ForestStart, WarmForestStart
from softforest.training.deadline import Deadline
from softforest.training.grouping import number_groups, with_groups
from softforest.training.paper_member import max_tree_splits
from softforest.training.progress import Progress, with_callbacks
from softforest.training.scores import held_out_scores
from softforest.training.tasks import run_tasks

FOREST_RULES = SHARED_RULES | {
    "n_estimators": integer(1, MAX_TREES),
    "max_leaf_nodes": AUTO | integer(2, MAX_LEAVES),
    "max_depth": AUTO | NONE | integer(1, MAX_DEPTH),
    "max_samples": SHARE,
    "l2_regularization": AUTO | real(0, 1e30),
    "shrinkage": AUTO | real(0, 1e30),
    "oob_score": BOOLEAN,
}
_SHRINKAGES = (0.0, 1.0, 2.0, 4.0, 8.0, 16.0, 32.0, 64.0)
#: The shrinkage, the link and the learning curve look at so many rows, and so many targets in all.
_SCORED_ROWS = 20_000
_SCORED_TARGETS = 200_000
#: By default a tree has a leaf for this many rows, within these bounds.
_ROWS_PER_LEAF, _MIN_AUTO_LEAVES, _MAX_AUTO_LEAVES = 8, 1024, 4096
#: Under a time limit, the last tree ends at this share of it.
_GROWING_ENDS = 0.75


@dataclass(frozen=True, kw_only=True)
class ForestFit(EnsembleFit):
    """A forest's fitted attributes."""

    shrinkage: float
    bagging: BaggingRecord
    oob_score: float | None = None
    oob_prediction: Floats | None = None
    oob_decision_function: Floats | None = None


class _BaggedTree(NamedTuple):
    trees: Trees
    routing: Routing
    out_of_bag: OutOfBag


class _Shrunk(NamedTuple):
    model: Model
    shrinkage: float
    out_of_bag: list[OutOfBag]  # of each new tree


class SoftForest(SoftEnsemble):
    """Grow trees on samples, shrink them, and calibrate on the rows that each did not see."""

    _learner_parameters = (
        "smoothing", "missing_share", "max_leaf_nodes", "max_depth", "max_features",
        "l2_regularization", "shrinkage",
    )  # fmt: skip
    n_estimators: int
    max_leaf_nodes: Any
    max_samples: float
    shrinkage: Any
    oob_score: bool

    @with_callbacks
    def fit(self, X: Table, y: Any, sample_weight: Any = None, *, groups: Any = None) -> Self:
        """Fit the forest.

        Parameters
        ----------
        X : table of shape (rows, columns)
            An array, or a pandas, polars or pyarrow frame. Cells may be missing, and columns may
            hold text, categories, booleans or dates.
        y : array-like of shape (rows,), or (rows, targets) for a regressor
        sample_weight : array-like of shape (rows,), optional
            Only the ratios matter. A zero drops the row.
        groups : array-like of shape (rows,), optional
            Each tree draws whole groups, so that out-of-bag errors describe new groups. Without
            them, it draws the copies of a row together.

        Returns
        -------
        self
        """
        self._check_parameters()
        deadline, rng = Deadline(self.time_limit), make_generator(self.random_state)
        data = self._read(X, y, sample_weight, rng)
        data = self._learn_features(with_groups(data, number_groups(groups, data)), rng)
        deadline.set_aside_for_calibration()
        share = self.max_samples
        if groups is None and data.groups is not None:  # Copies must not lift the cap on rows.
            share = min(share, MAX_ROWS / len(data))
        bagging = Bagging(int(rng.integers(2**62)), len(data), share, data.groups)
        start = (
            WarmForestStart(data, bagging, self)
            if self._starts_warm
            else ForestStart(data, bagging)
        )
        grower = self._make_grower(data, start)
        n_scored = min(_SCORED_ROWS, _SCORED_TARGETS // len(start.base) + 1)
        scored = np.sort(rng.permutation(len(data))[:n_scored])
        progress = Progress(self, X, y, n_phases=1)

        bagged = self._grow(grower, start, scored, progress, deadline)
        shrunk = _shrink(bagged, grower, start, scored)
        fit = ForestFit(
            shrunk.model,
            smoothing=median_smoothing(shrunk.model.trees, grower.scaling),
            loss_name="RMSE" if data.classes is None else "log loss",
            validation_loss=None,
            learning_curves={},
            interval_calibration=None,
            monotonic_cst=self._directions(data),
            shrinkage=shrunk.shrinkage,
            bagging=start.record,
        )
        held_out = None
        if self.oob_score:
            fit, averages = self._calibrate(fit, shrunk.out_of_bag, grower, start.bagging, scored)
            fit, held_out = self._score_out_of_bag(fit, averages, grower)
        loss = fit.validation_loss if self._may_prune else None
        model, calibration = self._finished(fit.model, data, held_out, loss, rng)
        self._replace_fit(replace(fit, model=model, interval_calibration=calibration))
        progress.finish()
        return self

    @property
    def _may_prune(self) -> bool:
        """Whether the trees' size is ours to choose, and they are all new and final."""
        return self.max_leaf_nodes == "auto" and self.estimator is None and not self.warm_start

    def _make_grower(self, data: TrainingSet, start: ForestStart) -> MemberGrower:
        leaves = self.max_leaf_nodes
        if leaves == "auto":
            leaves = min(max(len(data) // _ROWS_PER_LEAF, _MIN_AUTO_LEAVES), _MAX_AUTO_LEAVES)
        splits = max_tree_splits(self.estimator) if self.estimator else leaves - 1
        splits = min(splits, 4 * len(data))
        if self.max_splits is not None:
            afforded = (self.max_splits - start.n_splits) // (self.n_estimators - start.n_trees)
            if afforded < (splits if self.estimator else 1):
                raise ValueError(
                    f"max_splits={self.max_splits} is too few for {self.n_estimators} of these "
                    "trees. Raise it, or lower n_estimators."
                )
            splits = min(splits, afforded)
        n_leaves = self.n_estimators * (splits + 1)
        check_model_size(n_leaves, len(start.base))
        if self.estimator is not None:
            return PaperMemberGrower(data, start.base, self.estimator)
        # Each shrinkage holds a copy of the weights until one is chosen.
        copies = MAX_LEAF_WEIGHTS // (n_leaves * len(start.base))
        shrinkages: tuple[float, ...] = _SHRINKAGES if copies >= len(_SHRINKAGES) else (2.0,)
        # A node's mass is a sum of weights, so one heavy row must not pass for many.
        shrinkages = tuple(size * float(np.mean(data.weight**2)) for size in shrinkages)
        if (settled := start.shrinkage if self.shrinkage == "auto" else self.shrinkage) is not None:
            shrinkages = (float(settled),)
        parameters = self.get_params(deep=False)
        return BuiltInMemberGrower(data, start.base, parameters, splits, shrinkages)

    def _grow(
        self,
        grower: MemberGrower,
        start: ForestStart,
        scored: Integers,
        progress: Progress,
        deadline: Deadline,
    ) -> list[_BaggedTree]:
        needed = scored if self.oob_score or len(grower.shrinkages) > 1 else scored[:0]
        numbers = range(start.n_trees, self.n_estimators)
        tasks, bagged = [(grower, start.bagging, number, needed) for number in numbers], []
        with progress.phase("bagging", "tree", len(tasks)) as step_done:
            for tree in run_tasks(_grow_tree, tasks, self.n_jobs):
                bagged.append(tree)
                if step_done(lambda: FitResult(_shrink(bagged, grower, start, scored).model)):
                    break
                if deadline.left(_GROWING_ENDS) < deadline.elapsed() / len(bagged):
                    break
        return bagged

    def _calibrate(
        self,
        fit: ForestFit,
        of_new_trees: list[OutOfBag],
        grower: MemberGrower,
        bagging: Bagging,
        scored: Integers,
    ) -> tuple[ForestFit, Averages]:
        """Fit the link and trace the learning curve. Also return every row's out-of-bag mean."""
        model, data = fit.model, grower.data
        known = range(fit.bagging["first"], len(model.trees))

        def predict_tree(number: int, among: Integers) -> OutOfBag:
            tree = model.trees.take([number]).scaled(len(model.trees))
            return grower.predict_out_of_bag(tree, model.routing, bagging.draw(number)[0], among)

        from_before = known[: len(known) - len(of_new_trees)]
        out_of_bag = [predict_tree(number, scored) for number in from_before] + of_new_trees
        averages = Averages(len(scored), model.n_outputs, out_of_bag)
        rows = averages.counted()
        if data.classes is not None and len(rows):
            raw = model.base + averages.means(rows) * grower.unit
            link = fit_link(raw, data.class_index[scored[rows]], data.weight[scored[rows]])
            model = replace(model, link=link)
        curve = learning_curve(out_of_bag, model, grower, scored)
        if len(scored) < len(data):
            averages = Averages(len(data), model.n_outputs)
            task = partial(predict_tree, among=np.arange(len(data)))
            batch = 4 * count_threads(self.n_jobs)
            for first in range(0, len(known), batch):
                for tree in map_on_threads(task, known[first : first + batch], self.n_jobs):
                    averages.add(tree)
        curves = {"out of bag": curve} if len(curve) else {}
        return replace(fit, model=model, learning_curves=curves), averages

    def _score_out_of_bag(
        self, fit: ForestFit, averages: Averages, grower: MemberGrower
    ) -> tuple[ForestFit, HeldOutRows | None]:
        """Add the scores. For a regressor, also return the rows that its intervals come from."""
        model, data, rows = fit.model, grower.data, averages.counted()
        if len(rows) < 2:
            return fit, None
        predicted = model.link(model.base + averages.means(rows) * grower.unit)
        for_user = np.full((len(data.kept), predicted.shape[1]), np.nan)
        for_user[np.flatnonzero(data.kept)[rows]] = predicted
        loss, scores = held_out_loss(data, rows, predicted), held_out_scores(data, rows, predicted)
        fit = replace(fit, validation_loss=loss, validation_scores=scores)
        if data.classes is not None:
            return replace(fit, oob_decision_function=for_user, oob_score=scores["accuracy"]), None
        r2 = r2_score(data.targets[rows], predicted, sample_weight=data.weight[rows])
        fit = replace(fit, oob_prediction=squeeze_outputs(for_user), oob_score=float(r2))
        return fit, HeldOutRows(data, rows, predicted)


def _grow_tree(
    grower: MemberGrower, bagging: Bagging, number: int, scored: Integers
) -> _BaggedTree:
    rows, rng = bagging.draw(number)
    trees, routing = grower.grow(rows, rng)
    return _BaggedTree(trees, routing, grower.predict_out_of_bag(trees, routing, rows, scored))


def _shrink(
    bagged: list[_BaggedTree], grower: MemberGrower, start: ForestStart, scored: Integers
) -> _Shrunk:
    """Keep the outputs of the shrinkage that does best out of bag, and average the trees."""
    data, routing = grower.data, bagged[0].routing
    best = choose_shrinkage([tree.out_of_bag for tree in bagged], grower, scored)
    outputs = slice(best * len(grower.base), (best + 1) * len(grower.base))
    trees = Trees.concatenate([tree.trees for tree in bagged])
    trees = start.averaged_with(replace(trees, gamma=trees.gamma[:, outputs]), routing)
    link = Link() if data.classes is None else DEFAULT_LINK
    return _Shrunk(
        data.model_of(trees, grower.base, routing, link),
        grower.shrinkages[best],
        [OutOfBag(tree.out_of_bag.rows, tree.out_of_bag.values[:, outputs]) for tree in bagged],
    )
