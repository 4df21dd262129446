"""Fitting a grown tree's steps to more rows than chose its splits, from sums that merge."""

import numpy as np

from prtree.growers.boosting.growth import _MIN_MASS, _gate
from prtree.growers.boosting.workspace import SHORT_CHUNK
from prtree.growers.records import (
    FEATURE,
    MISSING_SHARE,
    PARENT,
    SIGMA,
    STEPS,
    THRESHOLD,
    GrownTree,
)
from prtree.growers.scaling import LANES
from prtree.jit.arrays import Array2D, Array4D, Floats, Floats32
from prtree.jit.compilation import compiled, without_allocation
from prtree.jit.lanes import float32x16, fma, load, store, where
from prtree.trees.gate import fill_gaps


def step_sums(
    tree: GrownTree,
    rate: float,
    values: Floats32,  # (features, padded rows)
    residual: Floats32,  # (outputs, rows) weight × negative gradient
    hessian: Floats32,  # (outputs, rows) weight × Hessian
) -> Floats:
    """Return Σu·r and Σu²·h for the intercept and each split, shape (2, 1 + splits, outputs).

    As when it grew, a split sees the residual that the splits before it have left.
    """
    slopes, shares = _slopes_and_shares(tree)
    padding = (0, 0), (0, -residual.shape[1] % SHORT_CHUNK)
    left = np.pad(residual - hessian * (tree.intercept / np.float32(rate))[:, None], padding)
    sums = np.zeros((2, *slopes.shape, LANES), np.float32)
    hessian, slopes = np.pad(hessian, padding), slopes / np.float32(rate)
    masses = np.empty((2 * len(slopes) + 1, SHORT_CHUNK), np.float32)
    _sum_splits(values, tree.records, slopes, shares, left, hessian, masses, sums)
    of_intercept = [[each.sum(axis=1, dtype=np.float64)] for each in (residual, hessian)]
    return np.concatenate([of_intercept, sums.sum(axis=-1, dtype=np.float64)], axis=1)


def with_steps_from(tree: GrownTree, sums: Floats, rate: float, penalty: float) -> GrownTree:
    """Return the tree with the Newton steps of some ``step_sums``."""
    slopes, records = rate * sums[0] / (sums[1] + penalty + 1e-12), tree.records.copy()
    old, shares = _slopes_and_shares(tree)
    of_splits = np.where(old == 0, 0.0, slopes[1:])  # A step of 0 has not recorded its μ.
    records[:, STEPS::2], records[:, STEPS + 1 :: 2] = of_splits * (1 - shares), -of_splits * shares
    return GrownTree(slopes[0].astype(np.float32), records)


def _slopes_and_shares(tree: GrownTree) -> tuple[Floats32, Floats32]:
    """Return each split's ``c`` and ``μ``, both (splits, outputs)."""
    left, right = tree.records[:, STEPS::2], tree.records[:, STEPS + 1 :: 2]
    slopes = left - right
    return slopes, np.divide(-right, slopes, out=np.zeros_like(slopes), where=slopes != 0)


@compiled
def _sum_splits(
    values: Array2D[Floats32],
    records: Array2D[Floats32],
    slopes: Array2D[Floats32],  # (splits, outputs)
    shares: Array2D[Floats32],  # (splits, outputs)
    residual: Array2D[Floats32],  # (outputs, rows in whole chunks), used up
    hessian: Array2D[Floats32],  # likewise, but unchanged
    masses: Array2D[Floats32],  # (2 × splits + 1, SHORT_CHUNK) scratch, with the root's last
    sums: Array4D[Floats32],  # (2, splits, outputs, LANES), added to
) -> None:
    masses[-1] = 1.0
    for first in range(0, residual.shape[1], SHORT_CHUNK):
        _sum_chunk(values, records, slopes, shares, residual, hessian, masses, sums, first)


@without_allocation
def _sum_chunk(
    values: Floats32,
    records: Floats32,
    slopes: Floats32,
    shares: Floats32,
    residual: Floats32,
    hessian: Floats32,
    masses: Floats32,
    sums: Floats32,
    first: int,
) -> None:
    zero = float32x16()
    for split in range(len(records)):
        record, lefts, rights = records[split], masses[2 * split], masses[2 * split + 1]
        column, parent = values[int(record[FEATURE])], masses[int(record[PARENT])]
        threshold, sigma, missing_share = record[THRESHOLD], record[SIGMA], record[MISSING_SHARE]
        for row in range(0, SHORT_CHUNK, LANES):
            share = _gate(load(column, first + row, zero), threshold, sigma)
            mass = load(parent, row, zero)
            mass = where(mass > _MIN_MASS, mass, 0.0)
            went_left = mass * fill_gaps(share, missing_share)
            store(lefts, row, went_left)
            store(rights, row, mass - went_left)
        for output in range(len(residual)):
            residuals, hessians = residual[output], hessian[output]
            slope, mean_share = slopes[split, output], shares[split, output]
            fitted = load(sums[0, split, output], 0, zero)
            curvature = load(sums[1, split, output], 0, zero)
            for row in range(0, SHORT_CHUNK, LANES):
                left = load(lefts, row, zero)
                u = left - (left + load(rights, row, zero)) * mean_share
                rest, weighted = (
                    load(residuals, first + row, zero),
                    u * load(hessians, first + row, zero),
                )
                fitted, curvature = fma(u, rest, fitted), fma(u, weighted, curvature)
                store(residuals, first + row, rest - weighted * slope)
            store(sums[0, split, output], 0, fitted)
            store(sums[1, split, output], 0, curvature)
