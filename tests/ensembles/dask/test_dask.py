"""Fits on real clusters."""

import os
import threading
import time

import dask
import dask.dataframe as dd
import joblib
import numpy as np
import pandas as pd
import pytest
from distributed import Client, get_task_stream
from numpy.testing import assert_allclose, assert_array_equal

import softforest.dask
from softforest import SoftBoostClassifier, SoftBoostRegressor, SoftForestRegressor
from softforest_export import load, save, to_onnx
from tests.problems import CLASSIFIERS, ENSEMBLE_REGRESSORS, regression, rmse

CLUSTER = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}


@pytest.fixture(scope="module")
def client():
    with Client(n_workers=2, **CLUSTER) as client:
        yield client


def table(n_rows, seed):
    """Sorted by the target, which the two text columns follow, so partitions lack categories."""
    X, y = regression(n_rows, seed, gaps=0.05)
    rng = np.random.default_rng(seed)
    few, many = rng.integers(3, size=n_rows), rng.integers(30, size=n_rows)
    frame = pd.DataFrame(X, columns=list("abcd")).assign(
        few=[f"f{code}" for code in few],
        many=[f"m{code}" for code in many],
        y=y + 9 * few + many / 5,
    )
    return frame.sort_values("y", ignore_index=True)


@pytest.mark.parametrize("kind", ENSEMBLE_REGRESSORS)
@pytest.mark.slow
def test_joblibs_dask_backend_gives_the_local_result(kind, client):
    X, y = regression(gaps=0.1)
    local = kind(random_state=0).fit(X, y)
    with get_task_stream() as stream, joblib.parallel_config(backend="dask"):
        remote = kind(random_state=0).fit(X, y)
    assert stream.data
    assert_array_equal(remote.predict(X), local.predict(X))


@pytest.mark.parametrize("kind", ENSEMBLE_REGRESSORS)
@pytest.mark.slow
def test_sorted_partitions_give_one_good_ordinary_model(kind, client, tmp_path):
    training, new = table(3000, 0), table(1000, 1)
    X, y = new.drop(columns="y"), new["y"]
    model = softforest.dask.fit(
        kind(max_splits=4000, random_state=0), dd.from_pandas(training, 6), "y", n_parts=2
    )
    whole = kind(max_splits=4000, random_state=0).fit(training.drop(columns="y"), training["y"])
    assert model.model_.trees.n_splits <= 4000
    assert rmse(model.predict(X), y) < 1.1 * rmse(whole.predict(X), y)
    low, high = model.predict_interval(X).T
    assert np.mean((low <= y) & (y <= high)) > 0.85
    save(model, tmp_path / "model.softforest")
    assert_array_equal(load(tmp_path / "model.softforest").predict(X), model.predict(X))
    to_onnx(model, check=X)
    mapped = softforest.dask.predict(model, dd.from_pandas(X, 3)).compute()
    assert_array_equal(mapped, model.predict(X))
    assert_array_equal(mapped.index, X.index)


@pytest.mark.parametrize("kind", CLASSIFIERS)
@pytest.mark.slow
def test_a_class_that_most_partitions_lack_is_still_predicted(kind, client):
    frame = table(1200, 0)
    labels = np.where(frame.pop("y") > 12, "high", "low")
    labels[-3:], frame.loc[1197:, "a"] = "rare", 50.0
    X = dd.from_pandas(frame, 5)
    model = softforest.dask.fit(
        kind(100, random_state=0), X, dd.from_pandas(pd.Series(labels), 5), n_parts=4
    )
    assert list(model.classes_) == ["high", "low", "rare"]
    chances = softforest.dask.predict_proba(model, X).compute()
    assert_allclose(chances, model.predict_proba(frame))
    assert chances["rare"][-3:].min() > 10 * chances["rare"].mean()
    assert np.mean(softforest.dask.predict(model, X).compute() == labels) > 0.9


def fit_four_parts():
    model = SoftBoostRegressor(120, early_stopping=True, random_state=0)
    softforest.dask.fit(model, dd.from_pandas(table(16_000, 0), 4), "y", n_parts=4)
    return model.predict(table(50, 1).drop(columns="y"))


@pytest.mark.slow
def test_parts_stay_on_their_workers_and_give_the_same_model_on_any_cluster():
    with dask.config.set(scheduler="synchronous"):
        expected = fit_four_parts()
    with Client(n_workers=3, **CLUSTER) as three, get_task_stream(three) as stream:
        assert_array_equal(fit_four_parts(), expected)
    boosting = [task for task in stream.data if "_on_part" in str(task["key"])]
    assert len({task["worker"] for task in boosting}) == 3
    assert "transfer" not in {step["action"] for task in boosting for step in task["startstops"]}


@pytest.mark.slow
def test_a_worker_killed_in_mid_fit_changes_nothing(client):
    expected, killed, finished = fit_four_parts(), [], threading.Event()

    def kill_a_worker_that_has_grown_many_trees():
        seen = set()
        while not killed and not finished.is_set():
            for address, keys in client.processing().items():
                seen |= {key for key in keys if "_grow_on_part" in str(key)}
                if not killed and len(seen) > 20:
                    killed.append(client.run(os.getpid, workers=[address])[address])
                    os.kill(killed[0], 9)
            time.sleep(0.005)

    killer = threading.Thread(target=kill_a_worker_that_has_grown_many_trees)
    killer.start()
    try:
        assert_array_equal(fit_four_parts(), expected)
    finally:
        finished.set()
        killer.join()
    assert killed


@pytest.mark.slow
def test_a_forest_of_several_parts_is_the_same_on_a_cluster(client):
    X, y = regression(400_000, 0)
    frame = dd.from_pandas(pd.DataFrame(X).assign(y=y), 5)
    forest = SoftForestRegressor(4, max_leaf_nodes=16, random_state=0)
    on_cluster = softforest.dask.fit(forest, frame, "y").predict(X[:50])
    assert forest.n_parts_ == 2
    with Client(n_workers=1, **CLUSTER):
        assert_array_equal(softforest.dask.fit(forest, frame, "y").predict(X[:50]), on_cluster)


@pytest.mark.slow
def test_mistakes_are_named(client):
    frame = dd.from_pandas(table(100, 0), 2)
    with pytest.raises(ValueError, match=r"y names \['z'\]"):
        softforest.dask.fit(SoftForestRegressor(), frame, "z")
    with pytest.raises(ValueError, match="y contains NaN"):
        softforest.dask.fit(SoftForestRegressor(), frame, "a")
    with pytest.raises(ValueError, match="Use a regressor"):
        softforest.dask.fit(SoftBoostClassifier(), frame, "y")
