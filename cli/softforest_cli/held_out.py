"""A fitted model's loss on rows it did not see, beside that of the best constant."""

import warnings
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.utils.validation import has_fit_parameter

from prtree.jit.arrays import Booleans, Floats, Integers
from prtree.table.parsed import ParsedTable
from softforest.training.time_order import split_in_time
from softforest_cli.tables.training import TrainingTable

_ONE_IN = 5
_FEWEST_ROWS = 10
_FIT_ARGUMENTS = {"weight": "sample_weight", "group": "groups", "offset": "offset"}

Rows = Booleans | Integers | slice


class Score(NamedTuple):
    """Lower is better."""

    name: str
    loss: float
    method: str
    baseline: float
    constant: str  # what the baseline predicts
    others: dict[str, float]  # such as "auc", where higher is better


def fit_rows(estimator: Any, table: TrainingTable, rows: Rows = slice(None)) -> Any:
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
    y, facts, own_task = table.y, table.row_facts, fitted.model_.task
    weight = np.asarray(facts.get("weight", np.ones(len(y))))
    # Rows with no weight may hold a label that the fit never saw, so the task is learned anew.
    task, targets = own_task.learn(y, np.ones(len(y), bool))
    task = replace(task, link=own_task.link, aim=own_task.aim)

    def baseline(seen: Rows, scored: Rows) -> float:
        predicted = task.baseline(targets[seen], weight[seen])
        if task.link.is_log:
            exposure = np.exp(np.asarray(facts.get("offset", np.zeros(len(y)))))[:, None]
            predicted = predicted * exposure[scored] / np.average(exposure[seen], 0, weight[seen])
        return task.loss(targets[scored], predicted, weight[scored])

    name, constant = task.loss_name, task.baseline_name
    whole_groups = ", by group" if "group" in facts else ""
    own = getattr(fitted, "validation_loss_", None)
    is_fair = getattr(fitted, "class_weight", None) is None
    if own is not None and is_fair:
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

    if (strata := task.strata(targets)) is None:
        strata = np.zeros(len(y), np.int64)
    test = _held_out_rows(table, strata)
    if len(y) < _FEWEST_ROWS or isinstance(getattr(fitted, "cv", None), list):
        return None
    lacks_a_class = set(strata[~test & (weight > 0)]) != set(strata)
    if lacks_a_class or not weight[test].any():
        return None
    with warnings.catch_warnings(action="ignore"):  # The real fit gave them already.
        try:
            predicted = _predict(fit_rows(clone(fitted), table, ~test), table, test)
        except ValueError:  # The rest has too few rows or groups for the folds.
            return None
    loss = task.loss(targets[test], predicted, weight[test])
    scores = task.scores(targets[test], predicted, weight[test])
    held = f"{'the last ' if 'time' in facts else ''}{test.sum():,} rows"
    method = f"on {held} kept from a trial fit{whole_groups}"
    return Score(name, loss, method, baseline(~test, test), constant, scores)


def _predict(estimator: Any, table: TrainingTable, rows: Booleans) -> Floats:
    """Return what the task's loss judges, shape (rows, targets or classes)."""
    predict = getattr(estimator, estimator.model_.task.answers.scored.name)
    offset = {"offset": table.row_facts["offset"][rows]} if "offset" in table.row_facts else {}
    return predict(table.X[rows], **offset).reshape(rows.sum(), -1)


def _held_out_rows(table: TrainingTable, strata: Integers) -> Booleans:
    """Mark a fifth of the rows (rows,): the latest, whole groups, or some of each class."""
    y = table.y
    if "time" in table.row_facts:
        time = table.row_facts["time"].to_numpy()
        return time > np.sort(time)[len(y) - len(y) // _ONE_IN - 1]
    if "group" in table.row_facts:
        codes, groups = pd.factorize(table.row_facts["group"])
        return np.random.default_rng(0).permutation(len(groups))[codes] % _ONE_IN == 0
    shuffled = pd.Series(strata, y.index).sample(frac=1, random_state=0)
    rank = shuffled.groupby(shuffled).cumcount()
    return (rank % _ONE_IN == _ONE_IN - 1).sort_index().to_numpy()
