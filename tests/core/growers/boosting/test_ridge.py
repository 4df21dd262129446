"""The line's compiled arithmetic, against NumPy's."""

import numpy as np
from numpy.testing import assert_allclose
from scipy import special

from prtree.growers.boosting.ridge import add_centred_shares, eliminate, fill_gram
from prtree.growers.records import FEATURE, MISSING_SHARE, SIGMA, STEPS, THRESHOLD, TRAINING_SHARE


def test_a_term_is_the_sum_of_its_centred_shares():
    rng = np.random.default_rng(0)
    x, weight = rng.normal(size=64).astype("f4"), rng.random(64).astype("f4")
    x[::5] = np.nan
    records = np.zeros((4, STEPS), "f4")
    records[:, [FEATURE, THRESHOLD, SIGMA]] = [[0, -1, 2], [0, 1, 2], [0, 0.3, 0], [0, np.inf, 0]]
    design = np.zeros((3, 64), "f4")
    add_centred_shares(x[None], weight, records, np.int32([0, 0, 1, 2]), design)

    steps = np.where(np.isnan(x), np.nan, x <= 0.3)
    shares = np.array([special.ndtr((-1 - x) / 2), special.ndtr((1 - x) / 2), steps, x == x])
    means = np.ma.average(np.ma.masked_invalid(shares), axis=1, weights=weight)
    centred = np.nan_to_num(shares - means.data[:, None])
    assert_allclose(design, [centred[0] + centred[1], centred[2], centred[3]], atol=1e-5)
    assert_allclose(records[:, TRAINING_SHARE], means, atol=1e-5)
    assert_allclose(records[:, MISSING_SHARE], [*means[:3], 0], atol=1e-5)


def test_the_gram_matrix_and_its_elimination():
    design = np.random.default_rng(0).normal(size=(7, 544))
    gram, expected = np.ones((7, 7)), design @ design.T
    fill_gram(design, gram)
    assert_allclose(gram, np.triu(expected))

    first, border = expected[:5, :5], expected[:5, 5:]
    assert_allclose(eliminate(gram, 5), np.linalg.slogdet(first)[1])
    left = expected[5:, 5:] - border.T @ np.linalg.solve(first, border)
    assert_allclose(gram[5:, 5:], np.triu(left))
