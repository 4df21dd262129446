"""Whole numbers that training never saw: an ID is an unseen category, and a measurement is not."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import softforest.dask
from softforest import SoftBoostRegressor, SoftForestRegressor
from softforest_export import load, save
from tests.format_3 import in_format_3
from tests.onnx_graphs import runner_of

pytestmark = pytest.mark.filterwarnings("ignore::softforest.InputWarning")
QUICK = {"n_jobs": 1, "random_state": 0}
KINDS = [SoftBoostRegressor, SoftForestRegressor]
NUMBERS = np.arange(150)
OF_IDS = 4 * np.random.default_rng(0).normal(size=150)
OF_AGES = NUMBERS / 8 + 6 * (NUMBERS % 50 == 20)


def rows(effects):
    """Return a table, its target, and which rows have a number to leave out of training."""
    rng = np.random.default_rng(1)
    number, x = rng.integers(150, size=3000), rng.normal(size=3000)
    y = effects[number] + x + rng.normal(size=3000) / 2
    return pd.DataFrame({"x": x, "number": number}), y, number % 3 == 1


def fitted(estimator, effects):
    X, y, is_new = rows(effects)
    return estimator.fit(X[~is_new], y[~is_new])


def check_unseen_ids(model):
    X, y, is_new = rows(OF_IDS)
    low, high = model.predict_interval(X).T
    assert ((low <= y) & (y <= high))[is_new].mean() > 0.8
    # The IDs' effects have an sd of 4, and 90% of them lie within 1.645 of that.
    assert (high - low)[is_new].mean() < 1.4 * 2 * 1.645 * 4
    assert (high - low)[~is_new].mean() < 3
    # Nothing predicts a new ID better than the overall mean does.
    assert (model.predict(X) - y)[is_new].std() < 1.05 * (y - X["x"])[is_new].std()


@pytest.fixture(scope="module", params=KINDS)
def model(request):
    return fitted(request.param(**QUICK), OF_IDS)


def test_unseen_ids_are_covered(model):
    check_unseen_ids(model)


def test_so_they_are_without_an_imputation_model():
    model = fitted(SoftBoostRegressor(infer_missing=False, **QUICK), OF_IDS)
    check_unseen_ids(model)
    runner_of(model, np.float64, quantiles=[0.05, 0.95], check=rows(OF_IDS)[0][:100])


def test_so_they_are_by_parts_on_dask():
    X, y, is_new = rows(OF_IDS)
    frame = dd.from_pandas(X.assign(y=y)[~is_new], 2)
    with dask.config.set(scheduler="synchronous"):
        model = softforest.dask.fit(SoftBoostRegressor(**QUICK), frame, "y", n_parts=2)
    check_unseen_ids(model)


@pytest.mark.parametrize("n_parts", [1, 2])
def test_an_id_of_one_or_two_rows_is_not_stored_with_its_target(n_parts):
    X, y, _ = rows(OF_IDS)
    X.loc[:5, "number"] = [201, 202, 202, 203, 203, 203]
    with dask.config.set(scheduler="synchronous"):
        frame = dd.from_pandas(X.assign(y=y), 2)
        model = softforest.dask.fit(SoftBoostRegressor(**QUICK), frame, "y", n_parts=n_parts)
    (name,) = (each for each in model.model_.features.derived if each.kind == "name")
    assert_array_equal(name.seen_numbers, [*NUMBERS, 203])


@pytest.mark.parametrize("kind", KINDS)
def test_an_unseen_measurement_follows_its_neighbours_and_stays_narrow(kind):
    model, (X, y, is_new) = fitted(kind(**QUICK), OF_AGES), rows(OF_AGES)
    assert [each.kind for each in model.model_.features.derived] == ["name"]
    assert np.abs(model.predict(X) - y)[is_new].mean() < 0.65
    assert np.diff(model.predict_interval(X[is_new])).mean() < 3


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_file_and_the_graph_widen_them_too(model, dtype, tmp_path):
    X = rows(OF_IDS)[0][:200]
    X = X.assign(number=X["number"] * 1.5 - 10).mask(np.random.default_rng(2).random(X.shape) < 0.2)
    save(model, tmp_path / "model")
    assert_array_equal(load(tmp_path / "model").predict_interval(X), model.predict_interval(X))
    graph = runner_of(model, dtype, quantiles=[0.05, 0.95], check=X)
    assert_allclose(graph.predict_interval(X), model.predict_interval(X), atol=0.01)


def test_a_model_of_format_3_does_not_widen_them(model):
    state, (X, _, is_new) = model.__getstate__(), rows(OF_IDS)
    del state["model"]["features"]["derived"][0]["unseen_variance"]
    old = type(model)()
    old.__setstate__(in_format_3(state))
    assert_array_equal(old.predict_interval(X[~is_new]), model.predict_interval(X[~is_new]))
    assert np.diff(old.predict_interval(X[is_new])).mean() < 3
