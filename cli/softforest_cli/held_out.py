"""A fitted model's loss on rows it did not see, beside that of the best constant."""

import warnings
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.utils.validation import has_fit_parameter

from prtree.base.training import LabelledRows, read_rows_like
from prtree.jit.arrays import Booleans, Floats, Integers
from softforest.training.time_order import split_in_time
from softforest_cli.tables.training import TrainingTable

_ONE_IN = 5
_FEWEST_ROWS = 10

Rows = Booleans | Integers | slice
_ALL = slice(None)
#: A loss, other scores, how they were found, and the rows that were seen and scored.
_Result = tuple[float, dict[str, float], str, Rows, Rows]


class Score(NamedTuple):
    """Lower is better."""

    name: str
    loss: float
    method: str
    baseline: float
    constant: str  # what the baseline predicts
    others: dict[str, float]  # such as "auc", where higher is better

    @property
    def metrics(self) -> dict[str, float]:
        """The same, as MLflow logs it."""
        name = self.name.lower().replace(" ", "_")
        held_out = {f"held_out_{key}": v for key, v in {name: self.loss, **self.others}.items()}
        return held_out | {f"baseline_{name}": self.baseline}


def fit_rows(estimator: Any, table: TrainingTable, rows: Rows = _ALL) -> Any:
    """Fit on some of a table's rows, with their weights, groups and offsets."""
    arguments = _offset_of(table, rows) | {
        argument: table.row_facts[fact].to_numpy()[rows]
        for fact, argument in (("weight", "sample_weight"), ("group", "groups"))
        if fact in table.row_facts and has_fit_parameter(estimator, argument)
    }
    return estimator.fit(
        replace(table.parsed, frame=table.X[rows]), table.target[rows], **arguments
    )


def held_out_score(fitted: Any, table: TrainingTable) -> Score | None:
    """Use the fit's own held-out loss, or else fit a copy on four fifths of the rows."""
    model, facts, task = fitted.model_, table.row_facts, fitted.model_.task
    with warnings.catch_warnings(action="ignore"):  # The fit gave them already.
        offset = _offset_of(table, _ALL).get("offset")
        data = read_rows_like(model, table.X, table.target, facts.get("weight"), offset=offset)
        times = facts["time"].rank().to_numpy() if "time" in facts else None
        if time_column := getattr(fitted, "time_column_", None):
            times = data.cells[:, model.schema.names.index(time_column)]
        found = _own_result(fitted, times) or _trial_result(fitted, table, data, times)
    if found is None:
        return None
    loss, others, method, seen, scored = found
    method += ", by group" if "group" in facts else ""
    exposure = np.exp(data.offset_or_zeros) if task.link.is_log else np.ones((len(data), 1))
    mean_exposure = np.average(exposure[seen], 0, data.weight[seen])
    rate = task.baseline(data.targets[seen], data.weight[seen]) / mean_exposure
    baseline = task.loss(data.targets[scored], rate * exposure[scored], data.weight[scored])
    return Score(task.loss_name, loss, method, baseline, task.baseline_name, others)


def _own_result(fitted: Any, times: Floats | None) -> _Result | None:
    # Class weights would be in the fit's loss, though not in the baseline's.
    if getattr(fitted, "validation_loss_", None) is None or getattr(fitted, "class_weight", None):
        return None
    own, is_forest = (
        (fitted.validation_loss_, fitted.validation_scores_),
        hasattr(fitted, "oob_score_"),
    )
    if times is None:
        return *own, "out of bag" if is_forest else "cross-validated", _ALL, _ALL
    earlier, later = split_in_time(times)
    method = f"on the last {len(later):,} rows, from earlier ones"
    return (*own, method, earlier, later) if fitted.time_column_ else None


def _trial_result(
    fitted: Any, table: TrainingTable, data: LabelledRows, times: Floats | None
) -> _Result | None:
    strata = np.zeros(len(data), np.int64) if data.strata is None else data.strata
    test = _held_out_rows(strata, times, table.row_facts.get("group"))
    has_own_folds = isinstance(getattr(fitted, "cv", None), list)
    if (
        len(data) < _FEWEST_ROWS
        or has_own_folds
        or set(strata[~test]) != set(strata)
        or not test.any()
    ):
        return None
    try:
        trial = fit_rows(clone(fitted), table, ~test).model_
    except ValueError:  # The rest has too few rows or groups for the folds.
        return None
    offset = trial.optional_offset(_offset_of(table, test).get("offset"), int(test.sum()))
    task, predicted = trial.task, trial.task.scored(trial.raw(table.X[test]) + offset)
    judged = data.targets[test], predicted, data.weight[test]
    method = f"on {'' if times is None else 'the last '}{test.sum():,} rows kept from a trial fit"
    return task.loss(*judged), task.scores(*judged), method, ~test, test


def _offset_of(table: TrainingTable, rows: Rows) -> dict[str, Floats]:
    """Return the argument ``offset``, if the offset does not travel in X."""
    return {"offset": table.row_facts["offset"].to_numpy()[rows]} if table.layout.offset else {}


def _held_out_rows(strata: Integers, times: Floats | None, groups: pd.Series | None) -> Booleans:
    """Mark a fifth of the rows (rows,): the latest, whole groups, or some of each class."""
    if times is not None:
        times = np.nan_to_num(times, nan=-np.inf)
        return times > np.sort(times)[len(times) - len(times) // _ONE_IN - 1]
    if groups is not None:
        codes, names = pd.factorize(groups)
        return np.random.default_rng(0).permutation(len(names))[codes] % _ONE_IN == 0
    shuffled = pd.Series(strata).sample(frac=1, random_state=0)
    rank = shuffled.groupby(shuffled).cumcount()
    return (rank % _ONE_IN == _ONE_IN - 1).sort_index().to_numpy()
