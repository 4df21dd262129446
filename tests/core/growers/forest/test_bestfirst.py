import numpy as np
import pytest
from numpy.testing import assert_allclose

from prtree.growers.forest.bestfirst import grow_best_first
from tests.obvious_growers import (
    BEST_FIRST,
    UNCONSTRAINED,
    USABLE,
    make_problem,
    obvious_fit,
    predict,
)

pytestmark = pytest.mark.compiled


@pytest.mark.parametrize(("n_outputs", "half"), [(1, False), (2, True)])
def test_best_first_tree_equals_the_formulas(n_outputs, half):
    rng, matrix, scaling, binned, targets = make_problem(n_outputs)
    weight = rng.uniform(0.5, 2, 150).astype(np.float32)
    grown = grow_best_first(
        binned.values, USABLE, np.zeros(3), UNCONSTRAINED, rng.permutation(150),
        targets.T.copy(), weight, BEST_FIRST._replace(half=half, by_rows=half), rng,
    )  # fmt: skip
    assert len(grown.records) == 12
    curvature = np.broadcast_to(weight, targets.shape)
    expected = obvious_fit(grown, binned.values[:, :150], weight * targets, curvature, 0.1, half)
    assert_allclose(predict(grown, scaling, matrix), expected, atol=2e-4)
    assert np.var(targets - expected) < 0.5 * np.var(targets)
