import numpy as np
import pytest
from numpy.testing import assert_array_equal

from prtree.growers.scaling import fit_scaling, sort_features

pytestmark = pytest.mark.compiled


def test_one_wild_value_does_not_inflate_the_spread():
    values = np.append(np.random.default_rng(0).normal(size=60), 1e12)[:, None]
    assert fit_scaling(sort_features(values)).spread[0] == pytest.approx(values[:60].std(), rel=0.1)


@pytest.mark.parametrize("codes", [[-9999999] * 20, [999] * 500, [-99, -98, 99] * 30])
def test_far_codes_in_many_cells_move_neither_centre_nor_spread(codes):
    values = np.random.default_rng(0).normal(size=200)
    plain, coded = (fit_scaling(sort_features(x[:, None])) for x in (values, np.r_[values, codes]))
    assert_array_equal(coded, plain)


def test_a_hard_threshold_sends_a_value_and_its_float32_the_same_way():
    rng = np.random.default_rng(0)
    scaling = fit_scaling(sort_features(rng.normal(100, 3, (50, 1))))
    thresholds = scaling.thresholds(np.zeros(200, int), rng.normal(size=200), np.ones(200, bool))
    for side in (-np.inf, np.inf):
        x = np.nextafter(thresholds, side)
        assert_array_equal(x.astype(np.float32) <= thresholds, x <= thresholds)
