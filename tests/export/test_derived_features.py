"""Derived features and recalibration, in the file, the graph and a lean model."""

import mlflow
import numpy as np
import onnxruntime
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from prtree.model.state import model_from_state, model_to_state
from softforest import (
    SoftBoostClassifier,
    SoftBoostRegressor,
    SoftForestClassifier,
    SoftForestRegressor,
)
from softforest_export import load, save, to_onnx
from softforest_export.mlflow import save_model
from softforest_export.onnx_table import OnnxModel
from tests.problems import derived_problem

pytestmark = pytest.mark.filterwarnings("ignore::softforest.InputWarning")
QUICK = {"n_jobs": 1, "random_state": 0}
X, y = derived_problem()
LATER = X.assign(at=X["at"] + pd.Timedelta(days=200))
GAPPY = LATER.mask(np.random.default_rng(0).random(X.shape) < 0.15)


@pytest.fixture(scope="module")
def booster():
    return SoftBoostRegressor(40, cv=2, time_column="at", **QUICK).fit(X, y)


def answers(model, table):
    return getattr(model, model.model_.task.answers.scored.name)(table)


@pytest.mark.parametrize(
    "kind", [SoftBoostRegressor, SoftForestRegressor, SoftBoostClassifier, SoftForestClassifier]
)
def test_a_recalibrated_model_saves_and_exports(kind, tmp_path):
    target = np.digitize(y, [2, 4]) if "Classifier" in kind.__name__ else y
    training = X.mask(np.random.default_rng(1).random(X.shape) < [0.1, 0.1, 0, 0.1, 0.1, 0])
    model = kind(10, **QUICK).fit(training, target).recalibrated(X[:300], target[:300] // 2)
    save(model, tmp_path / "model.softforest")
    loaded = load(tmp_path / "model.softforest")
    assert len(loaded.model_.features.derived) >= 3
    assert loaded.time_column_ == "at"
    assert_array_equal(answers(loaded, GAPPY), answers(model, GAPPY))
    quantiles = [0.1, 0.9] if target is y else None
    for dtype in (np.float32, np.float64):
        to_onnx(model, dtype, check=pd.concat([X[:200], GAPPY]), quantiles=quantiles)


@pytest.mark.parametrize(
    ("start", "step"),
    [("1965-01-01", "D"), ("2024-01-01 00:17", "h"), ("2039-06-01", "15min"), ("2021", "W")],
)
def test_float32_is_enough_for_dates_on_a_grid(start, step):
    at = pd.date_range(start, periods=600, freq=step)
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"at": at, "end": at + pd.to_timedelta(rng.integers(5, size=600), "h")})
    table["kind"] = rng.choice(["a", "b"], 600)
    target = (
        at.hour % 5
        + at.day_of_week
        + np.arange(600) // 7 % 3
        + (table["end"] - at).dt.seconds / 3600
    )
    model = SoftForestRegressor(5, **QUICK).fit(table, target)
    graph = OnnxModel(to_onnx(model, check=table).SerializeToString())
    assert graph.dtype == np.float32
    assert_allclose(graph.predict(table), model.predict(table), atol=1e-4)


@pytest.mark.parametrize("zone", [None, "UTC", "Europe/Berlin"])
def test_a_graph_of_dates_loads_in_silence(zone, capfd):
    at = pd.date_range("2024-01-01", periods=300, freq="h", tz=zone)
    model = SoftBoostRegressor(5, **QUICK).fit(pd.DataFrame({"at": at}), at.hour % 12)
    graph = to_onnx(model, check=pd.DataFrame({"at": at}))
    onnxruntime.InferenceSession(graph.SerializeToString())
    assert capfd.readouterr().err == ""


def test_a_mask_and_a_lost_column_reach_the_derived_features(booster):
    graph = OnnxModel(to_onnx(booster, missing_mask=True).SerializeToString())
    feeds = graph.feeds(LATER) | {"missing_mask": GAPPY.isna().to_numpy()}
    assert_allclose(graph.run_feeds(feeds)["variable"][:, 0], booster.predict(GAPPY), atol=1e-3)
    to_onnx(booster.without_columns(["at", "paid"]), check=GAPPY)


@pytest.mark.parametrize("lean", [False, True])
def test_a_logged_model_keeps_the_local_clock(booster, lean, tmp_path):
    save_model(booster, tmp_path / "model", lean=lean)
    served = mlflow.pyfunc.load_model(str(tmp_path / "model"))
    assert_allclose(np.ravel(served.predict(LATER)), booster.predict(LATER), atol=1e-3)


@pytest.mark.parametrize(
    "damage",
    [
        {"kind": "phase of the moon"},
        {"column": 99},
        {"partner": -1},
        {"partner": 1},
        {"steps": {"edges": np.zeros(2), "levels": np.zeros(2)}},
        {"steps": {"edges": np.array([2.0, 1.0]), "levels": np.zeros(3)}},
        {"steps": {"edges": np.zeros(0), "levels": np.array([np.nan])}},
        {"extra": 1},
    ],
)
def test_a_damaged_feature_is_refused(booster, damage):
    state = model_to_state(booster.model_)
    state["features"]["derived"][0] |= damage
    with pytest.raises(ValueError, match="Invalid model"):
        model_from_state(state)


@pytest.mark.parametrize("kind", [SoftBoostClassifier, SoftForestClassifier])
def test_float32_is_enough_for_a_difference_of_amounts_in_cents(kind):
    rng = np.random.default_rng(0)
    due, short = rng.lognormal(6, 1, 1500).round(2), rng.choice([0, 0, 1.1, 2.2, 5.5], 1500)
    table = np.c_[due, (due - short).round(2)]
    model = kind(20, **QUICK).fit(table, short + rng.normal(size=1500) > 2)
    assert "difference" in [each.kind for each in model.model_.features.derived]
    assert to_onnx(model) == to_onnx(model, np.float32, check=table)
