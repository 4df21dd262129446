"""The booster's ``fit``, for regression and classification alike."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
from sklearn.callback import with_callbacks

from prtree.base.parameters import CV, integer, real
from prtree.base.training import TrainingSet, make_generator
from prtree.jit.arrays import Floats, Integers, Table, squeeze_outputs
from prtree.model import Model
from prtree.trees import Trees
from prtree.trees.limits import MAX_BOOSTER_DEPTH, MAX_LEAF_WEIGHTS, MAX_TREES, check_model_size
from softforest.boosting.families import Family, choose_families
from softforest.boosting.folds import Fold, Rows, make_fold, split_rows
from softforest.boosting.losses import Loss
from softforest.boosting.pilot import HeldOut, Trial, blend, try_family
from softforest.boosting.refit import Member, Refit, plan_members
from softforest.ensemble import (
    AUTO,
    SHARE,
    SHARED_RULES,
    SoftEnsemble,
    describe_trees,
    read_groups,
)
from softforest.intervals import calibrate
from softforest.progress import Progress
from softforest.tasks import Cancellation, run_tasks

BOOSTER_RULES = SHARED_RULES | {
    "n_estimators": AUTO | integer(1, MAX_TREES),
    "learning_rate": AUTO | SHARE,
    "max_depth": AUTO | integer(1, MAX_BOOSTER_DEPTH),
    "subsample": AUTO | SHARE,
    "max_features": AUTO | SHARE,
    "l2_regularization": AUTO | real(0, 1e30),
    "cv": CV,
}


class _Pilot(NamedTuple):
    trials: list[Trial]
    weights: Floats  # (families,)
    loss: float
    rows: Integers  # (held-out rows,)
    raw: Floats  # (held-out rows, outputs), offset included


class SoftBooster(SoftEnsemble):
    """Pilot, blend and refit. Subclasses supply the loss."""

    _learner_parameters = (
        "smoothing", "missing_share", "max_depth", "max_features", "l2_regularization",
    )  # fmt: skip
    n_estimators: Any
    cv: Any
    stage_ends_: Integers
    learning_curves_: dict[str, Floats]

    def _make_loss(self) -> Loss:
        raise NotImplementedError

    @with_callbacks
    def fit(
        self,
        X: Table,
        y: Any,
        sample_weight: Any = None,
        *,
        groups: Any = None,
        offset: Any = None,
        X_val: Table = None,
        y_val: Any = None,
        sample_weight_val: Any = None,
        offset_val: Any = None,
    ) -> Self:
        """Fit the booster.

        Parameters
        ----------
        X : table of shape (rows, columns)
            An array, or a pandas, polars or pyarrow frame. Cells may be missing, and columns may
            hold text, categories, booleans or dates.
        y : array-like of shape (rows,), or (rows, targets) for a regressor
        sample_weight : array-like of shape (rows,), optional
            Only the ratios matter. A zero drops the row.
        groups : array-like of shape (rows,), optional
            The pilot holds out whole groups. They are passed to ``cv`` if it is a splitter.
        offset : array-like of shape (rows,) or (rows, outputs), optional
            Raw predictions to continue from. They are not a part of the model, so ``predict``
            leaves them out; ``OffsetRegressor`` and ``OffsetClassifier`` add them for you.
        X_val, y_val, sample_weight_val, offset_val : optional
            Rows for the pilot to be judged on, in place of ``cv``. They are never trained on.

        Returns
        -------
        self
        """
        self._check_parameters()
        rng = make_generator(self.random_state)
        data = self._prepare(X, y, sample_weight, rng)
        source = judged = self._with_offset(data, offset, "offset")
        if any(part is not None for part in (X_val, y_val, sample_weight_val, offset_val)):
            if X_val is None or y_val is None or (offset is None) != (offset_val is None):
                raise ValueError("Give both X_val and y_val, and offset_val if there is an offset.")
            if self.cv is not None:
                raise ValueError("Both cv and X_val say which rows to hold out. Give only one.")
            validation = self._reweighted(self._read_like(data, X_val, y_val, sample_weight_val))
            judged = self._with_offset(validation, offset_val, "offset_val")
        loss = self._make_loss()
        loss.fit(data, source.offset)
        families = self._families(data)
        progress = self._start_progress(X, y, n_phases=2)

        folds = self._folds(source, judged, read_groups(groups, data), loss, rng)
        pilot = self._run_pilot(folds, judged, families, loss, rng, progress)
        del folds
        if pilot is not None and self.n_estimators == "auto":
            members = plan_members(pilot.trials, pilot.weights, self._budget(data), len(data))
        else:
            members = [Member(families[0], families[0].max_rounds if len(data) > 1 else 1, 1.0)]
        fitted = self._refit(source, members, loss, rng, progress)

        calibration = None
        if pilot is not None:
            for trial in pilot.trials:
                curve = loss.report(trial.curve)
                fitted["learning_curves_"][f"validation {trial.family.name}"] = curve
            if data.classes is None and offset is None:
                held_out = loss.link(pilot.raw)
                calibration = calibrate(
                    fitted["model_"], judged.data, pilot.rows, held_out, rng, self.n_jobs
                )
        self._replace_fit(
            **fitted | describe_trees(fitted["model_"], data),
            families_=[_describe(member) for member in members],
            loss_name_=loss.name,
            validation_loss_=None if pilot is None else pilot.loss,
            interval_calibration_=calibration,
        )
        progress.finish()
        return self

    def predict_raw(self, X: Table) -> Floats:
        """Predict before the link: what other boosters take as their starting point.

        Parameters
        ----------
        X : table of shape (rows, columns)

        Returns
        -------
        ndarray of shape (rows,) or (rows, outputs)
        """
        return squeeze_outputs(self._model.raw(X, self.n_jobs))

    def _staged(self, X: Table) -> Iterator[Floats]:
        model = self._model
        matrix = model.schema.matrix(X)
        raw, first = np.tile(model.base, (len(matrix), 1)), 0
        for end in self.stage_ends_:
            stage = replace(model, trees=model.trees.take(range(first, end)), base=0 * model.base)
            raw, first = raw + stage.raw_of_matrix(matrix), end
            yield model.link(raw)

    def _budget(self, data: TrainingSet) -> float:
        """Return how many splits this fit may add."""
        earlier, budget = self._earlier_model, self.max_splits or math.inf
        if self.n_estimators == "auto":  # The pilot keeps within the limit, and is never refused.
            budget = min(budget, MAX_LEAF_WEIGHTS // (2 * data.targets.shape[1]))
        return budget - (earlier.trees.n_splits if earlier else 0)

    def _with_offset(self, data: TrainingSet, offset: Any, name: str) -> Rows:
        values: Floats = np.zeros(data.targets.shape)
        if offset is not None:
            given = np.asarray(offset, dtype=np.float64)
            given = given[:, None] if given.ndim == 1 else given
            expected = len(data.kept), data.targets.shape[1]
            if given.shape != expected or not np.isfinite(given).all():
                raise ValueError(f"{name} must be finite, of shape {expected}; got {given.shape}.")
            values += given[data.kept]
        if (earlier := self._earlier_model) is not None:
            values += earlier.raw_of_matrix(data.matrix)
        return Rows(data, values)

    def _families(self, data: TrainingSet) -> list[Family]:
        families = choose_families(self.get_params(deep=False))
        if (earlier := self._earlier_model) is not None:
            if self.n_estimators == "auto" or self.n_estimators <= len(earlier.trees):
                raise ValueError(
                    f"warm_start adds trees, so n_estimators must be a number above the "
                    f"{len(earlier.trees)} already fitted. Set warm_start=False to start again."
                )
            if self.cv is not None:
                raise ValueError(
                    "The trees already fitted have seen the rows that cv would hold out. With "
                    "warm_start, set cv=None and pass X_val and y_val to fit."
                )
            families = [replace(families[0], max_rounds=self.n_estimators - len(earlier.trees))]
        if self.n_estimators != "auto":
            splits = min(self.n_estimators * families[0].max_tree_splits, self._budget(data))
            check_model_size(int(splits) + self.n_estimators, data.targets.shape[1])
        return families

    def _folds(
        self, source: Rows, judged: Rows, groups: Any, loss: Loss, rng: np.random.Generator
    ) -> list[Fold]:
        data, splits = source.data, []
        if judged is not source:
            splits = [(np.arange(len(data)), np.arange(len(judged.data)))]
        elif len(data) > 1 and (self.cv is not None or self.n_estimators == "auto"):
            splits = list(split_rows(data, self.cv, groups, rng))
        tuned = self.estimator is None
        return [make_fold(source, a, judged, b, loss, tuned, rng) for a, b in splits]

    def _run_pilot(
        self,
        folds: list[Fold],
        judged: Rows,
        families: list[Family],
        loss: Loss,
        rng: np.random.Generator,
        progress: Progress,
    ) -> _Pilot | None:
        if not folds:
            return None
        cancellation, stop_early, trials = Cancellation(), self.n_estimators == "auto", []
        tasks = [
            (folds, family, loss, stop_early, self._budget(judged.data), child, cancellation)
            for family, child in zip(families, rng.spawn(len(families)), strict=True)
        ]
        with progress.phase("pilot", "family", len(families)) as step_done:
            for trial in run_tasks(try_family, tasks, self.n_jobs, cancellation):
                trials.append(trial)
                step_done(None)
        held_out = HeldOut(folds, loss)
        weights = blend(trials, held_out)
        raw = np.einsum("f,for->or", weights, np.stack([trial.raw for trial in trials]))
        unscaled = judged.offset[held_out.rows] + loss.base + loss.scale * (raw - held_out.start).T
        reported = float(loss.report(held_out.mean_loss(raw)))
        return _Pilot(trials, weights, reported, held_out.rows, unscaled)

    def _refit(
        self,
        source: Rows,
        members: list[Member],
        loss: Loss,
        rng: np.random.Generator,
        progress: Progress,
    ) -> dict[str, Any]:
        data, earlier = source.data, self._earlier_model
        everything, nothing = np.arange(len(data)), np.arange(0)
        rows = make_fold(source, everything, source, nothing, loss, self.estimator is None, rng)
        refit = Refit(members, rows, loss, rng)

        def attributes(n_rounds: int) -> dict[str, Any]:
            (trees, ends), curve, base = refit.trees(n_rounds), refit.training_curve, loss.base
            if earlier is not None:
                if (earlier.routing, earlier.link) != (refit.routing, loss.link):
                    raise ValueError("warm_start cannot change the loss's link or the trees' kind.")
                # The new base joins the first new tree, so the earlier stages stay as they were.
                gamma = trees.gamma.copy()
                gamma[: trees.first_leaf[1]] += base
                trees, base = replace(trees, gamma=gamma), earlier.base
                trees = Trees.concatenate([earlier.trees, trees])
                ends = np.concatenate([self.stage_ends_, len(earlier.trees) + ends])
                curve = np.concatenate([self.learning_curves_["train"], curve])
            model = Model(
                data.schema, trees, base, data.target_scale, refit.routing, loss.link, data.classes
            )
            return {"model_": model, "stage_ends_": ends, "learning_curves_": {"train": curve}}

        with progress.phase("boosting", "round", refit.n_rounds) as step_done:
            for done in refit.rounds(self.n_jobs, self._budget(data)):
                if step_done(partial(attributes, done)):
                    break
        return attributes(done)


def _describe(member: Member) -> dict[str, Any]:
    family = member.family
    described = {
        "name": family.name,
        "weight": member.weight,
        "n_estimators": int(member.rounds),
        "learning_rate": float(family.rate),
        "subsample": float(family.row_share),
    }
    if family.estimator is not None:
        return described
    return described | {
        "max_depth": int(family.depth),
        "max_features": float(family.feature_share),
        "l2_regularization": float(family.penalty),
    }
