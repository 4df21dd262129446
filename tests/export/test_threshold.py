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
from click.testing import CliRunner
from lightgbm import LGBMClassifier
from numpy.testing import assert_array_equal
from sklearn.calibration import CalibratedClassifierCV
from sklearn.ensemble import RandomForestClassifier
from sklearn.exceptions import NotFittedError
from sklearn.frozen import FrozenEstimator
from sklearn.metrics import fbeta_score, make_scorer
from sklearn.model_selection import FixedThresholdClassifier, TunedThresholdClassifierCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import softforest.dask
import softforest_export.mlflow
from softforest import OffsetClassifier, SoftBoostClassifier, SoftForestClassifier, from_model
from softforest_cli import main
from softforest_export import load, save, to_onnx
from softforest_export.one_model import as_one_model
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


def test_stages_and_dask(wary):
    expected = labels_at(wary, 0.3)
    assert_array_equal(list(wary.staged_predict(X))[-1], expected)
    assert_array_equal(softforest.dask.predict(wary, dd.from_pandas(X, 2)).compute(), expected)


def test_skl2onnx(wary):
    skl2onnx = pytest.importorskip("skl2onnx")
    pytest.importorskip("softforest_export.skl2onnx")
    graph = skl2onnx.to_onnx(wary, X.to_numpy()[:1], options={"raw_scores": True})
    session = onnxruntime.InferenceSession(graph.SerializeToString())
    assert_array_equal(session.run(None, {"X": X.to_numpy()})[0], labels_at(wary, 0.3))


def test_what_is_no_threshold_is_refused(wary):
    for bad in (1.5, -0.1, np.nan, "0.2", True, [0.2]):
        with pytest.raises(ValueError, match="from 0 to 1"):
            wary.with_threshold(bad)
    with pytest.raises(ValueError, match="needs two classes, and this model has 3"):
        quick(SoftBoostClassifier, n_estimators=1).fit(X, np.arange(len(X)) % 3).with_threshold(0.2)
    with pytest.raises(NotFittedError):
        SoftBoostClassifier().with_threshold(0.2)
    damaged = wary.with_threshold(None)
    damaged.model_ = replace(damaged.model_, task=replace(damaged.model_.task, threshold=7.0))
    with pytest.raises(ValueError, match="Invalid model: The threshold must be a probability"):
        pickle.loads(pickle.dumps(damaged))


WRAPPERS = {
    "auto": lambda model: FixedThresholdClassifier(model),
    "fixed": lambda model: FixedThresholdClassifier(model, threshold=0.3),
    "first class": lambda model: FixedThresholdClassifier(model, threshold=0.3, pos_label="down"),
    "logit": lambda model: FixedThresholdClassifier(
        model, threshold=-0.4, pos_label="down", response_method="decision_function"
    ),
    "frozen": lambda model: FixedThresholdClassifier(
        FrozenEstimator(model.fit(X, y)), threshold=0.7
    ),
    "tuned": lambda model: TunedThresholdClassifierCV(
        model, scoring=make_scorer(fbeta_score, beta=2, pos_label="down"), cv=2
    ),
}


@pytest.mark.parametrize("name", WRAPPERS)
def test_scikit_learns_thresholds_travel_as_one_model(name, tmp_path):
    wrapper = WRAPPERS[name](quick(SoftBoostClassifier)).fit(X, y)
    save(wrapper, tmp_path / "m")
    graph = OnnxModel(to_onnx(wrapper, np.float64).SerializeToString())
    assert len(set(wrapper.predict(X))) == 2
    for model in (load(tmp_path / "m"), graph):
        assert_array_equal(model.predict(X), wrapper.predict(X))


@pytest.mark.parametrize("pos_label", ["down", "up"])
@pytest.mark.parametrize(
    ("kind", "method"),
    [("forest", "predict_proba"), ("booster", "predict_proba"), ("booster", "decision_function")],
)
def test_a_tie_goes_to_the_positive_label(kind, method, pos_label):
    model = FITS[kind]()
    scores = getattr(model, method)(X)
    scores = np.column_stack([-scores, scores]) if scores.ndim == 1 else scores
    for row, tie in enumerate(scores[:12, int(pos_label == "up")]):
        wrapper = FixedThresholdClassifier(
            model, threshold=tie, pos_label=pos_label, response_method=method
        )
        assert as_one_model(wrapper).predict(X)[row] == pos_label


@pytest.mark.parametrize("pos_label", ["down", "up"])
@pytest.mark.parametrize("threshold", [0.3, 0.5, "tuned"])
def test_a_wrapper_around_an_adopted_forest_decides_its_ties_as_before(
    threshold, pos_label, tmp_path
):
    forest = RandomForestClassifier(10, random_state=0).fit(X[::2], y[::2])
    frozen = FrozenEstimator(from_model(forest, X))
    wrapper = FixedThresholdClassifier(frozen, threshold=threshold, pos_label=pos_label)
    if threshold == "tuned":
        scoring = make_scorer(fbeta_score, beta=2, pos_label=pos_label)
        wrapper = TunedThresholdClassifierCV(frozen, scoring=scoring, thresholds=11, cv=2)
    expected = wrapper.fit(X, y).predict(X)
    save(wrapper, tmp_path / "m")
    assert_array_equal(load(tmp_path / "m").predict(X), expected)
    for options in ({"dtype": np.float64}, {}):
        graph = OnnxModel(to_onnx(wrapper, **options).SerializeToString())
        assert_array_equal(graph.run(X)["label"], expected)


def test_a_fixed_threshold_needs_no_fit_but_its_model_does(tmp_path):
    fitted = make_pipeline(StandardScaler(), FrozenEstimator(FITS["adopted"]())).set_output(
        transform="pandas"
    )
    wrapper = FixedThresholdClassifier(make_pipeline(fitted.fit(X, y)), threshold=0.3)
    softforest_export.mlflow.save_model(wrapper, tmp_path / "m")
    assert_array_equal(mlflow.pyfunc.load_model(str(tmp_path / "m")).predict(X), wrapper.predict(X))
    for unfitted in (
        FixedThresholdClassifier(SoftBoostClassifier()),
        TunedThresholdClassifierCV(FITS["booster"]()),
    ):
        with pytest.raises(NotFittedError):
            save(unfitted, tmp_path / "unfitted")
    with pytest.raises(TypeError, match="response_method='predict_proba'"):
        to_onnx(FixedThresholdClassifier(FITS["forest"](), response_method="decision_function"))


@pytest.mark.parametrize("in_pipeline", [False, True])
def test_a_wrapper_is_logged_with_its_threshold(in_pipeline, tmp_path):
    model = quick(SoftBoostClassifier)
    wrapper = WRAPPERS["first class"](
        make_pipeline(StandardScaler(), model) if in_pipeline else model
    )
    softforest_export.mlflow.save_model(wrapper.fit(X, y), tmp_path / "m", input_example=X[:2])
    assert_array_equal(mlflow.pyfunc.load_model(str(tmp_path / "m")).predict(X), wrapper.predict(X))


def test_other_wrappers_are_refused_with_the_way_forward(tmp_path):
    calibrated = CalibratedClassifierCV(quick(SoftBoostClassifier), cv=2).fit(X, y)
    for export in (to_onnx, lambda model: save(model, tmp_path / "m")):
        with pytest.raises(TypeError, match="recalibrated"):
            export(calibrated)
        with pytest.raises(TypeError, match="from_model"):
            export(FixedThresholdClassifier(PEER).fit(X, y))


def test_the_command_takes_a_threshold_and_gives_reasons(tmp_path, monkeypatch):
    def run(line):
        result = CliRunner().invoke(main, line.split(), input=X.to_csv(index=False))
        assert result.exit_code == 0, result.output
        return result.stdout

    monkeypatch.chdir(tmp_path)
    save(model := FITS["booster"](), "m")
    run("export m --onnx plain.onnx")
    run("export m --onnx cut.onnx --threshold 0.3")
    for line in ("m - --threshold 0.3", "plain.onnx - --threshold 0.3", "cut.onnx -"):
        written = pd.read_csv(io.StringIO(run(f"predict {line}")))
        assert_array_equal(written["prediction"], labels_at(model, 0.3))
    reasons, values = (
        pd.read_csv(io.StringIO(run("predict m - --reasons 2"))),
        model.explain(X).values,
    )
    rows, strongest = np.arange(len(X)), np.abs(values).argmax(axis=1)
    assert_array_equal(reasons["reason_1"], X.columns[strongest])
    np.testing.assert_allclose(reasons["value_1"], X.to_numpy()[rows, strongest], rtol=1e-6)
    np.testing.assert_allclose(reasons["effect_1"], values[rows, strongest], rtol=1e-4)
    assert list(reasons)[-3:] == ["reason_2", "value_2", "effect_2"]
