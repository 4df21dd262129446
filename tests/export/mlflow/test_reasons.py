"""Shapley values and ``gap_range`` from a served model, and its default method."""

import json
import pickle

import mlflow
import numpy as np
import pandas as pd
import pytest
from mlflow.pyfunc.scoring_server import invocations
from numpy.testing import assert_allclose

from softforest import SoftBoostClassifier
from softforest_export.mlflow import save_model
from tests.saved_models import as_records, mixed_table

X, y = mixed_table()
ROWS = X.head(7).astype(object).mask(np.eye(7, 6, dtype=bool), None)


def classifier(n_classes=2):
    return SoftBoostClassifier(5, random_state=0).fit(X, pd.qcut(y, n_classes, labels=False))


def served(model, folder, **options):
    save_model(model, folder / "model", **options)
    return mlflow.pyfunc.load_model(str(folder / "model"))


def request(model, **params):
    body = json.dumps({"dataframe_records": as_records(ROWS), "params": params})
    reply = invocations(body, "application/json", model, model.metadata.get_input_schema())
    return json.loads(reply.response)["predictions"]


@pytest.mark.parametrize("n_classes", [2, 3])
def test_a_request_gets_reasons_and_ranges(n_classes, tmp_path):
    model = classifier(n_classes)
    loaded = served(model, tmp_path)
    values = request(loaded, predict_method="explain")
    assert_allclose(
        pd.DataFrame(values)[list(X)] if n_classes == 2 else values, model.explain(ROWS).values
    )
    ranges = request(loaded, predict_method="gap_range", coverage=0.5)
    assert_allclose(ranges, model.gap_range(ROWS, 0.5))


@pytest.mark.parametrize("options", [{}, {"lean": True}, {"signature": False}])
def test_the_default_method_can_be_chosen(options, tmp_path):
    model = classifier()
    loaded = served(model, tmp_path, pyfunc_predict_fn="predict_proba", **options)
    for each in (loaded, pickle.loads(pickle.dumps(loaded))):
        assert_allclose(each.predict(X), model.predict_proba(X), atol=1e-7)
    if "signature" not in options:
        assert request(loaded, predict_method="predict") == model.predict(ROWS).tolist()
