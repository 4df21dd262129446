"""An imputer fills the same cells on every route, or the route refuses it by name."""

import json
import pickle

import mlflow
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from mlflow.pyfunc.scoring_server import invocations
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline

from softforest import SoftBoostImputer
from softforest_cli import main
from softforest_export import load, save, to_onnx
from softforest_export.mlflow import load_model, save_model
from tests.conformance.draws import N_NEW, Case, draw_table
from tests.conformance.routes import as_written
from tests.conformance.test_conformance import N_CASES

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def draw_imputer(seed):
    X, _ = draw_table(np.random.default_rng(seed))
    imputer = SoftBoostImputer(n_jobs=1, random_state=0).fit(X[:-N_NEW])
    return Case(imputer, X[-N_NEW:].reset_index(drop=True), None, ", ".join(X))


@pytest.mark.parametrize("seed", range(N_CASES // 3))
def test_every_route_fills_the_same_cells(seed, tmp_path):
    case = draw_imputer(seed)
    expected, cells_of = case.model.transform(case.X), case.model.model_.schema.cells
    save(case.model, tmp_path / "imputer.softforest")
    save_model(case.model, tmp_path / "served")
    copies = load(tmp_path / "imputer.softforest"), load_model(tmp_path / "served")
    for copy in (*copies, pickle.loads(pickle.dumps(case.model))):
        pd.testing.assert_frame_equal(copy.transform(case.X), expected, check_exact=True)

    pyfunc, table = mlflow.pyfunc.load_model(str(tmp_path / "served")), as_written(case)
    records = table.astype(object).where(table.notna(), None).to_dict("records")
    answers = [pyfunc.predict(case.X)]
    for body, kind in (
        (json.dumps({"dataframe_records": records}), "application/json"),
        (table.to_csv(index=False), "text/csv"),
    ):
        reply = invocations(body, kind, pyfunc, pyfunc.metadata.get_input_schema())
        answers.append(pd.DataFrame(json.loads(reply.response)["predictions"]))
    for answer in answers:
        assert list(answer) == list(expected)
        np.testing.assert_allclose(cells_of(answer), cells_of(expected), 1e-9, err_msg=case.recipe)


def test_a_logged_pipeline_that_starts_with_an_imputer(ozone, tmp_path):
    X, y = ozone
    model = make_pipeline(SoftBoostImputer(n_jobs=1), Ridge()).fit(X.iloc[:100, 5:9], y[:100])
    save_model(model, tmp_path / "served")
    new = X.iloc[100:, 5:9]
    served = mlflow.pyfunc.load_model(str(tmp_path / "served"))
    np.testing.assert_allclose(served.predict(new), model.predict(new))
    np.testing.assert_array_equal(load_model(tmp_path / "served").predict(new), model.predict(new))


def test_routes_that_need_a_graph_or_a_target_refuse_by_name(tmp_path):
    imputer = draw_imputer(0).model
    with pytest.raises(TypeError, match="SoftBoostImputer has no ONNX graph"):
        to_onnx(imputer)
    with pytest.raises(ValueError, match="SoftBoostImputer has no ONNX graph"):
        save_model(imputer, tmp_path / "served", lean=True)
    save(imputer, tmp_path / "imputer.softforest")
    result = CliRunner().invoke(main, ["predict", str(tmp_path / "imputer.softforest"), "new.csv"])
    assert "is an imputer" in result.stderr


@pytest.mark.parametrize(
    ("part", "value"),
    [("features", np.array([999])), ("encoded", np.array([0])), ("codes", np.ones((3, 2)))],
)
def test_a_damaged_state_is_refused(part, value):
    X = np.random.default_rng(0).normal(size=(30, 2))
    state = SoftBoostImputer(n_jobs=1).fit(X).__getstate__()
    state["model"]["boosters"][0][part] = value
    with pytest.raises(ValueError, match="Invalid model"):
        SoftBoostImputer().__setstate__(state)
