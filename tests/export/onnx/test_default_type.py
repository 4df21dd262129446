"""A default graph is float32 where its model is safe in it, and agrees on new rows either way."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor

from prtree.trees import Trees
from softforest import SoftBoostRegressor, SoftForestRegressor, from_model
from softforest_export import to_onnx
from softforest_export.onnx.export import checked_graph
from tests.onnx_graphs import session_of
from tests.random_models import random_model, random_tree

pytestmark = pytest.mark.filterwarnings("ignore::softforest.InputWarning")
QUICK = {"n_jobs": 1, "random_state": 0}
N_ROWS, N_TRAINING = 2400, 800
START = pd.Timestamp("2024-01-01")


def by_id(rng, ids):
    shop = rng.integers(len(ids), size=N_ROWS)
    return {"shop": np.asarray(ids)[shop]}, rng.normal(size=len(ids))[shop]


def by_stay(rng, unit):
    start = START + pd.to_timedelta(rng.integers(10**4, size=N_ROWS), unit)
    stay = rng.integers(20, size=N_ROWS)
    return {"start": start, "end": start + pd.to_timedelta(stay, unit)}, stay % 7 + (stay > 9)


def by_value(values):
    return {"value": values}, np.sin(3 * (values - values.mean()) / values.std())


def by_shortfall(rng):
    """Training has only even shortfalls, so new ones lie on the thresholds between them."""
    due, tenths = rng.lognormal(6, 1, N_ROWS).round(1), rng.integers(10, size=N_ROWS)
    tenths[:N_TRAINING] &= ~1
    return {"due": due, "paid": (due - tenths / 10).round(1)}, tenths % 4 + tenths / 3


TABLES = {
    "measurements": (np.float32, lambda rng: by_value(rng.normal(47.5, 0.2, N_ROWS))),
    "short IDs": (np.float32, lambda rng: by_id(rng, rng.integers(10**5, 10**6, 40))),
    "days": (np.float32, lambda rng: by_stay(rng, "D")),
    "hours": (np.float32, lambda rng: by_stay(rng, "h")),
    "a difference of decimals": (np.float32, by_shortfall),
    "long IDs": (np.float64, lambda rng: by_id(rng, rng.integers(10**8, 10**9, 40))),
    "a rare long ID": (np.float64, lambda rng: by_id(rng, [*range(1000, 1060), 20_000_001])),
    "seconds": (np.float64, lambda rng: by_stay(rng, "s")),
    "far from zero": (np.float64, lambda rng: by_value(rng.normal(1e6, 1, N_ROWS))),
    "beyond float32": (np.float64, lambda rng: by_value(rng.normal(0, 1e40, N_ROWS))),
}


def metadata_of(proto):
    entries = {entry.key: entry.value for entry in proto.metadata_props}
    return [json.loads(entries[f"softforest.{key}"]) for key in ("dtype", "float32_obstacle")]


def assert_default(model, X, dtype, sd):
    proto = to_onnx(model)
    name, obstacle = metadata_of(proto)
    assert (name, obstacle is None) == (np.dtype(dtype).name, dtype is np.float32)
    (found,) = session_of(proto).run(None, {"X": model.model_.cells(X).astype(dtype)})
    assert_allclose(found[:, 0], model.predict(X), rtol=0, atol=1e-4 * sd)


def fitted(kind, table):
    rng = np.random.default_rng(0)
    columns, y = TABLES[table][1](rng)
    X, y = pd.DataFrame(columns), y + rng.normal(size=N_ROWS) / 10
    return kind(30, **QUICK).fit(X[:N_TRAINING], y[:N_TRAINING]), X[N_TRAINING:], y


@pytest.mark.parametrize("table", TABLES)
@pytest.mark.parametrize("kind", [SoftBoostRegressor, SoftForestRegressor])
def test_our_own_models(kind, table):
    model, X, y = fitted(kind, table)
    assert_default(model, X, TABLES[table][0], y.std())


@pytest.mark.parametrize(
    ("original", "scale", "dtype"),
    [
        (RandomForestRegressor(5, random_state=0), 0.1, np.float32),
        (RandomForestRegressor(5, random_state=0), 1_234_567, np.float32),
        (HistGradientBoostingRegressor(max_iter=10), 1, np.float32),
        (HistGradientBoostingRegressor(max_iter=10), 0.1, np.float64),
        (HistGradientBoostingRegressor(max_iter=10), 1 / 3, np.float64),
    ],
)
def test_an_adopted_model_on_values_midway_between_those_of_training(original, scale, dtype):
    pytest.importorskip("treelite")
    steps = 2 * np.random.default_rng(0).integers(40, size=(600, 1))
    original.fit(scale * steps, np.sin(steps[:, 0]))
    assert_default(from_model(original, scale * steps), scale * np.arange(80)[:, None], dtype, 1)


def test_a_target_far_from_zero():
    X = np.random.default_rng(0).normal(size=(300, 1))
    assert_default(SoftBoostRegressor(5, **QUICK).fit(X, 1e7 + X[:, 0]), X, np.float64, 1)


@pytest.mark.parametrize(("weight", "dtype"), [(10, "float32"), (1e5, "float64")])
def test_a_wide_split_with_large_weights(weight, dtype):
    rng = np.random.default_rng(0)
    line = {"threshold": [0.0], "sigma": [weight], "gamma": [[-weight], [weight]]}
    trees = Trees.concatenate([replace(random_tree(rng, 1, 1), **line)])
    assert metadata_of(to_onnx(replace(random_model(rng, 1), trees=trees)))[0] == dtype


@pytest.mark.parametrize(
    ("values", "settings", "dtype"),
    [
        (np.arange(20), {"missing_values": [999_999_999, -99.9]}, "float32"),
        (np.arange(20) * 10**7, {"missing_values": 99_999_999}, "float64"),
        (np.arange(20) / 10, {"categorical_features": [0]}, "float32"),
        (np.arange(20) * 10**7, {"categorical_features": [0]}, "float64"),
    ],
)
def test_a_code_must_not_take_in_its_neighbours(values, settings, dtype):
    X = np.tile(values, 10)[:, None]
    model = SoftBoostRegressor(3, **settings, **QUICK).fit(X, np.arange(200) % 4)
    name, obstacle = metadata_of(to_onnx(model))
    assert name == dtype
    assert obstacle is None or "'x0' has codes" in obstacle


def test_the_probes_find_a_rare_id_without_the_rule():
    model, _, _ = fitted(SoftBoostRegressor, "a rare long ID")
    with pytest.raises(ValueError, match="'shop' holds 20000001"):
        checked_graph(model, None, "float32")
    with pytest.warns(UserWarning, match="too coarse.*'shop'") as caught:
        assert checked_graph(model, None) == (to_onnx(model), "float64")
    assert len(caught) == 1
