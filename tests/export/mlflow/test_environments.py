"""A logged model in a new virtual environment, built from its own requirements.txt."""

import subprocess
import venv

import mlflow
import numpy as np
import pandas as pd
import pytest
import requests
from sklearn.pipeline import make_pipeline

import softforest_export.mlflow as flavor
from examples.registry_to_serving import mlflow_server
from tests.saved_models import as_records, mixed_table

pytestmark = pytest.mark.slow

RECORDS = as_records(mixed_table()[0])


def environment_for(model_folder):
    folder = model_folder.with_name("venv")
    venv.create(folder, with_pip=True)
    python = folder / "bin" / "python"
    install = [python, "-m", "pip", "install", "--quiet", "--no-compile", "-r", "requirements.txt"]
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
        mlflow.sklearn.save_model(
            make_pipeline(model),
            tmp_path / "pipeline",
            skops_trusted_types=flavor.SKOPS_TRUSTED_TYPES,
            code_paths=flavor.get_code_paths(),
            pip_requirements=flavor.get_default_pip_requirements(),
        )
        served = served_predictions(python, tmp_path / "pipeline", {})
        assert served == model.predict(pd.DataFrame(RECORDS)).tolist()
