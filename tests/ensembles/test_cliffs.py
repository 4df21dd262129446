"""Ordinary tables on which a default could do far worse than an ordinary booster or forest."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from lightgbm import LGBMRegressor
from sklearn.metrics import balanced_accuracy_score, f1_score

from prtree.base.training import read_rows
from prtree.features.rich_encoding import ordered_encoding
from prtree.table.settings import ReadingSettings
from softforest import (
    SoftBoostClassifier,
    SoftBoostRegressor,
    SoftForestClassifier,
    SoftForestRegressor,
)

pytestmark = pytest.mark.filterwarnings("ignore::softforest.InputWarning")

QUICK = {"n_jobs": 1, "random_state": 0}


def errors(model, X, y, n_training):
    model.fit(X[:n_training], y[:n_training])
    return np.asarray(model.predict(X[n_training:]) - y[n_training:])


def rmse(*arguments):
    return np.sqrt(np.mean(errors(*arguments) ** 2))


@pytest.mark.parametrize("side", [1, -1])
def test_a_rare_tail_is_split_off(side):
    X = np.exp(np.random.default_rng(0).normal(size=(12000, 2)))
    y = side * X[:, 0] > np.quantile(side * X[:, 0], 0.995)
    model = SoftBoostClassifier(n_estimators=60, **QUICK).fit(X[:3000], y[:3000])
    assert f1_score(y[3000:], model.predict(X[3000:])) > 0.85


@pytest.mark.parametrize("loss", ["absolute_error", "huber", "quantile"])
def test_robust_losses_fit_rows_of_two_scales(loss):
    rng = np.random.default_rng(0)
    X = np.column_stack([rng.normal(size=2000), rng.random(2000) < 0.15])
    scale = np.where(X[:, 1], 100, 1)
    y = scale * (10 + 2 * np.sin(2 * X[:, 0]) + rng.normal(0, 0.1, 2000))
    model = SoftBoostRegressor(cv=2, loss=loss, **QUICK)
    assert np.abs(errors(model, X, y, 1000) / scale[1000:])[scale[1000:] > 1].mean() < 0.3


@pytest.mark.parametrize("code", [-9999999, 99])
def test_a_far_code_in_many_cells_does_not_blind_the_forest(code):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(1500, 3))
    y = 2 * np.sin(2 * X[:, 0]) + X[:, 1]
    X[:700][rng.random((700, 3)) < 0.1] = code
    assert rmse(SoftForestRegressor(20, **QUICK), X, y, 700) < 0.5


def test_a_balanced_forest_finds_a_rare_and_noisy_class():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(8000, 4))
    y = rng.random(8000) < 1 / (1 + np.exp(5.5 - 1.5 * X[:, 0] - X[:, 1]))
    model = SoftForestClassifier(20, class_weight="balanced", **QUICK).fit(X[:3000], y[:3000])
    assert balanced_accuracy_score(y[3000:], model.predict(X[3000:])) > 0.7


BOTH = pytest.mark.parametrize("kind", [SoftBoostRegressor, SoftForestRegressor])
EFFECTS = {
    "slope": lambda price, weekend: price,
    "bend": lambda price, weekend: np.abs(price),
    "category": lambda price, weekend: 2.0 * weekend,
}


def shops(n_shops, effect, n_rows=3000):
    rng = np.random.default_rng(0)
    shop, weekend = rng.integers(n_shops, size=n_rows), rng.random(n_rows) < 0.4
    price = rng.normal(size=n_rows)
    y = 2 * rng.normal(size=n_shops)[shop] * EFFECTS[effect](price, weekend)
    day = np.where(weekend, "weekend", "weekday")
    X = pd.DataFrame({"shop": [f"s{at}" for at in shop], "price": price, "day": day})
    return X, y + rng.normal(0, 0.3, n_rows)


@BOTH
@pytest.mark.parametrize(("n_shops", "effect"), [(13, "bend"), (40, "category"), (100, "slope")])
def test_each_of_many_categories_has_its_own_effect(kind, n_shops, effect):
    assert rmse(kind(**QUICK), *shops(n_shops, effect), 2000) < 0.7


@BOTH
def test_an_ordered_category_is_its_rank(kind):
    rng = np.random.default_rng(0)
    rank, labels = rng.integers(30, size=300), [f"grade {at}" for at in rng.permutation(30)]
    y = rank / 10 + rng.normal(size=300)
    ordered = pd.DataFrame({"grade": pd.Categorical.from_codes(rank, labels, ordered=True)})
    frames = (
        ordered,
        pa.table(ordered),
        pl.DataFrame({"grade": list(ordered["grade"])}, {"grade": pl.Enum(labels)}),
    )
    for frame in frames:
        model = pickle.loads(pickle.dumps(kind(n_estimators=5, **QUICK).fit(frame, y)))
        cells = model.model_.schema.cells(frame)
        assert np.array_equal(model.model_.features.matrix(cells)[:, 0], rank)


@pytest.mark.parametrize(("loss", "n_training"), [("quantile", 1000), ("squared_error", 400)])
def test_a_large_step_is_as_sharp_as_lightgbms(loss, n_training):
    ours, theirs = [], []
    for rng in map(np.random.default_rng, range(3)):
        X = rng.normal(size=(3000, 2))
        y = 500 * (X[:, 0] > 1) + X[:, 1] + rng.normal(size=3000)
        peer = LGBMRegressor(objective="l1" if loss == "quantile" else "l2", verbose=-1, n_jobs=1)
        ours.append(errors(SoftBoostRegressor(loss=loss, **QUICK), X, y, n_training))
        theirs.append(errors(peer, X, y, n_training))
    assert np.abs(ours).mean() < np.abs(theirs).mean()


BOUNDED_LOSSES = {
    "sign": lambda y, raw: (np.sign(raw - y), np.ones_like(y)),
    "log cosh": lambda y, raw: (np.tanh(raw - y), 1 + 1e-9 - np.tanh(raw - y) ** 2),
}


@pytest.mark.parametrize("unit", [1e-3, 1e4])
@pytest.mark.parametrize("name", BOUNDED_LOSSES)
def test_a_bounded_gradient_learns_in_any_unit(name, unit):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(1000, 2))
    y = unit * (5 + X[:, 0] + 0.1 * rng.normal(size=1000))
    assert rmse(SoftBoostRegressor(100, loss=BOUNDED_LOSSES[name], **QUICK), X, y, 500) < 0.2 * unit


def test_a_pilot_that_ends_far_from_converged_says_so():
    X = np.random.default_rng(0).normal(size=(200, 2))
    with pytest.warns(UserWarning, match="still falling fast"):
        SoftBoostRegressor(30, early_stopping=True, learning_rate=0.005).fit(X, X[:, 0])


def test_a_common_category_has_one_mean_and_a_rare_one_never_sees_its_target():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(
        {"kind": [f"k{at}" for at in np.r_[np.arange(600) % 20, 20:70, 20:70, 20:70, 20:70]]}
    )
    for y, are_common in ((rng.normal(size=800), True), (1.0 * (rng.random(800) < 0.02), False)):
        rows = read_rows(X, y, None, ReadingSettings())
        data = rows.encoded_by(ordered_encoding(rows.schema), rng)
        is_own = data.matrix[:, 0] == data.features.matrix(data.cells)[:, 0]
        assert is_own[:600].all() == are_common
        assert not is_own[600:].all()
