"""The compiled growers against the formulas, written out in NumPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import ndtr

from prtree.growers import records as column
from prtree.growers.boosting.binning import bin_features
from prtree.growers.boosting.levelwise import grow_by_level
from prtree.growers.boosting.workspace import LevelSettings, make_workspace
from prtree.growers.forest.bestfirst import grow_best_first
from prtree.growers.forest.node import BestFirstSettings
from prtree.growers.records import Grown, fold
from prtree.growers.scaling import fit_scaling, sort_features
from prtree.model import Model
from prtree.table.schema import Schema
from tests.random_models import random_matrix

pytestmark = pytest.mark.kernel

LEVEL = LevelSettings(
    depth=5, n_features=3, n_candidates=6, row_share=1.0, hard_share=0.4, widest_sigma=1.0,
    n_sigmas=3, always_soft=False, penalty=1.5, min_gain=0.0, gap_cost=0.0, half=False,
    n_searched=1,
)  # fmt: skip
BEST_FIRST = BestFirstSettings(
    max_splits=12, depth=30, n_features=2, n_candidates=10, hard_share=0.3, widest_sigma=1.0,
    sigma_octaves=4.0, fixed_sigma=0.0, penalty=0.1, min_row_mass=0.0, min_node_mass=1.5,
    gap_cost=0.0, half=False, by_rows=False,
)  # fmt: skip
USABLE = np.arange(3, dtype=np.int32)


def make_problem(n_outputs, n_rows=150):
    rng = np.random.default_rng(n_outputs)
    matrix = random_matrix(rng, n_rows, 3, gaps=0.15) * [1, 50, 0.01] + [0, 1000, 0]
    signal = np.nan_to_num(np.sin(2 * matrix[:, 0])) + np.isnan(matrix[:, 1])
    residual = signal * rng.normal(size=(n_outputs, 1)) + 0.3 * rng.normal(size=(n_outputs, n_rows))
    ordered = sort_features(matrix)
    scaling = fit_scaling(ordered)
    binned = bin_features(scaling.standardise(matrix), ordered, scaling, 16)
    return rng, matrix, scaling, binned, residual.astype(np.float32)


def grow(rng, binned, settings, residual, hessian, weight, raw, start=0):
    work = make_workspace(binned, USABLE, settings, len(weight), len(residual), rng)
    count = grow_by_level(binned, work, settings, start, residual, hessian, weight, 1.0, raw)
    return Grown(work.intercept, work.records[:count])


def gate(x, threshold, sigma):
    return np.where(np.isnan(x), np.nan, ndtr((threshold - x) / sigma) if sigma else x <= threshold)


def obvious_fit(grown, values, pull, curvature, penalty, half):
    """Refit the tree's splits one at a time; return its values on the rows, (outputs, rows)."""
    fitted, masses = np.zeros(pull.shape) + grown.intercept[:, None], {-1: 1.0}
    for index, record in enumerate(grown.records.astype(float)):
        p, threshold = masses[record[column.PARENT]], record[column.THRESHOLD]
        s = gate(values[int(record[column.FEATURE])], threshold, record[column.SIGMA])
        present, weights = ~np.isnan(s), p**2 * curvature
        followed = np.average(s[present], weights=weights.sum(axis=0)[present])
        s[~present] = 0 if np.isinf(threshold) else 0.5 if half else followed
        u = p * (s - np.average(np.broadcast_to(s, pull.shape), axis=1, weights=weights)[:, None])
        residual = pull - curvature * fitted
        fitted += (
            u * ((u * residual).sum(axis=1) / ((u**2 * curvature).sum(axis=1) + penalty))[:, None]
        )
        masses[2 * index], masses[2 * index + 1] = p * s, p * (1 - s)
    return fitted


def predict(grown, scaling, matrix):
    zeros = np.zeros(len(grown.intercept))
    return Model(Schema.numeric(3), fold([grown], scaling), zeros, zeros).raw(matrix).T


@pytest.mark.parametrize(("n_outputs", "half"), [(1, False), (1, True), (3, False)])
def test_level_tree_equals_the_formulas_on_every_row(n_outputs, half):
    rng, matrix, scaling, binned, residual = make_problem(n_outputs)
    window = slice(16, 115)
    residual = residual[:, window].copy()
    hessian = rng.uniform(0.2, 1, residual.shape).astype(np.float32)
    weight = rng.uniform(0.5, 2, 99).astype(np.float32)
    raw = np.zeros((n_outputs, 150), np.float32)
    settings = LEVEL._replace(half=half, n_searched=min(n_outputs, 2))
    grown = grow(rng, binned, settings, residual, hessian, weight, raw, start=16)
    assert len(grown.records) > 16
    pull, curvature = weight * residual, weight * hessian
    expected = obvious_fit(grown, binned.values[:, window], pull, curvature, 1.5, half)
    assert_allclose(raw[:, window], expected, atol=2e-4)
    assert_allclose(predict(grown, scaling, matrix), raw, atol=2e-5)


@pytest.mark.parametrize("sigma", [0.0, 0.5])
def test_search_finds_the_best_split_of_each_node(sigma):
    rng, _, _, binned, residual = make_problem(1)
    settings = LEVEL._replace(
        depth=2, n_candidates=200, hard_share=float(not sigma), widest_sigma=0.5, n_sigmas=1
    )
    ones = np.ones_like(residual)
    grown = grow(rng, binned, settings, residual, ones, ones[0], np.zeros_like(residual))

    def gain(p, r, feature, threshold):
        centres = np.append(binned.centres[feature, : binned.n_bins[feature]], np.nan)
        s = gate(centres[binned.bins[feature, :150]], threshold, sigma * np.isfinite(threshold))
        present = ~np.isnan(s)
        s[~present] = 0 if np.isinf(threshold) else np.average(s[present], weights=p[present] ** 2)
        u = p * (s - np.average(s, weights=p**2))
        return (u @ r) ** 2 / (u @ u + 1.5)

    root = grown.records[0]
    share = gate(binned.values[int(root[column.FEATURE]), :150], *root[2:4])
    share = np.nan_to_num(share, nan=root[column.MISSING_SHARE])
    stump = Grown(grown.intercept, grown.records[:1])
    after = residual - obvious_fit(stump, binned.values[:, :150], residual, ones, 1.5, False)
    nodes = (ones[0], residual[0]), (share, after[0]), (1 - share, after[0])
    for (p, r), record in zip(nodes, grown.records, strict=True):
        gains = [
            gain(p, r, feature, np.rint(4 * edge) / 4 if sigma else edge)
            for feature in range(3)
            for edge in binned.edges[feature, : binned.n_bins[feature]]
            if np.isinf(edge) or p[~np.isnan(binned.values[feature, :150])].any()
        ]
        chosen = gain(p, r, int(record[column.FEATURE]), record[column.THRESHOLD])
        assert chosen == pytest.approx(max(gains), rel=5e-3)


@pytest.mark.parametrize(("n_outputs", "half"), [(1, False), (2, True)])
def test_best_first_tree_equals_the_formulas(n_outputs, half):
    rng, matrix, scaling, binned, targets = make_problem(n_outputs)
    weight = rng.uniform(0.5, 2, 150).astype(np.float32)
    grown = grow_best_first(
        binned.values, USABLE, np.zeros(3), rng.permutation(150),
        targets.T.copy(), weight, BEST_FIRST._replace(half=half, by_rows=half), rng,
    )  # fmt: skip
    assert len(grown.records) == 12
    curvature = np.broadcast_to(weight, targets.shape)
    expected = obvious_fit(grown, binned.values[:, :150], weight * targets, curvature, 0.1, half)
    assert_allclose(predict(grown, scaling, matrix), expected, atol=2e-4)
    assert np.var(targets - expected) < 0.5 * np.var(targets)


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


def test_one_wild_value_does_not_inflate_the_spread():
    values = np.append(np.random.default_rng(0).normal(size=60), 1e12)[:, None]
    assert fit_scaling(sort_features(values)).spread[0] == pytest.approx(values[:60].std(), rel=0.1)


def test_a_hard_threshold_sends_a_value_and_its_float32_the_same_way():
    rng = np.random.default_rng(0)
    scaling = fit_scaling(sort_features(rng.normal(100, 3, (50, 1))))
    thresholds = scaling.thresholds(np.zeros(200, int), rng.normal(size=200), np.ones(200, bool))
    for side in (-np.inf, np.inf):
        x = np.nextafter(thresholds, side)
        assert_array_equal(x.astype(np.float32) <= thresholds, x <= thresholds)
