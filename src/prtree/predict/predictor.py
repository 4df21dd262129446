"""Σ γ·Ψ* for the tuned ensembles: Gaussian gates, fill type 2 and no intervals.

Rows go through a ``Plan`` in blocks, one row to a lane. Every path below does the same arithmetic
on a row, so its result does not depend on its batch.
"""

from typing import Any

import numpy as np

from prtree.jit.arrays import Floats, Indices
from prtree.jit.compilation import compiled, inlined, without_allocation
from prtree.jit.gaussian import precise_cdf
from prtree.jit.lanes import (
    Lanes,
    float64x8,
    float64x32,
    fma,
    load,
    store,
    where,
    width,
)
from prtree.predict.plan import BRANCHES, FORKS, HARD_GATES, ONES, SOFT_GATES, Plan

BLOCK_ROWS = 32
_SHORT_BLOCK_ROWS = 8


def run_plan(plan: Plan, matrix: Floats) -> Floats:
    """Return the trees' sum on ``matrix`` (rows, features), as (rows, outputs)."""
    raw = np.empty((len(matrix), len(plan.constant)))
    _run(matrix, *plan, raw)
    return raw


@compiled
def _run(
    matrix: Floats,  # (rows, features)
    constant: Floats,  # these eight as in Plan
    ends: Indices,
    gate_slots: Indices,
    gate_shape: Floats,
    slots: Indices,
    weights: Floats,
    n_gate_slots: int,
    n_mass_slots: int,
    raw: Floats,  # (rows, outputs), written
) -> None:
    lanes = _SHORT_BLOCK_ROWS if len(matrix) <= _SHORT_BLOCK_ROWS else BLOCK_ROWS
    n_features, n_outputs = matrix.shape[1], len(constant)
    memory = np.empty(lanes * (n_mass_slots + n_outputs + n_features + n_gate_slots) + 8)
    masses = memory[np.int64(8 - memory.ctypes.data // 8 % 8) :]  # It starts on a cache line.
    sums = masses[lanes * n_mass_slots :]
    cells = sums[lanes * n_outputs :]
    gates = cells[lanes * n_features :]
    plan, block = (ends, gate_slots, gate_shape, slots, weights), (masses, sums, cells, gates)
    for first_row in range(0, len(matrix), lanes):
        has_gaps = False
        for lane in range(lanes):
            row = min(first_row + lane, len(matrix) - 1)
            for feature in range(n_features):
                cells[lanes * feature + lane] = matrix[row, feature]
                has_gaps |= matrix[row, feature] != matrix[row, feature]
            for output in range(n_outputs):
                sums[lanes * output + lane] = 0.0
        if lanes == BLOCK_ROWS:
            _run_block(plan, block, has_gaps, float64x32())
        else:
            _run_block(plan, block, has_gaps, float64x8())
        for lane in range(min(lanes, len(matrix) - first_row)):
            for output in range(n_outputs):
                raw[first_row + lane, output] = constant[output] + sums[lanes * output + lane]


@without_allocation
def _run_block(plan: tuple, block: tuple, has_gaps: bool, zero: Lanes) -> None:
    ends, gate_slots, gate_shape, slots, weights = plan
    masses, sums, cells, gates = block
    lanes, n_outputs, first_sum = width(zero), weights.shape[1] - 1, zero
    store(masses, lanes * ONES, zero + 1.0)
    first_gate = first_step = np.uint64(0)  # Unsigned, which spares numba's check for negatives.
    for group in range(len(ends)):
        soft_end, hard_end = np.uint64(ends[group, SOFT_GATES]), np.uint64(ends[group, HARD_GATES])
        branch_end, fork_end = np.uint64(ends[group, BRANCHES]), np.uint64(ends[group, FORKS])
        for gate in range(first_gate, soft_end):
            x = load(cells, lanes * gate_slots[gate, 0], zero)
            share = precise_cdf((gate_shape[gate, 0] - x) * gate_shape[gate, 1])
            store(gates, lanes * gate_slots[gate, 1], share)
        for gate in range(soft_end, hard_end):
            x, threshold = load(cells, lanes * gate_slots[gate, 0], zero), gate_shape[gate, 0]
            share = where(x <= threshold, 1.0, where(x > threshold, 0.0, x))
            store(gates, lanes * gate_slots[gate, 1], share)
        for step in range(first_step, branch_end):
            mass = load(masses, lanes * slots[step, 1], zero)
            went_left = mass * _share(gates, slots, weights, step, has_gaps, zero)
            store(masses, lanes * slots[step, 2], went_left)
            store(masses, lanes * slots[step, 3], mass - went_left)
            first_sum = fma(went_left, weights[step, 1], first_sum)
            for output in range(1, n_outputs):
                total = fma(went_left, weights[step, 1 + output], load(sums, lanes * output, zero))
                store(sums, lanes * output, total)
        for fork in range(branch_end, fork_end, np.uint64(3)):
            steps = fork, fork + np.uint64(1), fork + np.uint64(2)
            mass = load(masses, lanes * slots[fork, 1], zero)
            went_left = mass * _share(gates, slots, weights, steps[0], has_gaps, zero)
            lefts = (
                went_left,
                went_left * _share(gates, slots, weights, steps[1], has_gaps, zero),
                (mass - went_left) * _share(gates, slots, weights, steps[2], has_gaps, zero),
            )
            first_sum += _fork_value(lefts, weights, steps, 1)
            for output in range(1, n_outputs):
                value = _fork_value(lefts, weights, steps, 1 + output)
                store(sums, lanes * output, load(sums, lanes * output, zero) + value)
        first_gate, first_step = hard_end, fork_end
    store(sums, 0, first_sum)


@inlined
def _share(
    gates: Floats, slots: Indices, weights: Floats, step: Any, has_gaps: bool, zero: Lanes
) -> Lanes:
    share = load(gates, width(zero) * slots[step, 0], zero)
    return where(share == share, share, weights[step, 0]) if has_gaps else share


@inlined
def _fork_value(lefts: tuple, weights: Floats, steps: tuple, column: int) -> Lanes:
    value = fma(lefts[1], weights[steps[1], column], lefts[0] * weights[steps[0], column])
    return fma(lefts[2], weights[steps[2], column], value)
