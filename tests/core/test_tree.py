"""PRTreeRegressor as an estimator: its interface, hard tables and invariances."""

import os
import signal
import threading

import numpy as np
import pandas as pd
import pytest
from sklearn import ensemble
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LinearRegression
from sklearn.utils.estimator_checks import check_estimator

from prtree import PRTreeRegressor
from prtree.model.invariants import check_model


@pytest.fixture
def table():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200, 3))
    y = np.sin(2 * X[:, 0]) + X[:, 1] + 0.1 * rng.normal(size=200)
    X[rng.random(X.shape) < 0.05] = np.nan
    return X, y


@pytest.fixture
def tree():
    return PRTreeRegressor(by_node=True, random_state=0)


@pytest.mark.filterwarnings("ignore")
def test_scikit_learns_checks():
    # These count rows: the default draws a hold-out, and min_samples_leaf ignores weights.
    weights_as_repeats = {
        f"check_sample_weight_equivalence_on_{form}_data": "rows are sampled"
        for form in ("dense", "sparse")
    }
    check_estimator(PRTreeRegressor(), expected_failed_checks=weights_as_repeats)
    check_estimator(PRTreeRegressor(smoothing=0.5, min_samples_leaf=1))


@pytest.mark.parametrize(
    "wrap",
    [
        lambda tree: ensemble.BaggingRegressor(tree, 5, random_state=0),
        lambda tree: ensemble.AdaBoostRegressor(tree, n_estimators=5, random_state=0),
        lambda tree: ensemble.VotingRegressor([("tree", tree), ("line", LinearRegression())]),
        lambda tree: ensemble.StackingRegressor([("tree", tree)], cv=3),
    ],
)
def test_inside_scikit_learns_ensembles(wrap, tree, table):
    X, y = np.nan_to_num(table[0]), table[1]
    assert wrap(tree).fit(X[:150], y[:150]).score(X[150:], y[150:]) > 0.7


def test_text_columns(tree, titanic):
    X, y = titanic[0], titanic[1] == titanic[1][0]
    assert tree.fit(X, y).score(X, y) > 0.3
    assert "[sex = male] <= 0.5" in tree.to_text()
    by_column = clone(tree).set_params(sigma=np.arange(X.shape[1])).fit(X, y)
    np.testing.assert_array_equal(by_column.sigma_, tree.model_.features.column_of_feature)


def test_regions_and_text():
    X = pd.DataFrame({"age": np.arange(30.0), "flat": 1.0})
    tree = PRTreeRegressor(smoothing=0).fit(X, np.repeat([1, 7, 9], 10))
    assert tree.to_text().splitlines() == [
        "age <= 9.5 (sigma 0): leaf 0, gamma 1, 33% of rows",
        "age > 9.5",
        "|   age <= 19.5 (sigma 0): leaf 1, gamma 7, 33% of rows",
        "|   age > 19.5: leaf 2, gamma 9, 33% of rows",
    ]
    regions = pd.DataFrame(tree.regions())
    assert [bounds["age"] for bounds in regions.bounds] == [
        (-np.inf, 9.5),
        (9.5, 19.5),
        (19.5, np.inf),
    ]
    assert regions.depth.tolist() == [1, 2, 2]
    np.testing.assert_array_equal(regions.gamma, tree.gamma_)
    with pytest.raises(NotFittedError):
        PRTreeRegressor().regions()


def test_a_prediction_is_membership_times_gamma(tree, table):
    X, y = table
    tree.fit(X, np.column_stack([y, -2 * y]))
    np.testing.assert_allclose(tree.predict(X), tree.membership(X) @ tree.gamma_, atol=1e-9)
    np.testing.assert_allclose(tree.gamma_[:, 1], -2 * tree.gamma_[:, 0])


@pytest.mark.parametrize(
    ("X", "y"),
    [
        ([[1.0, 2.0]], [0.1]),
        (np.arange(80.0).reshape(40, 2), [0.1] * 40),
        (np.full((40, 2), np.nan), [0.0, 0.2] * 20),
        (np.ones((40, 1)), [0.0, 0.2] * 20),
    ],
)
def test_a_table_with_nothing_to_learn_gives_the_mean(X, y):
    tree = PRTreeRegressor(min_samples_leaf=1, cp=0).fit(X, y)
    assert tree.gamma_ == pytest.approx([0.1])
    assert tree.to_text() == "all: leaf 0, gamma 0.1, 100% of rows"


def test_useless_columns_change_nothing(tree, table):
    X, y = table
    wider = np.column_stack([np.full(200, np.nan), X, np.full(200, 0.1)])
    np.testing.assert_array_equal(
        clone(tree).fit(wider, y).predict(wider), tree.fit(X, y).predict(X)
    )
    assert clone(tree).set_params(smoothing=1).fit(wider, y).sigma_[[0, -1]].tolist() == [1, 1]


def test_one_huge_cell_does_not_hide_its_column(tree, table):
    X, y = table
    X[0, 1] = 1e12
    assert tree.fit(X, y).score(X, y) > 0.65


def test_far_more_columns_than_rows(tree):
    X = np.random.default_rng(0).normal(size=(30, 3000))
    assert tree.fit(X, X[:, 77] > 0).model_.trees.feature[0] == 77


@pytest.mark.parametrize("proxy_crit", ["var", "mean"])
@pytest.mark.parametrize("power", [-400, -100, 1, 100, 400])
def test_powers_of_two_change_no_digit(tree, table, power, proxy_crit):
    (X, y), unit = table, 2.0**power
    weight = np.linspace(0.5, 2, len(y))
    expected = tree.set_params(proxy_crit=proxy_crit).fit(X, y, weight).predict(X)
    scaled = X * [unit, 1 / unit, 1]
    check_model(tree.fit(scaled, y * unit, weight * unit).model_)
    np.testing.assert_array_equal(tree.predict(scaled), expected * unit)


@pytest.mark.parametrize("by_node", [True, False])
def test_shifts_and_scales_give_the_same_tree(tree, table, by_node):
    X, y = table
    expected = tree.set_params(by_node=by_node).fit(X, y).predict(X)
    moved = X * [1e-30, 1e30, 1] + [0, 0, 1e9]
    np.testing.assert_allclose(tree.fit(moved, y + 1e6).predict(moved) - 1e6, expected, atol=1e-5)


@pytest.mark.parametrize("cv", [None, 3])
def test_a_zero_weight_is_a_dropped_row(tree, table, cv):
    (X, y), kept = table, np.arange(200) % 7 > 0
    expected = tree.set_params(cv=cv).fit(X[kept], y[kept]).predict(X)
    np.testing.assert_array_equal(tree.fit(X, y, kept).predict(X), expected)


def test_weights_of_very_different_sizes(tree, table):
    X, y = table
    tree.set_params(smoothing=0.3).fit(X, y, np.where(np.arange(200) % 2, 1, 1e-300))
    check_model(tree.model_)
    assert tree.score(X[1::2], y[1::2]) > 0.7


def test_fit_leaves_its_input_alone(tree, table):
    X, y = np.asfortranarray(table[0]), table[1]
    weight = np.ones(200)
    X.flags.writeable = y.flags.writeable = weight.flags.writeable = False
    np.testing.assert_array_equal(clone(tree).fit(X, y, weight).gamma_, tree.fit(*table).gamma_)


@pytest.mark.parametrize(
    "bad",
    [
        {"fill_type": 3},
        {"kernel_param": 0},
        {"max_leaf_nodes": 10**6},
        {"smoothing": []},
        {"smoothing": [0.5, -1]},
        {"smoothing": ["wide"]},
        {"sigma": [1, 2]},
        {"sigma": [1, np.nan, 1]},
        {"cv": []},
        {"cv": [([0, 1], [999])]},
    ],
    ids=str,
)
def test_a_bad_parameter_is_named(bad, table):
    with pytest.raises(ValueError, match=next(iter(bad))):
        PRTreeRegressor(**bad).fit(*table)


def test_too_large_a_tree_is_refused():
    X = np.arange(50_000.0)[:, None]
    with pytest.raises(ValueError, match="Lower max_leaf_nodes"):
        PRTreeRegressor(None, prop_x=0, smoothing=0).fit(X, X[:, 0])


def test_ctrl_c_stops_a_fit_of_hours_and_keeps_the_last_model(tree, table):
    before, threads = tree.fit(*table).model_, set(threading.enumerate())
    X = np.random.default_rng(0).normal(size=(100_000, 5))
    interrupter = threading.Timer(1.5, os.kill, (os.getpid(), signal.SIGINT))
    interrupter.start()
    with pytest.raises(KeyboardInterrupt):
        tree.set_params(search="exhaustive", smoothing=1).fit(X, X[:, 0])
    interrupter.join()
    assert tree.model_ is before
    assert set(threading.enumerate()) <= threads
