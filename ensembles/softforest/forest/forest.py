"""The forest's ``fit``, for regression and classification alike."""

import zlib
from dataclasses import replace
from typing import Any, Self

import numpy as np
from sklearn.callback import with_callbacks
from sklearn.metrics import r2_score

from prtree.arrays import Floats, Integers, Table, squeeze_outputs
from prtree.limits import MOST_DEPTH, MOST_LEAVES, MOST_TREES, check_model_size
from prtree.links import Link
from prtree.model import Model
from prtree.parameters import BOOLEAN, NONE, integer, real
from prtree.routing import Routing
from prtree.threads import count_threads, map_on_threads
from prtree.training import TrainingSet, make_generator
from prtree.trees import Trees
from softforest.ensemble import (
    AUTO,
    SHARE,
    SHARED_RULES,
    SoftEnsemble,
    describe_trees,
    read_groups,
)
from softforest.forest.members import Bagging, Grower, PaperGrower, TunedGrower
from softforest.forest.out_of_bag import (
    DEFAULT_LINK,
    Averages,
    Unseen,
    choose_shrinkage,
    fit_link,
    held_out_loss,
)
from softforest.intervals import calibrate
from softforest.progress import Progress
from softforest.tasks import run_tasks

FOREST_RULES = SHARED_RULES | {
    "n_estimators": integer(1, MOST_TREES),
    "max_leaf_nodes": AUTO | integer(2, MOST_LEAVES),
    "max_depth": AUTO | NONE | integer(1, MOST_DEPTH),
    "max_samples": SHARE,
    "max_features": AUTO | SHARE,
    "l2_regularization": AUTO | real(0, 1e30),
    "shrinkage": AUTO | real(0, 1e30),
    "oob_score": BOOLEAN,
}
_SHRINKAGES = (0.0, 1.0, 2.0, 4.0, 8.0, 16.0, 32.0, 64.0)
#: The shrinkage is chosen, and the learning curve followed, on this many rows.
_JUDGED_ROWS = 5000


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
        judged = rng.permutation(len(data))[:_JUDGED_ROWS]
        progress = self._start_progress(X, y, sample_weight, n_phases=1)

        model, shrinkage = self._grow(grower, bagging, judged, progress)
        fitted: dict[str, Any] = {"model_": model, "learning_curves_": {}}
        fitted |= {"validation_loss_": None, "interval_calibration_": None}
        if self.oob_score:
            known = range(record["first"], len(model.trees))
            fitted |= self._judge(model, known, grower, bagging, judged, rng)
        self._replace_fit(
            **fitted | describe_trees(fitted["model_"], data),
            loss_name_="RMSE" if data.classes is None else "log loss",
            shrinkage_=shrinkage,
            bagging_=record,
        )
        progress.finish()
        return self

    def _make_grower(self, data: TrainingSet) -> Grower:
        earlier = self._earlier_model
        base = earlier.base if earlier else data.target_mean
        n_trees = self.n_estimators - (len(earlier.trees) if earlier else 0)
        leaves = self.estimator.max_leaf_nodes if self.estimator else self.max_leaf_nodes
        most_splits = min((1024 if leaves == "auto" else leaves) - 1, 4 * len(data))
        if self.max_splits is not None:
            afforded = (self.max_splits - (earlier.trees.n_splits if earlier else 0)) // n_trees
            if afforded < (most_splits if self.estimator else 1):
                raise ValueError(
                    f"max_splits={self.max_splits} is too few for {self.n_estimators} of these "
                    "trees. Raise it, or lower n_estimators."
                )
            most_splits = min(most_splits, afforded)
        check_model_size(self.n_estimators * (most_splits + 1), len(base))
        if self.estimator is not None:
            return PaperGrower(data, base, self.estimator)
        shrinkages: tuple[float, ...] = _SHRINKAGES
        if self.shrinkage != "auto" or earlier:
            shrinkages = (self.shrinkage_ if self.shrinkage == "auto" else float(self.shrinkage),)
        return TunedGrower(data, base, self.get_params(deep=False), most_splits, shrinkages)

    def _grow(
        self, grower: Grower, bagging: Bagging, judged: Integers, progress: Progress
    ) -> tuple[Model, float]:
        """Grow the new trees, and return the model at the best shrinkage."""
        data, earlier = grower.data, self._earlier_model
        n_outputs, scale = len(grower.base), data.target_scale
        members: list[tuple[Trees, Routing, Unseen]] = []

        def assemble() -> tuple[Model, float]:
            best, count = 0, len(grower.shrinkages)
            if count > 1:
                unit = scale if data.classes is None else np.ones_like(scale)
                unseen = (Unseen(u.rows, u.values / np.tile(unit, count)) for _, _, u in members)
                targets = (data.targets[judged] - grower.base) / unit
                best = choose_shrinkage(unseen, len(members), targets, data.weight[judged], count)
            outputs = slice(best * n_outputs, (best + 1) * n_outputs)
            parts = [replace(trees, gamma=trees.gamma[:, outputs]) for trees, _, _ in members]
            if earlier is not None:
                if earlier.routing != members[0][1]:
                    raise ValueError("warm_start cannot change the trees' kernel or fill type.")
                parts.insert(0, earlier.trees.scaled(len(earlier.trees)))
            trees = Trees.concatenate(parts)
            link = Link() if data.classes is None else DEFAULT_LINK
            trees, routing = trees.scaled(1 / len(trees)), members[0][1]
            model = Model(data.schema, trees, grower.base, scale, routing, link, data.classes)
            return model, grower.shrinkages[best]

        numbers = range(len(earlier.trees) if earlier else 0, self.n_estimators)
        tasks = [(grower, bagging, number, judged) for number in numbers]
        with progress.phase("bagging", "tree", len(tasks)) as step_done:
            for member in run_tasks(_grow_member, tasks, self.n_jobs):
                members.append(member)
                if step_done(lambda: {"model_": assemble()[0]}):
                    break
        return assemble()

    def _judge(
        self,
        model: Model,
        known: range,
        grower: Grower,
        bagging: Bagging,
        judged: Integers,
        rng: np.random.Generator,
    ) -> dict[str, Any]:
        """Return the attributes that come from out-of-bag predictions, and the model's link."""
        data, everything = grower.data, np.arange(len(grower.data))

        def predict_unseen(number: int) -> Unseen:
            rows = bagging.out_of_bag(number, everything)
            values = grower.predict(model.trees.take([number]), model.routing, rows)
            return Unseen(rows, values * len(model.trees) / model.target_scale)

        def raw(rows: Integers) -> Floats:
            return model.base + averages.means(rows) * model.target_scale

        averages, curve = Averages(len(data), model.n_outputs), []
        batch = count_threads(self.n_jobs) * max(_JUDGED_ROWS // len(data), 1)
        for start in range(0, len(known), batch):
            for unseen in map_on_threads(predict_unseen, known[start : start + batch], self.n_jobs):
                averages.add(unseen)
                rows = judged[averages.counts[judged] > 0]
                if len(rows):
                    curve.append(held_out_loss(data, rows, model.link(raw(rows))))
        rows = rng.permutation(np.flatnonzero(averages.counts))
        if len(rows) < 2:
            return {}
        if data.classes is not None:
            link = fit_link(raw(rows), data.class_index[rows], data.weight[rows])
            model = replace(model, link=link)
        predicted, weight = model.link(raw(rows)), data.weight[rows]
        for_user = np.full((len(data.kept), predicted.shape[1]), np.nan)
        for_user[np.flatnonzero(data.kept)[rows]] = predicted
        fitted = {
            "model_": model,
            "learning_curves_": {"out of bag": np.array(curve)},
            "validation_loss_": held_out_loss(data, rows, predicted),
        }
        if data.classes is not None:
            right = predicted.argmax(axis=1) == data.class_index[rows]
            accuracy = float(np.average(right, weights=weight))
            return fitted | {"oob_decision_function_": for_user, "oob_score_": accuracy}
        return fitted | {
            "oob_prediction_": squeeze_outputs(for_user),
            "oob_score_": float(r2_score(data.targets[rows], predicted, sample_weight=weight)),
            "interval_calibration_": calibrate(model, data, rows, predicted, rng),
        }


def _grow_member(
    grower: Grower, bagging: Bagging, number: int, judged: Integers
) -> tuple[Trees, Routing, Unseen]:
    trees, routing = grower.grow(*bagging.draw(number))
    rows = bagging.out_of_bag(number, judged) if len(grower.shrinkages) > 1 else judged[:0]
    return trees, routing, Unseen(rows, grower.predict(trees, routing, judged[rows]))


def _fingerprint(data: TrainingSet, bagging: Bagging) -> int:
    """Tell whether a warm start draws its samples from the same rows in the same way."""
    checksum = zlib.crc32(repr(float(bagging.share)).encode())
    for array in (data.targets, data.cells[:, 0], bagging.groups):
        if array is not None:
            checksum = zlib.crc32(array.tobytes(), checksum)
    return checksum
