"""Offsets in a graph: as a column of the table, and as an input beside it."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from onnxruntime.capi.onnxruntime_pybind11_state import InvalidArgument

from softforest import SoftBoostClassifier, SoftBoostRegressor
from softforest_export import to_onnx
from softforest_export.onnx.check import probe_cells, worst_difference
from softforest_export.onnx.export import checked_graph
from tests.onnx_graphs import FLOATS, runner_of, session_of

pytestmark = pytest.mark.filterwarnings("ignore::softforest.InputWarning")
QUICK = {"n_estimators": 8, "cv": 2, "n_jobs": 1, "random_state": 0}
rng = np.random.default_rng(0)
X = pd.DataFrame({"x": rng.normal(size=400), "years": rng.uniform(0.5, 4, 400)})
COUNTS = rng.poisson(X["years"] * np.exp(X["x"] / 2))
AMOUNTS = X["years"] + X["x"] + rng.normal(size=400)
X.loc[::9, "x"] = np.nan
WITH_TEXT = X.assign(kind=rng.choice(["a", "b"], 400))
FEATURES = X[["x"]]


def pricing(table=X, **settings):
    model = SoftBoostRegressor(loss="poisson", exposure_column="years", **QUICK, **settings)
    return model.fit(table, COUNTS)


@pytest.mark.parametrize("dtype", FLOATS)
@pytest.mark.parametrize("table", [X, WITH_TEXT], ids=["numbers", "text"])
def test_an_exposure_reaches_the_counts_and_their_quantiles(table, dtype, capfd):
    model = pricing(table)
    options = {"quantiles": [0.1, 0.9], "missing_mask": True, "offset": True}
    session_of(checked_graph(model, None, np.dtype(dtype).name, **options)[0])
    assert capfd.readouterr().err == ""
    graph, longer = runner_of(model, dtype, **options), table.assign(years=10 * X["years"])
    for rows in (longer, longer[:1]):
        assert_allclose(graph.predict(rows), model.predict(rows), rtol=1e-5)
        found = graph.predict_interval(rows, 0.8, offset=np.log(2))
        assert_array_equal(found, model.predict_interval(rows.assign(years=2 * rows["years"]), 0.8))


def test_an_offset_column_reaches_probabilities_and_several_targets():
    classifier = SoftBoostClassifier(offset_column="years", **QUICK).fit(X, AMOUNTS > 1)
    assert_allclose(runner_of(classifier).predict_proba(X), classifier.predict_proba(X), atol=1e-5)
    model = SoftBoostRegressor(offset_column="years", **QUICK).fit(X, np.c_[AMOUNTS, COUNTS])
    found = runner_of(model, quantiles=[0.2]).predict_quantiles(X, [0.2])
    assert_allclose(found, model.predict_quantiles(X, [0.2]), atol=1e-4)


@pytest.mark.parametrize("n_rows", [1, 5])
@pytest.mark.parametrize("bad", [np.nan, 0, -1, np.inf, 999, "masked"])
def test_a_plain_client_gets_no_answer_for_a_bad_exposure(bad, n_rows):
    session = session_of(to_onnx(pricing(missing_values=999), missing_mask=True))
    rows, mask = np.ones((n_rows, 2), np.float32), np.zeros((n_rows, 2), bool)
    rows[-1, 1], mask[-1, 1] = (1, True) if bad == "masked" else (bad, False)
    with pytest.raises(InvalidArgument, match="'years' needs a positive exposure"):
        session.run(None, {"X": rows, "missing_mask": mask})


def test_a_table_with_a_bad_exposure_is_refused_as_in_python():
    with pytest.raises(ValueError, match="'years' holds 0 in row 0"):
        runner_of(pricing()).predict(X.assign(years=0))


def test_a_model_that_needs_an_offset_always_asks_for_it():
    model = SoftBoostRegressor(**QUICK).fit(FEATURES, AMOUNTS, offset=X["years"])
    graph = runner_of(model, quantiles=[0.5], check=FEATURES)
    for offset in (0, 2.5, X["years"]):
        expected = model.predict(FEATURES, offset=offset)
        assert_allclose(graph.predict(FEATURES, offset=offset), expected, atol=1e-5)
    with pytest.raises(ValueError, match="needs these rows' offset"):
        graph.predict(FEATURES)
    feeds = graph.feeds(FEATURES, offset=0)
    feeds["offset"][3] = np.nan
    with pytest.raises(InvalidArgument, match="'offset' must be finite"):
        graph.run_feeds(feeds)


def test_a_rate_needs_no_offset():
    model = SoftBoostRegressor(loss="poisson", **QUICK)
    model.fit(FEATURES, COUNTS, offset=np.log(X["years"]))
    assert not runner_of(model).takes_offset
    found = runner_of(model, offset=True).predict(FEATURES)
    assert_allclose(found, model.predict(FEATURES), rtol=1e-5)


def test_a_large_offset_column_needs_float64():
    table = X.assign(years=X["years"] + 1e8)
    model = SoftBoostRegressor(offset_column="years", **QUICK).fit(table, AMOUNTS + 1e8)
    assert_allclose(runner_of(model, None).predict(table), model.predict(table), rtol=0, atol=1e-5)


@pytest.mark.parametrize("as_column", [False, True])
def test_the_probes_catch_a_graph_that_subtracts_its_offset(as_column):
    if as_column:
        model = SoftBoostRegressor(offset_column="years", **QUICK).fit(X, AMOUNTS).model_
    else:
        model = SoftBoostRegressor(**QUICK).fit(FEATURES, AMOUNTS, offset=X["years"]).model_
    proto = to_onnx(model, np.float64)
    [node for node in proto.graph.node if node.op_type == "Add"][-1].op_type = "Sub"
    assert "differs" in worst_difference(proto, model, probe_cells(model), np.dtype(np.float64))
