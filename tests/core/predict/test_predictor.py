from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from prtree.model.precision import _MAX_JOINT_SIZE
from prtree.model.row_order import order_by_values
from prtree.predict.plan import plan_steps
from prtree.predict.predictor import run_plan
from prtree.table.column import QUANTILE_LEVELS, Column
from prtree.table.reading import MatchedTable
from prtree.trees import Trees
from prtree.trees.kernels import KERNELS
from prtree.trees.routing import Routing
from tests.obvious_imputation import guessing_model, related_cells
from tests.random_models import obvious_membership, random_matrix, random_model

pytestmark = pytest.mark.compiled

generators = st.integers(0, 2**32).map(np.random.default_rng)
routings = st.builds(
    Routing,
    st.sampled_from(list(KERNELS)),
    st.sampled_from([0.5, 1.0, 5.0]),
    st.sampled_from([0, 1, 2]),
    st.sampled_from(["path", "row"]),
)


@settings(max_examples=60)
@given(generators, st.none() | routings, st.integers(1, 3), st.integers(0, 70))
def test_predictor_equals_the_obvious_version(rng, routing, n_outputs, n_rows):
    model = random_model(rng, n_outputs=n_outputs, routing=routing)
    matrix = random_matrix(rng, n_rows, 4)
    expected = obvious_membership(model, matrix)
    assert_allclose(model.membership(matrix), expected, atol=1e-12, rtol=0)
    assert_allclose(model.raw(matrix), model.base + expected @ model.trees.gamma, atol=2e-9, rtol=0)


@settings(max_examples=30)
@given(generators, st.none() | routings)
def test_each_trees_membership_sums_to_one(rng, routing):
    model = random_model(rng, routing=routing)
    mass = model.membership(random_matrix(rng, 20, 4))
    assert (mass >= 0).all()
    assert_allclose(np.add.reduceat(mass, model.trees.first_leaf[:-1], axis=1), 1, atol=1e-14)


@pytest.mark.parametrize("n_features", [1, 60], ids=["shared gates", "own gates"])
def test_a_model_of_many_groups(n_features):
    rng = np.random.default_rng(0)
    model = random_model(rng, n_features=n_features, n_trees=10, max_splits=400)
    matrix = random_matrix(rng, 10, n_features)
    assert len(model._plans[0][0].groups) > 1
    expected = model.base + model.membership(matrix) @ model.trees.gamma
    assert_allclose(model.raw(matrix), expected, atol=1e-8)


@pytest.mark.parametrize("routing", [None, Routing("t", 3.0, 1)])
def test_a_row_does_not_depend_on_its_batch(routing):
    rng = np.random.default_rng(1)
    model = random_model(rng, n_trees=20, n_outputs=2, routing=routing)
    matrix = random_matrix(rng, 70, 4)
    assert_array_equal(model.raw(matrix), np.vstack([model.raw(row[None]) for row in matrix]))


@pytest.mark.parametrize("n_features", [1, 60], ids=["shared gates", "own gates"])
@pytest.mark.parametrize("n_outputs", [1, 2])
def test_skipping_unreached_steps_changes_no_bit(n_features, n_outputs):
    rng = np.random.default_rng(0)
    model = random_model(rng, n_features=n_features, n_outputs=n_outputs, n_trees=8, max_splits=300)
    trees = Trees.concatenate([model.trees, Trees.constant(np.ones((1, n_outputs)))])
    narrow = trees.sigma.round() / 100
    plan = plan_steps(replace(trees, sigma=narrow, threshold=trees.threshold.round(1)))
    assert plan.is_sparse
    assert (len(plan.step_gate) > 0) == (n_features > 1)
    # The first block reaches few steps, and the later ones so many that skipping stops.
    matrix = random_matrix(rng, 70, n_features)[np.r_[[0] * 64, :70]]
    every_step = run_plan(plan._replace(is_sparse=False), matrix)
    assert_array_equal(run_plan(plan, matrix), every_step)
    assert_array_equal(run_plan(plan, matrix[-1:]), every_step[-1:])


def test_rows_that_are_sorted_for_speed_come_back_in_their_places(monkeypatch):
    rng = np.random.default_rng(0)
    model = guessing_model(rng, n_trees=4, max_splits=300)
    cells = related_cells(rng, model.schema, 80)
    monkeypatch.setattr("prtree.model.model._MIN_SORTED_ROWS", 10)
    assert (model._quick_order(cells) != np.arange(80)).any()
    monkeypatch.setattr(MatchedTable, "cells", lambda table, start, stop: cells[start:stop])
    assert_array_equal(model.raw(np.zeros(cells.shape)), model.raw_of_cells(cells))


def test_like_rows_are_put_side_by_side():
    cells = np.random.default_rng(0).random((1024, 3))
    columns = (Column("x", quantiles=QUANTILE_LEVELS),) * 3
    blocks = cells[order_by_values(cells, columns, np.array([10, 10, 0]))].reshape(32, 32, 3)
    first, second, unused = np.ptp(blocks, axis=1).mean(axis=0)
    assert max(first, second) < 0.35 < 0.85 < unused


def test_take_undoes_concatenate():
    rng = np.random.default_rng(2)
    parts = [random_model(rng, n_trees=1, max_splits=size).trees for size in (9, 0, 5, 7)]
    taken = Trees.concatenate(parts).take([3, 1, 0])
    expected = Trees.concatenate([parts[3], parts[1], parts[0]])
    for name, values in expected.arrays().items():
        assert_array_equal(getattr(taken, name), values)


def precisions(model):
    return [plan.jumps.dtype for plan, _ in model._plans]


def large_model(rng, **settings):
    model = guessing_model(rng, n_trees=150, max_splits=30, **settings)
    return replace(model, trees=model.trees.scaled(0.03 * model.target_scale))


@pytest.mark.parametrize("n_outputs", [1, 3])
@pytest.mark.parametrize("unit", [1e-60, 1.0, 1e60])
def test_float32_stays_within_a_millionth_of_the_targets_sd(n_outputs, unit):
    rng = np.random.default_rng(0)
    model = large_model(rng, n_outputs=n_outputs)
    scaled = {"base": unit * model.base, "target_scale": unit * model.target_scale}
    model = replace(model, trees=model.trees.scaled(unit), **scaled)
    matrix = random_matrix(rng, 70, 4)
    assert precisions(model) == [np.float32]
    assert (
        np.abs((model.raw(matrix) - model.in_float64().raw(matrix)) / model.target_scale).max()
        < 1e-6
    )
    assert_array_equal(
        model.raw(matrix)[:3], np.vstack([model.raw(row[None]) for row in matrix[:3]])
    )


def test_float32_is_still_that_precise_in_the_largest_model_that_takes_it():
    rng = np.random.default_rng(0)
    model = large_model(rng)
    factor = 0.99 * _MAX_JOINT_SIZE / np.linalg.norm(model._float32_sizes)
    model, matrix = replace(model, trees=model.trees.scaled(factor)), random_matrix(rng, 70, 4)
    assert precisions(model) == [np.float32]
    error = np.abs(model.raw(matrix) - model.in_float64().raw(matrix)) / model.target_scale
    assert error.max() < 1e-6


def test_large_first_trees_alone_are_float64():
    rng = np.random.default_rng(0)
    model, matrix = large_model(rng), random_matrix(rng, 70, 4)
    first, rest = model.trees.take(range(10)).scaled(1000), model.trees.take(range(10, 150))
    model = replace(model, trees=Trees.concatenate([first, rest]))
    assert precisions(model) == [np.float64, np.float32]
    error = np.abs(model.raw(matrix) - model.in_float64().raw(matrix)) / model.target_scale
    assert error.max() < 1e-6


def test_float32_keeps_narrow_gates_far_from_zero_and_hard_thresholds():
    model = large_model(np.random.default_rng(1))
    far = replace(
        model.trees, threshold=1e9 + 1e-3 * model.trees.threshold, sigma=1e-3 * model.trees.sigma
    )
    model = replace(model, trees=far)
    on = np.tile(far.threshold[np.isfinite(far.threshold)][:12, None], 4)
    matrix = np.vstack([on, np.nextafter(on, np.inf)])
    assert precisions(model) == [np.float32]
    assert np.abs(model.raw(matrix) - model.in_float64().raw(matrix)).max() < 1e-6


def test_trees_cannot_read_features_that_the_model_lacks():
    model = large_model(np.random.default_rng(1))
    without_copies = replace(model.features, gap_model=None)
    with pytest.raises(ValueError, match="outside the 4 features"):
        replace(model, features=without_copies)
    with pytest.raises(ValueError, match="outside the 6 features"):
        replace(model, trees=replace(model.trees, feature=model.trees.feature - 1))


def test_weights_that_dwarf_the_target_stay_in_float64():
    model = large_model(np.random.default_rng(0))
    assert precisions(replace(model, trees=model.trees.scaled(100))) == [np.float64]
