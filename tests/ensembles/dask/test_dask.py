import os
import threading
import time

import dask.dataframe as dd
import joblib
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster, get_task_stream
from numpy.testing import assert_allclose, assert_array_equal

import softforest.dask
from softforest import SoftBoostClassifier, SoftBoostRegressor, SoftForestRegressor
from softforest_export import load, save, to_onnx
from tests.problems import CLASSIFIERS, ENSEMBLE_REGRESSORS, derived_problem, regression, rmse


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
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
        kind(max_splits=20_000, random_state=0), dd.from_pandas(training, 6), "y"
    )
    whole = kind(max_splits=20_000, random_state=0).fit(training.drop(columns="y"), training["y"])
    assert model.n_parts_ == 2
    assert model.model_.trees.n_splits <= 20_000
    # The seed alone moves this ratio from 1.01 to 1.16.
    assert rmse(model.predict(X), y) < 1.3 * rmse(whole.predict(X), y)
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
        kind(random_state=0), X, dd.from_pandas(pd.Series(labels), 5), n_parts=4
    )
    assert list(model.classes_) == ["high", "low", "rare"]
    chances = softforest.dask.predict_proba(model, X).compute()
    assert_allclose(chances, model.predict_proba(frame))
    assert chances["rare"][-3:].min() > 10 * chances["rare"].mean()
    assert np.mean(softforest.dask.predict(model, X).compute() == labels) > 0.9


@pytest.mark.slow
def test_a_worker_killed_in_mid_fit_changes_nothing(client):
    frame = dd.from_pandas(table(4000, 0), 4)
    X = table(50, 1).drop(columns="y")

    def fit():
        return softforest.dask.fit(SoftBoostRegressor(400, random_state=0), frame, "y", n_parts=4)

    expected, killed, finished = fit().predict(X), [], threading.Event()

    def kill_a_busy_worker():
        while not killed and not finished.is_set():
            for address, keys in client.processing().items():
                if not killed and any("_fit_part" in str(key) for key in keys):
                    killed.append(client.run(os.getpid, workers=[address])[address])
                    os.kill(killed[0], 9)
            time.sleep(0.01)

    killer = threading.Thread(target=kill_a_busy_worker)
    killer.start()
    try:
        assert_array_equal(fit().predict(X), expected)
    finally:
        finished.set()
        killer.join()
    assert killed


@pytest.mark.slow
def test_mistakes_are_named(client):
    frame = dd.from_pandas(table(100, 0), 2)
    with pytest.raises(ValueError, match=r"y names \['z'\]"):
        softforest.dask.fit(SoftForestRegressor(), frame, "z")
    with pytest.raises(ValueError, match="y contains NaN"):
        softforest.dask.fit(SoftForestRegressor(), frame, "a")
    with pytest.raises(ValueError, match="Use a regressor"):
        softforest.dask.fit(SoftBoostClassifier(), frame, "y")


@pytest.mark.filterwarnings("ignore::softforest.InputWarning")
def test_the_parts_share_one_gap_model():
    rng = np.random.default_rng(0)
    weight, gap = rng.normal(size=1200), rng.random((1200, 2)) < 0.1
    X = pd.DataFrame({"weight": weight, "length": weight + 0.2 * rng.normal(size=1200)}).mask(gap)
    frame = dd.from_pandas(X.assign(y=3 * weight + 5 * gap[:, 1]), npartitions=3)
    rows = pd.DataFrame({"weight": [np.nan, 1.0], "length": [1.0, np.nan]})
    for signal, expected in ((True, [3, 8]), (["weight"], [3.5, 3.5])):
        model = SoftBoostRegressor(60, missing_as_signal=signal, random_state=0)
        softforest.dask.fit(model, frame, "y", n_parts=2)
        assert len(model.model_.features.gap_model.copied)
        assert_allclose(model.predict(rows), expected, atol=0.8)


def test_the_parts_share_their_derived_features_and_take_no_time_column():
    X, y = derived_problem()
    frame = dd.from_pandas(X.assign(y=y)[:1600], npartitions=2)
    model = softforest.dask.fit(SoftBoostRegressor(80, random_state=0), frame, "y", n_parts=2)
    assert {"time of day", "name"} <= {each.kind for each in model.model_.features.derived}
    assert model.score(X[1600:], y[1600:]) > 0.8
    with pytest.raises(ValueError, match="time_column does not apply"):
        softforest.dask.fit(SoftBoostRegressor(time_column="at"), frame, "y")
