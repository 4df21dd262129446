"""Rows that are read by an earlier table's columns: for validation, a warm start or a score."""

import datetime as dt
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from sklearn.metrics import f1_score, make_scorer

from prtree.table.reading import MatchedTable
from softforest import (
    InputWarning,
    SoftBoostClassifier,
    SoftBoostRegressor,
    SoftForestClassifier,
    SoftForestRegressor,
)

pytestmark = pytest.mark.filterwarnings("error::softforest.InputWarning")

QUICK = {"n_estimators": 8, "n_jobs": 1, "random_state": 0}
RNG = np.random.default_rng(0)
X = pd.DataFrame({"a": RNG.normal(50, 10, 400), "b": RNG.integers(20, size=400)})
y = X.a - 50 + RNG.normal(size=400)


def validated(X_val, y_val, **parameters):
    model = SoftBoostRegressor(**QUICK, **parameters)
    return model.fit(X[:300], y[:300], X_val=X_val, y_val=y_val)


def test_validation_rows_are_checked_under_their_own_name():
    validated(X[300:], y[300:])
    with pytest.warns(InputWarning, match="X_val is unlike.*'a'.*100 times larger"):
        validated(X[300:].assign(a=100 * X.a), y[300:])
    unreadable = X[300:].assign(a=X.a.astype(object).mask(X.index == 305, "soon"))
    with pytest.raises(ValueError, match="In X_val: Column 'a'"):
        validated(unreadable, y[300:])
    with pytest.warns(InputWarning, match="In X_val: Treated 1 value"):
        validated(unreadable, y[300:], on_unreadable="gap")
    with pytest.raises(ValueError, match="In y_val: y contains NaN"):
        validated(X[300:], np.nan * y[300:])


def test_validation_rows_without_names_are_told_of_once():
    with pytest.warns(InputWarning, match="In X_val: .*feature names") as said:
        validated(X[300:].to_numpy(), y[300:])
    assert len(said) == 1


@pytest.mark.parametrize("rows", [X, X.astype(np.float32), X / 7 * 7])
def test_validation_rows_that_were_trained_on_are_counted(rows):
    with pytest.warns(InputWarning, match="50 of the 150 rows of X_val"):
        validated(rows[250:], y[250:])


def test_rows_that_recur_by_chance_are_no_leak():
    rows = RNG.integers(3, size=(400, 2))
    target = rows[:, 0] + RNG.integers(2, size=400)
    model = SoftBoostRegressor(**QUICK)
    assert model.fit(rows[:300], target[:300], X_val=rows[300:], y_val=target[300:]).n_splits_


def test_the_floor_and_the_cap_are_those_of_the_training_targets():
    high = X.index[(X.index >= 300) & (y > 0)]
    model = validated(X.loc[high], y[high].clip(upper=5))
    assert model.model_.intervals.bounds.ravel().tolist() == [-np.inf, np.inf]
    few = SoftBoostRegressor(**QUICK, cv=2).fit(X[:40], np.exp(y[:40] / 5))
    assert few.predict_interval(X).min() == 0


def test_a_warm_start_keeps_the_range_of_the_earlier_targets():
    model = SoftForestRegressor(**QUICK, warm_start=True).fit(X, y)
    model.set_params(n_estimators=12).fit(X[y > 0], y[y > 0])
    assert model.model_.intervals.bounds[0] == -np.inf


def test_intervals_read_a_long_table_in_chunks(monkeypatch):
    rows = scipy.sparse.random(3000, 20, 0.3, "csr", random_state=0)
    model = SoftBoostRegressor(**QUICK, cv=2).fit(rows[:200], RNG.normal(size=200))
    offset = RNG.normal(size=3000)
    whole, lengths, read = model.predict_interval(rows, offset=offset), [], MatchedTable.cells
    monkeypatch.setattr("prtree.model.model._BATCH_VALUES", 1000)
    monkeypatch.setattr(
        MatchedTable, "cells", lambda table, a, b: lengths.append(b - a) or read(table, a, b)
    )
    np.testing.assert_array_equal(model.predict_interval(rows, offset=offset), whole)
    assert max(lengths) < 1000


@pytest.mark.parametrize("kind", [SoftBoostClassifier, SoftForestClassifier])
def test_a_warm_start_needs_every_class(kind):
    labels = np.array(["low", "mid", "peak"])[np.digitize(y, [-5, 5])]
    model = kind(**QUICK, warm_start=True).fit(X, labels).set_params(n_estimators=12)
    with pytest.raises(ValueError, match="no row of the class 'peak'"):
        model.fit(X, labels, sample_weight=labels != "peak")
    assert model.n_estimators_ == 8


@pytest.mark.parametrize("kind", [SoftBoostRegressor, SoftForestRegressor])
@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("missing_values", [-1, -200]),
        ("missing_values", None),
        ("categorical_features", ["b"]),
        ("infer_missing", False),
        ("missing_as_signal", ["a"]),
        ("monotonic_cst", {"a": 1}),
    ],
)
def test_a_warm_start_refuses_what_it_cannot_apply(kind, name, value):
    model = kind(n_estimators=2, missing_values=-1, warm_start=True, n_jobs=1).fit(X, y)
    with pytest.raises(ValueError, match=f"did not have this {name}"):
        model.set_params(n_estimators=3, **{name: value}).fit(X, y)


def test_a_warm_start_checks_its_rows():
    model = SoftBoostRegressor(**QUICK, warm_start=True).fit(X, y).set_params(n_estimators=9)
    with pytest.warns(InputWarning, match="X is unlike.*'a'"):
        model.fit(X.assign(a=0), y)


@pytest.mark.parametrize("scoring", ["f1", "recall", "average_precision", make_scorer(f1_score)])
def test_the_second_class_is_the_positive_one(scoring):
    def score(labels):
        model = SoftBoostClassifier(**QUICK, cv=2, scoring=scoring, learning_rate=0.5)
        return model.fit(X, np.array(labels)[1 * (y + X.b > 15)]).validation_scores_["scoring"]

    assert score([0, 1]) == score([1, 2]) == score(["no", "yes"])


def test_a_scorer_sees_how_far_apart_numeric_labels_are():
    def score(labels):
        model = SoftBoostClassifier(**QUICK, cv=2, scoring="neg_mean_absolute_error")
        return model.fit(X, np.array(labels)[np.digitize(y, [-5, 5])]).validation_scores_["scoring"]

    assert score([0, 10, 20]) == pytest.approx(10 * score([0, 1, 2]))


def test_a_scorer_may_name_its_positive_label():
    def score(scoring):
        model = SoftBoostClassifier(**QUICK, cv=2, scoring=scoring)
        return model.fit(X, np.where(y > 9, "yes", "no")).validation_scores_["scoring"]

    assert score(make_scorer(f1_score, pos_label="no")) > score("f1")


@pytest.mark.parametrize(
    "labels", [[False, True], [Decimal("0.5"), Decimal(2)], [dt.date(2020, 1, 1), dt.date.max]]
)
def test_score_takes_the_labels_that_fit_took(labels):
    target = pd.Series(np.array(labels, object)[1 * (y > 0)], dtype=object)
    model = SoftBoostClassifier(**QUICK).fit(X, target)
    assert model.score(X, target) == np.mean((model.predict_proba(X)[:, 1] > 0.5) == (y > 0))
    with pytest.raises(ValueError, match="type that fit was given"):
        model.score(X, target.astype(str))
