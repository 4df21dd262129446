"""A Pipeline becomes one model of the raw table. test_differential.py tries many more."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from lightgbm import LGBMRegressor
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.compose import ColumnTransformer, make_column_selector, make_column_transformer
from sklearn.decomposition import PCA
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.impute import SimpleImputer
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import (
    FunctionTransformer,
    MinMaxScaler,
    OneHotEncoder,
    OrdinalEncoder,
    StandardScaler,
)
from xgboost import XGBRegressor

from softforest import from_model
from softforest_export import load, save, to_onnx
from tests.ensembles.adoption.test_adoption import LIGHTGBM, XGBOOST
from tests.problems import regression


def houses():
    X, y = regression()
    town = np.array(["a", "b", "c", "d"])[np.digitize(y, [-2, 0, 2])]
    ids = [f"H{row}" for row in range(len(y))]
    return pd.DataFrame({"id": ids, "area": X[:, 0].round(1), "town": town, "age": X[:, 1]}), y


def test_it_saves_exports_and_explains_in_the_raw_columns(tmp_path):
    X, y = houses()
    X.loc[::5, "age"], X.loc[::7, "town"] = np.nan, np.nan
    y = y + 3 * X["age"].isna()
    steps = make_column_transformer(
        (make_pipeline(SimpleImputer(add_indicator=True), StandardScaler()), ["age", "area"]),
        (make_pipeline(SimpleImputer(strategy="constant"), OneHotEncoder()), ["town"]),
        sparse_threshold=1,
    )
    pipeline = make_pipeline(steps, XGBRegressor(**XGBOOST)).fit(X, y)
    save(from_model(pipeline, X), tmp_path / "model")
    adopted = load(tmp_path / "model")
    assert_allclose(adopted.predict(X.dropna()), pipeline.predict(X.dropna()), atol=1e-5)
    assert_allclose(adopted.predict(X.drop(columns="id")), pipeline.predict(X), atol=0.1)
    explanation = adopted.explain(X[:9])
    assert explanation.values.shape == (9, 4)
    assert not explanation.values[:, 0].any()
    to_onnx(adopted, np.float64, check=X)


def test_a_lost_category_is_one_missing_cell():
    X, y = houses()
    steps = make_column_transformer(
        (OneHotEncoder(handle_unknown="ignore"), ["town"]), ("passthrough", ["area"])
    )
    pipeline = make_pipeline(steps, LGBMRegressor(**LIGHTGBM)).fit(X, y)
    lost, whole = X.assign(town=None)[:20], pipeline.predict(X[:20])
    ours, theirs = (
        np.abs(m.predict(lost) - whole).mean() for m in (from_model(pipeline, X), pipeline)
    )
    assert ours < 0.7 * theirs


@pytest.mark.parametrize(
    ("steps", "last"),
    [
        (
            make_column_transformer(
                (OrdinalEncoder(), make_column_selector("town")),
                ("drop", [0]),
                remainder="passthrough",
            ),
            HistGradientBoostingRegressor(max_iter=4, categorical_features=[0]),
        ),
        (
            make_column_transformer(("passthrough", slice("area", "age"))).set_output(
                transform="pandas"
            ),
            LGBMRegressor(**LIGHTGBM),
        ),
        (
            ColumnTransformer(
                [
                    ("a", MinMaxScaler(), [False, True, False, True]),
                    ("b", OneHotEncoder(), []),
                    ("c", "passthrough", [1]),
                ],
                transformer_weights={"c": 3},
            ),
            GridSearchCV(XGBRegressor(**XGBOOST), {"max_depth": [1, 3]}, cv=2),
        ),
    ],
)
def test_each_way_to_choose_columns(steps, last):
    X, y = houses()
    X = X.astype({"town": "category"})
    pipeline = make_pipeline(steps, "passthrough", last).fit(X, y)
    for sample in (X[X["town"] != "a"].iloc[:, ::-1], pl.from_pandas(X)):
        assert_allclose(from_model(pipeline, sample).predict(X), pipeline.predict(X), atol=1e-5)


def test_a_search_over_a_pipeline_whose_imputer_has_a_code():
    X, y = regression(gaps=0.2)
    X = np.nan_to_num(X)
    pipeline = make_pipeline(
        SimpleImputer(missing_values=0), StandardScaler(), XGBRegressor(**XGBOOST)
    )
    search = GridSearchCV(pipeline, {"simpleimputer__strategy": ["mean", "median"]}, cv=2).fit(X, y)
    adopted, complete = from_model(search, X), X[X.all(axis=1)]
    assert_allclose(adopted.predict(complete), search.predict(complete), atol=1e-5)
    assert_allclose(adopted.predict(X), adopted.predict(np.where(X == 0, np.nan, X)))


@pytest.mark.parametrize("step", [PCA(2), FunctionTransformer(np.abs)], ids=type)
def test_any_other_step_is_refused_by_name(step):
    X, y = regression()
    pipeline = make_pipeline(make_column_transformer((step, [0, 1])), XGBRegressor(**XGBOOST))
    with pytest.raises(ValueError, match=rf"step {type(step).__name__} .*pipeline\[-1\]"):
        from_model(pipeline.fit(X, y), X)
    from_model(pipeline[-1], pipeline[:-1].transform(X))


def test_an_encoder_that_tells_none_from_nan_is_refused():
    X = pd.DataFrame({"town": ["a", None, np.nan] * 20}, dtype=object)
    pipeline = make_pipeline(OneHotEncoder(), XGBRegressor(**XGBOOST)).fit(X, [0, 1, 2] * 20)
    with pytest.raises(ValueError, match="None and NaN"):
        from_model(pipeline, X)


def test_steps_that_work_in_place_leave_the_table_alone():
    X, y = regression()
    X[::5, 0] = np.nan
    steps = SimpleImputer(copy=False), StandardScaler(copy=False)
    pipeline, given = make_pipeline(*steps, LGBMRegressor(**LIGHTGBM)).fit(X.copy(), y), X.copy()
    adopted = from_model(pipeline, given)
    assert_array_equal(given, X)
    assert_allclose(adopted.predict(X[1::5]), pipeline.predict(X[1::5].copy()))


NULLS = {
    "None": lambda cells: pd.Series(cells, dtype=object),
    "inferred text": pd.Series,
    "category": lambda cells: pd.Series(cells, dtype="category"),
    "nullable booleans": lambda cells: pd.Series([c and c == "a" for c in cells], dtype="boolean"),
    "polars text": pl.Series,
    "polars categorical": lambda cells: pl.Series(cells, dtype=pl.Categorical),
    "polars booleans": lambda cells: pl.Series([c and c == "a" for c in cells]),
    "polars integers": lambda cells: pl.Series([c and ord(c) for c in cells]),
}


@pytest.mark.parametrize("kind", NULLS)
@pytest.mark.parametrize("imputes", [False, True], ids=["encoded", "imputed first"])
def test_a_null_takes_the_branch_that_the_pipeline_learned(kind, imputes):
    rng = np.random.default_rng(0)
    cells, x = rng.choice(np.array(["a", "b", None]), 200).tolist(), rng.normal(size=200)
    column = NULLS[kind](cells)
    X = (pl if isinstance(column, pl.Series) else pd).DataFrame({"code": column, "x": x})
    has_none = any(cell is None for cell in np.asarray(column))
    imputer = SimpleImputer(missing_values=None if has_none else np.nan, strategy="most_frequent")
    encoder = make_pipeline(*[imputer] * imputes, OneHotEncoder())
    steps = make_column_transformer((encoder, ["code"]), remainder="passthrough")
    y = x + 5 * pd.isna(cells) + 2 * np.equal(np.array(cells), "a")
    pipeline = make_pipeline(steps, LGBMRegressor(**LIGHTGBM)).fit(X, y)
    assert_allclose(from_model(pipeline, X).predict(X), pipeline.predict(X), atol=0.1)


@pytest.mark.parametrize("dtype", ["int8", "uint16", "bool", "Int8", "Float32"])
@pytest.mark.parametrize("groups", ["n x", "nx", "n nx", "nm x", "nx m"])
def test_small_integers_are_scaled_in_the_width_of_their_neighbours(dtype, groups):
    rng = np.random.default_rng(1)
    X = pd.DataFrame(rng.integers(0, 2 if dtype == "bool" else 9, (300, 2)), columns=["n", "m"])
    X = X.astype(dtype).assign(x=rng.normal(size=300).round(1).astype(np.float32))
    steps = make_column_transformer(*((StandardScaler(), list(each)) for each in groups.split()))
    y = X.astype(float).sum(axis=1)
    pipeline = make_pipeline(steps, XGBRegressor(n_estimators=20, n_jobs=1)).fit(X, y)
    assert_allclose(from_model(pipeline, X[:50]).predict(X), pipeline.predict(X), atol=1e-4)


@pytest.mark.parametrize(
    ("one", "other", "cause"),
    [
        (OneHotEncoder(), StandardScaler(), "'n' both as categories and as a number"),
        ("passthrough", OrdinalEncoder(), "'n' both as categories and as a number"),
        (SimpleImputer(missing_values=-1), SimpleImputer(missing_values=-9), "two codes"),
    ],
)
def test_a_column_that_is_read_in_two_ways_is_refused(one, other, cause):
    X = pd.DataFrame({"n": np.arange(100) % 7})
    steps = make_column_transformer((one, ["n"]), (other, ["n"]), sparse_threshold=0)
    pipeline = make_pipeline(steps, XGBRegressor(**XGBOOST)).fit(X, X["n"])
    with pytest.raises(ValueError, match=rf"{cause}.*pipeline\[-1\]"):
        from_model(pipeline, X)


@pytest.mark.parametrize(
    ("one", "other"), [(OneHotEncoder(), OrdinalEncoder()), (MinMaxScaler(), "passthrough")]
)
def test_a_column_that_is_read_twice_in_one_way_agrees(one, other):
    X = pd.DataFrame({"n": np.arange(100) % 7})
    steps = make_column_transformer((one, ["n"]), (other, ["n"]), sparse_threshold=0)
    pipeline = make_pipeline(steps, XGBRegressor(**XGBOOST)).fit(X, X["n"] % 3)
    assert_allclose(from_model(pipeline, X[:3]).predict(X), pipeline.predict(X), atol=1e-5)
