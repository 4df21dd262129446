"""Choosing a split for each of a group of nodes, from their histograms."""

import numpy as np

from prtree.growers.boosting.binning import Binned
from prtree.growers.boosting.workspace import GrowthSettings, Workspace
from prtree.growers.random import uniform
from prtree.growers.records import FEATURE, GAIN, SIGMA, THRESHOLD
from prtree.growers.scaling import LANES
from prtree.jit.arrays import Floats32
from prtree.jit.compilation import inlined, without_allocation
from prtree.jit.lanes import Lanes, float32x16, fma, load, store, swap_halves, total, where
from prtree.trees.gate import rough_shares

#: Beyond this many σ, the search takes a bin to be wholly on one side.
_BAND = 3.0


@without_allocation
def find_splits(
    binned: Binned, work: Workspace, settings: GrowthSettings, noise: float, n_drawn: int
) -> None:
    """Write each node's gain, feature, threshold and σ to its lane of ``work.best``."""
    zero, best = float32x16(), work.best
    min_balance = load(work.min_balance, 0, zero)
    best_gain = best_feature = best_threshold = best_sigma = zero
    for drawn in range(n_drawn):
        feature, is_allowed = work.features[drawn], load(work.is_allowed, LANES * drawn, zero)
        n_bins = binned.n_bins[feature]
        for searched in range(settings.n_searched):
            histogram, running = work.histogram[searched, drawn], zero
            for code in range(n_bins):
                running += load(histogram, LANES * code, zero)
                store(work.prefix[searched], LANES * (code + 1), running)
        # With two values, every soft split is the hard one in another unit.
        count = max(min(settings.n_candidates, 2 * n_bins - 3), 0)
        n_steps = 0 if settings.always_soft else binned.n_steps[feature]
        # First comes present-or-missing, then the random candidates, then the known steps.
        for candidate in range(-1, count + n_steps):
            threshold, sigma, low, high = np.float32(np.inf), 0.0, n_bins + 0, n_bins + 0
            if candidate >= count:
                edge = int(binned.steps[feature, candidate - count])
                threshold, low, high = binned.edges[feature, edge], edge + 1, edge + 1
            elif candidate >= 0:
                edge = int((candidate + uniform(work.random)) * (n_bins - 1) / count)
                threshold, low, high = binned.edges[feature, edge], edge + 1, edge + 1
                softness = uniform(work.random) - settings.hard_share
                if softness > 0.0 and (n_bins > 2 or settings.always_soft):
                    halvings = int(softness / (1.0 - settings.hard_share) * settings.n_sigmas)
                    sigma = settings.widest_sigma / (1 << halvings)
                    # A grid of σ/2 loses nothing, and lets many splits share a gate.
                    threshold = np.float32(np.rint(2.0 * threshold / sigma) * sigma / 2.0)
                    low, high = _share_bins(binned.centres[feature], n_bins, threshold, sigma, work)
            cost = settings.gap_cost if candidate < 0 else work.split_cost[feature]
            gain = zero - cost * noise
            for searched in range(settings.n_searched):
                histogram, prefix = work.histogram[searched, drawn], work.prefix[searched]
                first, second = _weighted_sums(histogram, prefix, work, low, high)
                present = load(prefix, LANES * n_bins, zero)
                if candidate < 0 or settings.half:
                    missing = load(histogram, LANES * n_bins, zero)
                    share = 0.0 if candidate < 0 else 0.5
                    first, second = fma(missing, share, first), fma(missing, share * share, second)
                    present += missing
                direction = 0.0 if candidate < 0 else work.direction[feature]
                gain += _gain(first, second, present, settings.penalty, direction, min_balance)
            better = gain * is_allowed > best_gain
            best_gain = where(better, gain, best_gain)
            best_feature = where(better, feature, best_feature)
            best_threshold = where(better, threshold, best_threshold)
            best_sigma = where(better, sigma, best_sigma)
    store(best, LANES * GAIN, best_gain)
    store(best, LANES * FEATURE, best_feature)
    store(best, LANES * THRESHOLD, best_threshold)
    store(best, LANES * SIGMA, best_sigma)


@inlined
def _share_bins(
    centres: Floats32, n_bins: int, threshold: np.float32, sigma: float, work: Workspace
) -> tuple[int, int]:
    """Write each bin's left share, and return the range of bins where it is neither 0 nor 1."""
    zero = low = high = float32x16()
    for code in range(0, n_bins, LANES):
        x = load(centres, code, zero)
        share, z = rough_shares(x, threshold, 1.0 / sigma), (threshold - x) * (1.0 / sigma)
        store(work.bin_share, code, share)
        store(work.bin_square, code, share * share)
        low = where(z > _BAND, low + 1.0, low)
        high = where(z > -_BAND, high + 1.0, high)
    return int(total(low)), int(total(high))


@inlined
def _weighted_sums(
    histogram: Floats32, prefix: Floats32, work: Workspace, low: int, high: int
) -> tuple[Lanes, Lanes]:
    """Sum the histogram times the share, and times its square."""
    zero = odd_first = odd_second = float32x16()
    first = second = load(prefix, LANES * low, zero)
    shares, squares = work.bin_share, work.bin_square
    low &= 0xFF  # Shows LLVM that no index is negative.
    # Two chains of sums, because each addition takes several cycles to finish.
    for pair in range((high - low) >> 1):
        code = low + 2 * pair
        sums = load(histogram, LANES * code, zero)
        odd_sums = load(histogram, LANES * (code + 1), zero)
        first, second = fma(sums, shares[code], first), fma(sums, squares[code], second)
        odd_first = fma(odd_sums, shares[code + 1], odd_first)
        odd_second = fma(odd_sums, squares[code + 1], odd_second)
    if (high - low) & 1:
        sums = load(histogram, LANES * (high - 1), zero)
        first, second = fma(sums, shares[high - 1], first), fma(sums, squares[high - 1], second)
    return first + odd_first, second + odd_second


@inlined
def _gain(
    first: Lanes, second: Lanes, whole: Lanes, penalty: float, direction: float, min_balance: Lanes
) -> Lanes:
    """Return ``(Σu·r)² / (Σu²·h + λ)`` in the first half of the lanes, or 0 if not allowed."""
    left_mass, mass = swap_halves(first), swap_halves(whole)
    mean_share = left_mass / (mass + 1e-20)
    fitted = first - mean_share * whole
    # The term in ``mass`` outweighs float32's rounding of the difference.
    curvature = swap_halves(second) - mean_share * left_mass + fma(mass, 1e-5, penalty + 1e-12)
    fitted = where(fitted * direction > 0.0, 0.0, fitted)
    balance = mean_share - mean_share * mean_share
    return where(balance < min_balance, 0.0, fitted * fitted / curvature)
