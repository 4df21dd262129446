"""What clients really send, through MLflow's own request parser, to full and lean models."""

import copy
import json
import pickle
from functools import cache

import mlflow
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from mlflow.exceptions import MlflowException
from mlflow.pyfunc import PyFuncModel
from mlflow.pyfunc.scoring_server import invocations
from sklearn.linear_model import LinearRegression
from threadpoolctl import threadpool_limits

from softforest import InputWarning, SoftBoostRegressor
from softforest_export.mlflow import infer_signature, save_model
from tests.saved_models import as_records, mixed_table

X, y = mixed_table()
#: Each row lacks another column; training had gaps in only two.
GAPPY = X.head(7).astype(object).mask(np.eye(7, 6, dtype=bool), None)
RECORDS = as_records(GAPPY)


@pytest.fixture(scope="module", params=[False, True], ids=["full", "lean"])
def serve(request, tmp_path_factory):
    @cache
    def saved_and_loaded(model):
        folder = tmp_path_factory.mktemp("model")
        save_model(model, folder, lean=request.param)
        return mlflow.pyfunc.load_model(str(folder))

    return saved_and_loaded


@pytest.fixture
def model(small_model):
    return small_model("booster")


def post(served, body):
    kind = "text/csv" if isinstance(body, str) else "application/json"
    text = body if isinstance(body, str) else json.dumps(body)
    reply = invocations(text, kind, served, served.metadata.get_input_schema())
    return json.loads(reply.response)["predictions"]


def assert_same(served, expected):
    np.testing.assert_allclose(served, expected, atol=1e-8)


def test_the_signature_names_every_column(model):
    inputs = infer_signature(model).inputs
    assert inputs.optional_input_names() == list(X)
    assert [kind.name[0] for kind in inputs.input_types()] == list("ddsdds")


TABLES = {
    "as trained": X,
    "objects with gaps": GAPPY,
    "nullable": GAPPY.infer_objects().convert_dtypes(),
    "arrow dtypes": GAPPY.infer_objects().convert_dtypes(dtype_backend="pyarrow"),
    "reordered": X.iloc[::-1, ::-1],
    "repeated index": X.iloc[[0, 0, 1]],
    "integers for floats": X.assign(size=1, garden=0, zone=20),
    "categorical text": X.astype({"town": "category"}),
    "unseen categories": X.assign(town="Oz", zone=99),
    "time zone": X.assign(sold=X.sold.dt.tz_localize("UTC")),
    "array": GAPPY.to_numpy(),
    "lists": GAPPY.to_numpy().tolist(),
    "polars": pl.DataFrame(RECORDS),
    "pyarrow": pa.Table.from_pandas(X),
}


@pytest.mark.filterwarnings("ignore:X does not have valid feature names")
@pytest.mark.parametrize("name", TABLES)
def test_a_table(name, serve, model):
    assert_same(serve(model).predict(TABLES[name]), model.predict(TABLES[name]))


BY_COLUMN = {name: [row[name] for row in RECORDS] for name in reversed(X.columns)}
LISTS = [list(row.values()) for row in RECORDS]
REQUESTS = {
    "records": {"dataframe_records": RECORDS},
    "omitted cells": {
        "dataframe_records": [{k: v for k, v in row.items() if v is not None} for row in RECORDS]
    },
    "split": {"dataframe_split": {"columns": list(X), "data": LISTS}},
    "split without names": {"dataframe_split": {"data": LISTS}},
    "instances": {"instances": RECORDS},
    "inputs by row": {"inputs": RECORDS},
    "inputs by column": {"inputs": BY_COLUMN},
    "csv": GAPPY.to_csv(index=False),
}


@pytest.mark.parametrize("name", REQUESTS)
def test_a_request(name, serve, model):
    assert_same(post(serve(model), REQUESTS[name]), model.predict(GAPPY))


def test_one_row_at_a_time(serve, model):
    for key in ("dataframe_records", "instances", "inputs"):
        served = [post(serve(model), {key: [row]})[0] for row in RECORDS]
        assert_same(served, model.predict(GAPPY))
    assert_same([serve(model).predict(row)[0] for row in RECORDS], model.predict(GAPPY))


def test_an_omitted_column_is_a_gap_with_a_warning(serve, model):
    with pytest.warns(UserWarning, match=r"omits the columns \['rooms', 'town'\]") as caught:
        served = serve(model).predict(X.drop(columns=["rooms", "town"]))
    assert sum("omits" in str(each.message) for each in caught) == 1
    assert_same(served, model.predict(X.assign(rooms=np.nan, town=None)))
    with pytest.warns(UserWarning, match="omits"):
        served = post(serve(model), {"dataframe_records": [{}]})
    assert_same(served, model.predict(pd.DataFrame(None, [0], X.columns)))


@pytest.mark.parametrize("named", [True, False])
def test_arrays_of_numbers(named, serve, ozone):
    frame, y = ozone
    table = frame if named else frame.to_numpy()
    model = SoftBoostRegressor(n_estimators=3, n_jobs=1).fit(table, np.column_stack([y, -y]))
    assert_same(serve(model).predict(frame.to_numpy()), model.predict(table))
    lists = json.loads(frame.to_json(orient="values"))
    assert_same(post(serve(model), {"inputs": lists}), model.predict(table))
    others = ["feature_{}", *([] if named else ["x{}"])]
    for names in ([form.format(at + 1) for at in range(frame.shape[1])] for form in others):
        assert_same(serve(model).predict(frame.set_axis(names, axis=1)), model.predict(table))
    integers = table.fillna(0).astype(np.int64) if named else np.nan_to_num(table).astype(np.int64)
    assert_same(serve(model).predict(integers), model.predict(integers))


def test_intervals_and_quantiles(serve, model):
    params = {"predict_method": "predict_interval", "coverage": 0.5}
    assert_same(serve(model).predict(X, params), model.predict_interval(X, 0.5))
    asked = {"predict_method": "predict_quantiles", "quantiles": [0.1, 0.5]}
    served = post(serve(model), REQUESTS["records"] | {"params": asked})
    assert_same(served, model.predict_quantiles(GAPPY, [0.1, 0.5]))
    if serve(model).metadata.flavors["softforest"]["lean"]:
        with pytest.raises(MlflowException, match="has the quantiles"):
            serve(model).predict(X, params | {"coverage": 0.7})


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ({"dataframe_records": [{"colour": 1}]}, "none of the model's columns"),
        ({"inputs": [[1, 2]]}, "2 columns, but the model has 6"),
        ({"inputs": [1, 2]}, "2-dimensional"),
        ({"dataframe_records": [RECORDS[6] | {"rooms": "many"}]}, "rooms"),
        ({"dataframe_records": [RECORDS[6] | {"rooms": np.inf}]}, "'rooms' holds infinity"),
        ({"dataframe_records": [RECORDS[6] | {"sold": 1577836800000}]}, "Send ISO text"),
        ({"inputs": [RECORDS[6] | {"sold": 1577836800000}]}, "Send ISO text"),
        ({"inputs": RECORDS, "params": {"predict_method": "fit"}}, "this model offers"),
    ],
)
def test_a_bad_request_gets_status_400_and_the_cause(body, message, serve, model):
    with pytest.raises(MlflowException, match=message) as caught:
        post(serve(model), body)
    assert caught.value.get_http_status_code() == 400


@pytest.mark.filterwarnings("ignore:X does not have valid feature names")
def test_a_copy_converts_too(serve, model):
    for other in (copy.deepcopy(serve(model)), pickle.loads(pickle.dumps(serve(model)))):
        assert_same(other.predict(GAPPY.to_numpy()), model.predict(GAPPY))


def test_categories_that_csv_loses_are_named_when_logging(tmp_path):
    words = ["NA", "EU", "None", "n/a", "na"]
    frame = pd.DataFrame({"region": words * 8, "other": ["a", "b"] * 20})
    model = SoftBoostRegressor(n_estimators=3, n_jobs=1).fit(frame, [0, 1, 2, 3, 4] * 8)
    with pytest.warns(InputWarning, match=r"\['NA', 'None', 'n/a'\] in column 'region'\. Send"):
        save_model(model, tmp_path)
    served = mlflow.pyfunc.load_model(str(tmp_path))
    assert_same(post(served, {"dataframe_records": as_records(frame)}), model.predict(frame))


def test_a_lean_model_keeps_to_the_limit_on_threads(small_model, tmp_path):
    save_model(small_model("booster_classifier"), tmp_path, lean=True)
    with threadpool_limits(1):
        graph = mlflow.pyfunc.load_model(str(tmp_path)).get_raw_model()
    assert graph._session.get_session_options().intra_op_num_threads == 1


def test_other_models_keep_mlflows_rules(serve, model, tmp_path):
    serve(model)
    assert PyFuncModel.predict.__code__.co_filename == mlflow.pyfunc.__file__
    frame = pd.DataFrame({"a": [2.0, 3.0]})
    mlflow.sklearn.save_model(
        LinearRegression().fit(frame, frame.a),
        tmp_path,
        signature=mlflow.models.infer_signature(frame),
        pip_requirements=[],
    )
    with pytest.raises(MlflowException, match="convert int64"):
        mlflow.pyfunc.load_model(str(tmp_path)).predict(frame.astype(np.int64))


def test_a_broken_feed_is_logged_once(model, tmp_path):
    save_model(model, tmp_path)
    served = mlflow.pyfunc.load_model(str(tmp_path))
    records = as_records(X.assign(rooms=1000 * X.rooms))
    with pytest.warns(InputWarning, match="'rooms'") as caught:
        replies = [post(served, {"dataframe_records": records[at:][:40]}) for at in range(12)]
    assert all(replies)
    assert [each.category for each in caught].count(InputWarning) == 1
