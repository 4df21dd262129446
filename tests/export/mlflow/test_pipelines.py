import json
import sys

import mlflow
import numpy as np
import pandas as pd
import pytest
from lightgbm import LGBMRegressor
from mlflow.exceptions import MlflowException
from mlflow.pyfunc.scoring_server import invocations
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.decomposition import PCA
from sklearn.feature_selection import SelectKBest, f_regression
from sklearn.impute import SimpleImputer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, SplineTransformer

import softforest_export.mlflow as flavor
from softforest import InputWarning, OffsetRegressor, SoftBoostClassifier, SoftBoostRegressor
from tests.saved_models import as_records, mixed_table

X, y = mixed_table()
NUMBERS = X[["size", "rooms"]].to_numpy(float)


def booster():
    return SoftBoostRegressor(n_estimators=3, n_jobs=1, random_state=0)


def post(served, rows, **params):
    body = json.dumps({"dataframe_records": rows, "params": params})
    reply = invocations(body, "application/json", served, served.metadata.get_input_schema())
    return json.loads(reply.response)["predictions"]


def required(folder):
    return {line.partition("==")[0] for line in (folder / "requirements.txt").read_text().split()}


@pytest.fixture(scope="module")
def pipeline():
    columns = make_column_transformer(
        (OneHotEncoder(sparse_output=False), ["town", "zone"]),
        (FunctionTransformer(np.log1p), make_column_selector("rooms")),
        remainder="passthrough",
    )
    return make_pipeline(columns.set_output(transform="pandas"), booster()).fit(X, y)


@pytest.mark.parametrize("example", [None, X.head(3)], ids=["no example", "example"])
def test_a_pipeline_needs_no_further_argument(example, pipeline, experiment, caplog):
    uri = flavor.log_model(pipeline, name="model", input_example=example).model_uri
    assert "Failed" not in caplog.text
    served, expected = mlflow.pyfunc.load_model(uri), pipeline.predict(X)
    for loaded in (flavor.load_model(uri), mlflow.sklearn.load_model(uri), served):
        np.testing.assert_array_equal(loaded.predict(X), expected)
    np.testing.assert_array_equal(served.predict(X.iloc[:, ::-1]), expected)
    np.testing.assert_allclose(post(served, as_records(X)), expected)
    gaps = X.isna().any(axis=1).to_numpy()
    np.testing.assert_allclose([post(served, [r])[0] for r in as_records(X[gaps])], expected[gaps])
    assert (served.metadata.get_input_schema() is None) == (example is None)
    with pytest.raises(MlflowException, match=r"'sold'.*Send ISO text"):
        post(served, [as_records(X)[0] | {"sold": 1577836800000}])


@pytest.mark.parametrize("gap", [None, np.nan])
@pytest.mark.parametrize("imputes", [False, True], ids=["encoded", "imputed first"])
def test_a_null_reaches_a_step_as_the_gap_that_it_was_fitted_on(gap, imputes, tmp_path):
    towns = pd.Series(np.where(X.town.isna(), gap, X.town.astype(object)), dtype=object)
    table, steps = pd.DataFrame({"town": towns}), [OneHotEncoder(sparse_output=False), booster()]
    imputer = SimpleImputer(missing_values=gap, strategy="constant")
    pipeline = make_pipeline(*[imputer] * imputes, *steps).fit(table, y + 5 * towns.isna())
    flavor.save_model(pipeline, tmp_path / "model")
    served, expected = mlflow.pyfunc.load_model(tmp_path / "model"), pipeline.predict(table)
    np.testing.assert_allclose(post(served, as_records(table)), expected)
    np.testing.assert_allclose(post(served, [{"town": None}]), expected[towns.isna()][:1])


def test_a_classifier_deep_in_a_pipeline_fitted_from_an_array(tmp_path):
    steps = SimpleImputer(), SplineTransformer(), SelectKBest(f_regression, k=4), PCA(2)
    final = CalibratedClassifierCV(SoftBoostClassifier(n_estimators=2, n_jobs=1), cv=2)
    pipeline = make_pipeline(*steps, final).fit(NUMBERS, y > y.median())
    flavor.save_model(pipeline, tmp_path)
    expected = pipeline.predict_proba(NUMBERS)
    np.testing.assert_array_equal(flavor.load_model(tmp_path).predict_proba(NUMBERS), expected)
    served = mlflow.pyfunc.load_model(str(tmp_path))
    np.testing.assert_allclose(
        served.predict(NUMBERS, {"predict_method": "predict_proba"}), expected
    )
    assert required(tmp_path) == {
        r.partition("==")[0] for r in flavor.get_default_pip_requirements()
    }


def test_other_libraries_are_required_and_the_users_code_is_carried(tmp_path, monkeypatch):
    (tmp_path / "my_factor.py").write_text("def factor(): return 2")
    (tmp_path / "my_steps.py").write_text(
        "import my_factor\ndef double(X): return X * my_factor.factor()"
    )
    with monkeypatch.context() as patch:
        patch.syspath_prepend(tmp_path)
        import my_steps
    pair = OffsetRegressor(LGBMRegressor(n_estimators=2, verbose=-1, n_jobs=1), booster())
    pipeline = make_pipeline(FunctionTransformer(my_steps.double), pair).fit(NUMBERS, y)
    folder = tmp_path / "model"
    flavor.save_model(pipeline, folder)
    del sys.modules["my_steps"], sys.modules["my_factor"]
    assert "lightgbm" in required(folder)
    assert not [name for name in required(folder) if name.startswith(("softforest", "my"))]
    with pytest.raises(ValueError, match="trust_code=True"):
        flavor.load_model(folder)
    for loaded in (
        flavor.load_model(folder, trust_code=True),
        mlflow.pyfunc.load_model(str(folder)),
    ):
        np.testing.assert_array_equal(loaded.predict(NUMBERS), pipeline.predict(NUMBERS))


def test_an_encoders_category_that_csv_loses_is_named(tmp_path):
    frame = pd.DataFrame({"region": ["NA", "EU"] * 20})
    pipeline = make_pipeline(OneHotEncoder(sparse_output=False), booster()).fit(frame, [0, 1] * 20)
    with pytest.warns(InputWarning, match=r"\['NA'\] in column 'region'"):
        flavor.save_model(pipeline, tmp_path)
