import numpy as np
import pytest
from numpy.testing import assert_array_equal

from prtree.growers.boosting.binning import bin_features, split_bins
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


def test_bins_are_split_at_steps_and_not_at_noise_or_one_wild_row():
    rng = np.random.default_rng(0)
    x, day, noise = rng.normal(size=3000), np.arange(3000) % 300, rng.normal(size=3000)
    matrix = np.column_stack([x, day, np.where(noise > 1, np.nan, noise), day % 2])
    in_tail, is_holiday = x > np.quantile(x, 0.995), day == 123
    residual = rng.normal(size=3000) + 9 * in_tail - 9 * is_holiday + 30 * (np.arange(3000) == 5)
    ordered = sort_features(matrix)
    scaling = fit_scaling(ordered)
    binned = bin_features(scaling.standardise(matrix), ordered, scaling, 32)
    split_bins(binned, residual[None].astype(np.float32))
    assert_array_equal(binned.is_coarse, [True, True, True, False])
    assert_array_equal(binned.n_steps, [1, 2, 0, 0])
    assert_array_equal(binned.bins[0, :3000] > binned.steps[0, 0], in_tail)
    assert_array_equal(binned.bins[1, :3000] == binned.steps[1, :2].max(), is_holiday)
    assert binned.centres[0, 32] == pytest.approx(binned.values[0, :3000][in_tail].mean())
