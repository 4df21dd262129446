from dataclasses import replace

import numba
import numpy as np
import pytest
from numba.extending import register_jitable
from numpy.testing import assert_allclose
from scipy.special import ndtr

from prtree.jit.lanes import float32x16, float64x8, load, store, width
from prtree.predict.membership import membership
from prtree.predict.plan import plan_steps
from prtree.predict.predictor import run_plan
from prtree.trees import Trees
from prtree.trees.gate import fill_gaps, hard_shares, is_hard, is_plain, rough_shares, soft_shares
from prtree.trees.routing import Routing

pytestmark = pytest.mark.compiled

THRESHOLD, MISSING_SHARE = 0.25, 0.3
VALUES = np.array([np.nan, THRESHOLD, -1e15, 1e15, *np.linspace(-4, 4, 60)])


def stump(sigma, threshold=THRESHOLD):
    """Return one split, whose prediction is its left share."""
    return Trees(
        first_split=[0, 1], feature=[0], threshold=[threshold], sigma=[sigma], lower=[-np.inf],
        upper=[np.inf], missing_share=[MISSING_SHARE], training_share=[0.5], gain=[1.0],
        left=[~0], right=[~1], gamma=[[1.0], [0.0]],
    )  # fmt: skip


def defined_shares(trees, values):
    return membership(trees, Routing(), values[:, None])[:, 0]


@register_jitable
def predicted_shares(x, threshold, sharpness):
    return soft_shares(x, threshold, sharpness, x)


def shares_on_lanes(soft, zeros, values, sigma):
    def write(values, sigma, shares):
        for at in range(0, len(values), width(zeros())):
            x = load(values, at, zeros())
            share = soft(x, THRESHOLD, 1 / sigma) if sigma else hard_shares(x, THRESHOLD)
            store(shares, at, fill_gaps(share, MISSING_SHARE))

    shares = np.empty_like(values)
    numba.njit(write)(values, sigma, shares)
    return shares


@pytest.mark.parametrize("sigma", [0.0, 0.7])
@pytest.mark.parametrize(
    ("soft", "zeros", "dtype", "error"),
    [
        (predicted_shares, float64x8, np.float64, 1e-10),
        (predicted_shares, float32x16, np.float32, 2e-7),
        (rough_shares, float32x16, np.float32, 3e-6),
    ],
)
def test_lanes_follow_the_definition(soft, zeros, dtype, error, sigma):
    shares = shares_on_lanes(soft, zeros, VALUES.astype(dtype), sigma)
    assert_allclose(shares, defined_shares(stump(sigma), VALUES), atol=error, rtol=0)


@pytest.mark.parametrize(("sigma", "hard"), [(1e-305, False), (1e-310, True)])
def test_hard_means_the_same_to_both_predictors(sigma, hard):
    z, trees = np.array([-1.0, 0.0, 1.0]), stump(sigma, threshold=0.0)
    expected = z <= 0 if hard else ndtr(-z)
    assert_allclose(defined_shares(trees, z * sigma), expected, atol=1e-10)
    assert_allclose(run_plan(plan_steps(trees), z[:, None] * sigma)[:, 0], expected, atol=1e-10)


def test_a_float32_zero_is_hard():
    assert is_hard(np.array([0.0, 1e-30], np.float32)).tolist() == [True, False]


def test_plain_is_gaussian_soft_and_unconditioned():
    assert is_plain(stump(1.0), Routing(missing_scope="row"))
    assert not is_plain(stump(1.0), Routing("t", 3.0))
    assert not is_plain(stump(1.0), Routing(fill_type=1))
    assert not is_plain(replace(stump(1.0), upper=[2.0]), Routing())
