"""Every route gives the answers that a task declares, and refuses the others by name."""

from dataclasses import replace

import mlflow
import numpy as np
import pytest
from mlflow.exceptions import MlflowException
from sklearn.mixture import GaussianMixture
from sklearn.pipeline import make_pipeline

from prtree.model.tasks import Regression
from softforest import PRTreeRegressor, SoftBoostClassifier, SoftBoostRegressor
from softforest_export import to_onnx
from softforest_export.mlflow import save_model
from softforest_export.one_model import answers_of
from softforest_export.onnx_table import OnnxModel

X = np.random.default_rng(0).normal(size=(120, 3))
TARGETS = {
    "one target": (SoftBoostRegressor, X[:, 0] + X[:, 1]),
    "two targets": (SoftBoostRegressor, X[:, :2] + X[:, 1:]),
    "three classes": (SoftBoostClassifier, np.digitize(X[:, 0] + X[:, 1], [-0.5, 0.5])),
}


def fitted(case):
    make, y = TARGETS[case]
    return make(n_estimators=3, cv=2, n_jobs=1, random_state=0).fit(X, y)


def test_a_tree_and_a_pipeline_offer_what_they_have_methods_for():
    assert list(answers_of(PRTreeRegressor()).by_name) == ["predict", "explain", "gap_range"]
    assert list(answers_of(make_pipeline(fitted("one target"))).by_name) == ["predict"]
    assert list(answers_of(GaussianMixture()).by_name) == ["predict", "predict_proba"]


@pytest.mark.parametrize(
    ("case", "quantiles", "expected"),
    [
        ("one target", None, ["predict"]),
        ("one target", [0.1, 0.9], ["predict", "predict_interval", "predict_quantiles"]),
        ("three classes", None, ["predict", "predict_proba"]),
    ],
)
def test_a_graph_offers_what_it_has_outputs_for(case, quantiles, expected):
    graph = to_onnx(fitted(case), quantiles=quantiles)
    assert list(OnnxModel(graph.SerializeToString()).answers.by_name) == expected


def test_a_lean_classifier_refuses_an_interval_by_name(tmp_path):
    save_model(fitted("three classes"), tmp_path / "model", lean=True)
    served = mlflow.pyfunc.load_model(str(tmp_path / "model"))
    with pytest.raises(MlflowException, match=r"offers \['predict', 'predict_proba'\]\.$"):
        served.predict(X, params={"predict_method": "predict_interval"})


def test_a_task_without_a_counterpart_gets_no_graph():
    class Ranking(Regression):
        kind = "ranking"

    with pytest.raises(ValueError, match="ONNX takes no ranking model"):
        to_onnx(replace(fitted("one target").model_, task=Ranking()))
