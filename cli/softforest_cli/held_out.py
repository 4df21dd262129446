"""A fitted model's loss on rows it did not see, beside that of a constant guess."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn import metrics
from sklearn.base import clone, is_classifier
from sklearn.dummy import DummyClassifier, DummyRegressor

_ONE_IN = 5
_FEWEST_ROWS = 10


class Score(NamedTuple):
    """Lower is better."""

    name: str
    loss: float
    method: str
    baseline: float
    guess: str  # what the baseline predicts


class _Measure(NamedTuple):
    name: str
    loss: Callable[[Any, Any], float]
    dummy: Any
    guess: str


def held_out_score(fitted: Any, X: pd.DataFrame, y: pd.Series) -> Score | None:
    """Use the fit's own held-out loss, or else fit a copy on four fifths of the rows."""
    measure = _measure_for(fitted)
    own = getattr(fitted, "validation_loss_", None)
    is_weighted = getattr(fitted, "class_weight", None) is not None
    if own is not None and fitted.loss_name_ == measure.name and not is_weighted:
        baseline = measure.loss(y, _forecast(measure.dummy.fit(X, y), X))
        method = "out of bag" if hasattr(fitted, "oob_score_") else "cross-validated"
        return Score(measure.name, float(own), method, baseline, measure.guess)
    test = _held_out_rows(y, is_classifier(fitted))
    if len(y) < _FEWEST_ROWS or not test.any() or isinstance(getattr(fitted, "cv", None), list):
        return None
    with warnings.catch_warnings(action="ignore"):  # The real fit gave them already.
        loss, baseline = (
            measure.loss(y[test], _forecast(clone(each).fit(X[~test], y[~test]), X[test]))
            for each in (fitted, measure.dummy)
        )
    method = f"on {test.sum():,} rows kept from a trial fit"
    return Score(measure.name, loss, method, baseline, measure.guess)


def _measure_for(fitted: Any) -> _Measure:
    if is_classifier(fitted):
        loss = partial(metrics.log_loss, labels=fitted.classes_)
        return _Measure("log loss", loss, DummyClassifier(), "the class shares")
    name = getattr(fitted, "loss_name_", "")
    if name == "pinball loss":
        dummy = DummyRegressor(strategy="quantile", quantile=fitted.quantile)
        loss = partial(metrics.mean_pinball_loss, alpha=fitted.quantile)
        return _Measure(name, loss, dummy, "the overall quantile")
    if name == "mean absolute error":
        median = DummyRegressor(strategy="median")
        return _Measure(name, metrics.mean_absolute_error, median, "the median")
    return _Measure("RMSE", metrics.root_mean_squared_error, DummyRegressor(), "the mean")


def _forecast(estimator: Any, X: pd.DataFrame) -> np.ndarray:
    return estimator.predict_proba(X) if is_classifier(estimator) else estimator.predict(X)


def _held_out_rows(y: pd.Series, by_class: bool) -> np.ndarray:
    """Mark every fifth row (rows,) of a shuffle: of each class, so that training keeps them all."""
    shuffled = y.sample(frac=1, random_state=0)
    rank = shuffled.groupby(shuffled if by_class else np.zeros(len(y))).cumcount()
    return (rank % _ONE_IN == _ONE_IN - 1).sort_index().to_numpy()
