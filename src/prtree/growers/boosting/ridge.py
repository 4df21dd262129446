"""The arithmetic of a ridge regression on stumps.

It does not call BLAS or LAPACK, whose rounding depends on their number of threads.
"""

import math

import numpy as np

from prtree.growers.boosting.growth import gate_shares
from prtree.growers.records import FEATURE, MISSING_SHARE, SIGMA, THRESHOLD, TRAINING_SHARE
from prtree.growers.scaling import LANES
from prtree.jit.arrays import Array2D, Floats, Floats32, Indices
from prtree.jit.compilation import compiled
from prtree.jit.lanes import float32x16, float64x32, fma, load, store, total, where
from prtree.trees.gate import fill_gaps

#: ``gram`` takes a multiple of this many rows, and works on the second number at a time.
ROW_STEP, _CACHED_ROWS = 32, 256


@compiled
def add_centred_shares(
    values: Array2D[Floats32],  # (features, padded rows)
    weight: Floats32,  # (rows,) a multiple of LANES
    records: Array2D[Floats32],  # (stumps, STEPS or more), whose two shares are written
    term: Indices,  # (stumps,)
    design: Array2D[Floats32],  # (terms, rows), added to
) -> None:
    """Add each stump's left share, less its mean, to its term. A missing value adds nothing."""
    zero, shares = float32x16(), np.empty(len(weight), np.float32)
    for stump in range(len(records)):
        record, sums = records[stump], design[term[stump]]
        column, asks_if_present = values[int(record[FEATURE])], record[THRESHOLD] == np.inf
        left = present = zero
        for row in range(0, len(weight), LANES):
            share = gate_shares(load(column, row, zero), record[THRESHOLD], record[SIGMA])
            share = fill_gaps(share, 0.0) if asks_if_present else share
            store(shares, row, share)
            own = where(share == share, load(weight, row, zero), 0.0)
            left, present = fma(fill_gaps(share, 0.0), own, left), present + own
        mean = total(left) / total(present) if total(present) > 0.0 else 0.5
        record[TRAINING_SHARE], record[MISSING_SHARE] = mean, 0.0 if asks_if_present else mean
        for row in range(0, len(weight), LANES):
            centred = fill_gaps(load(shares, row, zero) - mean, 0.0)
            store(sums, row, load(sums, row, zero) + centred)


@compiled
def fill_gram(design: Array2D[Floats], gram: Array2D[Floats]) -> None:
    """Write the upper triangle of ``design @ design.T``, for a design (terms, rows)."""
    zero, n_rows = float64x32(), design.shape[1]
    gram[:] = 0.0
    for start in range(0, n_rows, _CACHED_ROWS):
        for first in range(len(design)):
            for second in range(first, len(design)):
                one, other, sums = design[first], design[second], zero
                for row in range(start, min(start + _CACHED_ROWS, n_rows), ROW_STEP):
                    sums = fma(load(one, row, zero), load(other, row, zero), sums)
                gram[first, second] += total(sums)


@compiled
def eliminate(matrix: Array2D[Floats], size: int) -> float:
    """Turn ``[[A, B], [Bᵀ, C]]``'s C into ``C − Bᵀ·A⁻¹·B``, and return A's log determinant.

    A has shape (size, size), and is positive definite. Only the upper triangle is read and written.
    """
    log_determinant = 0.0
    for pivot in range(size):
        log_determinant += math.log(matrix[pivot, pivot])
        for row in range(pivot + 1, len(matrix)):
            factor = matrix[pivot, row] / matrix[pivot, pivot]
            source, target = matrix[pivot, row:], matrix[row, row:]
            for at in range(len(target) if factor else 0):
                target[at] -= factor * source[at]
    return log_determinant
