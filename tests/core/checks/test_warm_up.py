"""A column that only the earliest training rows lack is expected to be complete later."""

import warnings

import numpy as np
import pandas as pd
import pytest

from softforest import InputWarning, SoftBoostRegressor, SoftForestRegressor
from tests.problems import quick

SHOP, WEEK = np.divmod(np.arange(1500), 150)
IS_PAST = WEEK < 100
ROWS = {"by shop": np.arange(1500), "by week": WEEK.argsort(kind="stable")}
ROWS["shuffled"] = np.random.default_rng(0).permutation(1500)


def fitted(is_missing, clock="date", order="by shop", kind=SoftBoostRegressor):
    """Return a model to which the lag's missingness matters, and the later rows."""
    lag, price, noise = np.random.default_rng(0).normal(size=(3, 1500))
    X = pd.DataFrame({"lag": np.where(is_missing, np.nan, lag), "price": price})
    if clock == "date":
        X["date"] = pd.Timestamp("2020-01-06") + pd.to_timedelta(7 * WEEK, "D")
    elif clock == "number":
        X["week"] = WEEK
    y, past = lag + 4 * is_missing + noise / 3, ROWS[order][IS_PAST[ROWS[order]]]
    return quick(kind, n_estimators=30).fit(X.iloc[past], y[past]), X[~IS_PAST]


def problems(model, X):
    return [row["column"] for row in model.check_input(X) if row["problem"]]


@pytest.mark.parametrize("kind", [SoftBoostRegressor, SoftForestRegressor])
@pytest.mark.parametrize(
    ("length", "clock", "order"),
    [
        (52, "date", "by shop"),
        (52, "date", "shuffled"),
        (10 + 8 * SHOP, "date", "by shop"),
        (52, "number", "by shop"),
        (52, None, "by week"),
    ],
)
def test_the_end_of_a_warm_up_is_no_problem(kind, length, clock, order):
    model, later = fitted(length > WEEK, clock, order, kind)
    assert problems(model, later) == []
    with warnings.catch_warnings(action="error"):
        model.predict(later)


@pytest.mark.parametrize("fault", [np.nan, -999.0])
def test_a_lag_can_still_break(fault):
    model, later = fitted(WEEK < 52)
    assert problems(model, later.assign(lag=fault)) == ["lag"]


@pytest.mark.parametrize(
    "is_missing",
    [
        np.random.default_rng(1).random(1500) < 0.3,
        (np.random.default_rng(1).random(1500) < 0.3) | (WEEK < 20),
        WEEK % 50 // 10 == 2,
    ],
    ids=["throughout", "after a warm-up too", "in episodes"],
)
def test_other_informative_gaps_are_still_missed(is_missing):
    model, later = fitted(is_missing)
    filled = later.fillna({"lag": later["price"]})
    assert problems(model, filled) == ["lag"]
    with pytest.warns(InputWarning, match="is it now imputed"):
        model.predict(filled)
