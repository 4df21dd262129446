"""The booster's ``fit``, for regression and classification alike."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from prtree.base.parameters import CV, integer, real
from prtree.base.training import TrainingSet, make_generator, prepare_like
from prtree.jit.arrays import Floats, Integers, Table, squeeze_outputs
from prtree.trees.limits import MAX_BOOSTER_DEPTH, MAX_LEAF_WEIGHTS, MAX_TREES, check_model_size
from softforest.boosting.families import Family, choose_families
from softforest.boosting.folds import make_fold, make_folds
from softforest.boosting.losses import Loss
from softforest.boosting.pilot import blend, run_pilot
from softforest.boosting.refit import Member, Refit, plan_members
from softforest.boosting.resolution import sharpen_bins
from softforest.boosting.start import BoostingStart, WarmBoostingStart
from softforest.ensemble import (
    AUTO,
    SHARE,
    SHARED_RULES,
    EnsembleFit,
    SoftEnsemble,
    median_smoothing,
    number_groups,
)
from softforest.intervals import calibrate
from softforest.progress import Progress, with_callbacks
from softforest.scores import held_out_scores

BOOSTER_RULES = SHARED_RULES | {
    "n_estimators": AUTO | integer(1, MAX_TREES),
    "learning_rate": AUTO | SHARE,
    "max_depth": AUTO | integer(1, MAX_BOOSTER_DEPTH),
    "subsample": AUTO | SHARE,
    "max_features": AUTO | SHARE,
    "l2_regularization": AUTO | real(0, 1e30),
    "cv": CV,
}


@dataclass(frozen=True, kw_only=True)
class BoosterFit(EnsembleFit):
    """A booster's fitted attributes."""

    families: list[dict[str, Any]]
    stage_ends: Integers  # (rounds,) how many trees there are after each


class SoftBooster(SoftEnsemble):
    """Pilot, blend and refit. Subclasses supply the loss."""

    _learner_parameters = (
        "smoothing", "missing_share", "max_depth", "max_features", "l2_regularization",
    )  # fmt: skip
    n_estimators: Any
    cv: Any
    stage_ends_: Integers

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
            Rows for the pilot to be validated on, in place of ``cv``. They are never trained on.

        Returns
        -------
        self
        """
        self._check_parameters()
        rng = make_generator(self.random_state)
        if self._starts_warm:
            data = self._read_warm(X, y, sample_weight, rng)
            start: BoostingStart = WarmBoostingStart(self)
        else:
            data, start = self._read(X, y, sample_weight, rng), BoostingStart()
        training, validation = start.rows(data, offset, "offset"), None
        if any(part is not None for part in (X_val, y_val, sample_weight_val, offset_val)):
            self._check_validation(X_val, y_val, offset, offset_val)
            given = self._reweighted(prepare_like(data, X_val, y_val, sample_weight_val))
            validation = start.rows(given, offset_val, "offset_val")
        groups, loss = number_groups(groups, data), self._make_loss()
        loss.fit(data, training.offset)
        families, budget = self._families_and_budget(data, start)
        tunes, binned = self.n_estimators == "auto", self.estimator is None
        progress = Progress(self, X, y, n_phases=2)

        members = [Member(families[0], families[0].max_rounds if len(data) > 1 else 1, 1.0)]
        blended, curves = None, {}
        if validation or (len(data) > 1 and (tunes or self.cv is not None)):
            folds = make_folds(training, validation, self.cv, groups, loss, binned, rng)
            for fold in folds:
                sharpen_bins(fold, loss, rng)
            pilot = run_pilot(folds, families, loss, tunes, budget, rng, progress, self.n_jobs)
            del folds, fold
            blended = blend(pilot, validation or training)
            curves = {f"validation {t.family.name}": loss.report(t.curve) for t in pilot.trials}
            if tunes:
                members = plan_members(pilot.trials, blended.weights, budget, len(data))

        rows = make_fold(training, np.arange(len(data)), training, np.arange(0), loss, binned, rng)
        sharpen_bins(rows, loss, rng)
        refit = Refit(members, rows, loss, rng)

        def fit_so_far() -> BoosterFit:
            model, ends, curve = start.followed_by(refit.stages(data))
            return BoosterFit(
                model,
                smoothing=median_smoothing(model.trees, rows.scaling),
                loss_name=loss.name,
                validation_loss=blended.loss if blended else None,
                learning_curves={"train": curve, **curves},
                interval_calibration=None,
                families=[member.describe() for member in members],
                stage_ends=ends,
            )

        with progress.phase("boosting", "round", refit.n_rounds) as step_done:
            for _ in refit.rounds(self.n_jobs, budget):
                if step_done(fit_so_far):
                    break
        fit = fit_so_far()
        fit = replace(
            fit, model=self._with_calibrated_guesses(fit.model, data.cells, rng, offset is not None)
        )

        if blended:
            held_out = (validation or training).data, blended.rows, loss.link(blended.raw)
            fit = replace(fit, validation_scores=held_out_scores(*held_out))
        if blended and data.classes is None and offset is None:
            calibration = calibrate(fit.model, *held_out, rng, self.n_jobs)
            fit = replace(fit, interval_calibration=calibration)
        self._replace_fit(fit)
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
        cells = model.map_batches(X, np.copy, len(model.schema.columns), 1)
        matrix = model.features.matrix(cells)
        guessed, first = model.guess(cells, matrix), 0
        raw = np.tile(model.base, (len(matrix), 1)) / model.temperature(guessed)
        for end in self.stage_ends_:
            stage = replace(model, trees=model.trees.take(range(first, end)), base=0 * model.base)
            splits = slice(*model.trees.first_split[[first, end]])
            raw, first = raw + stage.raw_of_matrix(matrix, guessed.for_splits(splits)), end
            yield model.link(raw)

    def _check_validation(self, X_val: Table, y_val: Any, offset: Any, offset_val: Any) -> None:
        if X_val is None or y_val is None or (offset is None) != (offset_val is None):
            raise ValueError("Give both X_val and y_val, and offset_val if there is an offset.")
        if self.cv is not None:
            raise ValueError("Both cv and X_val say which rows to hold out. Give only one.")

    def _families_and_budget(
        self, data: TrainingSet, start: BoostingStart
    ) -> tuple[list[Family], float]:
        """Return the families to try, and how many splits this fit may add."""
        families = choose_families(self.get_params(deep=False), data)
        n_outputs = data.targets.shape[1]
        budget = (self.max_splits or math.inf) - start.n_splits
        if self.n_estimators == "auto":  # The pilot keeps within the limit, and is never refused.
            return families, min(budget, MAX_LEAF_WEIGHTS // (2 * n_outputs))
        splits = min(self.n_estimators * families[0].max_tree_splits, budget)
        check_model_size(int(splits) + self.n_estimators, n_outputs)
        return [replace(families[0], max_rounds=self.n_estimators - start.n_trees)], budget
