import warnings

import numpy as np
import pandas as pd
import pytest

from softforest import PRTreeRegressor, SoftBoostClassifier, SoftBoostRegressor, SoftForestRegressor

rng = np.random.default_rng(0)
ROWS = 300
X = pd.DataFrame({"heat": rng.uniform(1, 9, ROWS).round(1), "size": rng.normal(size=ROWS)})
y = X.heat + X["size"] + rng.normal(size=ROWS)
SOME = rng.random(ROWS) < 0.1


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
