"""Monotonic constraints, the least size of a leaf, and how many features are tried."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import softforest.dask
from softforest import (
    PRTreeRegressor,
    SoftBoostClassifier,
    SoftBoostRegressor,
    SoftForestClassifier,
    SoftForestRegressor,
)
from tests.onnx_graphs import runner_of

pytestmark = pytest.mark.filterwarnings("ignore::softforest.InputWarning")
KINDS = SoftBoostRegressor, SoftBoostClassifier, SoftForestRegressor, SoftForestClassifier
QUICK = {"n_jobs": 1, "random_state": 0}
DIRECTIONS = {"income": 1, "age": -1}


def unruly_table(seed, n_rows=300):
    """The truth is not monotone, and the constrained columns tell of the others."""
    rng = np.random.default_rng(seed)
    income, age = rng.normal(size=(2, n_rows))
    debt = income + rng.normal(0, 0.3, n_rows)
    y = np.sin(3 * income) + income - 3 * debt + age * debt + rng.normal(0, 0.3, n_rows)
    town = np.where(age > 0, "old town", "new town")
    X = pd.DataFrame({"income": income, "age": age, "debt": debt, "town": town})
    return X.mask(rng.random(X.shape) < 0.15), y


def worst_fall(predict, X):
    """Return how far a prediction goes the wrong way, along each constrained column."""
    grid, falls = np.linspace(-4, 4, 81), []
    for name, direction in DIRECTIONS.items():
        rows = X.iloc[np.repeat(np.arange(25), len(grid))].assign(**{name: np.tile(grid, 25)})
        curves = direction * predict(rows).reshape(25, len(grid))
        falls.append((np.maximum.accumulate(curves, axis=1) - curves).max())
    return max(falls)


def predictor(model):
    return (lambda X: model.predict_proba(X)[:, 1]) if hasattr(model, "classes_") else model.predict


@settings(max_examples=16)
@given(
    kind=st.sampled_from(KINDS),
    seed=st.integers(0, 999),
    smoothing=st.sampled_from(["auto", 0, 0.5]),
    signal=st.booleans(),
)
def test_constraints_hold_for_rows_with_gaps(kind, seed, smoothing, signal):
    X, y = unruly_table(seed)
    y = y > 0 if hasattr(kind, "predict_proba") else y
    model = kind(monotonic_cst=DIRECTIONS, smoothing=smoothing, missing_as_signal=signal, **QUICK)
    model.fit(X, y)
    assert worst_fall(predictor(model), X) <= 1e-6 * y.std()
    assert worst_fall(predictor(model.without_columns("debt")), X) <= 1e-6 * y.std()


@pytest.mark.parametrize("kind", [SoftBoostRegressor, SoftForestRegressor])
def test_they_hold_after_a_warm_start_an_average_and_an_export(kind):
    X, y = unruly_table(0)
    model = kind(n_estimators=20, monotonic_cst=[1, -1, 0, 0], warm_start=True, **QUICK).fit(X, y)
    model.set_params(n_estimators=40).fit(*unruly_table(1))
    averaged = kind(n_estimators=20, monotonic_cst=DIRECTIONS, **QUICK)
    softforest.dask.fit(averaged, dd.from_pandas(X.assign(y=y), 2), "y", n_parts=2)
    for each in (model, averaged, runner_of(model, np.float64)):
        assert worst_fall(each.predict, X) <= 1e-6 * y.std()
    free = kind(n_estimators=20, warm_start=True, **QUICK).fit(X, y)
    assert worst_fall(free.predict, X) > 0.1
    with pytest.raises(ValueError, match="did not have this monotonic_cst"):
        free.set_params(n_estimators=40, monotonic_cst=DIRECTIONS).fit(X, y)


@pytest.mark.parametrize("kind", [SoftBoostRegressor, SoftForestRegressor])
def test_a_true_constraint_costs_no_accuracy(kind):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(1500, 3))
    truth = np.tanh(2 * X[:, 0]) - X[:, 1] + np.sin(2 * X[:, 2])
    y = truth + rng.normal(0, 0.5, 1500)
    free, held = (
        np.std(
            kind(monotonic_cst=cst, **QUICK).fit(X[:500], y[:500]).predict(X[500:]) - truth[500:]
        )
        for cst in (None, [1, -1, 0])
    )
    assert held < 1.3 * free


def test_an_ordered_category_may_be_constrained():
    grade = pd.Categorical(["low", "mid", "high"] * 40, ["low", "mid", "high"], ordered=True)
    X = pd.DataFrame({"grade": grade})
    model = SoftBoostRegressor(monotonic_cst={"grade": 1}, **QUICK).fit(X, [0, 3, 1] * 40)
    assert np.allclose(model.predict(X[:3]), [0, 2, 2], atol=0.2)


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"monotonic_cst": {"town": 1}}, "'town', whose categories have no order"),
        ({"monotonic_cst": {"incom": 1}}, "incom"),
        ({"monotonic_cst": {"income": 2}}, "-1, 0 or 1"),
        ({"monotonic_cst": [1, 0]}, "2 values for 4 columns"),
        ({"monotonic_cst": DIRECTIONS, "estimator": PRTreeRegressor()}, "built-in trees"),
    ],
)
def test_a_constraint_that_cannot_hold_is_refused(parameters, message):
    with pytest.raises(ValueError, match=message):
        SoftForestRegressor(**parameters).fit(*unruly_table(0))


def test_many_classes_are_refused():
    X, y = unruly_table(0)
    with pytest.raises(ValueError, match="two classes"):
        SoftBoostClassifier(monotonic_cst=DIRECTIONS).fit(X, np.digitize(y, [-1, 1]))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("least", [25, 0.2])
def test_no_leaf_is_smaller_than_asked(kind, least):
    X, y = unruly_table(0)
    y = y > 2 if hasattr(kind, "predict_proba") else y
    model = kind(n_estimators=10, min_samples_leaf=least, infer_missing=False, **QUICK).fit(X, y)
    assert model.n_splits_ >= 10
    assert model.membership(X).sum(axis=0).min() > (least if least > 1 else least * len(X)) - 1e-3


@pytest.mark.parametrize("kind", [SoftBoostRegressor, SoftForestRegressor])
def test_scikit_learns_spellings_work(kind, capsys):
    X = np.random.default_rng(0).normal(size=(100, 32))

    def predicted(**parameters):
        return kind(n_estimators=3, **QUICK, **parameters).fit(X, X.sum(axis=1)).predict(X)

    for name in ("sqrt", "log2"):
        assert np.array_equal(predicted(max_features=name), predicted(max_features=5 / 32))
    deepest = 12 if kind is SoftBoostRegressor else 30
    assert np.array_equal(predicted(max_depth=None, verbose=-1), predicted(max_depth=deepest))
    assert capsys.readouterr().err == ""
