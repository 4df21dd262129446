"""What the forests and the boosters share."""

import operator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import is_classifier
from sklearn.utils.class_weight import compute_class_weight

from prtree import PRTreeRegressor
from prtree.base.estimator import FitResult, ModelEstimator
from prtree.base.parameters import (
    BOOLEAN,
    N_JOBS,
    NONE,
    RANDOM_STATE,
    READING_RULES,
    SEQUENCE,
    Rule,
    check_parameters,
    integer,
    one_of,
    real,
)
from prtree.base.training import TrainingSet, prepare_like, prepare_training
from prtree.features.encoding import Encoding, plain_encoding
from prtree.features.rich_encoding import ordered_encoding, rich_encoding
from prtree.growers.scaling import Scaling
from prtree.jit.arrays import Floats, Integers, Table
from prtree.jit.threads import map_on_threads
from prtree.model import Model
from prtree.table.settings import ReadingSettings
from prtree.trees import Trees
from softforest.estimators.intervals import Calibration
from softforest.finishing.imputations import calibrate_imputations
from softforest.finishing.intervals import HeldOutRows, calibrate, learn_errors
from softforest.finishing.pruning import pruned_within_budget
from softforest.training.constraints import CONSTRAINT_RULES, read_directions
from softforest.training.gaps import GapSettings, side_generator
from softforest.training.progress import CallbackSupportMixin

AUTO = one_of("auto")
SHARE = real(0, 1, "(]")
CLASS_WEIGHT = NONE | one_of("balanced") | Rule("a dict", lambda value: isinstance(value, dict))
SHARED_RULES = {
    "smoothing": AUTO | real(0, 1e6),
    "missing_share": one_of("mass", "half"),
    "infer_missing": BOOLEAN,
    "missing_as_signal": BOOLEAN | SEQUENCE,
    "max_splits": NONE | integer(1),
    "time_limit": NONE | real(0, np.inf, "()"),
    **CONSTRAINT_RULES,
    **READING_RULES,
    "estimator": NONE | Rule("a PRTreeRegressor", lambda value: isinstance(value, PRTreeRegressor)),
    "warm_start": BOOLEAN,
    "n_jobs": N_JOBS,
    "random_state": RANDOM_STATE,
    "verbose": BOOLEAN | integer(-1),
}


@dataclass(frozen=True, kw_only=True)
class EnsembleFit(FitResult):
    """The fitted attributes of every ensemble. The estimators' docstrings explain them."""

    smoothing: float
    loss_name: str
    validation_loss: float | None
    learning_curves: dict[str, Floats]
    interval_calibration: Calibration | None
    validation_scores: dict[str, float] | None = None
    monotonic_cst: Integers | None = None  # (columns,)
    n_parts: int | None = None  # of a Dask frame

    def attributes(self) -> dict[str, Any]:
        """Return the fields, and what follows from the trees."""
        trees = self.model.trees
        return super().attributes() | {
            "n_estimators_": len(trees),
            "n_splits_": trees.n_splits,
            "hard_share_": 1 - np.count_nonzero(trees.sigma) / max(trees.n_splits, 1),
        }


class SoftEnsemble(CallbackSupportMixin, ModelEstimator):
    """Checks an ensemble's parameters, and reads its training rows."""

    #: Parameters of the tuned base learner, which ``estimator`` replaces.
    _learner_parameters: tuple[str, ...]
    smoothing: Any
    missing_share: str
    infer_missing: bool
    missing_as_signal: Any
    monotonic_cst: Any
    min_samples_leaf: Any
    max_splits: int | None
    time_limit: float | None
    categorical_features: Any
    missing_values: Any
    on_unreadable: str
    estimator: PRTreeRegressor | None
    warm_start: bool
    n_jobs: int | None
    random_state: Any
    verbose: int

    def _check_parameters(self) -> None:
        check_parameters(self, self._parameter_rules)
        if self.estimator is None:
            return
        changed = [
            name
            for name in (*self._learner_parameters, "monotonic_cst", "min_samples_leaf")
            if not (NONE | one_of("auto", "mass")).accepts(getattr(self, name))
        ]
        if changed:
            raise ValueError(
                f"{changed[0]} belongs to the built-in trees, and has no effect with "
                "estimator=PRTreeRegressor(...). Leave it at its default and configure that tree."
            )
        check_parameters(self.estimator, self.estimator._parameter_rules)
        for name, default in ReadingSettings()._asdict().items():
            value = getattr(self.estimator, name)
            if value is not None and (default is None or value != default):
                raise ValueError(f"Set {name} on the ensemble, not on its estimator.")

    @property
    def _starts_warm(self) -> bool:
        return self.warm_start and self.__sklearn_is_fitted__()

    def _read(self, X: Table, y: Any, sample_weight: Any, rng: np.random.Generator) -> TrainingSet:
        """Read the training rows; on a warm start, by the fitted model's columns."""
        if self._starts_warm:
            return prepare_like(self.model_, X, y, sample_weight)
        classify = is_classifier(self)
        data = prepare_training(X, y, sample_weight, ReadingSettings.of(self), rng, classify)
        data.warn_of_table()
        return data

    def _learn_features(self, data: TrainingSet, rng: np.random.Generator) -> TrainingSet:
        """Encode the categories and fit the gap model, unless a warm start brings both."""
        gaps, side_rng = GapSettings.of(self, data.schema), side_generator(rng)
        if self._starts_warm:
            self._check_warm_start(data)
            afresh = data.encoded_by(self._warm_encoding(data), side_rng)
            return self._reweighted(
                gaps.fill_uninformative(afresh, side_rng).read_by(data.features)
            )
        data = gaps.fill_uninformative(
            data.encoded_by(self._encoding(data, side_rng), side_rng), side_rng
        )
        features = replace(data.features, gap_model=gaps.gap_model(data, side_rng))
        return self._reweighted(data.read_by(features))

    def _encoding(self, data: TrainingSet, rng: np.random.Generator) -> Encoding:
        if self.estimator is not None:
            return plain_encoding(data.schema)
        return rich_encoding(data.schema, data.cells, data.targets, data.weight, rng)

    def _warm_encoding(self, data: TrainingSet) -> Encoding:
        """Keep the fitted tables, but for target means, in which no row may see itself."""
        kinds = (ordered_encoding if self.estimator is None else plain_encoding)(data.schema)
        return tuple(
            None
            if kind is None or table is None
            else kind._replace(fixed=table[:, kind.takes_means * data.targets.shape[1] :])
            for kind, table in zip(kinds, data.features.tables, strict=True)
        )

    def _check_warm_start(self, data: TrainingSet) -> None:
        if data.features.gap_model is not None and self.estimator is not None:
            raise ValueError("warm_start cannot add trees of the paper's kind to built-in ones.")
        wanted, held = self._directions(data), getattr(self, "monotonic_cst_", 0)
        if wanted is not None and ((wanted != 0) & (wanted != held)).any():
            raise ValueError(
                "The trees already fitted did not have this monotonic_cst, so it would not hold. "
                "Set warm_start=False to start again."
            )

    def _directions(self, data: TrainingSet) -> Integers | None:
        """Return ``monotonic_cst`` for each column, if it constrains any."""
        directions = read_directions(self.monotonic_cst, data.schema, data.targets.shape[1])
        return directions if directions.any() else None

    def _finished(
        self,
        model: Model,
        data: TrainingSet,
        held_out: HeldOutRows | None,  # for intervals
        loss: float | None,  # the held-out loss, if the model may be pruned
        rng: np.random.Generator,
        has_offset: bool = False,
    ) -> tuple[Model, Calibration | None]:
        """Prune the model, then fit its trust in guesses and its intervals."""
        (errors_rng,) = rng.spawn(1)

        def polish() -> Model:
            slim = model if loss is None else pruned_within_budget(model, data.matrix, loss, rng)
            return self._with_calibrated_imputations(slim, data.cells, rng, has_offset)

        if held_out is None:
            return polish(), None
        tasks: list[Any] = [polish, partial(learn_errors, model, held_out, errors_rng)]
        polished, errors = map_on_threads(operator.call, tasks, self.n_jobs)
        return polished, calibrate(polished, errors, errors_rng, self.n_jobs)

    def _with_calibrated_imputations(
        self, model: Model, cells: Floats, rng: np.random.Generator, has_offset: bool = False
    ) -> Model:
        """Fit a new gap model's doubt and tempering. An offset would escape the tempering."""
        if model.features.gap_model is None or self._starts_warm:
            return model
        temper = model.link.name == "softmax" and not has_offset
        return calibrate_imputations(model, cells, temper, side_generator(rng))

    def _reweighted(self, data: TrainingSet) -> TrainingSet:
        """Apply the class weights, and make the mean weight 1."""
        weight = data.weight / data.weight.max()
        class_weight = getattr(self, "class_weight", None)
        if class_weight is not None and data.classes is not None:
            index = data.class_index
            if class_weight == "balanced":
                factors = 1 / np.maximum(np.bincount(index, weight), 1e-300)
            else:
                factors = compute_class_weight(class_weight, classes=data.classes, y=data.classes)
            if not (np.isfinite(factors) & (factors >= 0)).all() or not factors[index].any():
                raise ValueError("class_weight must be finite, not negative and not all zero.")
            weight = weight * factors[index]
        # The floor keeps float32 products of weights away from zero.
        return replace(data, weight=np.maximum(weight / weight.mean(), 1e-12))


def median_smoothing(trees: Trees, scaling: Scaling) -> float:
    """Return the median σ of the soft splits, in their features' spreads."""
    widths = (trees.sigma / scaling.spread[trees.feature])[trees.sigma > 0]
    return float(np.median(widths)) if len(widths) else 0.0
