"""What the forests and the boosters share."""

from dataclasses import dataclass, replace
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
from prtree.base.training import TrainingSet, prepare_like, prepare_training, read_groups
from prtree.features.encoding import fit_features
from prtree.growers.scaling import Scaling
from prtree.jit.arrays import Floats, Integers, Table
from prtree.model import Model
from prtree.model.gap_calibration import calibrate_guesses
from prtree.table.settings import ReadingSettings
from prtree.trees import Trees
from softforest.gaps import GapSettings, side_generator
from softforest.intervals import Calibration
from softforest.progress import CallbackSupportMixin

AUTO = one_of("auto")
SHARE = real(0, 1, "(]")
CLASS_WEIGHT = NONE | one_of("balanced") | Rule("a dict", lambda value: isinstance(value, dict))
SHARED_RULES = {
    "smoothing": AUTO | real(0, 1e6),
    "missing_share": one_of("mass", "half"),
    "infer_missing": BOOLEAN,
    "missing_as_signal": BOOLEAN | SEQUENCE,
    "max_splits": NONE | integer(1),
    **READING_RULES,
    "estimator": NONE | Rule("a PRTreeRegressor", lambda value: isinstance(value, PRTreeRegressor)),
    "warm_start": BOOLEAN,
    "n_jobs": N_JOBS,
    "random_state": RANDOM_STATE,
    "verbose": BOOLEAN | integer(0),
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
    max_splits: int | None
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
            for name in self._learner_parameters
            if getattr(self, name) not in ("auto", "mass", None)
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
        """Read the training rows, and learn their columns and features."""
        classify = is_classifier(self)
        data = prepare_training(X, y, sample_weight, ReadingSettings.of(self), rng, classify)
        data.warn_of_doubts()
        gaps, side_rng = GapSettings.of(self, data.schema), side_generator(rng)
        data = gaps.hide_signals(data, side_rng)
        features = replace(data.features, gap_model=gaps.gap_model(data, side_rng))
        return self._reweighted(data.read_by(features))

    def _read_warm(
        self, X: Table, y: Any, sample_weight: Any, rng: np.random.Generator
    ) -> TrainingSet:
        """Read the training rows by the fitted model's columns and features."""
        data = prepare_like(self.model_, X, y, sample_weight)
        if data.features.gap_model is not None and self.estimator is not None:
            raise ValueError("warm_start cannot add trees of the paper's kind to built-in ones.")
        features, cross_fitted = fit_features(
            data.schema, data.cells, data.targets, data.weight, rng
        )
        afresh = replace(data, features=features, matrix=cross_fitted)
        afresh = GapSettings.of(self, data.schema).hide_signals(afresh, side_generator(rng))
        return self._reweighted(afresh.read_by(data.features))

    def _with_calibrated_guesses(
        self, model: Model, cells: Floats, rng: np.random.Generator, has_offset: bool = False
    ) -> Model:
        """Fit a new gap model's doubt and tempering. An offset would escape the tempering."""
        if model.features.gap_model is None or self._starts_warm:
            return model
        temper = model.link.name == "softmax" and not has_offset
        return calibrate_guesses(model, cells, temper, side_generator(rng))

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


def number_groups(groups: Any, data: TrainingSet) -> Integers | None:
    """Return the group of each training row, numbered from 0, shape (rows,)."""
    if (labels := read_groups(groups, data)) is None:
        return None
    comparable = labels.astype(str) if labels.dtype == object else labels
    return np.unique(comparable, return_inverse=True)[1]


def median_smoothing(trees: Trees, scaling: Scaling) -> float:
    """Return the median σ of the soft splits, in their features' spreads."""
    widths = (trees.sigma / scaling.spread[trees.feature])[trees.sigma > 0]
    return float(np.median(widths)) if len(widths) else 0.0
