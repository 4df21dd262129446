"""The forest's ``fit``, for regression and classification alike."""

import zlib
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
from sklearn.callback import with_callbacks
from sklearn.metrics import r2_score

from prtree.base.parameters import BOOLEAN, NONE, integer, real
from prtree.base.training import TrainingSet, make_generator
from prtree.jit.arrays import Floats, Integers, Table, squeeze_outputs
from prtree.jit.threads import count_threads, map_on_threads
from prtree.model import Model
from prtree.model.links import Link
from prtree.trees import Trees
from prtree.trees.limits import (
    MAX_DEPTH,
    MAX_LEAF_WEIGHTS,
    MAX_LEAVES,
    MAX_TREES,
    check_model_size,
)
from prtree.trees.routing import Routing
from softforest.ensemble import (
    AUTO,
    SHARE,
    SHARED_RULES,
    SoftEnsemble,
    describe_trees,
    read_groups,
)
from softforest.forest.members import Bagging, Grower, PaperGrower, TunedGrower, Unseen
from softforest.forest.out_of_bag import (
    DEFAULT_LINK,
    Averages,
    choose_shrinkage,
    fit_link,
    held_out_loss,
    learning_curve,
)
from softforest.intervals import calibrate
from softforest.paper_member import max_tree_splits
from softforest.progress import Progress
from softforest.tasks import run_tasks

FOREST_RULES = SHARED_RULES | {
    "n_estimators": integer(1, MAX_TREES),
    "max_leaf_nodes": AUTO | integer(2, MAX_LEAVES),
    "max_depth": AUTO | NONE | integer(1, MAX_DEPTH),
    "max_samples": SHARE,
    "max_features": AUTO | SHARE,
    "l2_regularization": AUTO | real(0, 1e30),
    "shrinkage": AUTO | real(0, 1e30),
    "oob_score": BOOLEAN,
}
_SHRINKAGES = (0.0, 1.0, 2.0, 4.0, 8.0, 16.0, 32.0, 64.0)
#: The shrinkage, the link and the learning curve look at so many rows, and so many targets in all.
_JUDGED_ROWS = 20_000
_JUDGED_TARGETS = 200_000


class _Member(NamedTuple):
    trees: Trees
    routing: Routing
    unseen: Unseen


class _Grown(NamedTuple):
    model: Model
    shrinkage: float
    unseen: list[Unseen]  # of each new tree


class SoftForest(SoftEnsemble):
    """Bag trees, then choose their shrinkage and their link out of bag."""

    _learner_parameters = (
        "smoothing", "missing_share", "max_leaf_nodes", "max_depth", "max_features",
        "l2_regularization", "shrinkage",
    )  # fmt: skip
    n_estimators: int
    max_leaf_nodes: Any
    max_samples: float
    shrinkage: Any
    oob_score: bool
    shrinkage_: float
    bagging_: dict[str, int]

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
            Each tree draws whole groups, so that out-of-bag errors describe new groups.

        Returns
        -------
        self
        """
        self._check_parameters()
        rng = make_generator(self.random_state)
        data = self._prepare(X, y, sample_weight, rng)
        earlier = self._earlier_model
        first_new = len(earlier.trees) if earlier else 0
        if self.n_estimators <= first_new:
            raise ValueError(
                f"warm_start adds trees, so n_estimators must be above the {first_new} already "
                "fitted. Set warm_start=False to start again."
            )
        bagging = Bagging(
            int(rng.integers(2**62)), len(data), self.max_samples, read_groups(groups, data)
        )
        record = {"seed": bagging.seed, "rows": _fingerprint(data, bagging), "first": first_new}
        if earlier and self.bagging_["rows"] == record["rows"]:
            # The same rows as before, so the earlier trees' out-of-bag rows are still known.
            record, bagging = self.bagging_, bagging._replace(seed=self.bagging_["seed"])
        grower = self._make_grower(data)
        judged = np.sort(
            rng.permutation(len(data))[: min(_JUDGED_ROWS, _JUDGED_TARGETS // len(grower.base) + 1)]
        )
        progress = self._start_progress(X, y, n_phases=1)

        grown = self._grow(grower, bagging, judged, progress)
        model = grown.model
        fitted: dict[str, Any] = {"validation_loss_": None, "interval_calibration_": None}
        fitted["learning_curves_"] = {}
        if self.oob_score:
            known = range(record["first"], len(model.trees))
            model, curve, averages = self._judge(grown, known, grower, bagging, judged)
            fitted |= _out_of_bag_attributes(model, averages, grower, rng, self.n_jobs)
            fitted["learning_curves_"] = {"out of bag": curve} if len(curve) else {}
        self._replace_fit(
            **fitted | describe_trees(model, data),
            loss_name_="RMSE" if data.classes is None else "log loss",
            shrinkage_=grown.shrinkage,
            bagging_=record,
        )
        progress.finish()
        return self

    def _make_grower(self, data: TrainingSet) -> Grower:
        earlier = self._earlier_model
        base = earlier.base if earlier else data.target_mean
        n_trees = self.n_estimators - (len(earlier.trees) if earlier else 0)
        leaves = self.max_leaf_nodes
        if leaves == "auto":
            leaves = min(max(len(data) // 8, 1024), 4096)
        max_splits = max_tree_splits(self.estimator) if self.estimator else leaves - 1
        max_splits = min(max_splits, 4 * len(data))
        if self.max_splits is not None:
            afforded = (self.max_splits - (earlier.trees.n_splits if earlier else 0)) // n_trees
            if afforded < (max_splits if self.estimator else 1):
                raise ValueError(
                    f"max_splits={self.max_splits} is too few for {self.n_estimators} of these "
                    "trees. Raise it, or lower n_estimators."
                )
            max_splits = min(max_splits, afforded)
        n_leaves = self.n_estimators * (max_splits + 1)
        check_model_size(n_leaves, len(base))
        if self.estimator is not None:
            return PaperGrower(data, base, self.estimator)
        # Each shrinkage holds a copy of the weights until one is chosen.
        copies = MAX_LEAF_WEIGHTS // (n_leaves * len(base))
        shrinkages: tuple[float, ...] = _SHRINKAGES if copies >= len(_SHRINKAGES) else (2.0,)
        if self.shrinkage != "auto":
            shrinkages = (float(self.shrinkage),)
        elif earlier and len(earlier.trees) > n_trees:  # More trees chose it than would now.
            shrinkages = (self.shrinkage_,)
        return TunedGrower(data, base, self.get_params(deep=False), max_splits, shrinkages)

    def _grow(
        self, grower: Grower, bagging: Bagging, judged: Integers, progress: Progress
    ) -> _Grown:
        """Grow the new trees, and settle on the best shrinkage."""
        earlier, members = self._earlier_model, []
        numbers = range(len(earlier.trees) if earlier else 0, self.n_estimators)
        needed = judged if self.oob_score or len(grower.shrinkages) > 1 else judged[:0]
        tasks = [(grower, bagging, number, needed) for number in numbers]
        with progress.phase("bagging", "tree", len(tasks)) as step_done:
            for member in run_tasks(_grow_member, tasks, self.n_jobs):
                members.append(member)
                if step_done(lambda: {"model_": self._assemble(members, grower, judged).model}):
                    break
        return self._assemble(members, grower, judged)

    def _assemble(self, members: list[_Member], grower: Grower, judged: Integers) -> _Grown:
        data, earlier, routing = grower.data, self._earlier_model, members[0].routing
        best = choose_shrinkage([member.unseen for member in members], grower, judged)
        outputs = slice(best * len(grower.base), (best + 1) * len(grower.base))
        trees = Trees.concatenate([member.trees for member in members])
        trees = replace(trees, gamma=trees.gamma[:, outputs])
        if earlier is not None:
            if earlier.routing != routing:
                raise ValueError("warm_start cannot change the trees' kernel or fill type.")
            trees = Trees.concatenate([earlier.trees.scaled(len(earlier.trees)), trees])
        link = Link() if data.classes is None else DEFAULT_LINK
        trees = trees.scaled(1 / len(trees))
        return _Grown(
            Model(data.schema, trees, grower.base, data.target_scale, routing, link, data.classes),
            grower.shrinkages[best],
            [Unseen(member.unseen.rows, member.unseen.values[:, outputs]) for member in members],
        )

    def _judge(
        self, grown: _Grown, known: range, grower: Grower, bagging: Bagging, judged: Integers
    ) -> tuple[Model, Floats, Averages]:
        """Return the model with its fitted link, the learning curve, and every row's average."""
        model, data = grown.model, grower.data

        def predict_unseen(number: int, among: Integers) -> Unseen:
            tree = model.trees.take([number]).scaled(len(model.trees))
            return grower.predict_unseen(tree, model.routing, bagging.draw(number)[0], among)

        from_before = known[: len(known) - len(grown.unseen)]
        unseen = [predict_unseen(number, judged) for number in from_before] + grown.unseen
        averages = Averages(len(judged), model.n_outputs, unseen)
        rows = averages.counted()
        if data.classes is not None and len(rows):
            raw = model.base + averages.means(rows) * grower.unit
            link = fit_link(raw, data.class_index[judged[rows]], data.weight[judged[rows]])
            model = replace(model, link=link)
        curve = learning_curve(unseen, model, grower, judged)
        if len(judged) < len(data):
            averages, everything = Averages(len(data), model.n_outputs), np.arange(len(data))
            batch = 4 * count_threads(self.n_jobs)
            for start in range(0, len(known), batch):
                task, numbers = (
                    partial(predict_unseen, among=everything),
                    known[start : start + batch],
                )
                for tree in map_on_threads(task, numbers, self.n_jobs):
                    averages.add(tree)
        return model, curve, averages


def _grow_member(grower: Grower, bagging: Bagging, number: int, judged: Integers) -> _Member:
    rows, rng = bagging.draw(number)
    trees, routing = grower.grow(rows, rng)
    return _Member(trees, routing, grower.predict_unseen(trees, routing, rows, judged))


def _out_of_bag_attributes(
    model: Model, averages: Averages, grower: Grower, rng: np.random.Generator, n_jobs: int | None
) -> dict[str, Any]:
    data, rows = grower.data, averages.counted()
    if len(rows) < 2:
        return {}
    predicted = model.link(model.base + averages.means(rows) * grower.unit)
    for_user = np.full((len(data.kept), predicted.shape[1]), np.nan)
    for_user[np.flatnonzero(data.kept)[rows]] = predicted
    fitted, weight = {"validation_loss_": held_out_loss(data, rows, predicted)}, data.weight[rows]
    if data.classes is not None:
        accuracy = np.average(predicted.argmax(axis=1) == data.class_index[rows], weights=weight)
        return fitted | {"oob_decision_function_": for_user, "oob_score_": float(accuracy)}
    return fitted | {
        "oob_prediction_": squeeze_outputs(for_user),
        "oob_score_": float(r2_score(data.targets[rows], predicted, sample_weight=weight)),
        "interval_calibration_": calibrate(model, data, rows, predicted, rng, n_jobs),
    }


def _fingerprint(data: TrainingSet, bagging: Bagging) -> int:
    """Tell whether a warm start draws its samples from the same rows in the same way."""
    checksum = zlib.crc32(repr(float(bagging.share)).encode())
    for array in (data.targets, data.cells[:, 0], bagging.groups):
        if array is not None:
            checksum = zlib.crc32(array.tobytes(), checksum)
    return checksum
