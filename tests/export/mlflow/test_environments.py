"""A logged model in a new virtual environment, built from its own requirements.txt."""

import subprocess
import sys

import mlflow
import numpy as np
import pandas as pd
import pytest
import requests
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import softforest_export.mlflow as flavor
from examples.registry_to_serving import mlflow_server
from tests.prerequisites import ROOT
from tests.saved_models import as_records, mixed_table

pytestmark = pytest.mark.slow

X = mixed_table()[0]
RECORDS = as_records(X)


def environment_for(model_folder):
    folder = model_folder.with_name("venv")
    uv, python = (sys.executable, "-m", "uv"), folder / "bin" / "python"
    subprocess.run([*uv, "venv", "--python", sys.executable, folder], check=True)
    install = [*uv, "pip", "install", "--python", python, "-r", "requirements.txt"]
    subprocess.run(install, cwd=model_folder, check=True)
    return python


def is_installed(python, module):
    return subprocess.run([python, "-I", "-c", f"import {module}"], check=False).returncode == 0


def served_predictions(python, folder, params):
    arguments = "models", "serve", "-m", folder, "--env-manager", "local"
    with mlflow_server(*arguments, python=python, PYTHONPATH="") as address:
        body = {"dataframe_records": RECORDS, "params": params}
        reply = requests.post(f"{address}/invocations", json=body, timeout=300)
    assert reply.ok, reply.text
    return reply.json()["predictions"]


@pytest.mark.parametrize("lean", [False, True], ids=["full", "lean"])
def test_a_model_serves_without_this_project(lean, small_model, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    model = small_model("booster_classifier")
    flavor.save_model(model, tmp_path / "model", lean=lean)
    python = environment_for(tmp_path / "model")
    assert not is_installed(python, "prtree")
    assert is_installed(python, "numba") != lean
    served = served_predictions(python, tmp_path / "model", {"predict_method": "predict_proba"})
    np.testing.assert_allclose(served, model.predict_proba(pd.DataFrame(RECORDS)), atol=1e-8)
    if not lean:
        pipeline = make_pipeline(FunctionTransformer(lambda rows: rows).fit(X), model)
        flavor.save_model(pipeline, tmp_path / "ours")
        served = served_predictions(python, tmp_path / "ours", {})
        assert served == model.predict(X).tolist()
        mlflow.sklearn.save_model(
            make_pipeline(model),
            tmp_path / "pipeline",
            skops_trusted_types=flavor.SKOPS_TRUSTED_TYPES,
            code_paths=flavor.get_code_paths(),
            pip_requirements=flavor.get_default_pip_requirements(),
        )
        served = served_predictions(python, tmp_path / "pipeline", {})
        assert served == model.predict(pd.DataFrame(RECORDS)).tolist()


LOG_AND_LOAD = """
import sys
import mlflow, numpy as np, softforest, softforest_export.mlflow as flavor

mlflow.set_tracking_uri(sys.argv[1])
X = np.arange(40.0)[:, None]
model = softforest.PRTreeRegressor(3, smoothing=1).fit(X, X[:, 0])
uri = flavor.log_model(model, name="model").model_uri
for loaded in (flavor.load_model(uri), mlflow.pyfunc.load_model(uri)):
    np.testing.assert_array_equal(loaded.predict(X), model.predict(X))
assert f"mlflow-skinny=={mlflow.__version__}" in flavor.get_default_pip_requirements()
"""


def test_mlflow_skinny_is_enough_to_log_and_load(tmp_path, monkeypatch):
    monkeypatch.setenv("SOFTFOREST_PRECOMPILE", "0")
    uv, python = (sys.executable, "-m", "uv"), tmp_path / "env/bin/python"
    subprocess.run([*uv, "venv", "--python", sys.executable, tmp_path / "env"], check=True)
    skinny = f"mlflow-skinny=={mlflow.__version__}"
    subprocess.run([*uv, "pip", "install", "--python", python, ROOT, skinny], check=True)
    store = f"sqlite:///{tmp_path}/mlflow.db"
    options = "--backend-store-uri", store, "--artifacts-destination", tmp_path / "served"
    with mlflow_server("server", *options, MLFLOW_SERVER_ENABLE_JOB_EXECUTION="false") as address:
        subprocess.run([python, "-I", "-c", LOG_AND_LOAD, address], cwd=tmp_path, check=True)
