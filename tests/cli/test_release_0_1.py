"""A model and a graph that the command of release 0.1 fitted on saved/shop.csv, with --gap -200."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from softforest_export import load, save
from softforest_export.onnx_table import OnnxModel

SAVED = Path(__file__).parent / "saved"
PREDICTED = pd.read_csv(SAVED / "predicted.csv")["prediction"]


@pytest.mark.parametrize("name", ["shop.softforest", "shop.onnx"])
def test_the_command_predicts_as_it_did(run, monkeypatch, name):
    monkeypatch.chdir(SAVED)
    result = run(f"predict {name} shop.csv")
    np.testing.assert_allclose(pd.read_csv(io.StringIO(result.stdout))["prediction"], PREDICTED)


def test_python_reads_the_file_as_that_command_did(tmp_path):
    table = pd.read_csv(SAVED / "shop.csv", sep=";", keep_default_na=False)
    model = load(SAVED / "shop.softforest")
    save(model, tmp_path / "again")
    for predictor in (model, load(tmp_path / "again"), OnnxModel(SAVED / "shop.onnx")):
        np.testing.assert_allclose(predictor.predict(table), PREDICTED)
