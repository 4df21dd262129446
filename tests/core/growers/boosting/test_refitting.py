import numpy as np
import pytest
from numpy.testing import assert_allclose

from prtree.growers.boosting.growth import add_tree
from prtree.growers.boosting.refitting import step_sums, with_steps_from
from prtree.growers.records import STEPS, GrownTree
from tests.core.growers.boosting.test_boosted_tree import LEVEL, grow
from tests.obvious_growers import make_problem, obvious_fit

pytestmark = pytest.mark.compiled

RATE = 0.25


def problem(n_outputs):
    """A tree that grew on the first 99 of 150 rows, and all the rows' weighted derivatives."""
    rng, _, _, binned, residual = make_problem(n_outputs)
    hessian = rng.uniform(0.2, 1, residual.shape).astype(np.float32)
    own = residual[:, :99].copy(), hessian[:, :99].copy(), np.ones(99, np.float32)
    tree = grow(rng, binned, LEVEL._replace(half=True), *own, np.zeros_like(residual))
    tree.intercept[:] *= RATE
    tree.records[:, STEPS:] *= RATE
    return tree, binned.values, residual, hessian


@pytest.mark.parametrize("n_outputs", [1, 3])
def test_a_trees_own_rows_give_back_its_steps(n_outputs):
    tree, values, residual, hessian = problem(n_outputs)
    sums = step_sums([tree], RATE, values, residual[:, :99], hessian[:, :99])
    refitted = with_steps_from(tree, sums, RATE, LEVEL.penalty)
    assert_allclose(refitted.intercept, tree.intercept, atol=1e-6)
    assert_allclose(refitted.records, tree.records, atol=1e-5)


@pytest.mark.parametrize("n_outputs", [1, 3])
def test_the_sums_of_two_parts_give_the_steps_of_all_their_rows(n_outputs):
    tree, values, residual, hessian = problem(n_outputs)
    (whole,), (few,), (others,) = (
        step_sums([tree], RATE, values[:, rows.start :].copy(), residual[:, rows], hessian[:, rows])
        for rows in (slice(0, 150), slice(0, 7), slice(7, 150))
    )
    found = with_steps_from(tree, [few, others], RATE, LEVEL.penalty)
    expected = with_steps_from(tree, [whole], RATE, LEVEL.penalty)
    assert_allclose(found.records, expected.records, atol=1e-5)

    # The root's split sees no other, so it has exactly the step of a fit to all the rows.
    root, added = GrownTree(found.intercept, found.records[:1].copy()), np.zeros_like(residual)
    add_tree(values, *root, added)
    intercept = residual.sum(axis=1) / (hessian.sum(axis=1) + LEVEL.penalty)
    root = root._replace(intercept=intercept)
    exact = obvious_fit(root, values[:, :150], residual, hessian, LEVEL.penalty, True)
    assert_allclose(added, RATE * exact, atol=1e-5)
