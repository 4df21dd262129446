"""A client that calls ONNX Runtime itself, with its nulls and codes as they are."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from prtree.table.reading import Notation
from softforest import InputWarning, SoftBoostRegressor
from softforest_export import to_onnx
from softforest_export.onnx.check import worst_difference
from tests.onnx_graphs import FLOATS, runner_of, session_of

N_ROWS = 200
rng = np.random.default_rng(0)
SIZE = rng.normal(size=N_ROWS).astype(np.float32).astype(float)
IS_LOST = rng.random(N_ROWS) < 0.3
TARGET = SIZE + 5 * IS_LOST + rng.normal(size=N_ROWS)


def fitted(X, **settings):
    model = SoftBoostRegressor(6, learning_rate=0.5, n_jobs=1, random_state=0, **settings)
    with warnings.catch_warnings(action="ignore", category=InputWarning):
        return model.fit(X, TARGET)


def jobs(null, names=("a", "b")):
    cells = np.resize(np.array(names, object), N_ROWS)
    cells[IS_LOST] = null
    return pd.DataFrame({"size": SIZE, "job": pd.Series(cells, dtype=object)})


def sent_raw(session, X, dtype=np.float32):
    if isinstance(X, np.ndarray):
        return session.run(None, {"X": X.astype(dtype)})[0][:, 0]
    feeds = {"size": X[["size"]].to_numpy(dtype), "job": X[["job"]].to_numpy(object)}
    return session.run(None, feeds)[0][:, 0]


def with_codes(*codes):
    X = np.column_stack([SIZE, SIZE**2, np.arange(N_ROWS) % 3 + 1.0])
    X[IS_LOST, 1:] = np.resize(codes, IS_LOST.sum())[:, None]
    return X


def test_every_null_and_code_in_text_is_missing():
    model = fitted(jobs(None), missing_values=["?", -999])
    session, expected = session_of(to_onnx(model)), model.predict(jobs(None))
    for null in (None, np.nan, pd.NA, pd.NaT, "", "?", -999, -999.0):
        assert_allclose(sent_raw(session, jobs(null)), expected, atol=1e-4)
    unseen = sent_raw(session, jobs("new"))
    assert_allclose(unseen, model.predict(jobs("new")), atol=1e-4)
    assert np.abs(unseen - expected).max() > 0.5


def test_a_category_spelled_like_a_null_stays_one():
    X = jobs(np.nan, names=("None", "b"))
    model = fitted(X)
    with pytest.warns(InputWarning, match="'job' has the category 'None'.*empty string"):
        graph = to_onnx(model, check=X)
    assert_allclose(sent_raw(session_of(graph), X), model.predict(X), atol=1e-4)


def test_a_null_is_the_category_that_pandas_would_have_lost():
    model = fitted(jobs("NA")).model_
    notations = {"size": Notation(), "job": Notation(gap_category="NA")}
    model = replace(model, schema=model.schema.written_as(notations, ()))
    session = session_of(to_onnx(model, check=jobs(None)))
    assert_allclose(sent_raw(session, jobs(None)), model.predict(jobs("NA"))[:, 0], atol=1e-4)


@pytest.mark.parametrize("dtype", FLOATS)
def test_numeric_codes_are_missing_and_the_graph_loads_in_silence(dtype, capfd):
    codes = [-999, -99.9, 999_999_999]
    X = with_codes(*codes)
    X[0, 0] = -999  # It is a number here.
    model = fitted(X, missing_values={1: codes, 2: codes}, categorical_features=[2], cv=2)
    session = session_of(to_onnx(model, dtype, check=X, quantiles=[0.2]))
    assert capfd.readouterr().err == ""
    assert_allclose(sent_raw(session, X, dtype), model.predict(X), atol=1e-4)
    row = X[IS_LOST][:1]
    assert_allclose(sent_raw(session, row, dtype), model.predict(row), atol=1e-4)


def test_a_value_that_is_not_a_code_is_never_taken_for_one():
    X = with_codes(0, 99_999_999)
    model = fitted(X, missing_values=[0, 99_999_999], categorical_features=[2])
    rows = np.array([[0.5, 100_000_000, 1], [0.5, 1, 7]])  # It rounds like a code; it is unseen.
    assert_allclose(runner_of(model).predict(rows), model.predict(rows), atol=1e-4)
    with pytest.raises(ValueError, match=r"row 0.*float64"):
        to_onnx(model, np.float32, check=rows)
    assert session_of(to_onnx(model, check=rows)).get_inputs()[0].type == "tensor(double)"


@pytest.mark.parametrize(("X", "code"), [(with_codes(-999), -999), (jobs("?"), "?")])
def test_the_check_catches_a_graph_that_lacks_the_codes(X, code):
    model = fitted(X, missing_values=code).model_
    plain = model.schema.written_as(dict.fromkeys(model.schema.names, Notation()), ())
    graph = to_onnx(replace(model, schema=plain))
    difference = worst_difference(graph, model, model.schema.cells(X), np.dtype(np.float32))
    assert "differs from the model" in difference


def test_the_check_catches_a_graph_that_misreads_a_null(monkeypatch):
    monkeypatch.setattr("softforest_export.onnx.columns.NULL_WORDS", ())
    with pytest.raises(ValueError, match="differs from the model"):
        to_onnx(fitted(jobs(None)), check=jobs(None))
