"""``OnnxModel`` reads a table exactly as ``predict`` does."""

import ast
import datetime as dt
import sys
from decimal import Decimal
from pathlib import Path

import numpy as np
import onnx
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from prtree import answers
from prtree.table import reading
from softforest import SoftBoostClassifier, SoftBoostRegressor
from softforest_export import onnx_table, to_onnx
from softforest_export.onnx_table import OnnxModel
from tests.onnx_graphs import runner_of


@pytest.fixture(scope="module")
def fitted():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(
        {
            "number": rng.integers(9, size=300),
            "flag": rng.random(300) < 0.5,
            "when": pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.integers(99, size=300), "D"),
            "word": rng.choice(["a", "3", "0.5", "True"], 300),
            "code": pd.Categorical(rng.choice([1, 2, 10], 300)),
            "blank": np.nan,
        }
    )
    y = sum(rng.normal(size=300)[pd.factorize(X[name])[0]] for name in X) + X["when"].dt.month
    model = SoftBoostRegressor(20, n_jobs=1, random_state=0).fit(X, y)
    return X[:4], model, runner_of(model, np.float64)


MOMENTS = pd.to_datetime(["2024-01-05 10:00", None, "2024-03-01 00:00", "2024-02-01 23:59"])
SPELLINGS = [
    ("number", pd.array([1, None, 3, 8], "Int64")),
    ("number", pd.array([1.5, None, 3, 8], "float64[pyarrow]")),
    ("number", [Decimal("1.5"), pd.NA, None, True]),
    ("number", ["1.5", "", " 3 ", "nan"]),
    ("number", pd.to_timedelta([1, None, 3, 8], "s")),
    ("number", pd.Categorical([1, 5, None, 8])),
    ("number", pd.to_datetime([None] * 4)),
    ("flag", pd.array([True, None, False, True], "boolean")),
    ("flag", ["TRUE", "false", "1", None]),
    ("flag", [1, 0, np.nan, 1]),
    ("when", MOMENTS),
    ("when", MOMENTS.as_unit("s")),
    ("when", MOMENTS.tz_localize("UTC")),
    ("when", pd.array(MOMENTS, "timestamp[us][pyarrow]")),
    ("when", [dt.date(2024, 2, 1), None, dt.datetime(2024, 3, 1, 5), pd.NaT]),
    ("when", ["2024-02-01", "2024-03-01T05:00Z", "", None]),
    ("when", [1.705e9, np.nan, 1.71e9, 0]),
    ("word", [3, 3.0, 0.5, None]),
    ("word", np.array([3, 0.5, np.nan, 7], np.float32)),
    ("word", [True, False, True, True]),
    ("word", pd.array(["a", None, "", "new"], "string")),
    ("word", pd.Categorical(["3", None, "a", "a"], ["a", "z", "3"])),
    ("code", [1.0, np.nan, 10.0, 5.0]),
    ("code", [1, 2, np.inf, 3]),
    ("word", ["a", 3.0, True, dt.date(2024, 1, 1)]),
    ("code", ["1", "2.0", "", "7"]),
    ("code", pd.Categorical([10, 2, None, 1], [10, 2, 1])),
    ("blank", ["anything", None, "at", "all"]),
    ("blank", MOMENTS),
]


@pytest.mark.parametrize(("name", "values"), SPELLINGS)
def test_every_spelling_of_a_column(fitted, name, values):
    X, model, runner = fitted
    X = X.assign(**{name: values})
    np.testing.assert_allclose(runner.predict(X), model.predict(X), atol=1e-9)


@pytest.mark.parametrize(
    ("name", "values", "error", "message"),
    [
        ("number", [1, 2, np.inf, 3], ValueError, "'number' holds infinity in row 2"),
        ("number", [1, "two", 3, 4], ValueError, "holds 'two', which is not a number"),
        ("flag", ["maybe"] * 4, ValueError, "not a boolean"),
        ("when", ["soon"] * 4, ValueError, "not an ISO date"),
        ("number", MOMENTS, ValueError, "holds dates, but in training it did not"),
        ("word", MOMENTS, ValueError, "holds dates, but in training it did not"),
        ("word", [[1], [2], [3], [4]], TypeError, "holds a list"),
        ("number", [1j] * 4, TypeError, "holds a complex"),
    ],
)
def test_the_same_cells_are_refused(fitted, name, values, error, message):
    X, model, runner = fitted
    X = X.assign(**{name: values})
    for predictor in (model, runner):
        with pytest.raises(error, match=message):
            predictor.predict(X)


@pytest.mark.parametrize(
    "convert",
    [
        lambda X: X[X.columns[::-1]],
        lambda X: X[X.columns[::-1]].to_dict("list"),
        lambda X: {name: X[name].to_numpy() for name in X},
        lambda X: X.to_numpy(),
        lambda X: X.to_numpy().tolist(),
        lambda X: X.set_axis(range(6), axis=1),
        lambda X: pl.from_pandas(X.astype({"code": int})),
        pa.Table.from_pandas,
    ],
)
def test_every_kind_of_table(fitted, convert):
    X, model, runner = fitted
    np.testing.assert_allclose(runner.predict(convert(X)), model.predict(X), atol=1e-9)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda X: X.drop(columns="flag"), r"lacks the columns \['flag'\]"),
        (lambda X: X.assign(extra=1), r"not seen in training, \['extra'\]"),
        (lambda X: X[[*X, "flag"]], "duplicate column names"),
        (lambda X: X.to_numpy()[:, :5], "has 5 features"),
        (lambda X: X.to_numpy()[0], "2-dimensional"),
        (lambda X: X.to_dict("list") | {"flag": [True]}, "differ in length"),
        (lambda X: X.to_dict("list") | {"word": "abcd"}, "one value for each row"),
        (lambda X: X.to_dict("list") | {"number": 3}, "one value for each row"),
    ],
)
def test_wrong_columns_are_refused(fitted, spoil, message):
    X, _, runner = fitted
    with pytest.raises(ValueError, match=message):
        runner.predict(spoil(X))


def test_float32_refuses_what_it_cannot_hold_and_keeps_unknown_codes_unknown(fitted):
    X, model, _ = fitted
    runner = runner_of(model)
    with pytest.raises(ValueError, match=r"1e\+300 in row 0, which is beyond float32"):
        runner.predict(X.assign(number=1e300))
    sent = runner.feeds(X.assign(code=1 + 1e-12))["code"]
    assert np.isfinite(sent).all()
    assert not np.isin(sent, runner.categories["code"]).any()


def test_a_file_describes_itself(titanic, tmp_path):
    X, y = titanic
    model = SoftBoostClassifier(5, n_jobs=1, random_state=0).fit(X, y)
    onnx.save(to_onnx(model, missing_mask=True), tmp_path / "model.onnx")
    runner = OnnxModel(tmp_path / "model.onnx")
    assert runner.named
    assert [name for name, _ in runner.columns] == list(X)
    assert runner.categories["sex"] == ["female", "male"]
    np.testing.assert_array_equal(runner.predict(X), model.predict(X))
    np.testing.assert_allclose(runner.predict_proba(X), model.predict_proba(X), atol=1e-5)
    assert runner.predict_proba(X[:0]).shape == (0, 2)


def test_other_files_are_refused(fitted):
    X, model, runner = fitted
    with pytest.raises(ValueError, match="regressor and has no probabilities"):
        runner.predict_proba(X)
    with pytest.raises(ValueError, match="not an ONNX model"):
        OnnxModel(b"not a graph")
    proto = to_onnx(model)
    del proto.metadata_props[:]
    with pytest.raises(ValueError, match="does not describe its columns"):
        OnnxModel(proto.SerializeToString())


def test_the_module_can_be_shipped_alone():
    imported = set()
    folders = [*onnx_table.__path__, *reading.__path__]
    source = "".join(path.read_text() for folder in folders for path in Path(folder).glob("*.py"))
    source += Path(answers.__file__).read_text()
    carried = reading.__name__, answers.__name__
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            imported.update(alias.name.split(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and not node.level:
            imported.add(node.module)
    others = {name.split(".")[0] for name in imported if not name.startswith(carried)}
    assert others - sys.stdlib_module_names == {"numpy", "onnxruntime"}
