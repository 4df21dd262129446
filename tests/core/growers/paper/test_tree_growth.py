"""The compiled grower against the obvious one."""

import warnings

import numba
import numpy as np
import pytest
from sklearn.linear_model import Ridge

from prtree import LargeWeightsWarning, PRTreeRegressor
from prtree.growers.paper import candidates
from prtree.growers.paper.cdf import fill_cdf
from prtree.model.invariants import check_model
from prtree.trees.kernels import cdf_table
from tests.obvious_tree import ObviousTree
from tests.random_models import DISTRIBUTIONS, random_matrix

pytestmark = [
    pytest.mark.compiled,
    pytest.mark.filterwarnings("ignore::prtree.LargeWeightsWarning"),
]


@numba.njit
def call_fill_cdf(table, threshold, sigma, values, cdf):
    fill_cdf(table, threshold, sigma, values, cdf)


def random_problem(rng, n_rows, n_features, n_outputs, gaps, decimals=1):
    X = random_matrix(rng, n_rows, n_features, gaps=0).round(decimals)
    y = np.sin(2 * X) @ rng.normal(size=(n_features, n_outputs))
    y += 3 + 0.3 * rng.normal(size=y.shape)
    return np.where(rng.random(X.shape) < gaps, np.nan, X), y


def random_tree(rng, n_features, **fixed):
    choices = {
        "max_leaf_nodes": [4, 7],
        "max_depth": [None, None, 2],
        "min_samples_leaf": [1, 3, 5],
        "cp": [0.001, 0.03],
        "prop_x": [0.0, 0.1, 0.25],
        "p_min": [0.05, 0.2],
        "fill_type": [0, 1, 2],
        "missing_scope": ["path", "row"],
        "kernel": list(DISTRIBUTIONS),
        "kernel_param": [0.7, 2.5],
        "proxy_crit": ["mean", "var", "both"],
        "n_candidates": [1, 3, 1000],
        "by_node": [True, False],
    }
    drawn = {name: values[rng.integers(len(values))] for name, values in choices.items()}
    return PRTreeRegressor(sigma=rng.choice([0, 0.1, 0.3, 0.6], n_features), **drawn | fixed)


def assert_grows_the_obvious_tree(tree, X, y, weight):
    obvious, trees = ObviousTree(tree, X, y, weight), tree.fit(X, y, weight).model_.trees
    check_model(tree.model_)
    assert list(zip(trees.feature, trees.threshold, strict=True)) == obvious.splits
    np.testing.assert_allclose(tree.gamma_, obvious.gamma.reshape(tree.gamma_.shape), rtol=1e-6)
    mass = np.column_stack([leaf.mass for leaf in obvious.leaves])
    np.testing.assert_allclose(tree.membership(X), mass, atol=1e-9)
    shares = [region.share for region in tree.regions()]
    np.testing.assert_allclose(shares, np.average(mass, axis=0, weights=weight), atol=1e-9)
    spread = weight @ ((y - np.average(y, axis=0, weights=weight)) ** 2).sum(axis=1)
    assert trees.gain.sum() == pytest.approx(spread - obvious.error, abs=1e-9)


@pytest.mark.parametrize("search", ["proxy", "exhaustive"])
@pytest.mark.parametrize("seed", range(14))
def test_the_tree_equals_brute_force(search, seed):
    rng = np.random.default_rng([seed, search == "proxy"])
    X, y = random_problem(rng, 50, 3, n_outputs=1 + seed % 3 // 2, gaps=0.15)
    weight = rng.uniform(0.1, 5, len(X)) if seed % 2 else np.ones(len(X))
    assert_grows_the_obvious_tree(random_tree(rng, 3, search=search), X, y, weight)


@pytest.mark.parametrize(("proxy_crit", "n_outputs"), [("var", 1), ("mean", 1), ("both", 2)])
def test_bounding_the_scores_under_many_gaps_changes_no_tree(proxy_crit, n_outputs):
    rng = np.random.default_rng(n_outputs)
    X, y = random_problem(rng, 290, 1, n_outputs, gaps=0.0, decimals=6)
    X[:140] = np.nan
    tree = PRTreeRegressor(2, sigma=[0.2], proxy_crit=proxy_crit, cp=0, prop_x=0.6)
    tree.set_params(search="proxy", n_candidates=3)
    assert_grows_the_obvious_tree(tree, X, y, rng.uniform(0.1, 5, len(X)))


def test_bounding_the_scores_below_the_root_changes_no_tree():
    X, y = random_problem(np.random.default_rng(0), 460, 1, 1, gaps=0.0, decimals=6)
    X[:200] = np.nan
    y[:200] = np.where(X[200:400] > 1, 9, y[200:400])
    y[200:] = np.where(X[200:] > 1, 9, y[200:])
    tree = PRTreeRegressor(3, sigma=[0.1], cp=0, search="proxy", n_candidates=3, by_node=True)
    assert_grows_the_obvious_tree(tree, X, y, np.ones(len(X)))


def test_auto_is_exhaustive_on_a_small_table_and_rs_search_once_that_is_tuned(ozone):
    def text(**settings):
        return PRTreeRegressor(smoothing=0.5, **settings).fit(*ozone).to_text()

    assert text() == text(search="exhaustive") != text(search="proxy")
    for setting in ({"n_candidates": 3}, {"by_node": False}, {"proxy_crit": "var"}):
        assert text(**setting) == text(search="proxy")


@pytest.mark.parametrize("n_gappy", [1, 12])
def test_mostly_missing_columns_cannot_crowd_the_default_shortlist(n_gappy):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(1500, 1))
    gappy = x + rng.normal(0, 0.5, (1500, n_gappy))
    gappy[rng.random(gappy.shape) < 0.9] = np.nan
    X, y = np.hstack([gappy, x]), x[:, 0] + rng.normal(0, 0.3, 1500)
    tree = PRTreeRegressor(smoothing=0.5).fit(X[:1000], y[:1000])
    assert tree.score(X[1000:], y[1000:]) > 0.85


def test_the_default_shortlist_takes_the_nearest_allowed_threshold_to_a_tail():
    x = np.random.default_rng(0).random((2000, 40))
    tree = PRTreeRegressor(2, smoothing=0).fit(x, x[:, 7] > 0.97)
    assert tree.model_.trees.feature == [7]
    assert np.mean(x[:, 7] > tree.model_.trees.threshold) == pytest.approx(0.1, abs=0.002)


def test_columns_beyond_the_cache_are_rebuilt_alike(monkeypatch, ozone):
    tree = PRTreeRegressor(8, smoothing=1, cp=0, search="exhaustive", min_samples_leaf=30)
    cached = tree.fit(*ozone).to_text()
    monkeypatch.setattr(candidates, "CACHED_VALUES", 2000)
    assert tree.fit(*ozone).to_text() == cached


@pytest.mark.parametrize("kernel", DISTRIBUTIONS)
@pytest.mark.parametrize("parameter", [0.01, 0.5, 300.0])
def test_the_growers_cdf_is_scipys(kernel, parameter):
    far = np.geomspace(1e-30, 1e30, 200)
    z = np.concatenate([-far, [0], np.linspace(-9, 9, 100), parameter * np.linspace(0.5, 2), far])
    cdf = np.empty_like(z)
    call_fill_cdf(cdf_table(kernel, parameter), 0.0, 2.0, -2 * z, cdf)
    np.testing.assert_allclose(cdf, DISTRIBUTIONS[kernel](parameter).cdf(z), rtol=0, atol=1e-12)


@pytest.mark.parametrize("smoothing", [2, 20, 1000])
@pytest.mark.parametrize("kernel", ["gaussian", "gamma"])
def test_rounding_chooses_no_split_among_nearly_collinear_leaves(kernel, smoothing):
    rng = np.random.default_rng(0)
    X, y = random_problem(rng, 300, 2, n_outputs=1, gaps=0.0, decimals=4)
    settings = {"kernel": kernel, "kernel_param": 5, "cp": 0.001, "by_node": True, "p_min": 0.0}
    tree = PRTreeRegressor(60, smoothing=smoothing, **settings)
    first, predicted = tree.fit(X, y).model_.trees, tree.predict(X)
    assert np.sum((predicted - y[:, 0]) ** 2) == pytest.approx(
        len(y) * y.var() - first.gain.sum(), rel=1e-4
    )
    shuffled = rng.permutation(len(y))  # The same sums in another order, so other rounding.
    second = tree.fit(X[shuffled], y[shuffled]).model_.trees
    np.testing.assert_array_equal(second.threshold, first.threshold)


def test_huge_weights_draw_a_warning_and_alpha_tames_them(ozone):
    X, y = ozone[0].fillna(ozone[0].mean()), ozone[1]
    tree = PRTreeRegressor(smoothing=5, kernel="gamma", kernel_param=5, cp=0.001, p_min=0)
    tree.set_params(search="proxy")
    with pytest.warns(LargeWeightsWarning, match="alpha"):
        splits = tree.fit(X, y).model_.trees.threshold
    with warnings.catch_warnings(action="error"):
        tree.set_params(alpha=0.01).fit(X, y)
    np.testing.assert_array_equal(tree.model_.trees.threshold, splits)


def test_alpha_is_a_ridge_towards_the_mean():
    rng = np.random.default_rng(0)
    X, y = random_problem(rng, 120, 3, n_outputs=2, gaps=0.1)
    weight = rng.uniform(1, 9, len(X))
    tree = PRTreeRegressor(smoothing=0.5, alpha=7.0, by_node=True).fit(X, y, weight)
    mean = np.average(y, axis=0, weights=weight)
    ridge = Ridge(7.0, fit_intercept=False).fit(tree.membership(X), y - mean, weight)
    assert len(tree.gamma_) > 3
    np.testing.assert_allclose(tree.gamma_, mean + ridge.coef_.T)


def test_values_a_rounding_error_apart_get_no_threshold():
    x = np.repeat([0.0, 1.0, 1.0 + 1e-9, 2.0, 3.0], 10)[:, None]
    for unit in (1e-20, 1.0, 1e20):
        tree = PRTreeRegressor(smoothing=0).fit(unit * x, np.repeat([0, 0, 1, 1, 1], 10))
        assert sorted(tree.model_.trees.threshold / unit) == pytest.approx([0.5, 1.5])
