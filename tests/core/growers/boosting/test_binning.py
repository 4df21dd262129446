import numpy as np
import pytest
from numpy.testing import assert_array_equal

from prtree.growers.boosting.binning import bin_features
from prtree.growers.scaling import fit_scaling, sort_features

pytestmark = pytest.mark.compiled


def test_bins_give_rare_values_their_own_and_share_out_the_rest():
    rng = np.random.default_rng(0)
    spiked = np.where(rng.random(2000) < 0.9, 0, rng.normal(size=2000))
    matrix = np.column_stack(
        [spiked, np.arange(2000) == 7, np.arange(2000.0), np.full(2000, np.nan)]
    )
    ordered = sort_features(matrix)
    scaling = fit_scaling(ordered)
    binned = bin_features(scaling.standardise(matrix), ordered, scaling, 20)
    bins = binned.bins[:, :2000]
    assert_array_equal(binned.n_bins, [20, 2, 20, 0])
    assert not np.isin(bins[0, spiked != 0], bins[0, spiked == 0]).any()
    assert_array_equal(np.bincount(bins[2]), np.full(20, 100))
