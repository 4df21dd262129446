"""Wrappers around our estimators that amount to one estimator."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.calibration import CalibratedClassifierCV
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import FixedThresholdClassifier, TunedThresholdClassifierCV
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from prtree.answers import CLASSIFICATION, REGRESSION, Answers
from prtree.base.estimator import ModelEstimator
from prtree.jit.arrays import Floats, Labels
from softforest import OffsetClassifier, OffsetRegressor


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
    if not isinstance(model, FixedThresholdClassifier | TunedThresholdClassifierCV):
        return model
    check_is_fitted(model)
    inner = as_one_model(getattr(model, "estimator_", model.estimator))
    *steps, (name, last) = inner.steps if isinstance(inner, Pipeline) else [("", inner)]
    if not hasattr(last, "with_threshold"):
        raise TypeError(
            f"This {type(model).__name__} holds a {type(last).__name__}. Put a softforest "
            "classifier in it, or adopt that one with softforest.from_model."
        )
    last = last.with_threshold(_threshold_of(model, last.classes_))
    return Pipeline([*steps, (name, last)]) if isinstance(inner, Pipeline) else last


def answers_of(model: BaseEstimator) -> Answers:
    """Return the answers that an estimator, a Pipeline or another wrapper has methods for."""
    if isinstance(model, ModelEstimator):
        return model.task_type.answers.where(lambda answer: hasattr(model, answer.name))
    # It has no task, and may mix their answers: a mixture model has probabilities but no classes.
    nearest = CLASSIFICATION if hasattr(model, "classes_") else REGRESSION
    every = CLASSIFICATION.by_name | REGRESSION.by_name | nearest.by_name
    return replace(nearest, offered=tuple(every[name] for name in every if hasattr(model, name)))


def _threshold_of(wrapper: Any, classes: Labels) -> float:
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
    return float(np.array(low).view(np.float64))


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
