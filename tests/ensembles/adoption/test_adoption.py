"""An adopted model is its original on complete rows, and better than it on rows with gaps."""

import pickle
import subprocess
import sys

import lightgbm
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xgboost
from catboost import CatBoostClassifier, CatBoostRegressor
from lightgbm import LGBMClassifier, LGBMRanker, LGBMRegressor
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import ensemble
from sklearn.base import clone, is_classifier
from sklearn.linear_model import Ridge
from xgboost import XGBClassifier, XGBRanker, XGBRegressor, XGBRFRegressor

from softforest import InputWarning, from_model
from softforest.report import render_report
from softforest_export import load, save, to_onnx
from tests.problems import outputs, regression, rmse

LIGHTGBM = {"n_estimators": 6, "verbose": -1, "n_jobs": 1, "min_data_per_group": 5}
XGBOOST = {"n_estimators": 6, "n_jobs": 1, "max_depth": 4}
CATBOOST = {"iterations": 6, "verbose": 0, "allow_writing_files": False, "thread_count": 1}
FOREST = {"n_estimators": 3, "random_state": 0}
BAGGED = {"boosting_type": "rf", "subsample": 0.5, "subsample_freq": 1}


def table(n_rows=300, seed=0, gaps=0.0):
    """Rounded, so that many values lie at a threshold or at zero."""
    X, y = regression(n_rows, seed)
    X[:, 2] = X[:, 0] + 0.2 * X[:, 2]
    X = X.round(1)
    X[np.random.default_rng(seed).random(n_rows) < gaps, 1] = np.nan
    return pd.DataFrame(X, columns=["net pay", "b", "c", "d"]), y


def target(kind, y):
    return {
        "number": y,
        "count": np.exp(y / 2).round() + 1,
        "two numbers": np.column_stack([y, y**2]),
        "two classes": (y > 1).astype(int),
        "three classes": np.digitize(y, [-1, 1]),
        "words": np.array(["c", "a", "b"])[np.digitize(y, [-1, 1])],
    }[kind]


def at_the_thresholds(adopted, X):
    """Rows with a value at each threshold, and at the floats of both widths on each side of it."""
    trees = adopted.model_.trees
    cuts = trees.threshold[:150].clip(-1e9, 1e9)
    single = cuts.astype(np.float32)
    near = [np.nextafter(cut, cut.dtype.type(end)) for cut in (cuts, single) for end in (-2e9, 2e9)]
    values = np.concatenate([cuts, single, *near, 0 * cuts])
    rows = X.dropna().sample(len(values), replace=True, random_state=0).to_numpy(copy=True)
    rows[np.arange(len(values)), np.tile(trees.feature[:150], 7)] = values
    return pd.DataFrame(rows, columns=X.columns)


MODELS = [
    (LGBMRegressor(**LIGHTGBM), "number"),
    (LGBMRegressor(objective="tweedie", **LIGHTGBM), "count"),
    (LGBMRegressor(objective="quantile", **LIGHTGBM), "number"),
    (LGBMRegressor(objective=lambda y, raw: (raw - y, np.ones(len(y))), **LIGHTGBM), "number"),
    (LGBMRegressor(zero_as_missing=True, **LIGHTGBM), "number"),
    (LGBMRegressor(use_missing=False, **LIGHTGBM), "number"),
    (LGBMRegressor(boosting_type="dart", **LIGHTGBM), "number"),
    (LGBMRegressor(min_child_samples=1000, **LIGHTGBM), "number"),
    (LGBMClassifier(sigmoid=0.7, **LIGHTGBM), "two classes"),
    (LGBMClassifier(**LIGHTGBM), "words"),
    (LGBMClassifier(**BAGGED, **LIGHTGBM), "three classes"),
    (XGBRegressor(**XGBOOST), "number"),
    (XGBRegressor(**XGBOOST), "two numbers"),
    pytest.param(
        XGBRegressor(multi_strategy="multi_output_tree", **XGBOOST),
        "two numbers",
        marks=pytest.mark.skipif(
            xgboost.__version__.startswith("3.1."), reason="treelite reads these from XGBoost 3.2"
        ),
    ),
    (XGBRegressor(objective="count:poisson", **XGBOOST), "count"),
    (XGBRegressor(objective="reg:gamma", **XGBOOST), "count"),
    (XGBRegressor(booster="dart", rate_drop=0.5, **XGBOOST), "number"),
    (XGBRegressor(tree_method="exact", gamma=5, **XGBOOST), "number"),
    (XGBRegressor(missing=0, **XGBOOST), "number"),
    (XGBRFRegressor(**XGBOOST), "number"),
    (XGBClassifier(**XGBOOST), "two classes"),
    (XGBClassifier(**XGBOOST), "three classes"),
    (XGBClassifier(objective="multi:softmax", **XGBOOST), "three classes"),
    (CatBoostRegressor(nan_mode="Max", **CATBOOST), "number"),
    (CatBoostRegressor(loss_function="Poisson", grow_policy="Lossguide", **CATBOOST), "count"),
    (CatBoostRegressor(loss_function="MultiRMSE", **CATBOOST), "two numbers"),
    (CatBoostClassifier(**CATBOOST), "two classes"),
    (CatBoostClassifier(class_names=["b", "c", "a"], **CATBOOST), "words"),
    (ensemble.RandomForestRegressor(**FOREST), "two numbers"),
    (ensemble.RandomForestClassifier(**FOREST), "words"),
    (ensemble.ExtraTreesRegressor(**FOREST), "number"),
    (ensemble.ExtraTreesClassifier(class_weight="balanced", **FOREST), "two classes"),
    (ensemble.GradientBoostingRegressor(n_iter_no_change=1, learning_rate=0.8), "number"),
    (ensemble.GradientBoostingClassifier(**FOREST), "words"),
    (ensemble.GradientBoostingClassifier(loss="exponential", **FOREST), "two classes"),
    (ensemble.HistGradientBoostingRegressor(max_iter=4, loss="gamma"), "count"),
    (ensemble.HistGradientBoostingClassifier(max_iter=4), "two classes"),
    (ensemble.HistGradientBoostingClassifier(max_iter=4), "words"),
]


@pytest.mark.parametrize(
    ("model", "kind"), MODELS, ids=lambda v: v if isinstance(v, str) else type(v).__name__
)
def test_it_is_the_original_on_complete_rows(model, kind):
    X, y = table(gaps=0.0 if type(model).__name__.startswith("Gradient") else 0.2)
    model = pickle.loads(pickle.dumps(model)) if "Cat" in type(model).__name__ else clone(model)
    adopted = from_model(model.fit(X, target(kind, y)), X)
    rows = pd.concat([table(seed=1)[0], at_the_thresholds(adopted, X)])
    single = type(model).__name__.startswith("XGB")
    assert_allclose(outputs(adopted, rows), outputs(model, rows), atol=1e-5 if single else 1e-10)
    if is_classifier(adopted):
        assert_array_equal(adopted.classes_, model.classes_)


@pytest.mark.parametrize("kind", ["number", "two classes", "three classes"])
def test_native_boosters_and_early_stops(kind):
    (X, y), (X_val, y_val) = table(), table(seed=1)
    y, y_val, regresses = target(kind, y), target(kind, y_val), kind == "number"
    long = {"n_estimators": 60, "learning_rate": 1.0}
    ours = (LGBMRegressor if regresses else LGBMClassifier)(**LIGHTGBM | long)
    ours.fit(X, y, eval_set=[(X_val, y_val)], callbacks=[lightgbm.early_stopping(3, verbose=False)])
    other = (XGBRegressor if regresses else XGBClassifier)(
        early_stopping_rounds=3, **XGBOOST | long
    )
    other.fit(X, y, eval_set=[(X_val, y_val)], verbose=False)
    for model in (ours, other):
        assert_allclose(outputs(from_model(model, X), X_val), outputs(model, X_val), atol=1e-5)
    for booster, rows in [(ours.booster_, X_val), (other.get_booster(), xgboost.DMatrix(X_val))]:
        found = outputs(from_model(booster, X), X_val)
        found = found[:, 1] if kind == "two classes" else found
        assert_allclose(found, booster.predict(rows), atol=1e-5)


def with_categories(n_rows=400, seed=0):
    rng = np.random.default_rng(seed)
    town, zone, size = (
        rng.integers(9, size=n_rows),
        rng.integers(5, size=n_rows),
        rng.integers(3, size=n_rows),
    )
    X = pd.DataFrame(
        {
            "a": rng.normal(size=n_rows),
            "town": pd.Categorical.from_codes(town, list("qwertyuiop")),
            "zone": pd.Categorical.from_codes(zone, [50, 10, 40, 20, 30]),
            "size": pd.Categorical.from_codes(size, ["small", "mid", "large"], ordered=True),
            "flag": rng.random(n_rows) < 0.5,
        }
    )
    return X, X["a"] + np.sin(2 * town) + zone % 2 + size + X["flag"]


CATEGORICAL = [
    LGBMRegressor(**LIGHTGBM),
    XGBRegressor(enable_categorical=True, **XGBOOST),
    ensemble.HistGradientBoostingRegressor(max_iter=6),
]


@pytest.mark.parametrize("model", CATEGORICAL, ids=lambda model: type(model).__name__)
def test_categories_are_matched_by_their_labels(model):
    (X, y), (new, _) = with_categories(), with_categories(seed=1)
    X.loc[::7, "town"] = np.nan
    expected = (model := clone(model).fit(X, y)).predict(new)
    as_text = {"town": object, "size": object}
    # A sample that lacks a category, with its columns in another order, and one to spare.
    sample = X[X["town"] != "w"].astype(as_text).assign(y=y).iloc[:, ::-1]
    for given in (X, sample):
        adopted = from_model(model, given)
        for rows in (new, new.astype(as_text | {"zone": int})):
            assert_allclose(adopted.predict(rows), expected, atol=1e-5)
    with pytest.warns(InputWarning, match="does not know, in 'town'"):
        from_model(model, sample.replace({"town": {"q": "z"}}))


def test_codes_in_an_array_and_other_kinds_of_table():
    X, y = with_categories()
    codes = np.column_stack([X["a"], X["town"].cat.codes * 3])
    for model in (
        LGBMRegressor(**LIGHTGBM).fit(codes, y, categorical_feature=[1]),
        XGBRegressor(enable_categorical=True, feature_types=["q", "c"], **XGBOOST).fit(codes, y),
        ensemble.HistGradientBoostingRegressor(max_iter=4, categorical_features=[1]).fit(codes, y),
    ):
        for given in (codes, codes.tolist(), pl.DataFrame(codes, ["a", "town"])):
            assert_allclose(
                from_model(model, given).predict(given), model.predict(codes), atol=1e-5
            )


@pytest.mark.parametrize("model", [LGBMRegressor(**LIGHTGBM), XGBRegressor(**XGBOOST)], ids=type)
def test_an_accident_is_guessed_and_a_known_gap_keeps_its_meaning(model):
    (X, y), (new, truth) = table(1000, gaps=0.2), table(seed=1, gaps=0.2)
    y, truth = y + 4 * X["b"].isna(), truth + 4 * new["b"].isna()
    model = clone(model).set_params(n_estimators=30, learning_rate=0.3).fit(X, y)
    adopted = from_model(model, X)
    assert rmse(adopted.predict(new), model.predict(new)) < 0.01 * y.std()
    lost, truth = new.dropna().assign(**{"net pay": np.nan}), truth[new["b"].notna()]
    assert rmse(adopted.predict(lost), truth) < 0.5 * rmse(model.predict(lost), truth)


def test_xgboosts_code_for_a_gap_is_a_gap():
    X, y = table(gaps=0.2)
    model = XGBRegressor(missing=-999, **XGBOOST).fit(X.fillna(-999), y)
    adopted = from_model(model, X.fillna(-999))
    assert_array_equal(adopted.predict(X.fillna(-999)), adopted.predict(X))
    assert rmse(adopted.predict(X), model.predict(X.fillna(-999))) < 0.01


@pytest.mark.slow
def test_it_does_all_that_ours_do_without_the_other_library(tmp_path):
    (X, y), (X_val, y_val), (new, truth) = (with_categories(seed=seed) for seed in range(3))
    adopted = from_model(LGBMRegressor(**LIGHTGBM).fit(X, y), X, X_val=X_val, y_val=y_val)
    low, high = adopted.predict_interval(new).T
    assert np.mean((low <= truth) & (truth <= high)) == pytest.approx(0.9, abs=0.05)
    new = new.astype(object).mask(np.random.default_rng(0).random(new.shape) < 0.2)
    explanation = adopted.explain(new)
    assert_allclose(explanation.values.sum(axis=1) + explanation.base_values, adopted.predict(new))
    assert "AdoptedRegressor" in render_report(adopted, new.head(20), truth.head(20))
    to_onnx(adopted, check=new)
    save(adopted, tmp_path / "model.softforest")
    assert_array_equal(load(tmp_path / "model.softforest").predict(new), adopted.predict(new))
    code = (
        "import sys; sys.modules.update(lightgbm=None, treelite=None); import softforest_export; "
        "print(softforest_export.load('model.softforest').original_)"
    )
    run = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True)
    assert run.stdout == "LGBMRegressor\n", run.stderr
    with pytest.raises(TypeError, match="cannot be fitted"):
        adopted.fit(X, y)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_forests_probabilities_export(dtype):
    X, y = table(gaps=0.2)
    forest = ensemble.RandomForestClassifier(**FOREST).fit(X, target("words", y))
    to_onnx(from_model(forest, X), dtype=dtype, check=pd.concat([X, X.assign(c=np.nan)]))


class Clipped(LGBMRegressor):
    def predict(self, X):
        return super().predict(X).clip(0)


class Cautious(LGBMClassifier):
    def predict(self, X, **options):
        if options:  # as predict_proba calls it
            return super().predict(X, **options)
        return (self.predict_proba(X)[:, 1] > 0.9).astype(int)


@pytest.mark.parametrize(
    ("model", "kind", "reason"),
    [
        (LGBMRegressor(linear_tree=True, **LIGHTGBM), "number", "linear leaves"),
        (LGBMRegressor(reg_sqrt=True, **LIGHTGBM), "number", "sqrt has an unsupported link"),
        (LGBMClassifier(objective="multiclassova", **LIGHTGBM), "words", "multiclassova"),
        (LGBMRanker(**LIGHTGBM), "three classes", "ranking"),
        (XGBRanker(**XGBOOST), "three classes", "ranking"),
        (XGBRegressor(booster="gblinear", n_estimators=2), "number", "gblinear"),
        (XGBClassifier(objective="binary:logitraw", **XGBOOST), "two classes", "objective"),
        (Cautious(**LIGHTGBM), "two classes", "predicts another class"),
        (CatBoostRegressor(cat_features=["d"], **CATBOOST), "number", r"cat_features \['d'\]"),
        (ensemble.GradientBoostingRegressor(init=Ridge(), **FOREST), "number", "init"),
        (Clipped(**LIGHTGBM), "number", "does not agree"),
        (Ridge(), "number", "a Ridge"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_we_cannot_hold_is_refused_by_name(model, kind, reason):
    X, y = table()
    X["d"] = np.digitize(y, [-1, 0, 1, 2])
    groups = {"group": [len(X)]} if "Ranker" in type(model).__name__ else {}
    with pytest.raises((TypeError, ValueError), match=f"Cannot adopt.*{reason}"):
        from_model(model.fit(X, target(kind, y), **groups), X)


def test_a_wrong_table_is_refused():
    X, y = table()
    model = LGBMRegressor(**LIGHTGBM).fit(X, y)
    for wrong, message in [
        (X.drop(columns="b"), r"lacks the columns \['b'\]"),
        (X.to_numpy()[:, :3], "X has 3 columns"),
        (X.assign(b="high"), "reads column 'b' as numbers"),
        (X.assign(b=np.nan), "reads 'b', where the table has no value"),
        (X.head(0), "no rows"),
    ]:
        with pytest.raises(ValueError, match=message):
            from_model(model, wrong)
    with pytest.raises(ValueError, match="both X_val and y_val"):
        from_model(model, X, X_val=X)
    for unfitted in (LGBMRegressor(), XGBRegressor(), CatBoostRegressor(), clone(CATEGORICAL[2])):
        with pytest.raises(ValueError, match="fit"):
            from_model(unfitted, X)
