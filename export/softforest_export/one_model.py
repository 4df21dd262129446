"""Wrappers around our estimators that amount to one estimator."""

import copy
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
from scipy import special
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.calibration import CalibratedClassifierCV
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import FixedThresholdClassifier, TunedThresholdClassifierCV
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from prtree.answers import CLASSIFICATION, IMPUTATION, REGRESSION, SURVIVAL, Answers
from prtree.base.estimator import ModelClassifier, ModelEstimator
from prtree.jit.arrays import Floats, Labels
from softforest import OffsetClassifier, OffsetRegressor, SoftBoostImputer

_Thresholder: TypeAlias = FixedThresholdClassifier | TunedThresholdClassifierCV
#: A tie in a logit, or in the first class's probability, is a tie in the second's to within this.
_ROUNDING = 1e-14


def as_one_model(model: Any) -> Any:
    """Return what predicts as a wrapper does. Anything else is returned as it is."""
    if isinstance(model, FrozenEstimator):
        return as_one_model(model.estimator)
    if isinstance(model, OffsetRegressor | OffsetClassifier):
        return model.as_one_model()
    if isinstance(model, CalibratedClassifierCV):
        raise TypeError(
            "A CalibratedClassifierCV is not one softforest model, so it cannot be saved or "
            "exported as one. Call model.recalibrated(X_recent, y_recent) on the classifier."
        )
    if not isinstance(model, _Thresholder):
        return model
    if isinstance(model, TunedThresholdClassifierCV):  # A fixed one needs no fit of its own.
        check_is_fitted(model)
    return _deciding_as(model, as_one_model(getattr(model, "estimator_", model.estimator)))


def answers_of(model: BaseEstimator) -> Answers:
    """Return the answers that an estimator, a Pipeline or another wrapper has methods for."""
    if isinstance(model, SoftBoostImputer):
        return IMPUTATION
    if isinstance(model, ModelEstimator):
        return model.task_type.answers.where(lambda answer: hasattr(model, answer.name))
    # It has no task, and may mix their answers: a mixture model has probabilities but no classes.
    nearest = CLASSIFICATION if hasattr(model, "classes_") else REGRESSION
    every = SURVIVAL.by_name | CLASSIFICATION.by_name | REGRESSION.by_name | nearest.by_name
    return replace(nearest, offered=tuple(every[name] for name in every if hasattr(model, name)))


def _deciding_as(wrapper: _Thresholder, inner: BaseEstimator) -> BaseEstimator:
    """Return a copy of what a wrapper holds, with the wrapper's threshold."""
    if isinstance(inner, FrozenEstimator):
        return _deciding_as(wrapper, inner.estimator)
    if isinstance(inner, Pipeline):
        *steps, (name, last) = inner.steps
        return Pipeline([*steps, (name, _deciding_as(wrapper, last))])
    if not isinstance(inner, ModelClassifier | OffsetClassifier):
        raise TypeError(
            f"This {type(wrapper).__name__} holds a {type(inner).__name__}. Put a softforest "
            "classifier in it, or adopt that one with softforest.from_model."
        )
    if wrapper.response_method != "auto" and not hasattr(inner, wrapper.response_method):
        raise TypeError(
            f"This {type(wrapper).__name__} asks for {wrapper.response_method}, which its "
            f"{type(inner).__name__} lacks. Set response_method='predict_proba'."
        )
    check_is_fitted(inner)
    threshold = _threshold_of(wrapper, inner.classes_)
    if isinstance(inner, OffsetClassifier):
        return inner.with_threshold(threshold)
    # An adopted forest's own method takes a threshold on the original's votes. This is on ours.
    return ModelClassifier.with_threshold(inner, threshold)


def _threshold_of(wrapper: _Thresholder, classes: Labels) -> float:
    """Return the least probability of the second class at which the wrapper predicts it.

    Asking the wrapper covers ``pos_label``, ties, and a threshold on ``decision_function``.
    """
    probe = copy.copy(wrapper)
    probe.estimator = probe.estimator_ = _Echo(classes)
    # Positive floats are ordered as their bits are.
    low, high = np.array([0.0, 1.0]).view(np.int64).tolist()
    while low < high:
        middle = (low + high) // 2
        is_reached = probe.predict(np.array([[middle]]).view(np.float64))[0] == classes[1]
        low, high = (low, middle) if is_reached else (middle + 1, high)
    threshold = float(np.array(low).view(np.float64))
    # NaN reaches no threshold, so it gets the negative label. A tie gets the other.
    if probe.predict(np.array([[np.nan]]))[0] == classes[0]:
        return threshold * (1 - _ROUNDING)
    return min(threshold + _ROUNDING, 1.0)


class _Echo(ClassifierMixin, BaseEstimator):
    """Takes the probabilities (rows, 1) of the second class for its input."""

    def __init__(self, classes: Labels) -> None:
        self.classes = self.classes_ = classes

    def fit(self, X: Floats, y: Any) -> "_Echo":
        return self

    def predict_proba(self, X: Floats) -> Floats:
        return np.hstack([1 - X, X])

    def decision_function(self, X: Floats) -> Floats:
        return special.logit(X[:, 0])
