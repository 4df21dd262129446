from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from prtree.predict.paths import PATH_COST, follow_paths, plan_paths
from prtree.trees import Trees
from tests.obvious_imputation import guessing_model, obvious_gap_shares, related_cells
from tests.onnx_graphs import assert_same_answer
from tests.random_models import obvious_membership, random_matrix, random_model, random_tree


def hardened(model):
    return replace(model, trees=replace(model.trees, sigma=0 * model.trees.sigma))


@pytest.mark.compiled
@pytest.mark.parametrize("seed", range(3))
def test_paths_equal_the_obvious_version(seed):
    rng = np.random.default_rng(seed)
    model = hardened(guessing_model(rng, n_outputs=2))
    trees = Trees.concatenate([model.trees, Trees.constant(np.ones((1, 2)))])
    model, cells = replace(model, trees=trees), related_cells(rng, model.schema, 70)
    matrix = model.features.matrix(cells)
    shares, _ = obvious_gap_shares(model, cells)
    expected = obvious_membership(model, matrix, shares) @ trees.gamma
    found = follow_paths(plan_paths(trees, model.routing), matrix, model.impute(cells, matrix))
    assert_allclose(found, expected, atol=1e-8)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_large_hard_trees_take_paths_in_python_and_in_a_graph(dtype):
    rng = np.random.default_rng(0)
    trees = Trees.concatenate([random_tree(rng, 4, size) for size in (4 * PATH_COST, 0, 3)])
    model = hardened(replace(random_model(rng), trees=trees))
    matrix = np.vstack([random_matrix(rng, 20, 4), random_matrix(rng, 20, 4, gaps=0)])
    assert model._paths is not None
    assert_allclose(model.raw(matrix), model.base + model.membership(matrix) @ trees.gamma)
    for rows in (matrix, matrix[20:]):
        assert_same_answer(model, rows.astype(np.float32).astype(np.float64), dtype)
