"""The booster's ``fit``, for regression and classification alike."""

import math
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, NamedTuple, Self

import numpy as np

from prtree.base.nesting import inside_ensemble
from prtree.base.parameters import BOOLEAN, CV, NONE, integer, real
from prtree.base.splitters import given_splits
from prtree.base.training import TrainingSet, make_generator, prepare_like
from prtree.jit.arrays import Floats, Integers, Table, squeeze_outputs
from prtree.trees.limits import MAX_BOOSTER_DEPTH, MAX_LEAF_WEIGHTS, MAX_TREES, check_model_size
from softforest.boosting.families import Family, choose_families
from softforest.boosting.folds import Fold, Rows, make_fold, make_folds, own_splits
from softforest.boosting.losses import LogLoss, Loss, SquaredError
from softforest.boosting.pilot import Blend, HeldOut, Limits, Trial, blend, run_pilot
from softforest.boosting.refit import Member, Refit, plan_members
from softforest.boosting.resolution import sharpen_bins
from softforest.boosting.scoring import SCORING
from softforest.boosting.start import BoostingStart, WarmBoostingStart
from softforest.estimators.ensemble import (
    AUTO,
    SHARE,
    SHARED_RULES,
    EnsembleFit,
    SoftEnsemble,
    median_smoothing,
)
from softforest.finishing.intervals import HeldOutRows
from softforest.training.deadline import Deadline
from softforest.training.grouping import number_groups, with_groups
from softforest.training.offsets import read_offset
from softforest.training.progress import Progress, with_callbacks
from softforest.training.scores import held_out_scores

BOOSTER_RULES = SHARED_RULES | {
    "n_estimators": AUTO | integer(1, MAX_TREES),
    "learning_rate": AUTO | SHARE,
    "max_depth": AUTO | NONE | integer(1, MAX_BOOSTER_DEPTH),
    "subsample": AUTO | SHARE,
    "l2_regularization": AUTO | real(0, 1e30),
    "cv": CV,
    "scoring": SCORING,
    "early_stopping": BOOLEAN,
}
#: Under a time limit, the pilot ends at the first share of it and the refit at the second.
_PILOT_ENDS, _REFIT_ENDS = 0.55, 0.9
#: With less time left than this many times the table's preparation, one family gets it all.
_TIME_FOR_FAMILIES = 15
#: A plain booster ran too long if it has this many times its best rounds, and this much more loss.
_FAR_PAST, _CLEARLY_WORSE = 2, 0.02


@dataclass(frozen=True, kw_only=True)
class BoosterFit(EnsembleFit):
    """A booster's fitted attributes."""

    families: list[dict[str, Any]]
    stage_ends: Integers  # (rounds,) how many trees there are after each


class _Findings(NamedTuple):
    """What the pilot found."""

    trials: list[Trial]
    blend: Blend
    rows: HeldOutRows
    scores: dict[str, float]


class SoftBooster(SoftEnsemble):
    """Pilot, blend and refit. Subclasses supply the loss."""

    _learner_parameters = (
        "smoothing", "missing_share", "max_depth", "max_features", "l2_regularization",
    )  # fmt: skip
    n_estimators: Any
    cv: Any
    scoring: Any
    early_stopping: bool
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
            Without them, it holds out the copies of a row together.
        offset : array-like of shape (rows,) or (rows, outputs), optional
            Raw predictions to continue from, such as the log of an exposure. They are not a part
            of the model, so give ``predict`` its own.
        X_val, y_val, sample_weight_val, offset_val : optional
            Rows for the pilot to be validated on, in place of ``cv``. They are never trained on.

        Returns
        -------
        self
        """
        self._check_parameters()
        deadline, rng = Deadline(self.time_limit), make_generator(self.random_state)
        start = WarmBoostingStart(self) if self._starts_warm else BoostingStart()
        data, splits = self._prepare(self._read(X, y, sample_weight, rng), groups, rng)
        training, loss = start.rows(data, offset, "offset"), self._make_loss()
        given = self._read_validation(data, X_val, y_val, sample_weight_val, offset, offset_val)
        validation = None if given is None else start.rows(given, offset_val, "offset_val")
        loss.fit(data, training.offset)
        deadline.set_aside_for_calibration()
        families, budget = self._families_and_budget(data, start, deadline)
        progress, binned = Progress(self, X, y, n_phases=2), self.estimator is None

        found, curves = None, {}
        members = [Member(families[0], families[0].max_rounds if len(data) > 1 else 1, 1.0)]
        if validation or (len(data) > 1 and (self._stops_early or self.cv is not None)):
            folds = make_folds(training, validation, splits, loss, binned, rng)
            limits = Limits(self._stops_early, budget, deadline.left(_PILOT_ENDS))
            source = validation or training
            found = self._pilot(folds, source, families, loss, limits, rng, progress)
            del folds
            curves = {f"validation {t.family.name}": loss.report(t.curve) for t in found.trials}
            members = self._plan(found, budget, len(data), deadline.left(_REFIT_ENDS)) or members

        rows = make_fold(training, np.arange(len(data)), training, np.arange(0), loss, binned, rng)
        sharpen_bins(rows, loss, rng)
        refit = Refit(members, rows, loss, rng)

        def fit_so_far() -> BoosterFit:
            model, ends, curve = start.followed_by(refit.stages(data))
            return BoosterFit(
                model,
                smoothing=median_smoothing(model.trees, rows.scaling),
                loss_name=loss.name,
                validation_loss=found.blend.loss if found else None,
                validation_scores=found.scores if found else None,
                learning_curves={"train": curve, **curves},
                interval_calibration=None,
                monotonic_cst=self._directions(data),
                families=[member.describe() for member in members],
                stage_ends=ends,
            )

        with progress.phase("boosting", "round", refit.n_rounds) as step_done:
            for _ in refit.rounds(self.n_jobs, budget, deadline.left(_REFIT_ENDS)):
                if step_done(fit_so_far):
                    break
        held_out_offset = offset_val if validation else offset
        self._replace_fit(self._calibrate(fit_so_far(), data, found, loss, held_out_offset, rng))
        progress.finish()
        return self

    def _prepare(
        self, data: TrainingSet, groups: Any, rng: np.random.Generator
    ) -> tuple[TrainingSet, Iterable[tuple[Integers, Integers]]]:
        """Learn the features. Also return the pilot's splits; our own are drawn only if used."""
        groups = number_groups(groups, data)
        given = (
            None if isinstance(self.cv, Integral | None) else given_splits(data, self.cv, groups)
        )
        data = self._learn_features(with_groups(data, groups, given), rng)
        return data, given or own_splits(data, self.cv, rng)

    def _calibrate(
        self,
        fit: BoosterFit,
        data: TrainingSet,
        found: _Findings | None,
        loss: Loss,
        offset: Any,  # the user's, for the table that the held-out rows come from
        rng: np.random.Generator,
    ) -> BoosterFit:
        held_out, prunes = None, self._may_prune(loss) and offset is None
        if found and data.classes is None:
            offsets = BoostingStart().rows(found.rows.data, offset, "offset").offset
            held_out = found.rows._replace(offset=offsets, mean_power=loss.mean_power)
        held_out_loss = found.blend.loss if found and prunes else None
        model, calibration = self._finished(
            fit.model, data, held_out, held_out_loss, rng, offset is not None
        )
        return replace(fit, model=model, interval_calibration=calibration)

    @property
    def _stops_early(self) -> bool:
        return self.n_estimators == "auto" or bool(self.early_stopping)

    def _may_prune(self, loss: Loss) -> bool:
        is_usual = isinstance(loss, SquaredError | LogLoss)
        is_ours = self.n_estimators == "auto" and self.estimator is None
        return is_usual and is_ours and not self.warm_start

    def _pilot(
        self,
        folds: list[Fold],
        source: Rows,  # of the held-out rows
        families: list[Family],
        loss: Loss,
        limits: Limits,
        rng: np.random.Generator,
        progress: Progress,
    ) -> _Findings:
        deadline = Deadline(limits.seconds)
        for fold in folds:
            sharpen_bins(fold, loss, rng)
        held_out = HeldOut(folds, loss, source, self.scoring)
        limits = limits._replace(seconds=deadline.left())
        trials = run_pilot(folds, held_out, families, limits, rng, progress, self.n_jobs)
        mixed = blend(trials, held_out)
        scores = held_out_scores(source.data, held_out.rows, loss.link(mixed.raw))
        if held_out.scorer:
            scores["scoring"] = held_out.scorer(mixed.raw)
        return _Findings(trials, mixed, HeldOutRows(source.data, held_out.rows, mixed.raw), scores)

    def _plan(self, found: _Findings, budget: float, n_rows: int, seconds: float) -> list[Member]:
        """Return the sequences to refit, or none if the user has fixed their length."""
        trial, weights = found.trials[0], found.blend.weights
        if self.n_estimators == "auto":
            pace = n_rows * float(weights @ [each.seconds_per_cell for each in found.trials])
            return plan_members(found.trials, weights, min(budget, max(seconds, 0) / pace), n_rows)
        if self.early_stopping:
            return [Member(trial.family, trial.rounds, 1.0)]
        curve = trial.curve.sum(axis=1)
        best = int(curve.argmin()) + 1
        is_worse = curve[-1] - curve.min() > _CLEARLY_WORSE * abs(curve.min())
        if len(curve) > _FAR_PAST * best and is_worse and not inside_ensemble():
            warnings.warn(
                f"The held-out loss was least after round {best:,} of {len(curve):,}, and later "
                "trees overfit. Pass early_stopping=True, or n_estimators='auto'.",
                stacklevel=4,
            )
        return []

    def predict_raw(self, X: Table, *, offset: Any = None) -> Floats:
        """Predict before the link: what other boosters take as their starting point.

        Parameters
        ----------
        X : table of shape (rows, columns)
        offset : array-like of shape (rows,) or (rows, outputs), optional
            Added to the result.

        Returns
        -------
        ndarray of shape (rows,) or (rows, outputs)
        """
        return squeeze_outputs(self._raw(X, offset))

    def _raw(self, X: Table, offset: Any) -> Floats:
        raw = self._model.raw(X, self.n_jobs)
        return raw if offset is None else raw + read_offset(offset, "offset", *raw.shape)

    def _predict(self, X: Table, offset: Any = None) -> Floats:
        return super()._predict(X) if offset is None else self._model.link(self._raw(X, offset))

    def _staged(self, X: Table) -> Iterator[Floats]:
        model = self._model
        cells = model.map_batches(X, np.copy, len(model.schema.columns), 1)
        matrix = model.features.matrix(cells)
        imputed, first = model.impute(cells, matrix), 0
        raw = np.tile(model.base, (len(matrix), 1)) / model.temperature(imputed)
        for end in self.stage_ends_:
            stage = replace(model, trees=model.trees.take(range(first, end)), base=0 * model.base)
            splits = slice(*model.trees.first_split[[first, end]])
            raw, first = raw + stage.raw_of_matrix(matrix, imputed.for_splits(splits)), end
            yield model.link(raw)

    def _read_validation(
        self, data: TrainingSet, X_val: Table, y_val: Any, weight: Any, offset: Any, offset_val: Any
    ) -> TrainingSet | None:
        if all(part is None for part in (X_val, y_val, weight, offset_val)):
            if self.early_stopping and self._starts_warm:
                raise ValueError("With warm_start, early_stopping needs X_val and y_val in fit.")
            return None
        if X_val is None or y_val is None or (offset is None) != (offset_val is None):
            raise ValueError("Give both X_val and y_val, and offset_val if there is an offset.")
        if self.cv is not None:
            raise ValueError("Both cv and X_val say which rows to hold out. Give only one.")
        return self._reweighted(prepare_like(data, X_val, y_val, weight))

    def _families_and_budget(
        self, data: TrainingSet, start: BoostingStart, deadline: Deadline
    ) -> tuple[list[Family], float]:
        """Return the families to try, and how many splits this fit may add."""
        families = choose_families(self.get_params(deep=False), data)
        if deadline.left() < _TIME_FOR_FAMILIES * deadline.elapsed():
            families = [family for family in families if family.name == "greedy"] or families
        n_outputs = data.targets.shape[1]
        budget = (self.max_splits or math.inf) - start.n_splits
        if self.n_estimators == "auto":  # The pilot keeps within the limit, and is never refused.
            return families, min(budget, MAX_LEAF_WEIGHTS // (2 * n_outputs))
        splits = min(self.n_estimators * families[0].max_tree_splits, budget)
        check_model_size(int(splits) + self.n_estimators, n_outputs)
        return [replace(families[0], max_rounds=self.n_estimators - start.n_trees)], budget
