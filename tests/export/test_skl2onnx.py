"""``skl2onnx.to_onnx`` takes our estimators inside scikit-learn's wrappers."""

import numpy as np
import onnx
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import ColumnTransformer
from sklearn.ensemble import BaggingClassifier, BaggingRegressor, VotingClassifier, VotingRegressor
from sklearn.impute import SimpleImputer
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from softforest import (
    PRTreeRegressor,
    SoftBoostClassifier,
    SoftBoostRegressor,
    SoftForestClassifier,
    SoftForestRegressor,
)
from tests.onnx_graphs import FLOATS, RELATIVE, session_of
from tests.random_models import random_matrix

skl2onnx = pytest.importorskip("skl2onnx")
pytest.importorskip("softforest_export.skl2onnx")

#: The newest that the oldest supported ONNX Runtime loads.
OPSETS = {"": 21, "ai.onnx.ml": 3}
SMALL = {"n_estimators": 4, "n_jobs": 1, "random_state": 0}


def tree(**settings):
    return PRTreeRegressor(smoothing=0.4, **settings)


def table(dtype=np.float32):
    X = random_matrix(np.random.default_rng(0), 120, 4, 0.1).astype(dtype)
    return X, np.nan_to_num(X[:, 0] - X[:, 1] * X[:, 2]).astype(float)


def run(model, X, **options):
    proto = skl2onnx.to_onnx(model, X[:1], target_opset=OPSETS, **options)
    onnx.checker.check_model(proto, full_check=True)
    session = session_of(proto)
    feeds = {"X": X}
    if isinstance(X, pd.DataFrame):
        feeds = {name: X[[name]].to_numpy() for name in X}
    names = [output.name for output in session.get_outputs()]
    outputs = dict(zip(names, session.run(None, feeds), strict=True))
    first = session.run(None, {name: values[:1] for name, values in feeds.items()})
    np.testing.assert_allclose(first[-1], outputs[names[-1]][:1], atol=1e-5)
    return outputs


@pytest.mark.parametrize("dtype", FLOATS)
@pytest.mark.parametrize(
    "model",
    [
        tree(kernel="t", fill_type=1),
        make_pipeline(StandardScaler(), SoftBoostRegressor(**SMALL)),
        make_pipeline(SoftForestRegressor(**SMALL)),
        BaggingRegressor(tree(), 3, random_state=0),
        BaggingRegressor(tree(), 3, max_features=0.75, random_state=0),
        VotingRegressor(
            [("tree", tree()), ("boost", SoftBoostRegressor(**SMALL))],
            weights=np.array([1.0, 3.0]),
        ),
    ],
    ids=["tree", "scaled", "alone", "bagging", "subspaces", "voting"],
)
def test_regressors(model, dtype):
    X, y = table(dtype)
    (found,) = run(model.fit(X, y), X).values()
    assert (found.shape, found.dtype) == ((len(X), 1), dtype)
    np.testing.assert_allclose(found[:, 0], model.predict(X), 0, RELATIVE[np.dtype(dtype)])


def test_two_targets_keep_their_shape():
    X, y = table()
    model = make_pipeline(SimpleImputer(), tree()).fit(X, np.column_stack([y, -y]))
    (found,) = run(model, X).values()
    np.testing.assert_allclose(found, model.predict(X), atol=1e-4)


@pytest.mark.parametrize("labels", [[3, 7], ["a", "b", "c"], [False, True]])
@pytest.mark.parametrize("kind", [SoftBoostClassifier, SoftForestClassifier])
@pytest.mark.parametrize("options", [None, {"zipmap": False}])
def test_a_classifier_gives_plain_tensors(kind, labels, options):
    X, y = table()
    y = np.array(labels)[np.argsort(np.argsort(y)) * len(labels) // len(y)]
    model = make_pipeline(SimpleImputer(), kind(**SMALL)).fit(X, y)
    outputs = run(model, X, options=options)
    assert outputs["label"].tolist() == model.predict(X).tolist()
    np.testing.assert_allclose(outputs["probabilities"], model.predict_proba(X), atol=1e-4)


@pytest.mark.parametrize(
    "model",
    [
        BaggingClassifier(SoftBoostClassifier(**SMALL), 2, random_state=0),
        VotingClassifier(
            [("a", SoftBoostClassifier(**SMALL)), ("b", SoftForestClassifier(**SMALL))],
            voting="soft",
            flatten_transform=False,
        ),
    ],
    ids=["bagging", "voting"],
)
def test_wrapped_classifiers(model):
    X, y = table()
    outputs = run(model.fit(X, np.where(y > 0, "up", "down")), X, options={"zipmap": False})
    np.testing.assert_allclose(outputs["probabilities"], model.predict_proba(X), atol=1e-4)


def ranked_labels(y, n_classes):
    return np.argsort(np.argsort(y)) * n_classes // len(y)


@pytest.mark.parametrize("n_classes", [2, 3])
@pytest.mark.parametrize("wrap", [lambda model: model, make_pipeline], ids=["alone", "pipeline"])
def test_raw_scores_are_a_boosters_logits(wrap, n_classes):
    X, y = table()
    model = wrap(SoftBoostClassifier(**SMALL)).fit(X, ranked_labels(y, n_classes))
    outputs, logits = run(model, X, options={"raw_scores": True}), model.decision_function(X)
    expected = np.column_stack([-logits, logits]) if n_classes == 2 else logits
    np.testing.assert_allclose(outputs["probabilities"], expected, atol=1e-4)
    assert outputs["label"].tolist() == model.predict(X).tolist()


CALIBRATED = {
    "booster": SoftBoostClassifier(**SMALL),
    "forest": SoftForestClassifier(**SMALL),
    "pipeline": make_pipeline(StandardScaler(), SoftBoostClassifier(**SMALL)),
    "search": GridSearchCV(SoftBoostClassifier(**SMALL), {"max_depth": [2]}, cv=2),
}


@pytest.mark.parametrize("n_classes", [2, 3])
@pytest.mark.parametrize("name", CALIBRATED)
def test_sigmoid_calibration(name, n_classes):
    X, y = table()
    model = CalibratedClassifierCV(CALIBRATED[name], cv=2).fit(X, ranked_labels(y, n_classes))
    outputs = run(model, X, options={"zipmap": False})
    np.testing.assert_allclose(outputs["probabilities"], model.predict_proba(X), atol=1e-4)


@pytest.mark.parametrize("n_classes", [2, 3])
@pytest.mark.parametrize("name", ["booster", "forest"])
def test_isotonic_calibration_warns_that_it_takes_the_nearest_step(name, n_classes):
    X, y = table()
    rows = np.arange(len(X))
    # Calibrated on every row, so that none lies between two steps. Soft splits keep any two rows'
    # scores further apart than the graph's rounding.
    soft = clone(CALIBRATED[name]).set_params(smoothing=0.5)
    model = CalibratedClassifierCV(soft, method="isotonic", cv=[(rows[::2], rows)])
    with pytest.warns(UserWarning, match="nearest step"):
        outputs = run(model.fit(X, ranked_labels(y, n_classes)), X, options={"zipmap": False})
    np.testing.assert_allclose(outputs["probabilities"], model.predict_proba(X), atol=1e-4)


@pytest.fixture
def frame():
    X, y = table()
    frame = pd.DataFrame(X, columns=list("abcd"))
    frame["count"] = 2**24 + np.arange(len(X)) % 2
    frame["word"] = np.where(y > 0.3, "high", np.where(y < -0.3, "low", "middle")).astype(object)
    return frame, y + frame["count"] % 2


def test_a_column_transformer_before_the_model(frame):
    X, y = frame
    X = X.drop(columns="count")
    columns = ColumnTransformer(
        [("words", OneHotEncoder(sparse_output=False), ["word"]), ("a", StandardScaler(), ["a"])],
        remainder="passthrough",
    )
    model = make_pipeline(columns, tree()).fit(X, y)
    (found,) = run(model, X).values()
    np.testing.assert_allclose(found[:, 0], model.predict(X), atol=1e-4)


def test_a_frame_of_text_integers_and_floats_is_matched_by_name(frame):
    X, y = frame
    model = SoftBoostRegressor(**SMALL).fit(X, y)
    found = run(model, X[X.columns[::-1]])["variable"]
    np.testing.assert_allclose(found[:, 0], model.predict(X), atol=1e-4)


def test_wrong_inputs_and_old_opsets_are_refused(frame):
    X, y = frame
    model = tree().fit(X, y)
    with pytest.raises(ValueError, match="takes 6 columns"):
        skl2onnx.to_onnx(model, np.zeros((1, 5), np.float32))
    with pytest.raises(TypeError, match="'word' needs a string tensor"):
        skl2onnx.to_onnx(model, np.zeros((1, 6), np.float32))
    with pytest.raises(ValueError, match="target_opset of at least"):
        skl2onnx.to_onnx(model, X[:1], target_opset=12)


@pytest.mark.parametrize("dtype", FLOATS)
def test_an_exposure_column_travels_through_a_pipeline(dtype):
    X, _ = table(dtype)
    X = pd.DataFrame({"x": X[:, 0], "years": np.linspace(0.5, 9, len(X), dtype=dtype)})
    y = np.random.default_rng(0).poisson(X["years"])
    model = make_pipeline(SoftBoostRegressor(loss="poisson", exposure_column="years", **SMALL))
    found = run(model.fit(X, y), X)["variable"]
    np.testing.assert_allclose(found[:, 0], model.predict(X), rtol=1e-5)
    with pytest.raises(Exception, match=r"needs.a.positive.exposure"):
        run(model, X.assign(years=dtype(0)))


def test_a_model_that_needs_an_offset_is_refused():
    X, y = table()
    model = make_pipeline(SoftBoostRegressor(**SMALL).fit(X, y, offset=y / 2))
    with pytest.raises(ValueError, match=r"fitted with an offset.*offset_column"):
        run(model, X)


@pytest.mark.parametrize(("level", "dtype"), [(0, np.float32), (1e9, np.float64)])
def test_a_sample_of_integers_leaves_the_type_to_the_model(level, dtype):
    X = np.arange(120)[:, None]
    model = SoftBoostRegressor(**SMALL).fit(X, level + np.sin(X[:, 0] / 9))
    found = run(model, X)["variable"]
    assert found.dtype == dtype
    np.testing.assert_allclose(found[:, 0], model.predict(X), rtol=0, atol=1e-4)


@pytest.mark.parametrize("dtype", [np.float32, np.int64])
def test_a_code_for_a_missing_value_is_masked(dtype):
    X, y = table()
    X = np.where(np.isnan(X), -999, np.round(10 * X)).astype(dtype)
    model = SoftBoostRegressor(missing_values=-999, **SMALL).fit(X, y)
    session = session_of(skl2onnx.to_onnx(model, X[:1], target_opset=OPSETS))
    np.testing.assert_allclose(session.run(None, {"X": X})[0][:, 0], model.predict(X), atol=1e-4)
