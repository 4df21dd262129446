import numpy as np
import pytest
from numpy.testing import assert_allclose

from prtree.growers import records as column
from prtree.growers.boosting.growth import grow_tree
from prtree.growers.boosting.workspace import GrowthSettings, make_workspace
from prtree.growers.records import GrownTree
from tests.obvious_growers import UNCONSTRAINED, USABLE, gate, make_problem, obvious_fit, predict

pytestmark = pytest.mark.compiled

LEVEL = GrowthSettings(
    depth=5, n_slots=16, batch=16,
    n_features=3, n_candidates=6, row_share=1.0, hard_share=0.4, widest_sigma=1.0,
    n_sigmas=3, always_soft=False, penalty=1.5, min_gain=0.0, gap_cost=0.0, half=False,
    min_rows=0.0, n_searched=1, min_mass=1e-6, max_listed=60,
)  # fmt: skip


def grow(rng, binned, settings, residual, hessian, weight, raw, start=0):
    work = make_workspace(binned, USABLE, UNCONSTRAINED, settings, len(weight), len(residual), rng)
    count = grow_tree(binned, work, settings, start, residual, hessian, weight, 1.0, raw)
    return GrownTree(work.intercept, work.records[:count])


@pytest.mark.parametrize("shape", [{}, {"depth": 16, "batch": 2}], ids=["by level", "best first"])
@pytest.mark.parametrize(("n_outputs", "half"), [(1, False), (1, True), (3, False)])
@pytest.mark.parametrize("max_listed", [0, 30, 99])
def test_the_tree_equals_the_formulas_on_every_row(n_outputs, half, shape, max_listed):
    rng, matrix, scaling, binned, residual = make_problem(n_outputs)
    window = slice(16, 115)
    residual = residual[:, window].copy()
    hessian = rng.uniform(0.2, 1, residual.shape).astype(np.float32)
    weight = rng.uniform(0.5, 2, 99).astype(np.float32)
    raw = np.zeros((n_outputs, 150), np.float32)
    settings = LEVEL._replace(
        half=half, n_searched=min(n_outputs, 2), max_listed=max_listed, **shape
    )
    grown = grow(rng, binned, settings, residual, hessian, weight, raw, start=16)
    assert len(grown.records) > 16
    gradient, curvature = weight * residual, weight * hessian
    expected = obvious_fit(grown, binned.values[:, window], gradient, curvature, 1.5, half)
    assert_allclose(raw[:, window], expected, atol=2e-4)
    assert_allclose(predict(grown, scaling, matrix), raw, atol=2e-5)


def test_lists_change_no_split_even_where_rows_are_sampled_and_dropped():
    def records(max_listed):
        rng, _, _, binned, residual = make_problem(1)
        settings = LEVEL._replace(depth=3, row_share=0.7, min_mass=0.02, max_listed=max_listed)
        ones = np.ones_like(residual)
        return grow(rng, binned, settings, residual, ones, ones[0], 0 * ones).records

    assert_allclose(records(70), records(0), atol=1e-4)
    assert_allclose(records(150), records(0), atol=1e-4)


@pytest.mark.parametrize("max_listed", [0, 150])
@pytest.mark.parametrize("sigma", [0.0, 0.5])
def test_search_finds_the_best_split_of_each_node(sigma, max_listed):
    rng, _, _, binned, residual = make_problem(1)
    settings = LEVEL._replace(
        depth=2, n_candidates=200, hard_share=float(not sigma), widest_sigma=0.5, n_sigmas=1
    )._replace(max_listed=max_listed)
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
    share = gate(
        binned.values[int(root[column.FEATURE]), :150], *root[[column.THRESHOLD, column.SIGMA]]
    )
    share = np.nan_to_num(share, nan=root[column.MISSING_SHARE])
    stump = GrownTree(grown.intercept, grown.records[:1])
    after = residual - obvious_fit(stump, binned.values[:, :150], residual, ones, 1.5, False)
    nodes = {-1: (ones[0], residual[0]), 0: (share, after[0]), 1: (1 - share, after[0])}
    assert len(grown.records) == 3
    for record in grown.records:
        p, r = nodes[record[column.PARENT]]
        gains = [
            gain(p, r, feature, np.rint(4 * edge) / 4 if sigma else edge)
            for feature in range(3)
            for edge in binned.edges[feature, : binned.n_bins[feature]]
            if np.isinf(edge) or p[~np.isnan(binned.values[feature, :150])].any()
        ]
        chosen = gain(p, r, int(record[column.FEATURE]), record[column.THRESHOLD])
        assert chosen == pytest.approx(max(gains), rel=5e-3)


def test_best_first_spends_its_leaves_where_the_gain_is():
    def error(**shape):
        rng, _, _, binned, residual = make_problem(1)
        bins = binned.bins[0, :150]
        residual[0] = np.where(bins < binned.n_bins[0], (-2.0) ** bins, 0) / 1000
        settings = LEVEL._replace(n_slots=4, hard_share=1.0, n_candidates=99, penalty=0.0, **shape)
        ones, raw = np.ones_like(residual), np.zeros_like(residual)
        assert len(grow(rng, binned, settings, residual, ones, ones[0], raw).records) <= 7
        return np.mean((raw - residual) ** 2)

    assert error(depth=16, batch=1) < 0.5 * error(depth=3)
