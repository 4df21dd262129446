"""Intervals and quantiles that follow the noise, in Python, the file and the graph."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from softforest import PRTreeRegressor, SoftBoostRegressor, SoftForestRegressor
from softforest_export import load, save, to_onnx
from tests.onnx_graphs import runner_of

pytestmark = pytest.mark.filterwarnings("ignore::softforest.InputWarning")
QUICK = {"n_jobs": 1, "random_state": 0}
LEVELS = [0.05, 0.3, 0.5, 0.95]


def prices(seed, n_rows):
    rng = np.random.default_rng(seed)
    size, town = rng.normal(size=n_rows), rng.choice(["a", "b", "c"], n_rows)
    X = pd.DataFrame({"size": size, "rooms": size + rng.normal(0, 0.5, n_rows), "town": town})
    return X, 100 * np.exp(0.7 * size + (town == "a") + rng.normal(0, 0.4, n_rows))


@pytest.fixture(scope="module", params=[SoftBoostRegressor, SoftForestRegressor])
def model(request):
    return request.param(**QUICK).fit(*prices(0, 1500))


def test_cheap_and_dear_rows_are_both_covered(model):
    X, y = prices(1, 4000)
    low, high = model.predict_interval(X).T
    inside, predicted = (low <= y) & (y <= high), model.predict(X)
    for fifth in np.array_split(inside[predicted.argsort()], 5):
        assert 0.83 < fifth.mean() < 0.97
    assert np.median((high - predicted) / (predicted - low)) > 1.2


def test_quantiles_are_calibrated_never_cross_and_stay_positive(model):
    X, y = prices(1, 4000)
    assert_allclose((y[:, None] < model.predict_quantiles(X, LEVELS)).mean(0), LEVELS, atol=0.04)
    blanked = X.mask(np.random.default_rng(0).random(X.shape) < 0.2)
    fine = model.predict_quantiles(blanked, np.linspace(0.002, 0.998, 199))
    assert (np.diff(fine) >= 0).all()
    assert fine.min() >= 0
    low, high = model.predict_interval(blanked).T
    assert 0.87 < np.mean((low <= y) & (y <= high)) < 0.95


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_file_and_the_graph_give_the_same_quantiles(model, dtype, tmp_path):
    X, _ = prices(1, 60)
    X = X.mask(np.random.default_rng(0).random(X.shape) < 0.2).replace("c", "new")
    save(model.without_columns("rooms"), tmp_path / "m")
    for each in (model, load(tmp_path / "m")):
        graph = runner_of(each, dtype, quantiles=LEVELS, check=X)
        for rows in (X, X[:1], X.dropna()):
            assert_allclose(graph.predict_interval(rows), each.predict_interval(rows), atol=0.05)
    with pytest.raises(ValueError, match=r"has the quantiles \[0.05"):
        graph.predict_interval(X, 0.8)


def test_several_targets_have_their_own():
    X, y = prices(0, 400)
    model = SoftForestRegressor(20, **QUICK).fit(X, np.column_stack([y, -1000 * y]))
    found = model.predict_quantiles(X[:7], LEVELS)
    assert found.shape == (7, 2, 4)
    assert_allclose(found[:, 1, -1], -1000 * found[:, 0, 0], rtol=0.3)
    graph = runner_of(model, np.float64, quantiles=LEVELS, check=X)
    assert_allclose(graph.predict_quantiles(X[:7], LEVELS), found, rtol=1e-5)


def test_mistakes_are_named(model):
    X, y = prices(0, 30)
    for levels in ([], [0.5, 1], [5, 95], "median"):
        with pytest.raises(ValueError, match="'quantiles' parameter"):
            model.predict_quantiles(X, levels)
    with pytest.raises(ValueError, match="too few held-out rows"):
        to_onnx(model, quantiles=[1e-6])
    with pytest.raises(ValueError, match="has no quantiles"):
        to_onnx(PRTreeRegressor(smoothing=1).fit(X, y), quantiles=[0.5])


def test_quantiles_stop_at_a_cap():
    X, y = prices(0, 400)
    model = SoftForestRegressor(20, **QUICK).fit(X, y.clip(max=300))
    for each in (model, runner_of(model, np.float64, quantiles=LEVELS)):
        assert each.predict_quantiles(X, LEVELS).max() == 300
