"""The distribution of a count, against SciPy's."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

from prtree.model.counts import N_SUMMED, Counts

LEVELS = np.array([0.01, 0.1, 0.5, 0.9, 0.99])


def counts_of(mean, variance_ratio):
    parts = np.broadcast_arrays(mean, variance_ratio, 1.0)
    return Counts(*(part[:, None, None] for part in parts))


@pytest.mark.parametrize("variance_ratio", [1.001, 1.5, 10])
def test_small_quantiles_are_exact_and_large_ones_are_close(variance_ratio):
    mean = np.geomspace(1e-4, 1e9, 300)
    found = counts_of(mean, variance_ratio).quantiles(special.ndtri(LEVELS))[:, 0].round()
    exact = stats.nbinom.ppf(LEVELS, mean[:, None] / (variance_ratio - 1), 1 / variance_ratio)
    assert_array_equal(found[exact < N_SUMMED], exact[exact < N_SUMMED])
    assert_allclose(found, exact, atol=1)


def test_scores_are_normal_at_every_mean():
    for mean in (0.02, 3.0, 30.0, 1e6):
        drawn = np.random.default_rng(0).negative_binomial(mean, 0.5, (20_000, 1))
        scores = counts_of(np.full(20_000, mean), 2.0).scores(drawn.astype(float))
        assert_allclose(np.quantile(scores, LEVELS), special.ndtri(LEVELS), atol=0.08)


@pytest.mark.parametrize("mean", [0.01, 2.0, 40.0, 1e5])
def test_even_an_absurd_count_is_the_quantile_of_its_score(mean):
    targets = np.array([*range(60), 1000, 100_000, 10**8], float)[:, None]
    counts = counts_of(np.full(len(targets), mean), 1.2)
    assert_array_equal(counts.quantiles(counts.scores(targets)[..., None])[..., 0].round(), targets)
    rising = counts.quantiles(np.linspace(-30, 30, 2001)).round()
    assert (np.diff(rising) >= 0).all()
