"""Each library reads some cells in a way of its own, and the copy must read them so too."""

import lightgbm
import numpy as np
import pandas as pd
import pytest
import xgboost
from catboost import CatBoost, CatBoostClassifier, CatBoostRegressor
from lightgbm import LGBMRegressor
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.special import expit
from sklearn.ensemble import (
    GradientBoostingClassifier,
    HistGradientBoostingRegressor,
    RandomForestClassifier,
)
from sklearn.preprocessing import OneHotEncoder
from xgboost import XGBRegressor

from softforest import from_model
from softforest_export import load, save, to_onnx
from tests.ensembles.adoption.test_adoption import CATBOOST, LIGHTGBM, XGBOOST
from tests.problems import regression


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def same(original, X, sample=None):
    adopted = from_model(original, X if sample is None else sample)
    assert_allclose(adopted.predict(X), original.predict(X), atol=1e-5)
    return adopted


def test_xgboost_takes_an_absent_entry_for_missing(rng):
    codes = rng.integers(6, size=(300, 2))
    X, y = OneHotEncoder().fit_transform(codes), 3 * codes[:, 0] - codes[:, 1]
    model = XGBRegressor(**XGBOOST).fit(X, y)
    assert same(model, X).n_splits_ == str(model.get_booster().get_dump()).count("yes=")
    counts = sparse.csr_matrix(rng.poisson([0.02, 1], (300, 2)).clip(0, [1, 9]) * 1.0)
    model = XGBRegressor(**XGBOOST).fit(counts, counts @ [9, 1])
    same(model, 3 * counts, sample=counts)


def test_stored_zeros_that_xgboost_tells_from_absent_ones_are_refused(rng):
    X = sparse.csr_matrix(rng.integers(3, size=(300, 1)) * 1.0)
    y, X.data = X.toarray()[:, 0], X.data - 1
    with pytest.raises(ValueError, match="stored and the absent zeros"):
        from_model(XGBRegressor(**XGBOOST).fit(X, y), X)


def test_xgboosts_zero_for_missing_is_its_first_category_too(rng):
    codes = rng.integers(4, size=300)
    X = pd.DataFrame({"kind": pd.Categorical.from_codes(codes, list("abcd"))})
    same(XGBRegressor(missing=0, enable_categorical=True, **XGBOOST).fit(X, codes % 3), X)


@pytest.mark.parametrize("labels", [[True, False], [False, True], ["", "a", " "]], ids=str)
def test_awkward_categories_are_not_missing_values(labels, rng, tmp_path):
    codes = rng.integers(-1, len(labels), size=300)
    X = pd.DataFrame({"kind": pd.Categorical.from_codes(codes, labels), "x": rng.normal(size=300)})
    model = LGBMRegressor(**LIGHTGBM).fit(X, codes % 3 + X["x"])
    save(from_model(model, X), tmp_path / "model")
    adopted = load(tmp_path / "model")
    assert_allclose(adopted.predict(X.dropna().astype(object)), model.predict(X.dropna()))
    assert_allclose(adopted.predict(X), model.predict(X), atol=0.01)
    to_onnx(adopted, np.float64, check=X)


@pytest.mark.parametrize("step", [1, 1000])
def test_codes_that_the_sample_lacks(step, rng):
    code = rng.integers(12, size=600)
    code[-1] = 3 if step > 1 else 12  # too rare for LightGBM to record
    X = np.column_stack([step * np.where(code == 11, 13, code), rng.normal(size=600)])
    model = LGBMRegressor(**LIGHTGBM).fit(X, code == 1, categorical_feature=[0])
    same(model, X, sample=X[code < 5])


def test_lightgbm_rounds_an_array_of_integers(rng):
    X = 2**30 + rng.integers(2000, size=(300, 2))
    same(LGBMRegressor(**LIGHTGBM).fit(X, X[:, 0] % 2**30), X + 37, sample=X)
    same(LGBMRegressor(**LIGHTGBM).fit(X.astype(float), X[:, 0] % 2**30), X)


@pytest.mark.parametrize("code", [-999, 0, np.inf])
def test_a_native_booster_is_told_its_code_for_missing(code):
    X, y = regression(gaps=0.2)
    y, coded = y + 5 * np.isnan(X[:, 2]), np.nan_to_num(X, nan=code)
    booster = xgboost.train({"nthread": 1}, rows := xgboost.DMatrix(coded, y, missing=code), 4)
    # A zero always takes the original's branch. Any other code is read as NaN.
    expected = booster.predict(rows) if code == 0 else from_model(booster, X).predict(X)
    assert_allclose(from_model(booster, coded, missing=code).predict(coded), expected, atol=1e-5)


def test_missing_is_refused_where_it_cannot_be_true():
    X, y = regression()
    for model in (LGBMRegressor(**LIGHTGBM), XGBRegressor(missing=-1, **XGBOOST)):
        with pytest.raises(ValueError, match="Leave the argument out"):
            from_model(model.fit(X, y), X, missing=-999)


def test_a_model_of_shares_predicts_shares():
    X, y = regression()
    rows = lightgbm.Dataset(X, expit(y))
    same(lightgbm.train({"objective": "xentropy", "verbose": -1, "num_threads": 1}, rows, 4), X)
    model = XGBRegressor(objective="reg:logistic", **XGBOOST).fit(X, expit(y))
    adopted = from_model(model.get_booster(), X)
    assert_allclose(adopted.predict(X), same(model, X).predict(X))
    assert not adopted.gradient(X).any()
    to_onnx(adopted, np.float64, check=X)


@pytest.mark.parametrize("loss", ["Poisson", "Logloss"])
def test_a_generic_catboost_predicts_raw_values(loss):
    X, y = regression()
    same(CatBoost(CATBOOST | {"loss_function": loss}).fit(X, 1 * (y > 0)), X)


def test_catboosts_threshold_is_kept():
    X, y = regression()
    model = CatBoostClassifier(**CATBOOST).fit(X, 1 * (y > 0))
    model.set_probability_threshold(0.2)
    assert same(model, X).model_.task.threshold == 0.2


def test_catboosts_one_hot_categories_must_be_in_the_table(rng):
    X = pd.DataFrame({"town": rng.choice(["a", "b", "ü"], 300), "zone": rng.choice([7, -3], 300)})
    model = CatBoostRegressor(cat_features=list(X), one_hot_max_size=3, **CATBOOST)
    same(model.fit(X, (X["town"] == "ü") * X["zone"]), X)
    with pytest.raises(ValueError, match="a category of 'town' that the table lacks"):
        from_model(model, X[X["town"] != "ü"])


@pytest.mark.parametrize(
    "model",
    [
        LGBMRegressor(**LIGHTGBM),
        CatBoostRegressor(**CATBOOST),
        HistGradientBoostingRegressor(max_iter=4, max_bins=16),
    ],
    ids=type,
)
def test_infinite_cells_go_where_the_original_sends_them(model):
    X, y = regression()
    X[y > 2, 2], X[y < -2, 2] = np.inf, -np.inf
    adopted = same(model.fit(X, y), X)
    assert np.isfinite(adopted.predict(np.where([1, 0, 0, 0], np.nan, X)[:9])).all()
    to_onnx(adopted, np.float64, check=X)


def test_a_forests_tied_vote_goes_to_the_first_class():
    X, y = regression(noise=5)
    for labels in (1 * (y > 0), np.digitize(y, [-2, 2])):
        forest = RandomForestClassifier(10, random_state=0).fit(X[:100], labels[:100])
        assert_array_equal(from_model(forest, X[:100]).predict(X), forest.predict(X))


def test_many_categories_stay_small(rng, tmp_path):
    shop = rng.integers(600, size=12_000)
    X = pd.DataFrame({"shop": pd.Categorical(shop)})
    model = LGBMRegressor(**LIGHTGBM).fit(X, rng.normal(size=600)[shop])
    save(same(model, X), tmp_path / "model")
    assert (tmp_path / "model").stat().st_size < 10 * len(model.booster_.model_to_string())


def test_gradient_boosting_gives_a_tie_to_the_second_class():
    X, y = np.repeat([[0.0], [1.0], [2.0]], 4, axis=0), np.repeat([0, 1], 6)
    original = GradientBoostingClassifier(n_estimators=2).fit(X, y)
    assert original.decision_function(X)[4] == 0
    same(original, X)
