"""What a user sees of the gap model."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import is_classifier
from sklearn.exceptions import NotFittedError
from sklearn.metrics import log_loss

from softforest import PRTreeRegressor, SoftBoostClassifier, SoftBoostRegressor, SoftForestRegressor
from softforest_export import load, save, to_onnx
from softforest_export.onnx_table import OnnxModel
from tests.onnx_graphs import FLOATS, assert_same_answer, session_of
from tests.problems import ENSEMBLE_REGRESSORS, ENSEMBLES, outputs, quick, regression, rmse

pytestmark = pytest.mark.filterwarnings("ignore::softforest.InputWarning")


def parcels(n_rows=600, seed=0, gaps=0.0):
    """The price follows the weight, which the length and the size class nearly repeat."""
    rng = np.random.default_rng(seed)
    weight = rng.normal(size=n_rows)
    length = weight + 0.25 * rng.normal(size=n_rows)
    size = np.array(["small", "medium", "large"])[np.digitize(length, [-0.5, 0.5])]
    X = pd.DataFrame({"weight": weight, "length": length, "size": size, "day": rng.random(n_rows)})
    return X.mask(rng.random(X.shape) < gaps), 3 * weight + 0.1 * rng.normal(size=n_rows)


def claims(n_rows=1500, seed=0):
    """A missing income, or a missing region, is a strong sign of a claim."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.normal(size=(n_rows, 2)), columns=["income", "age"])
    X["region"] = rng.choice(list("abcde"), n_rows)
    gaps = rng.random((n_rows, 3)) < [0.08, 0, 0.08]
    return X.mask(gaps), rng.random(n_rows) < np.where(gaps.any(axis=1), 0.9, 0.05)


def risk(model, **cells):
    row = {"income": 0.0, "age": 0.0, "region": "a"} | cells
    return model.predict_proba(pd.DataFrame([row]))[0, 1]


def fit(kind, X, y, **parameters):
    model = quick(kind, **{"n_estimators": 40} | parameters)
    return model.fit(X, y > 0 if is_classifier(model) else y)


@pytest.mark.parametrize("kind", ENSEMBLES)
def test_a_lost_column_is_read_from_the_others(kind):
    (X, y), (new, truth) = parcels(), parcels(seed=1)
    guessing, plain = (fit(kind, X, y, infer_missing=infer) for infer in (True, False))
    assert plain.model_.features.gap_model is None
    assert_array_equal(outputs(guessing, new), outputs(plain, new))
    lost = new.assign(weight=np.nan)
    if is_classifier(guessing):
        ours, theirs = (log_loss(truth > 0, outputs(m, lost)) for m in (guessing, plain))
    else:
        ours, theirs = (rmse(m.predict(lost), truth) for m in (guessing, plain))
    assert ours < 0.9 * theirs


def test_filled_copies_help_where_training_has_gaps():
    (X, y), (new, truth) = parcels(gaps=0.25), parcels(seed=1, gaps=0.25)
    guessing, plain = (fit(SoftBoostRegressor, X, y, infer_missing=i) for i in (True, False))
    features = guessing.model_.features
    copied = set(features.column_of_feature[features.gap_model.copied])
    assert 0 in copied
    assert 3 not in copied  # Nothing tells of the day.
    assert rmse(guessing.predict(new), truth) < 0.95 * rmse(plain.predict(new), truth)
    assert guessing.feature_importances_.shape == (4,)


def test_a_gap_is_a_signal_and_a_new_category_is_not():
    model = fit(SoftBoostClassifier, *claims(), n_estimators=60)
    assert risk(model) < 0.1
    assert min(risk(model, income=None), risk(model, region=None)) > 0.7
    assert risk(model, region="new") < 0.15


@pytest.mark.parametrize("infer", [True, False])
def test_missing_as_signal_limits_which_gaps_mean_something(infer):
    X, y = claims()
    neither, one = (
        fit(SoftBoostClassifier, X, y, n_estimators=60, missing_as_signal=s, infer_missing=infer)
        for s in (False, ["income"])
    )
    assert max(risk(neither, income=None), risk(neither, region=None)) < 0.3
    assert risk(one, region=None) < 0.25
    assert risk(one, income=None) > 0.7
    with pytest.raises(ValueError, match="missing_as_signal holds 'salary'"):
        fit(SoftBoostClassifier, X, y, missing_as_signal=["salary"])


@pytest.mark.parametrize("infer", [True, False])
def test_without_columns_neither_needs_nor_reads_them(infer, tmp_path, capfd):
    X, y = claims()
    model = fit(SoftBoostClassifier, X, y, infer_missing=infer)
    before, reduced = model.predict_proba(X), model.without_columns(["income", "region"])
    expected = reduced.predict_proba(X[["age"]])
    assert expected[:, 1].mean() < 0.25 < model.predict_proba(X.assign(income=np.nan))[:, 1].min()
    assert_array_equal(reduced.predict_proba(X.assign(income="broken", region=7)), expected)
    assert_array_equal(model.predict_proba(X), before)
    assert_array_equal(
        model.without_columns("income").without_columns([2]).predict_proba(X), expected
    )

    save(reduced, tmp_path / "reduced.softforest")
    for copy in (load(tmp_path / "reduced.softforest"), pickle.loads(pickle.dumps(reduced))):
        assert_array_equal(copy.predict_proba(X[["age"]]), expected)
    graph = to_onnx(reduced, check=X)
    assert "onnxruntime" not in capfd.readouterr().err
    age = {"age": X[["age"]].to_numpy(np.float32)}
    for feeds in (age, age | {"income": age["age"]}):
        assert_allclose(session_of(graph).run(["probabilities"], feeds)[0], expected, atol=1e-4)
    masked = OnnxModel(to_onnx(reduced, missing_mask=True).SerializeToString(), 1)
    assert_allclose(masked.predict_proba(X[["age"]]), expected, atol=1e-4)


def test_a_numeric_graph_keeps_its_width_and_skips_a_lost_column():
    X, y = regression(gaps=0.1)
    reduced = fit(SoftForestRegressor, X, y).without_columns([0])
    found = session_of(to_onnx(reduced)).run(None, {"X": X.astype(np.float32)})[0]
    assert_allclose(found[:, 0], reduced.predict(X[:, 1:]), atol=1e-3)


def test_without_columns_refuses_what_it_cannot_do():
    with pytest.raises(NotFittedError):
        SoftBoostRegressor().without_columns(["weight"])
    model = fit(SoftBoostRegressor, *parcels(100))
    with pytest.raises(ValueError, match="'height', which is not a column"):
        model.without_columns(["height"])
    with pytest.raises(ValueError, match="Keep at least one"):
        model.without_columns(model.feature_names_in_)


@pytest.mark.parametrize("kind", ENSEMBLES)
def test_graphs_stages_and_shapley_values_agree_with_predict(kind):
    X, y = parcels(300, gaps=0.1)
    model = fit(kind, X, y, n_estimators=8)
    new = parcels(40, seed=1, gaps=0.4)[0].round(2).replace("large", "huge")
    for dtype in FLOATS:
        assert_same_answer(model, new, dtype, single_rows=4)
    explanation = model.explain(new)
    raw = explanation.values.sum(axis=1) + explanation.base_values
    assert_allclose(raw, model.model_.raw(new)[:, 0], atol=1e-9)
    if hasattr(model, "staged_predict"):
        stages = getattr(model, "staged_predict_proba", model.staged_predict)(new)
        assert_allclose(list(stages)[-1], outputs(model, new), atol=1e-9)


def test_probabilities_are_tempered_unless_an_offset_joins_them():
    X, y = parcels()
    model = fit(SoftBoostClassifier, X, y)
    assert model.model_.is_tempered
    assert not quick(SoftBoostClassifier).fit(X, y > 0, offset=0 * y).model_.is_tempered
    assert not fit(SoftBoostRegressor, X, y).model_.is_tempered


def test_intervals_widen_by_what_the_row_leaves_open():
    (X, y), (new, truth) = parcels(), parcels(seed=1)
    model = fit(SoftBoostRegressor, X, y, n_estimators=80, cv=3)
    widths = []
    for lost in ([], ["weight"], ["weight", "length", "size"]):
        low, high = model.predict_interval(new.assign(**dict.fromkeys(lost))).T
        assert np.mean((low <= truth) & (truth <= high)) > 0.8
        widths.append(np.mean(high - low))
    assert 2 * widths[0] < widths[1] < widths[2] / 2


@pytest.mark.parametrize("kind", ENSEMBLE_REGRESSORS)
def test_a_warm_start_can_add_a_gap_model_and_then_keeps_it(kind):
    (X, y), (more, more_y) = parcels(gaps=0.1), parcels(seed=1, gaps=0.3)
    model = fit(kind, X, y, n_estimators=10, warm_start=True, infer_missing=False)
    before = rmse(model.predict(more), more_y)
    model.set_params(n_estimators=20, infer_missing=True).fit(X, y)
    gap_model = model.model_.features.gap_model
    assert gap_model is not None
    assert (
        model.set_params(n_estimators=30).fit(more, more_y).model_.features.gap_model is gap_model
    )
    assert rmse(model.predict(more), more_y) < before


@pytest.mark.parametrize("kind", ENSEMBLE_REGRESSORS)
def test_the_papers_trees_keep_the_papers_rule(kind):
    model = fit(kind, *parcels(100), n_estimators=2, estimator=PRTreeRegressor(sigma=0.1))
    assert model.model_.features.gap_model is None


def test_a_wide_table_is_guessed_from_its_factors():
    rng = np.random.default_rng(0)
    factor = rng.normal(size=(300, 1))
    X = factor + 0.3 * rng.normal(size=(300, 600))
    model = fit(SoftBoostRegressor, X[:200], X[:200, 599], n_estimators=30).without_columns([599])
    assert model.score(X[200:], X[200:, 599]) > 0.75
