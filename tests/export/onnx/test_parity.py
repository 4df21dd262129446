"""ONNX Runtime gives the answer of ``predict``."""

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.protocol import CLASSIFICATION, REGRESSION
from prtree.model.links import Link
from prtree.model.tasks import Classification, Regression
from prtree.trees import Trees
from prtree.trees.kernels import KERNELS
from prtree.trees.routing import Routing
from softforest import (
    PRTreeRegressor,
    SoftBoostClassifier,
    SoftBoostRegressor,
    SoftForestClassifier,
    SoftForestRegressor,
)
from softforest.boosting.losses import LOSSES
from tests.onnx_graphs import (
    FLOATS,
    MIXED,
    MIXED_FEATURES,
    RELATIVE,
    assert_same_answer,
    mixed_rows,
    runner_of,
)
from tests.prerequisites import shared_table
from tests.random_models import obvious_membership, random_matrix, random_model, random_tree

both_floats = pytest.mark.parametrize("dtype", FLOATS)
routings = st.builds(
    Routing,
    st.sampled_from(list(KERNELS)),
    st.sampled_from([0.05, 0.5, 1.0, 3.0, 200.0]),
    st.sampled_from([0, 1, 2]),
    st.sampled_from(["path", "row"]),
)


def hard_rows(rng, dtype, gaps=0.25):
    """Rows of four columns: complete, all gaps, far out, and ordinary."""
    rows = random_matrix(rng, 40, 4, gaps)
    rows[0], rows[1] = rng.normal(size=4), np.nan
    rows[2:6] *= [[30], [1e6], [1e30], [1e-30]]
    rows[6] = np.finfo(dtype).max * np.array([1, -1, 1, -1])
    return rows.astype(dtype)


@settings(max_examples=40)
@given(
    seed=st.integers(0, 2**32),
    routing=st.none() | routings,
    max_splits=st.sampled_from([0, 7, 60]),
    n_outputs=st.sampled_from([1, 3]),
    gaps=st.sampled_from([0, 0.1, 0.7]),
    dtype=st.sampled_from(FLOATS),
)
def test_random_models_on_random_gaps(seed, routing, max_splits, n_outputs, gaps, dtype):
    rng = np.random.default_rng(seed)
    model = random_model(rng, 4, 5, max_splits, n_outputs, routing)
    assert_same_answer(model, hard_rows(rng, dtype, gaps), dtype)


@pytest.mark.parametrize(
    ("kernel", "fill_type", "scope"), list(itertools.product(KERNELS, range(3), ["path", "row"]))
)
def test_membership_is_the_obvious_one(kernel, fill_type, scope):
    rng = np.random.default_rng(fill_type)
    model = random_model(rng, routing=Routing(kernel, 0.7, fill_type, scope))
    model = replace(model, trees=Trees.concatenate([Trees.constant([[1.0]]), model.trees]))
    rows = random_matrix(rng, 30, 4).astype(np.float32).astype(float)
    expected = obvious_membership(model, rows)
    for dtype in FLOATS:
        runner = runner_of(model, dtype, membership=True)
        for part in (slice(None), slice(1), slice(3, 4)):
            found = runner.run(rows[part])["membership"]
            np.testing.assert_allclose(found, expected[part], 0, RELATIVE[np.dtype(dtype)])


@pytest.mark.parametrize(
    ("kernel", "parameter"),
    [("t", 0.01), ("t", 1e12), ("gamma", 0.005), ("gamma", 1e4), ("lognormal", 1e-3)],
)
def test_extreme_kernel_parameters_at_and_far_from_thresholds(kernel, parameter):
    rng = np.random.default_rng(0)
    model = random_model(rng, routing=Routing(kernel, parameter))
    on_threshold = np.repeat(model.trees.threshold[:, None], 4, axis=1)
    rows = np.vstack([hard_rows(rng, np.float64), on_threshold, np.nextafter(on_threshold, -9)])
    assert_same_answer(model, rows, np.float64)


@both_floats
@pytest.mark.parametrize("n_outputs", [1, 4])
@pytest.mark.parametrize("name", [*Regression.links, *Classification.links])
def test_every_link(name, n_outputs, dtype):
    rng = np.random.default_rng(1)
    classes = None if name in ("identity", "exp", "logistic") else np.arange(max(n_outputs, 2))
    model = random_model(rng, 4, 3, 7, n_outputs, link=Link(name, 0.01, 1.5), classes=classes)
    assert_same_answer(model, hard_rows(rng, dtype), dtype)


@both_floats
@pytest.mark.parametrize("routing", [Routing(), Routing(fill_type=1)])
@pytest.mark.parametrize(
    "threshold", [0.0, -5e-324, 1e-45, 0.1, 0.5, -0.3, 1e-30, 1e30, 1.7e9 + 0.5, 16777217.0]
)
def test_a_hard_split_one_ulp_either_side_of_its_threshold(threshold, routing, dtype):
    rng = np.random.default_rng(2)
    stump = replace(random_tree(rng, 1, 1), threshold=[threshold], sigma=[0], gamma=[[0], [1]])
    model = replace(random_model(rng, 1), trees=stump, base=[0], routing=routing)
    nearest = dtype(threshold)
    rows = np.array([np.nextafter(nearest, dtype(-np.inf)), nearest, np.nextafter(nearest, np.inf)])
    rows = rows.astype(dtype)[:, None]
    assert set(model.predict(rows)[:, 0]) == {0, 1}
    assert_same_answer(model, rows, dtype)


@both_floats
@pytest.mark.parametrize("routing", [None, Routing()])
@pytest.mark.parametrize(("offset", "scale"), [(1.7e9, 300), (0, 1e-30), (0, 1e30)])
def test_columns_and_targets_far_from_one(offset, scale, routing, dtype):
    rng = np.random.default_rng(3)
    model = random_model(rng, max_splits=7, routing=routing)
    moved = {
        name: offset + scale * getattr(model.trees, name)
        for name in ("threshold", "lower", "upper", "gamma")
    }
    trees = replace(model.trees, sigma=scale * model.trees.sigma, **moved)
    model = replace(model, trees=trees, base=[0], target_scale=[scale])
    assert_same_answer(model, (offset + scale * random_matrix(rng, 60, 4)).astype(dtype), dtype)


@both_floats
def test_text_and_codes_including_empty_and_unseen(dtype):
    rng = np.random.default_rng(4)
    model = random_model(rng, 5, 8, 7, schema=MIXED, features=MIXED_FEATURES)
    assert_same_answer(model, pd.DataFrame(mixed_rows(rng, 80), columns=MIXED.names), dtype)


def test_a_row_does_not_depend_on_its_block():
    rng = np.random.default_rng(5)
    model = random_model(rng, n_trees=40)
    assert_same_answer(model, random_matrix(rng, 5003, 4, 0.1).astype(np.float32), np.float32)


def test_error_stays_small_over_thousands_of_trees_that_lean_one_way():
    rng = np.random.default_rng(6)
    model = random_model(rng, n_trees=30, max_splits=7)
    trees = model.trees.take(np.arange(6000) % 30).scaled(0.005)
    assert_same_answer(replace(model, trees=trees), hard_rows(rng, np.float32), np.float32)


def small_estimators(classify):
    kinds = (SoftBoostRegressor, SoftForestRegressor)
    if classify:
        kinds = (SoftBoostClassifier, SoftForestClassifier)
    return [kind(n_estimators=4, n_jobs=1, random_state=0) for kind in kinds]


@pytest.mark.parametrize("name", REGRESSION + CLASSIFICATION)
def test_shared_tables_clean_and_blanked_though_float32_rounds_them(name):
    X, y = shared_table(name)
    rng = np.random.default_rng(0)
    chosen = rng.permutation(len(X))[:500]
    X, y = X.iloc[chosen], y.iloc[chosen]
    rows = pd.concat([X[::3], X[1::3].mask(rng.random(X[1::3].shape) < 0.2)])
    for estimator in small_estimators(name in CLASSIFICATION):
        assert_same_answer(estimator.fit(X[:400], y[:400]), rows, np.float32, single_rows=1)
    assert_same_answer(estimator, rows, np.float64, single_rows=1)


@pytest.mark.parametrize(
    "estimator",
    [
        PRTreeRegressor(random_state=0),
        PRTreeRegressor(smoothing=0),
        PRTreeRegressor(max_leaf_nodes=1),
        SoftBoostRegressor(random_state=0, n_jobs=1),
        SoftForestRegressor(3, estimator=PRTreeRegressor(smoothing=0.5, kernel="t", fill_type=0)),
        *(SoftBoostRegressor(5, loss=loss, n_jobs=1) for loss in LOSSES[Regression]),
    ],
    ids=str,
)
def test_fitted_regressors(estimator, ozone):
    X, y = ozone
    estimator.fit(X, y)
    for dtype in FLOATS:
        assert_same_answer(estimator, X.astype(dtype), dtype, single_rows=3)


@both_floats
@pytest.mark.parametrize(
    "estimator", [PRTreeRegressor(smoothing=0.3), *small_estimators(classify=False)], ids=str
)
def test_a_timestamp_and_two_targets_near_a_billion(estimator, dtype):
    rng = np.random.default_rng(7)
    X = random_matrix(rng, 200, 2, 0.1)
    y = 1e9 + 500 * np.nan_to_num(np.sin(2 * X))
    X = (X * [5000, 1] + [1.7e9, 0]).astype(dtype)
    assert_same_answer(estimator.fit(X, y), X, dtype, single_rows=3)
