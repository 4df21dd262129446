"""Fitting a grown tree's steps to more rows than chose its splits, from sums that merge."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from prtree.growers.boosting.growth import MIN_MASS, gate_shares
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


class StepSums(NamedTuple):
    """Sums over some rows, in the terms of ``records.py``. ``u`` has the grown tree's μ."""

    intercept: Floats  # (2, outputs) Σr and Σh
    splits: Floats  # (5, splits, outputs) Σp·r, Σu·r, Σp²·h, Σu·p·h and Σu²·h


def step_sums(
    trees: Sequence[GrownTree],
    rate: float,
    values: Floats32,  # (features, padded rows)
    residual: Floats32,  # (outputs, rows) weight × negative gradient
    hessian: Floats32,  # (outputs, rows) weight × Hessian
) -> list[StepSums]:
    """Sum up some rows for each tree. A split sees the residual that its tree has left so far."""
    of_intercept = np.stack([each.sum(axis=1, dtype=np.float64) for each in (residual, hessian)])
    padding = (0, 0), (0, -residual.shape[1] % SHORT_CHUNK)
    residual, hessian, found = np.pad(residual, padding), np.pad(hessian, padding), []
    left = np.empty_like(residual)  # It is reused, since a worker's fresh memory is slow.
    for tree in trees:
        np.multiply(hessian, -tree.intercept[:, None] / np.float32(rate), out=left)
        left += residual
        slopes, shares = _slopes_and_shares(tree)
        slopes /= np.float32(rate)
        sums = np.zeros((*slopes.shape, 5, LANES), np.float32)
        masses = np.empty((2 * len(slopes) + 1, SHORT_CHUNK), np.float32)
        _sum_splits(values, tree.records, slopes, shares, left, hessian, masses, sums)
        of_splits = np.moveaxis(sums.sum(axis=-1, dtype=np.float64), -1, 0)
        found.append(StepSums(of_intercept, of_splits))
    return found


def with_steps_from(
    tree: GrownTree, parts: Sequence[StepSums], rate: float, penalty: float
) -> GrownTree:
    """Return the tree with the steps that it would have taken on all the rows of some parts."""
    (residual, hessian), of_splits = (np.sum(each, axis=0) for each in zip(*parts, strict=True))
    gradient, fitted, weights, first, second = of_splits
    shift = first / (weights + 1e-20)  # of μ
    curvature = np.maximum(second - shift * first, 0.0) + penalty + 1e-6 * weights + 1e-12
    slopes = rate * (fitted - shift * gradient) / curvature
    shares, records = _slopes_and_shares(tree)[1] + shift, tree.records.copy()
    records[:, STEPS::2], records[:, STEPS + 1 :: 2] = slopes * (1 - shares), -slopes * shares
    return GrownTree((rate * residual / (hessian + penalty + 1e-12)).astype(np.float32), records)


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
    sums: Array4D[Floats32],  # (splits, outputs, 5, LANES), added to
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
            share = gate_shares(load(column, first + row, zero), threshold, sigma)
            mass = load(parent, row, zero)
            mass = where(mass > MIN_MASS, mass, 0.0)
            went_left = mass * fill_gaps(share, missing_share)
            store(lefts, row, went_left)
            store(rights, row, mass - went_left)
        for output in range(len(residual)):
            residuals, hessians = residual[output], hessian[output]
            slope, mean_share = slopes[split, output], shares[split, output]
            gradient = fitted = weights = moment = second = zero
            for row in range(0, SHORT_CHUNK, LANES):
                went_left = load(lefts, row, zero)
                p = went_left + load(rights, row, zero)
                u = went_left - p * mean_share
                r, h = load(residuals, first + row, zero), load(hessians, first + row, zero)
                gradient, fitted = fma(p, r, gradient), fma(u, r, fitted)
                weights, weighted = fma(p * p, h, weights), u * h
                moment, second = fma(p, weighted, moment), fma(u, weighted, second)
                store(residuals, first + row, r - weighted * slope)
            totals = sums[split, output]
            for at, term in enumerate((gradient, fitted, weights, moment, second)):
                store(totals[at], 0, load(totals[at], 0, zero) + term)
