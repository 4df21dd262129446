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
from sklearn.utils.validation import has_fit_parameter

from softforest.training.scores import class_scores, regression_scores
from softforest_cli.tables.training import TrainingTable

_ONE_IN = 5
_FEWEST_ROWS = 10


class Score(NamedTuple):
    """Lower is better."""

    name: str
    loss: float
    method: str
    baseline: float
    guess: str  # what the baseline predicts
    others: dict[str, float]  # such as "auc", where higher is better


class _Measure(NamedTuple):
    name: str
    loss: Callable[..., float]
    dummy: Any
    guess: str


def fit_rows(estimator: Any, table: TrainingTable, rows: Any = slice(None)) -> Any:
    """Fit on some of a table's rows, with their weights, groups and offsets."""
    arguments = {
        argument: table.row_facts[fact][rows].to_numpy()
        for fact, argument in (
            ("weight", "sample_weight"),
            ("group", "groups"),
            ("offset", "offset"),
        )
        if fact in table.row_facts and has_fit_parameter(estimator, argument)
    }
    return estimator.fit(table.X[rows], table.y[rows], **arguments)


def held_out_score(fitted: Any, table: TrainingTable) -> Score | None:
    """Use the fit's own held-out loss, or else fit a copy on four fifths of the rows."""
    y, facts, measure = table.y, table.row_facts, _measure_for(fitted)
    weight = np.asarray(facts.get("weight", np.ones(len(y))))
    whole_groups = ", by group" * ("group" in facts)
    own = getattr(fitted, "validation_loss_", None)
    is_fair = getattr(fitted, "class_weight", None) is None and "time" not in facts
    if own is not None and fitted.loss_name_ == measure.name and is_fair:
        guess = _forecast(fit_rows(measure.dummy, table), table)
        baseline = measure.loss(y, guess, sample_weight=weight)
        method = (
            "out of bag" if hasattr(fitted, "oob_score_") else "cross-validated"
        ) + whole_groups
        return Score(measure.name, own, method, baseline, measure.guess, fitted.validation_scores_)
    test = _held_out_rows(table, is_classifier(fitted))
    if len(y) < _FEWEST_ROWS or isinstance(getattr(fitted, "cv", None), list):
        return None
    classes = getattr(fitted, "classes_", None)
    lacks_a_class = classes is not None and set(y[~test & (weight > 0)]) != set(y)
    if lacks_a_class or not weight[test].any():
        return None
    with warnings.catch_warnings(action="ignore"):  # The real fit gave them already.
        try:
            forecast, guess = (
                _forecast(fit_rows(clone(each), table, ~test), table, test)
                for each in (fitted, measure.dummy)
            )
        except ValueError:  # The rest has too few rows or groups for the folds.
            return None
    loss, baseline = (
        measure.loss(y[test], each, sample_weight=weight[test]) for each in (forecast, guess)
    )
    if classes is None:
        others = regression_scores(y[test].to_numpy(), forecast, weight[test])
    else:
        others = class_scores(classes.searchsorted(y[test]), forecast, weight[test])
    rows = f"{'the last ' * ('time' in facts)}{test.sum():,} rows"
    method = f"on {rows} kept from a trial fit{whole_groups}"
    return Score(measure.name, loss, method, baseline, measure.guess, others)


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


def _forecast(estimator: Any, table: TrainingTable, rows: Any = slice(None)) -> np.ndarray:
    predict = estimator.predict_proba if is_classifier(estimator) else estimator.predict
    if "offset" in table.row_facts and has_fit_parameter(estimator, "offset"):
        return predict(table.X[rows], offset=table.row_facts["offset"][rows])
    return predict(table.X[rows])


def _held_out_rows(table: TrainingTable, by_class: bool) -> np.ndarray:
    """Mark a fifth of the rows (rows,): the latest, whole groups, or some of each class."""
    y = table.y
    if "time" in table.row_facts:
        time = table.row_facts["time"].to_numpy()
        return time > time[len(y) - len(y) // _ONE_IN - 1]
    if "group" in table.row_facts:
        codes, groups = pd.factorize(table.row_facts["group"])
        return np.random.default_rng(0).permutation(len(groups))[codes] % _ONE_IN == 0
    shuffled = y.sample(frac=1, random_state=0)
    rank = shuffled.groupby(shuffled if by_class else np.zeros(len(y))).cumcount()
    return (rank % _ONE_IN == _ONE_IN - 1).sort_index().to_numpy()
