import numpy as np
import pytest
from numba import njit
from numpy.testing import assert_allclose
from scipy.special import ndtr

from prtree.jit.gaussian import float32_cdf, precise_cdf, rough_cdf
from prtree.jit.lanes import float32x16, float64x8, load, store
from prtree.trees.kernels import KERNELS, cdf_table, tabulated_cdf
from tests.random_models import DISTRIBUTIONS

pytestmark = pytest.mark.compiled


@njit
def tabulated(table, z):
    return np.array([tabulated_cdf(table, value) for value in z])


@njit
def polynomial(z, z_single, z_rough):
    for start in range(0, len(z), 8):
        store(z, start, precise_cdf(load(z, start, float64x8())))
    for start in range(0, len(z), 16):
        store(z_single, start, float32_cdf(load(z_single, start, float32x16())))
        store(z_rough, start, rough_cdf(load(z_rough, start, float32x16())))


@pytest.mark.parametrize("parameter", [1e-3, 0.1, 0.5, 1.0, 3.0, 30.0, 1e4])
@pytest.mark.parametrize("kernel", KERNELS)
def test_table_equals_scipy(kernel, parameter):
    magnitudes = np.concatenate([np.geomspace(1e-60, 1e60, 500), np.linspace(0, 9, 500), [np.inf]])
    z = np.concatenate([magnitudes, -magnitudes, parameter * np.linspace(0.9, 1.1, 99)])
    expected = DISTRIBUTIONS[kernel](parameter).cdf(z)
    assert_allclose(tabulated(cdf_table(kernel, parameter), z), expected, atol=2e-13, rtol=0)


def test_polynomials_equal_scipy():
    z = np.concatenate([np.linspace(-9, 9, 4091), [np.nan, np.inf, -np.inf, 1e30, -1e30]])
    precise, single, rough = z.copy(), z.astype(np.float32), z.astype(np.float32)
    with np.errstate(all="ignore"):
        polynomial(precise, single, rough)
    assert_allclose(precise, ndtr(z), atol=1e-10, rtol=0)
    assert_allclose(single, ndtr(z), atol=2e-7, rtol=0)
    assert set(single[np.abs(z) > 5.3]) == {0.0, 1.0}
    assert_allclose(rough, ndtr(z), atol=2e-6, rtol=0)
