"""A fitted model's loss on rows it did not see, beside that of the best constant."""

import warnings
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.base import clone, is_classifier
from sklearn.metrics import mean_tweedie_deviance
from sklearn.utils.validation import has_fit_parameter

from prtree.jit.arrays import Floats
from prtree.table.parsed import ParsedTable
from softforest.training.scores import Observed
from softforest.training.time_order import split_in_time
from softforest_cli.tables.training import TrainingTable

_ONE_IN = 5
_FEWEST_ROWS = 10
_FIT_ARGUMENTS = {"weight": "sample_weight", "group": "groups", "offset": "offset"}


class Score(NamedTuple):
    """Lower is better."""

    name: str
    loss: float
    method: str
    baseline: float
    constant: str  # what the baseline predicts
    others: dict[str, float]  # such as "auc", where higher is better


def fit_rows(estimator: Any, table: TrainingTable, rows: Any = slice(None)) -> Any:
    """Fit on some of a table's rows, with their weights, groups and offsets."""
    arguments = {
        argument: table.row_facts[fact][rows].to_numpy()
        for fact, argument in _FIT_ARGUMENTS.items()
        if fact in table.row_facts and has_fit_parameter(estimator, argument)
    }
    X = ParsedTable(table.X[rows], table.notations, table.other_names)
    return estimator.fit(X, table.y[rows], **arguments)


def with_found_time(fitted: Any, table: TrainingTable) -> TrainingTable:
    """Add to a table's facts the time column that the fit took, as numbers."""
    if (name := getattr(fitted, "time_column_", None)) is None:
        return table
    schema = fitted.model_.schema
    times = np.nan_to_num(schema.cells(table.X)[:, schema.names.index(name)], nan=-np.inf)
    return replace(table, row_facts=table.row_facts | {"time": pd.Series(times, name=name)})


def held_out_score(fitted: Any, table: TrainingTable) -> Score | None:
    """Use the fit's own held-out loss, or else fit a copy on four fifths of the rows."""
    y, facts, classes = table.y, table.row_facts, getattr(fitted, "classes_", None)
    weight = np.asarray(facts.get("weight", np.ones(len(y))))
    targets = y.to_numpy()[:, None] if classes is None else y.to_numpy()[:, None] == classes
    measure = _measure_for(fitted)
    name, constant = measure.name, measure.constant

    def observed(rows: Any) -> Observed:
        return Observed(targets[rows].astype(np.float64), weight[rows], classes is not None)

    def baseline(seen: Any, scored: Any) -> float:
        predicted = observed(seen).best_constant(measure.quantile)
        if measure.power is not None:
            exposure = np.exp(np.asarray(facts.get("offset", np.zeros(len(y)))))[:, None]
            predicted = predicted * exposure[scored] / np.average(exposure[seen], 0, weight[seen])
        return measure.loss(observed(scored), predicted)

    whole_groups = ", by group" * ("group" in facts)
    own = getattr(fitted, "validation_loss_", None)
    is_fair = getattr(fitted, "class_weight", None) is None
    if own is not None and fitted.loss_name_ == name and is_fair:
        scores = fitted.validation_scores_
        if fitted.time_column_ is not None:
            kept = np.flatnonzero(weight)
            earlier, later = split_in_time(facts["time"].to_numpy()[kept])
            method = f"on the last {len(later):,} rows, from earlier ones"
            of_constant = baseline(kept[earlier], kept[later])
            return Score(name, own, method, of_constant, constant, scores)
        if "time" not in facts:
            method = "out of bag" if hasattr(fitted, "oob_score_") else "cross-validated"
            of_constant = baseline(slice(None), slice(None))
            return Score(name, own, method + whole_groups, of_constant, constant, scores)

    test = _held_out_rows(table, classes is not None)
    if len(y) < _FEWEST_ROWS or isinstance(getattr(fitted, "cv", None), list):
        return None
    lacks_a_class = classes is not None and set(y[~test & (weight > 0)]) != set(y)
    if lacks_a_class or not weight[test].any():
        return None
    with warnings.catch_warnings(action="ignore"):  # The real fit gave them already.
        try:
            predicted = _predict(fit_rows(clone(fitted), table, ~test), table, test)
        except ValueError:  # The rest has too few rows or groups for the folds.
            return None
    loss = measure.loss(observed(test), predicted)
    scores = observed(test).scores(predicted)
    rows = f"{'the last ' * ('time' in facts)}{test.sum():,} rows"
    method = f"on {rows} kept from a trial fit{whole_groups}"
    return Score(name, loss, method, baseline(~test, test), constant, scores)


class _Measure(NamedTuple):
    """The loss that a model is judged by."""

    name: str
    constant: str  # the best one under it
    quantile: float | None = None  # of a pinball loss
    factor: int = 1  # on that
    power: float | None = None  # of a Tweedie deviance

    def loss(self, observed: Observed, predicted: Floats) -> float:
        if self.power is None:
            return self.factor * observed.loss(predicted, self.quantile)
        # A constant is 0 if the rows that it comes from have no event.
        positive = np.maximum(predicted, np.finfo(float).tiny)
        return mean_tweedie_deviance(
            observed.targets, positive, sample_weight=observed.weight, power=self.power
        )


def _measure_for(fitted: Any) -> _Measure:
    if is_classifier(fitted):
        return _Measure("log loss", "the class shares")
    name = getattr(fitted, "loss_name_", "")
    if name == "pinball loss":
        return _Measure(name, "the overall quantile", fitted.quantile)
    if name == "mean absolute error":
        return _Measure(name, "the median", 0.5, 2)
    if name.endswith("deviance"):
        power = {"poisson": 1, "gamma": 2}.get(fitted.loss, fitted.tweedie_power)
        return _Measure(name, "the overall rate", power=power)
    return _Measure("RMSE", "the mean")


def _predict(estimator: Any, table: TrainingTable, rows: Any) -> np.ndarray:
    """Return (rows, 1), or the probabilities (rows, classes)."""
    predict = getattr(estimator, "predict_proba", estimator.predict)
    offset = {"offset": table.row_facts["offset"][rows]} if "offset" in table.row_facts else {}
    return predict(table.X[rows], **offset).reshape(rows.sum(), -1)


def _held_out_rows(table: TrainingTable, by_class: bool) -> np.ndarray:
    """Mark a fifth of the rows (rows,): the latest, whole groups, or some of each class."""
    y = table.y
    if "time" in table.row_facts:
        time = table.row_facts["time"].to_numpy()
        return time > np.sort(time)[len(y) - len(y) // _ONE_IN - 1]
    if "group" in table.row_facts:
        codes, groups = pd.factorize(table.row_facts["group"])
        return np.random.default_rng(0).permutation(len(groups))[codes] % _ONE_IN == 0
    shuffled = y.sample(frac=1, random_state=0)
    rank = shuffled.groupby(shuffled if by_class else np.zeros(len(y))).cumcount()
    return (rank % _ONE_IN == _ONE_IN - 1).sort_index().to_numpy()
