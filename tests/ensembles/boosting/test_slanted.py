"""Splits on pairs of the leading columns, and the imputation of derived features."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from prtree.features import derived_gaps
from prtree.features.derived import PAIR_KINDS, Derived
from softforest import SoftBoostClassifier, SoftBoostRegressor, SoftForestRegressor
from softforest_export import load, save, to_onnx
from softforest_export.onnx_table import OnnxModel

pytestmark = pytest.mark.filterwarnings("ignore::softforest.InputWarning")
QUICK = {"n_jobs": 1, "random_state": 0}


def table(n_rows=1500):
    """Return columns of several scales, the last of which nearly repeats the first."""
    rng = np.random.default_rng(0)
    X = np.exp(0.4 * rng.normal(size=(n_rows, 4))) * [1, 64, 1, 1]
    X[:, 3] = X[:, 0] * np.exp(0.03 * rng.normal(size=n_rows))
    return X, 3.0 * (X[:, 0] * X[:, 1] > 64) + np.sin(4 * (X[:, 0] + X[:, 2]))


X, y = table()
BLANKED = np.where(np.random.default_rng(1).random(X.shape) < 0.2, np.nan, X)[1000:]


@pytest.fixture(scope="module")
def booster():
    return SoftBoostRegressor(max_splits=6000, **QUICK).fit(X[:1000], y[:1000])


def test_the_values_and_slopes_of_each_kind():
    cells = np.array([[3.0, -2.0], [np.nan, 1.0], [1e308, 1e308]])
    for kind, value in zip(PAIR_KINDS, [-5, 11, -24, 1], strict=True):
        pair = Derived(kind, 0, 1, factor=4.0)
        assert_allclose(pair.values(cells)[:2], [value, np.nan])
        assert np.isfinite(pair.values(cells)[2])
        moved = [
            pair.values(X[:5, :2] + by) - pair.values(X[:5, :2] - by) for by in np.eye(2) / 1e5
        ]
        assert_allclose(pair.slopes(X[:5, :2]), np.multiply(moved, 5e4), rtol=1e-5)


def test_slanted_splits_are_found_and_only_those_in_use_are_kept(booster):
    model = booster.model_
    assert booster.families_[0]["name"] == "slanted"
    assert {"product", "sum"} <= {each.kind for each in model.features.derived}
    assert set(range(model.features.first_derived, len(model.features))) <= set(model.trees.feature)
    assert booster.score(X[1000:], y[1000:]) > 0.97


def test_a_table_that_gains_nothing_has_none():
    rng = np.random.default_rng(0)
    cells = rng.normal(size=(1000, 4))
    model = SoftBoostClassifier(**QUICK).fit(cells, cells[:, 0] + rng.normal(size=1000) > 0)
    assert not model.model_.features.derived


@pytest.mark.parametrize(
    "options", [{"monotonic_cst": [1, 0, 0, 1]}, {"interaction_cst": [[0, 3], [1, 2]]}]
)
def test_constraints_rule_out_their_pairs(options):
    model = SoftBoostRegressor(max_splits=1000, **options, **QUICK).fit(X[:500], y[:500]).model_
    assert {(each.column, each.partner) for each in model.features.derived} <= {(1, 2), (0, 3)}


def test_a_pair_follows_the_imputation_of_its_column(booster):
    lost = X[1000:] * [np.nan, 1, 1, 1]
    assert booster.score(lost, y[1000:]) > 0.85


def test_a_forest_imputes_its_derived_features_too():
    rng = np.random.default_rng(0)
    a = rng.normal(size=1500)
    cells = np.c_[a, a + 0.4 * rng.normal(size=1500), a + 0.02 * rng.normal(size=1500)]
    target = np.sign(cells[:, 1] - a)
    forest = SoftForestRegressor(20, **QUICK).fit(cells[:1000], target[:1000])
    assert any(each.warp for each in forest.model_.features.derived)
    assert forest.score(cells[1000:] * [np.nan, 1, 1], target[1000:]) > 0.75


def test_the_compiled_imputation_is_the_obvious_one(booster):
    features = booster.model_.features
    matrix = features.matrix(BLANKED)
    imputations, warp = features.impute(BLANKED, matrix), features.gap_model.warp
    assert imputations["weight"][:, features.first_derived :].max() > 0.9
    for row, at in np.argwhere(np.isnan(matrix[:, features.first_derived :])):
        each, own = features.derived[at], imputations[row, features.first_derived + at]
        ends, weight = [], 1.0
        for column in (each.column, each.partner):
            ends.append(BLANKED[row, [column, column]])
            if np.isnan(BLANKED[row, column]):
                mean, variance, of_column, _ = imputations[row, column]
                ends[-1] = warp.invert(column, mean + np.sqrt(variance) * np.array([-1, 1]))
                weight = min(weight, of_column)
        if each.warp is None or weight <= derived_gaps.LEAST_WEIGHT:
            assert own["weight"] == 0
            continue
        points = np.zeros((4, X.shape[1]))
        points[:, [each.column, each.partner]] = [[a, b] for a in ends[0] for b in ends[1]]
        warped = each.warp.apply(each.values(points)[:, None])
        variance = warped.var() + derived_gaps.MIN_VARIANCE
        fading = np.interp(variance, derived_gaps.FADING_VARIANCES, [1, 0])
        expected = warped.mean(), variance, (weight - derived_gaps.LEAST_WEIGHT) * fading
        assert_allclose(own.tolist()[:3], expected, atol=1e-9)


def test_the_file_the_graph_and_the_shapley_values_agree(booster, tmp_path):
    expected = booster.predict(BLANKED)
    save(booster, tmp_path / "model.softforest")
    assert_allclose(load(tmp_path / "model.softforest").predict(BLANKED), expected)
    explanation = booster.explain(BLANKED)
    assert_allclose(explanation.values.sum(axis=1) + explanation.base_values, expected, atol=1e-4)
    graph = to_onnx(booster)
    assert graph.graph.input[0].type.tensor_type.elem_type == 1
    assert_allclose(OnnxModel(graph.SerializeToString()).predict(BLANKED), expected, atol=2e-3)


@pytest.mark.parametrize("scale", [1.0, 1e-60])
def test_the_runtime_keeps_the_tiny_constants_of_a_graph(scale):
    cells = X[:500, [0, 3]]
    target = scale * (5.0 + (cells[:, 0] > cells[:, 1]))
    model = SoftBoostRegressor(10, **QUICK).fit(cells, target)
    assert "ratio" in {each.kind for each in model.model_.features.derived}
    graph = OnnxModel(to_onnx(model, np.float64).SerializeToString())
    assert_allclose(graph.predict(np.zeros((2, 2))), model.predict(np.zeros((2, 2))), rtol=1e-6)
