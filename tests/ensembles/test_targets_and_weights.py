"""Targets are matched by name and by unit, and what summarises rows follows their weights."""

import warnings

import numpy as np
import pandas as pd
import pytest
from lightgbm import LGBMRegressor
from numpy.testing import assert_allclose
from scipy.special import expit

from prtree import PRTreeRegressor
from softforest import (
    InputWarning,
    SoftBoostClassifier,
    SoftBoostRegressor,
    SoftForestClassifier,
    from_model,
)

QUICK = {"random_state": 0, "n_jobs": 1}


@pytest.fixture(scope="module")
def sales():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": rng.normal(size=400)})
    return X, pd.DataFrame({"price": 20 + 5 * X["x"], "units": 5 - X["x"]}) + rng.normal(
        size=(400, 2)
    )


def test_targets_in_another_order_are_matched_by_name(sales):
    X, y = sales

    def answers(later):
        model = SoftBoostRegressor(30, **QUICK).fit(X[:300], y[:300], X_val=X[300:], y_val=later)
        recalibrated = model.recalibrated(X[300:], 1.2 * later)
        return [model.validation_loss_, model.score(X[300:], later), *recalibrated.predict(X)[0]]

    assert_allclose(answers(y[300:][["units", "price"]]), answers(y[300:]))
    with pytest.raises(ValueError, match="'price'"):
        PRTreeRegressor().fit(X, y).score(X, y.rename(columns={"price": "cost"}))


@pytest.mark.parametrize("convert", [lambda y: y / 1000, lambda y: 1.8 * y + 32, lambda y: 2.2 * y])
def test_y_val_in_another_unit_is_noticed(sales, convert):
    X, y = sales[0], sales[1]["price"]
    later = {"X_val": X[300:], "y_val": convert(y[300:])}
    with pytest.warns(InputWarning, match="another unit"):
        SoftBoostRegressor(**QUICK).fit(X[:300], y[:300], **later)
    with pytest.warns(InputWarning, match="another unit"):
        from_model(LGBMRegressor(verbose=-1, n_jobs=1).fit(X[:300], y[:300]), X[:300], **later)


def test_y_val_that_its_offset_explains_is_not(sales):
    X, y = sales[0], sales[1]["price"]
    later = {"X_val": X[300:], "y_val": 12 * y[300:], "offset_val": np.log(12)}
    with warnings.catch_warnings(action="error"):
        SoftBoostRegressor(loss="gamma", **QUICK).fit(X[:300], y[:300], offset=0, **later)


@pytest.mark.parametrize("model", [SoftBoostClassifier(), SoftBoostRegressor(), PRTreeRegressor()])
def test_a_survival_target_is_refused(model):
    y = np.ones(50, [("event", bool), ("time", float)])
    with pytest.raises(ValueError, match="survival"):
        model.fit(np.eye(50), y)


@pytest.mark.parametrize("model", [SoftBoostClassifier(**QUICK), SoftForestClassifier(30, **QUICK)])
def test_losing_a_column_keeps_the_weighted_mean(model):
    rng = np.random.default_rng(0)
    is_missing, x = rng.random(1500) < 0.3, rng.normal(size=1500)
    X = pd.DataFrame({"a": np.where(is_missing, np.nan, rng.normal(size=1500)), "x": x})
    y, weight = rng.random(1500) < expit(4 * is_missing + x - 3), np.where(is_missing, 1, 8)
    reduced = model.fit(X, y, sample_weight=weight).without_columns("a")
    risk = np.average(reduced.predict_proba(X)[:, 1], weights=weight)
    assert risk == pytest.approx(np.average(y, weights=weight), abs=0.015)
