import ast
import re
import warnings

import numpy as np
import pandas as pd
import pytest

from softforest import (
    InputWarning,
    PRTreeRegressor,
    SoftBoostClassifier,
    SoftBoostRegressor,
    SoftForestRegressor,
)

rng = np.random.default_rng(0)
ROWS = 300
X = pd.DataFrame({"heat": rng.uniform(1, 9, ROWS).round(1), "size": rng.normal(size=ROWS)})
y = X.heat + X["size"] + rng.normal(size=ROWS)
SOME = rng.random(ROWS) < 0.1
DAYS = pd.Series(pd.Timestamp("1940") + pd.to_timedelta(rng.integers(0, 20_000, ROWS), "D"))


def said(X, y, estimator=None):
    kind = SoftBoostClassifier if y.dtype == bool else SoftBoostRegressor
    with warnings.catch_warnings(record=True, action="always") as caught:
        (kind(n_estimators=1, n_jobs=1) if estimator is None else estimator).fit(X, y)
    return [str(each.message) for each in caught]


@pytest.mark.parametrize(
    ("column", "target", "doubt"),
    [
        (np.arange(ROWS), y, "counts the rows"),
        (rng.permutation(ROWS) + 7000, y, "like a row number or an ID"),
        ([f"user-{row}-x" for row in range(ROWS)], y, "like an ID"),
        (np.exp(y), y, "gives the target away"),
        ((y - 5).abs() * (y > 5), y > 5, "gives the target away"),
        (X.heat.where(y > 5), y > 5, "gives the target away"),
        (np.where(y > 5, "paid", "open"), y > 5, "gives the target away"),
        (X.heat.mask(SOME, -200), y, "missing_values={'odd': [-200]}"),
        (X.heat.mask(SOME, 9999), y, "--gap 9999"),
        (X.heat.mask(SOME, -1), y, "-1 in"),
        (DAYS.astype(str).mask(SOME, "9999-12-31"), y, "['9999-12-31']"),
        (DAYS.mask(SOME, pd.Timestamp("1900-01-01")), y, "--gap '1900-01-01'"),
        (DAYS.dt.strftime("%Y%m%d").astype(int).mask(SOME, 0), y, "format='%Y%m%d'"),
        (DAYS.dt.strftime("%d%m%Y").astype(float).mask(SOME), y, "format='%d%m%Y'"),
    ],
)
def test_a_doubtful_column_is_named_with_the_fix(column, target, doubt):
    (message,) = said(X.assign(odd=column), target)
    assert message.startswith("Column 'odd'")
    assert doubt in message


@pytest.mark.parametrize(
    "column",
    [
        rng.choice(10**6, ROWS, replace=False),
        rng.integers(0, 100, ROWS),
        rng.integers(-1, 20, ROWS),
        rng.choice([-1, 1], ROWS),
        rng.choice([9.99, 19.99, 99, 299, 599, 999], ROWS),
        y + rng.normal(0, y.std() / 3, ROWS),
        pd.date_range("2020", periods=ROWS),
    ],
    ids=["distinct amounts", "up to 99", "from -1", "signs", "prices", "strong", "dates"],
)
def test_an_ordinary_column_is_no_alarm(column):
    assert said(X.assign(ordinary=column), y) == []


def test_a_code_in_the_target_is_named():
    assert "The target holds -999" in said(X, y.mask(SOME, -999))[0]


def test_the_advice_ends_the_warning():
    estimator = SoftBoostRegressor(n_estimators=1, missing_values={"heat": [-200]})
    assert said(X.assign(heat=X.heat.mask(SOME, -200)), y, estimator) == []


def test_the_trees_of_an_ensemble_do_not_repeat_the_warning():
    tree = PRTreeRegressor(2, sigma=0.0)
    for estimator in tree, SoftForestRegressor(n_estimators=3, estimator=tree, n_jobs=1):
        assert sum("counts the rows" in m for m in said(X.assign(n=range(ROWS)), y, estimator)) == 1


@pytest.mark.parametrize("code", ["0001-01-01T00:00:00+01:00", "9999-12-31T23:59:59.9999999Z"])
def test_the_advice_ends_the_warning_of_a_placeholder_date(code):
    table = X.assign(end=DAYS.astype(str).mask(SOME, code))
    (message,) = said(table, y)
    codes = ast.literal_eval(re.search(r"missing_values=(\{.*\})", message)[1])
    estimator = SoftBoostRegressor(n_estimators=1, missing_values=codes)
    assert said(table, y, estimator) == []
    assert estimator.model_.schema.columns[-1].gap_share == pytest.approx(SOME.mean())


def test_years_that_start_in_1970_are_no_placeholder():
    years = pd.to_datetime(rng.choice(["1970", "1980", "1990", "2000"], ROWS))
    assert said(X.assign(census=years), y) == []


def test_labels_that_differ_only_in_case_or_spaces_are_named():
    labels = pd.Series(np.where(y > 5, "at risk", "well"))
    estimator = SoftBoostClassifier(n_estimators=1, n_jobs=1)
    assert said(X, labels, estimator) == []
    (message,) = said(X, labels.mask(SOME, "At  risk "), estimator)
    assert "'At  risk ', 'at risk'." in message


@pytest.mark.parametrize("name", ["y", "sample_weight", "offset", "groups", "y_val"])
def test_an_index_in_another_order_is_named(name):
    arguments = {"y": y, "sample_weight": X.heat, "offset": 0 * y, "groups": X.heat.round()}
    if name == "y_val":
        arguments = {"y": y, "X_val": X + 0.01, "y_val": y}
    estimator = SoftBoostRegressor(n_estimators=1, n_jobs=1)
    with pytest.warns(InputWarning, match=f"^{name} has the index of X") as caught:
        estimator.fit(X, **arguments | {name: arguments[name][::-1]})
    assert len(caught) == 1


def test_only_the_same_labels_in_another_order_are_an_alarm():
    assert said(X[::-1], y[::-1]) == said(X, y.set_axis(X.index + 1)) == []
    model = SoftBoostRegressor(n_estimators=1, n_jobs=1).fit(X, y)
    with pytest.warns(InputWarning, match="y_recent has the index of X_recent"):
        model.recalibrated(X, y.sort_values())
