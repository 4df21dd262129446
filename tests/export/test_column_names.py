"""A column's name means the same on every route."""

import io

import dask.dataframe as dd
import mlflow
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from click.testing import CliRunner
from mlflow.exceptions import MlflowException
from numpy.testing import assert_allclose
from sklearn.frozen import FrozenEstimator
from xgboost import XGBRegressor

import softforest
import softforest.dask
import softforest_export.mlflow as flavor
from prtree.table.reading.names import ANY_COLUMNS, Policy, match_names
from softforest_cli import main
from softforest_export import save, to_onnx
from softforest_export.onnx_table import OnnxModel
from tests.problems import quick, regression

CELLS, y = regression(100)
X = pd.DataFrame(CELLS[:, :3], columns=["Area", "floor count", "age"])


@pytest.fixture(scope="module")
def routes(tmp_path_factory):
    folder = tmp_path_factory.mktemp("routes")
    model = quick(softforest.SoftBoostRegressor).fit(X, y)
    original = XGBRegressor(n_estimators=3, n_jobs=1).fit(X, y)
    pair = softforest.OffsetRegressor(FrozenEstimator(original), quick(type(model)))
    save(model, folder / "m.softforest")
    flavor.save_model(model, folder / "logged")

    def command(rows):
        line = ["predict", str(folder / "m.softforest"), "-"]
        result = CliRunner().invoke(main, line, rows.to_csv(index=False))
        if result.exit_code:
            raise ValueError(result.stderr)
        return pd.read_csv(io.StringIO(result.stdout))["prediction"]

    return {
        "python": model.predict,
        "onnx": OnnxModel(to_onnx(model, np.float64).SerializeToString()).predict,
        "mlflow": mlflow.pyfunc.load_model(str(folder / "logged")).predict,
        "command": command,
        "dask": lambda rows: softforest.dask.predict(model, dd.from_pandas(rows, 1)).compute(),
        "adoption": lambda rows: softforest.from_model(original, rows).predict(rows),
        "pair": pair.fit(X, y).predict,
        "fitting a pair": lambda rows: pair.__sklearn_clone__().fit(rows, y).predict(rows),
    }


def test_case_and_stray_spaces_do_not_matter(routes):
    respelled = X.set_axis(["area", " Floor  Count", "AGE "], axis=1)
    for name, predict in routes.items():
        assert_allclose(predict(respelled), predict(X), err_msg=name)


def test_a_name_that_two_columns_fit_is_refused(routes):
    doubled = X.rename(columns={"Area": "area"}).assign(AREA=0.0)
    for predict in routes.values():
        with pytest.raises((ValueError, MlflowException), match=r"'Area'.*ambiguous"):
            predict(doubled)


def test_parameters_name_columns_by_the_same_rule():
    model = quick(softforest.SoftBoostRegressor, monotonic_cst={"area": 1}).fit(X, y)
    assert model.monotonic_cst_.tolist() == [1, 0, 0]
    assert len(model.without_columns("AGE").predict(X.drop(columns="age"))) == len(X)


@pytest.mark.parametrize(
    ("wanted", "given", "policy", "expected"),
    [
        (["x", "X"], ["X", "x"], Policy(), [1, 0]),
        (["x", "X"], ["X ", " x"], Policy(), [1, 0]),
        (["x", "X"], ["X"], ANY_COLUMNS, [None, 0]),
        (["Area"], ["area", "Area"], Policy(allows_extra=True), [1]),
        (["a_b", "401"], ["401.0", "a b"], Policy(), [1, 0]),
        (["Price"], ["price"], Policy(optional=None, spare=["price"]), [None]),
        (["a", "b"], ["b", "ID"], Policy(optional=["a"], spare=["id"]), [None, 0]),
        (["Ab", "aB"], ["ab"], ANY_COLUMNS, "ambiguous"),
        (["a"], ["a", "a"], ANY_COLUMNS, "columns 1 and 2 are both called 'a'"),
        (["area"], ["aera"], Policy(allows_extra=True), "lacks .* If 'aera' is 'area'"),
        (["a"], ["a", "b"], Policy(), "not seen in training"),
    ],
)
def test_the_rule_and_the_policy(wanted, given, policy, expected):
    if isinstance(expected, str):
        with pytest.raises(ValueError, match=expected):
            match_names(wanted, given, policy)
    else:
        assert match_names(wanted, given, policy) == expected


def test_an_offset_pair_leaves_out_the_pandas_index_of_an_arrow_table():
    lightgbm = pytest.importorskip("lightgbm")
    frame = pd.DataFrame({"a": np.sin(np.arange(80.0))}).sample(frac=1, random_state=0)
    table = pa.Table.from_pandas(frame)
    first = lightgbm.LGBMRegressor(n_estimators=2, n_jobs=1, verbose=-1)
    second = softforest.SoftBoostRegressor(2, n_jobs=1)
    pair = softforest.OffsetRegressor(first, second).fit(table, np.arange(80.0) % 7)
    np.testing.assert_array_equal(pair.predict(table), pair.as_one_model().predict(frame))
