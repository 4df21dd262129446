"""What the forests and the boosters share."""

from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.base import is_classifier
from sklearn.callback import CallbackSupportMixin
from sklearn.utils.class_weight import compute_class_weight

from prtree import PRTreeRegressor
from prtree.base.estimator import ModelEstimator
from prtree.base.parameters import (
    BOOLEAN,
    N_JOBS,
    NONE,
    RANDOM_STATE,
    SEQUENCE,
    Rule,
    check_parameters,
    integer,
    one_of,
    real,
)
from prtree.base.training import TrainingSet, prepare_training, prepare_with_schema
from prtree.features.encoding import encode
from prtree.growers.scaling import fit_scaling, sort_features
from prtree.jit.arrays import Table
from prtree.model import Model
from softforest.progress import Progress

AUTO = one_of("auto")
SHARE = real(0, 1, "(]")
CLASS_WEIGHT = NONE | one_of("balanced") | Rule("a dict", lambda value: isinstance(value, dict))
SHARED_RULES = {
    "smoothing": AUTO | real(0, 1e6),
    "missing_share": one_of("mass", "half"),
    "max_splits": NONE | integer(1),
    "categorical_features": NONE | SEQUENCE,
    "estimator": NONE | Rule("a PRTreeRegressor", lambda value: isinstance(value, PRTreeRegressor)),
    "warm_start": BOOLEAN,
    "n_jobs": N_JOBS,
    "random_state": RANDOM_STATE,
    "verbose": BOOLEAN | integer(0),
}


class SoftEnsemble(CallbackSupportMixin, ModelEstimator):
    """The start and the end of an ensemble's ``fit``."""

    #: Parameters of the tuned base learner, which ``estimator`` replaces.
    _learner_parameters: tuple[str, ...]
    smoothing: Any
    missing_share: str
    max_splits: int | None
    categorical_features: Any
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
        if self.estimator.categorical_features is not None:
            raise ValueError("Set categorical_features on the ensemble, not on its estimator.")

    @property
    def _earlier_model(self) -> Model | None:
        """The model that a warm start adds to."""
        return self.model_ if self.warm_start and self.__sklearn_is_fitted__() else None

    def _prepare(self, X: Table, y: Any, sample_weight: Any, rng: Any) -> TrainingSet:
        """Read the training rows, with class weights applied and a mean weight of 1."""
        earlier = self._earlier_model
        if earlier is None:
            data = prepare_training(
                X, y, sample_weight, self.categorical_features, rng, is_classifier(self)
            )
        else:
            data = self._read_like(earlier, X, y, sample_weight)
            _, cross_fitted = encode(data.schema, data.cells, data.targets, data.weight, rng)
            data = replace(data, matrix=cross_fitted)
        return self._reweighted(data)

    def _read_like(self, other: Any, X: Table, y: Any, sample_weight: Any) -> TrainingSet:
        """Read rows by the columns, classes and targets of a model or a training set."""
        data = prepare_with_schema(X, y, sample_weight, other.schema, other.classes)
        if data.targets.shape[1] != len(other.target_scale):
            raise ValueError(
                f"y has {data.targets.shape[1]} target(s), but training had "
                f"{len(other.target_scale)}. Pass the same targets."
            )
        return data

    def _reweighted(self, data: TrainingSet) -> TrainingSet:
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

    def _start_progress(self, X: Table, y: Any, n_phases: int) -> Progress:
        return Progress(self, self._init_callback_context(max_subtasks=n_phases), X, y)


def read_groups(groups: Any, data: TrainingSet) -> Any:
    """Return the group of each training row as (rows,) integers from 0, or None."""
    if groups is None:
        return None
    groups = np.asarray(groups)
    if groups.shape != data.kept.shape:
        raise ValueError(f"groups has shape {groups.shape}; give one for each of X's rows.")
    labels = groups[data.kept]
    return np.unique(labels.astype(str) if labels.dtype == object else labels, return_inverse=True)[
        1
    ]


def describe_trees(model: Model, data: TrainingSet) -> dict[str, Any]:
    """Return the fitted attributes that sum up the trees."""
    trees = model.trees
    soft = trees.sigma > 0
    spread = fit_scaling(sort_features(data.matrix)).spread
    widths = trees.sigma[soft] / spread[trees.feature[soft]]
    return {
        "model_": model,
        "n_estimators_": len(trees),
        "n_splits_": trees.n_splits,
        "smoothing_": float(np.median(widths)) if len(widths) else 0.0,
        "hard_share_": 1 - len(widths) / max(trees.n_splits, 1),
    }
