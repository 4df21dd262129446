"""A threshold decides the label on every route."""

import io
import pickle
from dataclasses import replace

import dask.dataframe as dd
import mlflow
import numpy as np
import onnxruntime
import pandas as pd
import pytest
import skl2onnx
from click.testing import CliRunner
from lightgbm import LGBMClassifier
from numpy.testing import assert_array_equal
from sklearn.ensemble import RandomForestClassifier
from sklearn.exceptions import NotFittedError

import softforest.dask
import softforest_export.mlflow
import softforest_export.skl2onnx
from softforest import OffsetClassifier, SoftBoostClassifier, SoftForestClassifier, from_model
from softforest_cli import main
from softforest_export import load, save, to_onnx
from softforest_export.onnx_table import OnnxModel
from tests.problems import quick, regression

X, y = regression(noise=2)
X, y = pd.DataFrame(X.astype(np.float32), columns=list("abcd")), np.where(y > 0, "up", "down")
PEER = LGBMClassifier(n_estimators=20, verbose=-1, n_jobs=1)
FITS = {
    "booster": lambda: quick(SoftBoostClassifier).fit(X, y),
    "forest": lambda: quick(SoftForestClassifier).fit(X, y),
    "adopted": lambda: from_model(PEER.fit(X, y), X),
    "pair": lambda: OffsetClassifier(PEER, quick(SoftBoostClassifier)).fit(X, y),
}


def labels_at(model, threshold):
    return np.where(model.predict_proba(X)[:, 1] >= threshold, "up", "down")


@pytest.fixture(scope="module")
def wary():
    return FITS["booster"]().with_threshold(0.3)


@pytest.mark.parametrize("kind", FITS)
def test_the_copy_keeps_it_in_a_pickle_the_file_and_the_graph(kind, tmp_path):
    model = FITS[kind]()
    before, changed, expected = model.predict(X), model.with_threshold(0.3), labels_at(model, 0.3)
    assert (expected != before).any()
    save(changed, tmp_path / "model")
    graph = OnnxModel(to_onnx(changed).SerializeToString())
    for route in (changed, pickle.loads(pickle.dumps(changed)), load(tmp_path / "model"), graph):
        assert_array_equal(route.predict(X), expected)
    assert_array_equal(graph.run(X)["label"], expected)
    assert_array_equal(model.predict(X), before)
    assert_array_equal(changed.with_threshold(None).predict(X), before)
    exactly = model.predict_proba(X)[0, 1]
    assert model.with_threshold(exactly).predict(X)[0] == "up"
    if kind != "adopted":
        assert_array_equal(changed.fit(X, y).predict(X), before)


@pytest.mark.parametrize("threshold", [0, 0.3, 0.5, 1])
def test_an_adopted_forests_vote_reaches_a_threshold_that_it_equals(threshold):
    forest = RandomForestClassifier(10, random_state=0).fit(X, y)
    assert (forest.predict_proba(X)[:, 1] == threshold).any()
    changed, expected = (
        from_model(forest, X).with_threshold(threshold),
        labels_at(forest, threshold),
    )
    assert_array_equal(changed.predict(X), expected)
    for dtype in (np.float32, np.float64):
        graph = OnnxModel(to_onnx(changed, dtype=dtype).SerializeToString())
        assert_array_equal(graph.run(X)["label"], expected)


def test_stages_dask_and_skl2onnx(wary):
    expected = labels_at(wary, 0.3)
    assert_array_equal(list(wary.staged_predict(X))[-1], expected)
    assert_array_equal(softforest.dask.predict(wary, dd.from_pandas(X, 2)).compute(), expected)
    graph = skl2onnx.to_onnx(wary, X.to_numpy()[:1], options={"raw_scores": True})
    session = onnxruntime.InferenceSession(graph.SerializeToString())
    assert_array_equal(session.run(None, {"X": X.to_numpy()})[0], expected)


@pytest.mark.parametrize("lean", [False, True])
def test_mlflow(wary, lean, tmp_path):
    softforest_export.mlflow.save_model(wary, tmp_path / "model", lean=lean)
    served = mlflow.pyfunc.load_model(str(tmp_path / "model"))
    assert_array_equal(served.predict(X), labels_at(wary, 0.3))


def test_the_command(wary, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    X.to_csv("rows.csv", index=False)
    save(wary, "model.softforest")
    (tmp_path / "model.onnx").write_bytes(to_onnx(wary).SerializeToString())
    for name in ("model.softforest", "model.onnx"):
        written = CliRunner().invoke(main, ["predict", name, "rows.csv"]).stdout
        assert_array_equal(pd.read_csv(io.StringIO(written))["prediction"], labels_at(wary, 0.3))


def test_what_is_no_threshold_is_refused(wary):
    for bad in (1.5, -0.1, np.nan, "0.2", True, [0.2]):
        with pytest.raises(ValueError, match="from 0 to 1"):
            wary.with_threshold(bad)
    with pytest.raises(ValueError, match="needs two classes, and this model has 3"):
        quick(SoftBoostClassifier, n_estimators=1).fit(X, np.arange(len(X)) % 3).with_threshold(0.2)
    with pytest.raises(NotFittedError):
        SoftBoostClassifier().with_threshold(0.2)
    damaged = wary.with_threshold(None)
    damaged.model_ = replace(damaged.model_, threshold=7.0)
    with pytest.raises(ValueError, match="threshold is not a probability"):
        pickle.loads(pickle.dumps(damaged))
