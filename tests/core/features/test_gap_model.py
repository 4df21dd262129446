"""The gap model, and everything that reads its imputations, against the slow definitions."""

import itertools
import math
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from prtree.features.gaps.fitting import fit_gap_model
from prtree.features.gaps.mixture import cross_products
from prtree.model.links import Link
from prtree.model.state import model_from_state, model_to_state
from tests.inspected_models import estimator_of
from tests.obvious_imputation import guessing_model, obvious_gap_shares, obvious_raw
from tests.onnx_graphs import MIXED, MIXED_FEATURES, mixed_rows
from tests.random_models import obvious_membership, random_matrix

pytestmark = [pytest.mark.compiled, pytest.mark.filterwarnings("ignore:X does not have valid")]
LOGITS = {"link": Link("softmax"), "classes": np.arange(3), "n_outputs": 3}


@pytest.fixture(params=["numbers", "mixed"])
def case(request):
    rng = np.random.default_rng(0)
    if request.param == "numbers":
        return guessing_model(rng), random_matrix(rng, 37, 4)
    columns = {"n_features": 5, "schema": MIXED, "features": MIXED_FEATURES}
    return guessing_model(rng, **columns, **LOGITS), mixed_rows(rng, 37)


def fitted(matrix, weight=None, seed=0):
    columns = np.arange(matrix.shape[1])
    weight = np.ones(len(matrix)) if weight is None else weight
    return fit_gap_model(matrix, columns, weight, columns < 0, np.random.default_rng(seed))


def imputed_values(gap_model, rows, feature=0):
    rows = rows.copy()
    rows[:, feature] = np.nan
    imputations = gap_model.impute(rows, rows)[:, feature]
    return gap_model.warp.invert(feature, imputations["mean"]), imputations


def test_predictions_and_memberships_follow_the_definition(case):
    model, X = case
    cells = model.schema.cells(X)
    assert_allclose(model.raw(X), obvious_raw(model, cells), atol=1e-8)
    shares, _ = obvious_gap_shares(model, cells)
    expected = obvious_membership(model, model.features.matrix(cells), shares)
    assert_allclose(model.membership(X), expected, atol=1e-9)
    assert_allclose(expected.sum(axis=1), len(model.trees))


def test_a_row_does_not_depend_on_its_batch(case):
    model, X = case
    together = model.raw(X)
    assert_array_equal(np.vstack([model.raw(X[at : at + 1]) for at in range(len(X))]), together)
    assert_array_equal(model.raw(X[::-1])[::-1], together)


def test_a_complete_row_ignores_the_gap_model():
    rng = np.random.default_rng(1)
    model, X = guessing_model(rng, **LOGITS), random_matrix(rng, 40, 4)
    complete = ~np.isnan(X).any(axis=1)
    assert_array_equal(
        model.raw(X)[complete], model.raw_of_matrix(model.features.matrix(X[complete]))
    )


def test_shapley_values_add_up(case):
    model, X = case
    explanation = estimator_of(model).explain(X)
    total = explanation.values.sum(axis=1) + explanation.base_values
    assert_allclose(total.reshape(len(X), -1), model.raw(X), atol=1e-9)


def test_shapley_values_equal_brute_force_with_the_imputations_held_fixed():
    rng = np.random.default_rng(2)
    model, X = replace(guessing_model(rng), correction=None), random_matrix(rng, 9, 4)
    trees, matrix, (shares, _) = model.trees, model.features.matrix(X), obvious_gap_shares(model, X)
    absent = np.where(np.isinf(trees.threshold), trees.training_share, trees.missing_share)
    expected = np.zeros(X.shape)
    for inside in map(np.array, itertools.product([False, True], repeat=4)):
        known, size = inside[model.features.column_of_feature], inside.sum()
        gap_shares = np.where(known[trees.feature, None], shares, absent[:, None])
        value = obvious_membership(model, np.where(known, matrix, np.nan), gap_shares) @ trees.gamma
        expected += value * [
            1 / (4 * math.comb(3, size - 1)) if member else -1 / (4 * math.comb(3, size))
            for member in inside
        ]
    assert_allclose(estimator_of(model).explain(X).values, expected, atol=1e-8)


def test_slopes_count_the_copies_and_hold_the_imputations_fixed():
    rng = np.random.default_rng(3)
    model, X = guessing_model(rng, **LOGITS), random_matrix(rng, 9, 4)
    imputed = model.impute(X, model.features.matrix(X))

    def predict(rows):
        return model.link(model.raw_of_matrix(model.features.matrix(rows), imputed))

    expected = [(predict(X + step) - predict(X - step)) / 2e-6 for step in 1e-6 * np.eye(4)]
    assert_allclose(estimator_of(model).gradient(X), np.stack(expected, axis=1), atol=1e-6)


def test_the_state_keeps_every_imputation():
    rng = np.random.default_rng(0)
    model, X = guessing_model(rng, **LOGITS), random_matrix(rng, 37, 4)
    assert_array_equal(model_from_state(model_to_state(model)).raw(X), model.raw(X))


@pytest.mark.parametrize("damage", ["nan", "short", "huge", "negative", "type"])
def test_a_damaged_array_is_refused_or_harmless(damage):
    rng = np.random.default_rng(4)
    model, X = guessing_model(rng), random_matrix(rng, 9, 4)
    for name, values in model_to_state(model)["features"]["gap_model"].items():
        bad = {"short": values[..., :-1], "type": values.astype(np.float32)}.get(damage)
        if bad is None:
            fill = {"nan": np.nan, "huge": 2**30, "negative": -1}[damage]
            with np.errstate(invalid="ignore"):
                bad = np.full(values.shape, fill).astype(values.dtype)
        state = model_to_state(model)
        state["features"]["gap_model"][name] = bad
        try:
            loaded = model_from_state(state)
        except ValueError:
            continue
        assert damage != "type"
        assert np.isfinite(loaded.raw(X)).all(), name


def test_cross_products_equal_the_matrix_product():
    rng = np.random.default_rng(5)
    left, right = rng.normal(size=(9, 4)) * (rng.random((9, 4)) < 0.5), rng.normal(size=(9, 11))
    assert_allclose(cross_products(left, right), left.T @ right)


@pytest.mark.parametrize("shape", [lambda x: 3 * x + 5, np.abs, np.exp])
def test_lines_bends_and_tails_are_imputed(shape):
    rng = np.random.default_rng(6)
    x = rng.normal(size=800)
    rows = np.c_[shape(x + 0.1 * rng.normal(size=800)), x]
    values, imputations = imputed_values(fitted(rows[:600]), rows[600:])
    assert np.corrcoef(values, rows[600:, 0])[0, 1] > 0.9
    assert np.median(imputations["variance"]) < 0.5


def test_an_unrelated_column_stays_vague():
    rows = np.random.default_rng(7).normal(size=(400, 3))
    _, imputations = imputed_values(fitted(rows[:300]), rows[300:])
    assert np.abs(imputations["mean"]).mean() < 0.2
    assert 0.8 < imputations["variance"].mean() < 1.2


def test_weights_decide_which_relation_is_learned():
    x, first = np.random.default_rng(8).normal(size=400), np.arange(400) < 200
    rows = np.c_[np.where(first, x, -x), x]
    values, _ = imputed_values(fitted(rows, np.where(first, 1.0, 1e-4)), rows)
    assert np.corrcoef(values, x)[0, 1] > 0.95


def test_no_class_is_one_training_row():
    rows = np.random.default_rng(9).standard_cauchy(size=(160, 6))
    weight = np.where(np.arange(160) == 0, 50.0, 1.0)
    gap_model = fitted(rows, weight)
    apart = np.abs(gap_model.warp.apply(rows)[:, :, None] - gap_model.classes.mean).max(axis=1)
    assert apart.min() > 0.05


def test_familiar_missingness_is_informative_until_most_of_the_row_is_missing():
    rng = np.random.default_rng(10)
    rows = rng.normal(size=(300, 12))
    rows[:30, 0] = np.nan
    new = np.zeros((3, 12))
    new[0, 0] = new[1, 1] = new[2, :6] = np.nan
    gap_model = fitted(rows)
    unexpected = gap_model.impute(new, new)["unexpected"]
    assert unexpected[0, 0] < 0.02
    assert unexpected[1, 1] == pytest.approx(1)
    assert unexpected[2, 0] > 0.7
    declared = replace(gap_model, patterns=gap_model.patterns._replace(uninformative=new[0] != 0))
    assert declared.impute(new, new)["unexpected"][0, 0] == pytest.approx(1)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("n_rows", [1, 2, 40])
def test_awkward_columns_give_finite_imputations(n_rows):
    x = np.random.default_rng(11).normal(size=n_rows)
    largest = np.finfo(float).max
    rows = np.c_[x, x * np.nan, x * 0, x * 1e-310, np.sign(x) * largest, 1e18 + 256 * x, x > 2]
    gap_model, new = fitted(rows), np.where(np.eye(7), np.nan, -largest)
    assert np.isfinite(gap_model.impute(new, new).view(float)).all()
    gates = gap_model.warp.gates(np.arange(7), *np.full((2, 7), largest), np.ones(7, bool))
    assert np.isfinite(gates).all()
