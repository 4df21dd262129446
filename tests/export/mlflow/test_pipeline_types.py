"""A served Pipeline gets the table that it was trained on, by every form of request."""

import datetime as dt
import json

import mlflow
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from mlflow.exceptions import MlflowException
from mlflow.pyfunc.scoring_server import invocations
from sklearn.base import BaseEstimator
from sklearn.compose import make_column_transformer
from sklearn.impute import SimpleImputer
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

import softforest_export.mlflow as flavor
from softforest import SoftBoostRegressor

FORMS = ["records", "split", "inputs", "input rows", "instances", "csv", "frame"]
LONG = [2**60 + 1, 2**60 + 2, -(2**60) - 3]
TIMES = pd.to_datetime(["2024-01-31 09:30:00.25", None, "2024-07-01 23:00:00.00"])
TABLE = pd.DataFrame(
    {
        "bool": [True, False, True],
        "bool or NaN": pd.Series([True, np.nan, False], dtype=object),
        "bool or None": pd.Series([True, None, False], dtype=object),
        "boolean": pd.array([True, None, False]),
        "float32": np.float32([0.1, np.nan, 0.3]),
        "Float32": pd.array([0.1, None, 0.3], "Float32"),
        "int8": np.int8([1, -2, 3]),
        "Int16": pd.array([1, None, 3], "Int16"),
        "boxed integer": pd.Series([1, None, 3], dtype=object),
        "long": LONG,
        "unsigned": np.uint64([2**64 - 1, 2**64 - 2, 3]),
        "text": ["007", None, "true"],
        "string": pd.array(["1.50", None, " a"], "string"),
        "text or None": pd.Series(["a", None, "b"], dtype=object),
        "mixed": pd.Categorical([1, "a", None]),
        "category": pd.Categorical(["b", None, "a"], ["c", "b", "a"]),
        "ordered": pd.Categorical([3, 1, None], [3, 2, 1], ordered=True),
        "category of booleans": pd.Categorical([True, None, False]),
        "category of longs": pd.Categorical(LONG),
        "naive": TIMES.as_unit("ms"),
        "zoned": TIMES.tz_localize("America/New_York"),
        "dateutil": TIMES.tz_localize("dateutil/Europe/Berlin"),
        "offset": TIMES.tz_localize("+05:30"),
        "day": [dt.date(2024, 1, 31), None, dt.date(1950, 7, 1)],
        "clock": [dt.time(9, 30), None, dt.time(23, 0, 1)],
        "arrow integer": pd.array([1, None, 3], "int32[pyarrow]"),
        "arrow text": pd.array(["a", None, "1"], pd.ArrowDtype(pa.string())),
        "arrow day": pd.array([dt.date(2024, 1, 31), None, None], "date32[pyarrow]"),
        "arrow zoned": TIMES.tz_localize("Asia/Tokyo").astype("timestamp[us, Asia/Tokyo][pyarrow]"),
    }
)


class Witness(BaseEstimator):
    """Keeps the table that it is given. Like many users' own steps, it records no names."""

    def fit(self, X, y=None):
        self.is_fitted_ = True
        return self

    def predict(self, X):
        self.given_ = X
        return np.zeros(len(X))


def serve(pipeline, folder, example=None):
    flavor.save_model(pipeline, folder / "model", input_example=example)
    return mlflow.pyfunc.load_model(str(folder / "model"))


def post(served, body, content_type="application/json"):
    body = body if isinstance(body, str) else json.dumps(body)
    reply = invocations(body, content_type, served, served.metadata.get_input_schema())
    return json.loads(reply.response)["predictions"]


def send(served, table, form):
    if form == "frame":
        return served.predict(table)
    if form == "csv":
        return post(served, table.to_csv(index=False), "text/csv")
    rows = json.loads(table.astype(object).to_json(orient="records", date_format="iso"))
    split = {"columns": list(table), "data": [list(row.values()) for row in rows]}
    bodies = {
        "records": {"dataframe_records": rows},
        "split": {"dataframe_split": split},
        "inputs": {"inputs": {name: [row[name] for row in rows] for name in table}},
        "input rows": {"inputs": rows},
        "instances": {"instances": rows},
    }
    return post(served, bodies[form])


def given_to(served):
    return served.get_raw_model()[-1].given_


@pytest.fixture(scope="module")
def witness(tmp_path_factory):
    return serve(make_pipeline(Witness()).fit(TABLE), tmp_path_factory.mktemp("witness"), TABLE)


def given_for(witness, name, cells):
    row = json.loads(TABLE[:1].astype(object).to_json(orient="records", date_format="iso"))[0]
    post(witness, {"dataframe_records": [row | {name: cell} for cell in cells]})
    return given_to(witness)[name]


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("rows", [[0, 1, 2], [0], [1]], ids=["all", "complete", "nulls"])
def test_every_dtype_arrives_by_every_form(witness, form, rows):
    table = TABLE.iloc[rows].reset_index(drop=True)
    send(witness, table, form)
    pd.testing.assert_frame_equal(given_to(witness), table, check_exact=True)
    for name in table.columns[table.dtypes == "object"]:
        assert list(map(type, given_to(witness)[name])) == list(map(type, table[name]))


@pytest.mark.parametrize(
    ("name", "cells", "expected"),
    [
        ("int8", [300, 2], [300, 2]),
        ("int8", [2.5, None], [2.5, np.nan]),
        ("bool", [True, None], [1, np.nan]),
        ("long", [str(LONG[0]), None], [LONG[0], np.nan]),
        ("text", ["", "none", 7], ["", "none", "7"]),
        ("category", ["new", "A", "a"], ["new", "A", "a"]),
        ("ordered", [9, 2], [np.nan, 2]),
        ("naive", ["2024-07-01T09:00:00Z"], [pd.Timestamp("2024-07-01 09:00")]),
    ],
)
def test_a_cell_that_the_dtype_cannot_hold_is_not_bent_to_it(witness, name, cells, expected):
    np.testing.assert_equal(given_for(witness, name, cells).tolist(), expected)


def test_a_new_category_leaves_the_codes_of_training(witness):
    assert given_for(witness, "category", ["new", "a", "c"]).cat.codes.tolist() == [3, 2, 0]


@pytest.mark.parametrize(
    ("name", "cell", "fix"),
    [
        ("zoned", "2024-07-01T09:00:00", "tz_localize"),
        ("naive", "2024-07-01T09:00:00+02:00", "tz_localize"),
        ("naive", "soon", "not an ISO date"),
        ("long", float(LONG[0]), "Send text"),
        ("long", "many", "not a number"),
        ("Int16", LONG[0], "input_example"),
    ],
)
def test_a_cell_with_no_one_reading_is_refused(witness, name, cell, fix):
    with pytest.raises(MlflowException, match=f"olumn '{name}'.*{fix}"):
        given_for(witness, name, [cell])


def test_one_winter_offset_does_not_shift_the_hours_of_summer(tmp_path):
    winter = pd.DataFrame({"at": pd.date_range("2024-01-10", periods=3, tz="+01:00")})
    served = serve(make_pipeline(Witness()).fit(winter), tmp_path, winter)
    with pytest.raises(MlflowException, match="tz_convert"):
        post(served, {"dataframe_records": [{"at": "2024-07-01T09:00:00+02:00"}]})


def test_long_integers_beside_a_null_in_polars(witness):
    table = pl.from_pandas(TABLE[["int8"]]).with_columns(long=pl.Series([*LONG[:2], None]))
    with pytest.warns(UserWarning, match="omits"):
        witness.predict(table)
    assert given_to(witness)["long"].tolist()[:2] == LONG[:2]


@pytest.mark.parametrize("n_examples", [0, 1])
def test_encoders_recognise_their_categories(n_examples, tmp_path):
    encoded = ["bool", "bool or NaN", "bool or None", "float32", "long", "text", "text or None"]
    table = TABLE[[*encoded, "boxed integer", "int8"]].assign(
        imputed=pd.Series(["1", None, "02"], dtype=object)
    )
    steps = make_column_transformer(
        (OneHotEncoder(), [*encoded, "boxed integer"]),
        (make_pipeline(SimpleImputer(strategy="constant"), OneHotEncoder()), ["imputed"]),
        remainder="passthrough",
    )
    pipeline = make_pipeline(steps, Ridge()).fit(table, [1, 5, 9])
    served = serve(pipeline, tmp_path, table[:1] if n_examples else None)
    for form in FORMS:
        np.testing.assert_allclose(send(served, table, form), pipeline.predict(table), err_msg=form)


def test_without_an_example_our_estimator_tells_dates_and_durations(tmp_path):
    at = pd.date_range("2024-03-20", periods=400, freq="h", tz="Europe/Berlin")
    table = pd.DataFrame({"at": at, "wait": pd.to_timedelta(np.arange(400) % 7, "min"), "x": 1.0})
    steps = make_column_transformer(("passthrough", ["at", "wait"])).set_output(transform="pandas")
    last = SoftBoostRegressor(n_estimators=10, cv=None, n_jobs=1, random_state=0)
    pipeline = make_pipeline(steps, last).fit(table, (at.hour > 11) + np.arange(400) % 7)
    served = serve(pipeline, tmp_path)
    for form in FORMS:
        np.testing.assert_allclose(send(served, table, form), pipeline.predict(table), err_msg=form)


def test_a_dropped_column_may_hold_anything(tmp_path):
    table = TABLE[["int8", "long", "zoned"]]
    steps = make_column_transformer(("passthrough", ["int8"]))
    pipeline = make_pipeline(steps, Ridge()).fit(table, [1, 5, 9])
    sent = table.assign(long=[1e18, None, 2], zoned="soon")
    answers = send(serve(pipeline, tmp_path, table), sent, "records")
    np.testing.assert_allclose(answers, pipeline.predict(table))


def test_an_array_keeps_its_width(tmp_path):
    rows = np.float32([[0.1, 1], [0.2, 2], [0.3, 2]])
    pipeline = make_pipeline(OneHotEncoder(), Ridge()).fit(rows, [1, 5, 9])
    answers = post(serve(pipeline, tmp_path, rows), {"inputs": [[0.1, 1], [0.2, 2], [0.3, 2]]})
    np.testing.assert_allclose(answers, pipeline.predict(rows))
