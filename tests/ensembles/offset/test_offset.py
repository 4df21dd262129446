import sys
from copy import copy, deepcopy

import numpy as np
import pandas as pd
import polars as pl
import pytest
from catboost import CatBoostClassifier, CatBoostRegressor
from lightgbm import LGBMClassifier, LGBMRegressor
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import clone
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import Ridge
from sklearn.metrics import log_loss
from sklearn.model_selection import GridSearchCV
from xgboost import XGBClassifier, XGBRegressor

from softforest import OffsetClassifier, OffsetRegressor, SoftBoostClassifier, SoftBoostRegressor
from softforest_export import load, save, to_onnx
from softforest_export.onnx_table import OnnxModel
from tests.problems import outputs, quick, regression, rmse

SHORT = {"n_estimators": 8, "learning_rate": 0.1}
CATBOOST = SHORT | {"verbose": 0, "allow_writing_files": False, "thread_count": 1}
LIGHTGBM, XGBOOST = SHORT | {"verbose": -1, "n_jobs": 1}, SHORT | {"n_jobs": 1}
PEERS = {
    "lightgbm": (LGBMRegressor(**LIGHTGBM), LGBMClassifier(**LIGHTGBM)),
    "xgboost": (XGBRegressor(**XGBOOST), XGBClassifier(**XGBOOST)),
    "catboost": (CatBoostRegressor(**CATBOOST), CatBoostClassifier(**CATBOOST)),
}
pytestmark = pytest.mark.filterwarnings("ignore:X does not have valid feature names")


@pytest.mark.parametrize("library", PEERS)
@pytest.mark.parametrize("order", [1, -1])
def test_a_regressor_continues_from_the_other(library, order):
    X, y = regression(gaps=0.05)
    pair = OffsetRegressor(*[PEERS[library][0], quick(SoftBoostRegressor, **SHORT)][::order])
    predicted = pair.fit(X, y + 100).predict(X)
    assert rmse(predicted, y + 100) < 0.8 * rmse(pair.first_.predict(X), y + 100)
    assert predicted.mean() == pytest.approx(100 + y.mean(), abs=0.1)


@pytest.mark.parametrize("library", PEERS)
@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("cuts", [[1.5], [-1, 2]])
def test_a_classifier_continues_from_the_other(library, order, cuts):
    X, y = regression(gaps=0.05)
    labels = np.array(["a", "b", "c"])[np.digitize(y, cuts)]
    pair = OffsetClassifier(*[PEERS[library][1], quick(SoftBoostClassifier, **SHORT)][::order])
    chances = pair.fit(X, labels).predict_proba(X)
    first = pair.first_.predict_proba(X).astype(float)
    assert log_loss(labels, chances) < 0.9 * log_loss(labels, first / first.sum(1, keepdims=True))
    assert np.mean(pair.predict(X) == labels) > 0.85


def test_a_frozen_model_is_continued_as_it_is():
    X, y = regression()
    fitted = LGBMRegressor(**LIGHTGBM).fit(X[:100], y[:100])
    pair = OffsetRegressor(FrozenEstimator(fitted), quick(SoftBoostRegressor)).fit(X, y)
    assert pair.first_ is fitted
    assert_allclose(pair.predict(X), fitted.predict(X) + pair.second_.predict_raw(X))


def test_counts_are_added_on_the_log_scale_or_refused():
    X, y = regression()
    counts, first = np.exp(y / 2).round(), LGBMRegressor(objective="poisson", **LIGHTGBM)
    pair = OffsetRegressor(first, quick(SoftBoostRegressor, loss="poisson")).fit(X, counts)
    assert_allclose(pair.predict(X), pair.first_.predict(X) * pair.second_.predict(X))
    with pytest.raises(ValueError, match="does not use the identity link"):
        OffsetRegressor(first, quick(SoftBoostRegressor)).fit(X, counts)


def idle(kind=SoftBoostRegressor):
    """A booster that adds next to nothing, so that the pair shows what the other one did."""
    return quick(kind, n_estimators=1, learning_rate=1e-6)


def labelled(labels):
    X, y = regression()
    return X, np.array(labels)[np.digitize(y, [1.5] if len(labels) == 2 else [-1, 2])]


def sorted_probabilities(model, X):
    return model.predict_proba(X)[:, np.argsort(model.classes_)]


@pytest.mark.parametrize(
    ("labels", "weighted"),
    [
        ([1, 2], quick(SoftBoostClassifier, class_weight={1: 20}, **SHORT)),
        ([1, 2], LGBMClassifier(class_weight={1: 20}, **LIGHTGBM)),
        (["b", "c", "a"], LGBMClassifier(class_weight={"c": 20}, **LIGHTGBM)),
        ([1, 2], CatBoostClassifier(class_weights={2: 1, 1: 20}, **CATBOOST)),
        (list("abc"), CatBoostClassifier(class_weights={"c": 1, "a": 9, "b": 3}, **CATBOOST)),
        (["no", "yes"], CatBoostClassifier(class_names=["yes", "no"], **CATBOOST)),
        (
            [5, 10, 20],
            CatBoostClassifier(class_names=[10, 20, 5], class_weights=[9, 1, 3], **CATBOOST),
        ),
    ],
)
def test_class_weights_and_names_mean_what_they_do_outside_a_pair(labels, weighted):
    X, y = labelled(labels)
    alone = deepcopy(weighted).fit(X, y)
    expected = sorted_probabilities(alone, X)
    for first in (weighted, FrozenEstimator(alone)):
        pair = OffsetClassifier(first, idle(SoftBoostClassifier)).fit(X, y)
        assert_allclose(pair.predict_proba(X), expected, atol=1e-4)
    # As the second, it must also get the offset in its own order of classes.
    pair = OffsetClassifier(quick(SoftBoostClassifier), weighted).fit(X, y)
    assert list(pair.second_.classes_) == list(alone.classes_)
    assert pair.score(X, y) > 0.85


@pytest.mark.parametrize(
    "labels",
    [[False, True], [2.0, -1.0], [10.0, 2.0, 3.0], ["10", "9", "B"], np.array([0, 1], "M8[D]")],
    ids=str,
)
@pytest.mark.parametrize("library", PEERS)
def test_any_kind_of_label_keeps_its_place(library, labels):
    X, y = labelled(labels)
    pair = OffsetClassifier(PEERS[library][1], idle(SoftBoostClassifier)).fit(X, y)
    codes = np.unique(y, return_inverse=True)[1]
    expected = clone(PEERS[library][1]).fit(X, codes).predict_proba(X)
    assert_allclose(pair.predict_proba(X), expected, atol=1e-4)


def test_catboosts_cross_entropy_takes_words_for_labels():
    X, y = labelled(["no", "yes"])
    first = CatBoostClassifier(loss_function="CrossEntropy", **CATBOOST)
    assert OffsetClassifier(first, quick(SoftBoostClassifier)).fit(X, y).score(X, y) > 0.85


@pytest.mark.parametrize("names", [["net pay", "b", "c", "d"], [2019, 2020, 2021, 2022]])
@pytest.mark.parametrize("library", PEERS)
def test_a_frozen_model_gets_its_own_columns_in_its_own_order(library, names):
    X, y = regression()
    frame = pd.DataFrame(X, columns=names)
    fitted = clone(PEERS[library][0]).fit(frame[names[:3]], y)
    shuffled = frame[[names[at] for at in (2, 3, 0, 1)]]
    pair = OffsetRegressor(FrozenEstimator(fitted), idle()).fit(shuffled, y)
    expected = fitted.predict(frame[names[:3]]) + pair.second_.predict_raw(shuffled)
    for table in (shuffled, frame, shuffled.to_numpy()):
        assert_allclose(pair.predict(table), expected, atol=1e-5)


@pytest.mark.filterwarnings("ignore:X has feature names")
def test_a_frozen_model_and_a_table_are_matched_by_position_if_either_has_no_names():
    X, y = regression()
    frame = pd.DataFrame(X, columns=list("abcd"))
    for earlier, now in ((X, frame), (frame, X)):
        fitted = clone(PEERS["lightgbm"][0]).fit(earlier, y)
        pair = OffsetRegressor(FrozenEstimator(fitted), idle()).fit(now, y)
        for table in (X, frame[list("dcba")]):
            assert_allclose(pair.predict(table), fitted.predict(earlier), atol=1e-4)


@pytest.mark.parametrize("form", [pd.DataFrame, pl.DataFrame])
def test_columns_may_come_in_any_order(form):
    X, y = regression()
    frame = form(dict(zip("abcd", X.T, strict=True)))
    pair = OffsetRegressor(quick(SoftBoostRegressor), PEERS["xgboost"][0]).fit(frame, y)
    assert_allclose(pair.predict(frame[list("dcba")]), pair.predict(frame))


def test_a_grid_search_tunes_catboost_with_categories():
    X, y = regression()
    frame = pd.DataFrame({"a": X[:, 0], "sign": np.where(y > 0, "up", "down")})
    first = CatBoostRegressor(cat_features=["sign"], **CATBOOST)
    grid = {"first__learning_rate": [1e-3, 0.5]}
    search = GridSearchCV(OffsetRegressor(first, idle()), grid, cv=2, error_score="raise")
    assert search.fit(frame, y).best_params_ == {"first__learning_rate": 0.5}
    assert not first.is_fitted()
    assert first.get_params()["learning_rate"] == SHORT["learning_rate"]
    assert not hasattr(clone(search.best_estimator_), "first_")


def test_what_cannot_work_is_refused_with_the_reason():
    X, y = regression()
    frame = pd.DataFrame(X, columns=list("abcd"))
    with pytest.raises(ValueError, match="A Ridge cannot be a part"):
        OffsetRegressor(Ridge(), quick(SoftBoostRegressor)).fit(X, y)
    pair = OffsetRegressor(PEERS["lightgbm"][0], quick(SoftBoostRegressor)).fit(frame, y)
    with pytest.raises(ValueError, match=r"lacks the columns \['a'\]"):
        pair.predict(frame.rename(columns={"a": "z"}))
    with pytest.raises(ValueError, match="X has 3 features"):
        pair.predict(X[:, :3])
    with pytest.raises(ValueError, match=r"lacks the columns \['a'\]"):
        OffsetRegressor(FrozenEstimator(pair.first_), idle()).fit(
            frame.rename(columns={"a": "z"}), y
        )
    frozen = FrozenEstimator(clone(PEERS["lightgbm"][1]).fit(X, np.where(y > 0, "a", "b")))
    with pytest.raises(ValueError, match=r"knows the classes \['a', 'b'\], but y has \['a', 'c'\]"):
        OffsetClassifier(frozen, idle(SoftBoostClassifier)).fit(X, np.where(y > 0, "a", "c"))


def in_turn(pair, X):
    """What the two boosters give one after the other, as a pair of release 0.1 predicted."""
    apart = copy(pair)
    del apart._joined
    return outputs(apart, X)


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(
    ("other", "n_classes"),
    [
        (PEERS["lightgbm"][0], 0),
        (XGBClassifier(enable_categorical=True, **XGBOOST), 3),
        (CatBoostClassifier(class_names=[1, 0], **CATBOOST), 2),
        (quick(SoftBoostRegressor, max_depth=1), 0),
    ],
    ids=lambda value: type(value).__name__,
)
def test_a_pair_saves_and_exports_as_one_model(other, n_classes, order, tmp_path):
    X, y = regression()
    X = pd.DataFrame(X, columns=list("abcd")).assign(c=lambda X: (X.a + X.c / 9).mask(X.d > 1))
    if not isinstance(other, CatBoostClassifier):
        X["town"] = pd.Categorical((3 * y).astype(int) % 15).add_categories(99)
    y = np.digitize(y, [1, 2][: n_classes - 1]) if n_classes else y
    kinds = (OffsetClassifier, SoftBoostClassifier), (OffsetRegressor, SoftBoostRegressor)
    paired, ours = kinds[not n_classes]
    pair = paired(*[other, quick(ours, **SHORT)][::order]).fit(X, y)
    assert_allclose(outputs(pair, X.dropna()), in_turn(pair, X.dropna()), atol=1e-5)
    assert rmse(outputs(pair, X), in_turn(pair, X)) < 0.05 * y.std()
    gappy = X.mask(np.random.default_rng(0).random(X.shape) < 0.2)
    save(pair, tmp_path / "pair.softforest")
    assert_array_equal(outputs(load(tmp_path / "pair.softforest"), gappy), outputs(pair, gappy))
    graph = OnnxModel(to_onnx(pair, dtype=np.float64).SerializeToString())
    found = graph.predict_proba(gappy) if n_classes else graph.predict(gappy)
    assert_allclose(found, outputs(pair, gappy), atol=1e-7)


def test_without_a_gap_model_a_pair_keeps_each_boosters_way_with_gaps():
    X, y = regression()
    pair = OffsetRegressor(PEERS["xgboost"][0], quick(SoftBoostRegressor, infer_missing=False))
    gappy = regression(gaps=0.3)[0]
    assert_allclose(pair.fit(X, y).as_one_model().predict(gappy), in_turn(pair, gappy), atol=1e-5)


def test_a_pair_that_we_cannot_hold_predicts_and_is_refused_by_name(tmp_path):
    X, y = regression()
    frame = pd.DataFrame({"a": X[:, 0], "sign": np.sign(y.round()).astype(str)})
    first = CatBoostRegressor(cat_features=["sign"], **CATBOOST)
    pair = OffsetRegressor(first, quick(SoftBoostRegressor)).fit(frame, y)
    assert pair.score(frame, y) > 0.8
    for export in (to_onnx, lambda model: save(model, tmp_path / "pair.softforest")):
        with pytest.raises(ValueError, match=r"CatBoost encodes its cat_features \['sign'\]"):
            export(pair)


@pytest.mark.parametrize("labels", [list("abcd"), [10, 20, 30, 5]], ids=str)
def test_a_pair_keeps_the_categories_that_only_its_frozen_model_knows(labels, tmp_path):
    X, y = regression()
    kind = np.arange(len(y)) % 4
    X, y = (
        pd.DataFrame({"x": X[:, 0], "kind": pd.Categorical.from_codes(kind, labels)}),
        y + 9 * kind,
    )
    old = LGBMRegressor(**LIGHTGBM).fit(X, y)
    pair = OffsetRegressor(FrozenEstimator(old), idle()).fit(X[kind < 3], y[kind < 3])
    save(pair, tmp_path / "pair")
    for model in (pair, load(tmp_path / "pair")):
        assert_allclose(
            model.predict(X) - old.predict(X), pair.second_.predict_raw(X[:1])[0], atol=1e-4
        )


@pytest.mark.parametrize("labels", [[True, False], ["", "a"]], ids=str)
def test_a_pair_reads_awkward_categories_as_each_booster_does(labels):
    X, y = regression()
    X = pd.DataFrame({"x": X[:, 1], "kind": pd.Categorical.from_codes(1 * (y > 0), labels)})
    pair = OffsetRegressor(PEERS["lightgbm"][0], quick(SoftBoostRegressor, **SHORT)).fit(X, y)
    assert_allclose(pair.predict(X), in_turn(pair, X), atol=1e-5)


@pytest.mark.parametrize("order", [1, -1])
def test_a_pair_sends_absent_entries_xgboosts_way(order):
    X, y = regression()
    X = sparse.csr_matrix(np.column_stack([X[:, :2] > 0, X[:, 0].clip(0)]))
    pair = OffsetRegressor(*[PEERS["xgboost"][0], quick(SoftBoostRegressor, **SHORT)][::order])
    assert_allclose(pair.fit(X, y).as_one_model().predict(X), in_turn(pair, X), atol=1e-5)


def test_dart_gives_the_same_joined_or_not(monkeypatch):
    X, y = regression()
    pair = OffsetRegressor(
        quick(SoftBoostRegressor), XGBRegressor(booster="dart", rate_drop=0.5, **XGBOOST)
    )
    joined = clone(pair).fit(X, y + 10).as_one_model()
    monkeypatch.setitem(sys.modules, "treelite", None)
    assert_allclose(pair.fit(X, y + 10).predict(X), joined.predict(X), atol=1e-4)
