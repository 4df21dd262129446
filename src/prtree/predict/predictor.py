"""Σ γ·Ψ* for plain trees, such as the tuned ensembles'.

Rows go through a ``StepPlan`` in blocks, one row to a lane. Every path below does the same
arithmetic on a row, so its result does not depend on its batch.
"""

from typing import Any, NamedTuple

import numpy as np

from prtree.jit.arrays import Floats
from prtree.jit.compilation import compiled, inlined, without_allocation
from prtree.jit.lanes import CACHE_LINE, Lanes, float64x8, float64x32, fma, load, store, width
from prtree.predict.plan import FORK_STEPS, ONES, StepPlan
from prtree.trees.gate import fill_gaps, hard_shares, soft_shares

BLOCK_ROWS = 32
_SHORT_BLOCK_ROWS = 8


class _BlockMemory(NamedTuple):
    """The memory for one block of rows. Each array is flat, with a vector to a slot."""

    masses: Floats  # (mass slots × lanes,)
    sums: Floats  # (outputs × lanes,)
    cells: Floats  # (features × lanes,)
    shares: Floats  # (gate slots × lanes,) NaN for a gap


def run_plan(plan: StepPlan, matrix: Floats) -> Floats:
    """Return the trees' sum on ``matrix`` (rows, features), as (rows, outputs)."""
    raw = np.empty((len(matrix), len(plan.constant)))
    _run(plan, matrix, raw)
    return raw


@compiled
def _run(plan: StepPlan, matrix: Floats, raw: Floats) -> None:
    lanes = _SHORT_BLOCK_ROWS if len(matrix) <= _SHORT_BLOCK_ROWS else BLOCK_ROWS
    n_features, n_outputs = matrix.shape[1], len(plan.constant)
    n_slots = plan.n_mass_slots + n_outputs + n_features + plan.n_gate_slots
    memory = np.empty(lanes * n_slots + CACHE_LINE)
    masses = memory[-np.int64(memory.ctypes.data) % CACHE_LINE // memory.itemsize :]
    sums = masses[lanes * plan.n_mass_slots :]
    cells = sums[lanes * n_outputs :]
    block = _BlockMemory(masses, sums, cells, cells[lanes * n_features :])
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
                raw[first_row + lane, output] = plan.constant[output] + sums[lanes * output + lane]


@without_allocation
def _run_block(plan: StepPlan, block: _BlockMemory, has_gaps: bool, zero: Lanes) -> None:
    masses, sums, cells, shares = block
    steps, jumps = plan.steps, plan.jumps
    lanes, n_outputs, first_sum = width(zero), jumps.shape[1], zero
    store(masses, lanes * ONES, zero + 1.0)
    first_gate = first_step = np.uint64(0)
    for group in plan.groups:
        for at in range(first_gate, group["soft_end"]):
            gate = plan.gates[at]
            x = load(cells, lanes * gate["feature"], zero)
            share = soft_shares(x, gate["threshold"], gate["sharpness"])
            store(shares, lanes * gate["slot"], share)
        for at in range(group["soft_end"], group["hard_end"]):
            gate = plan.gates[at]
            x = load(cells, lanes * gate["feature"], zero)
            store(shares, lanes * gate["slot"], hard_shares(x, gate["threshold"]))
        for at in range(first_step, group["branch_end"]):
            mass = load(masses, lanes * steps[at]["mass"], zero)
            went_left = mass * _share(shares, steps[at], has_gaps, zero)
            store(masses, lanes * steps[at]["left"], went_left)
            store(masses, lanes * steps[at]["right"], mass - went_left)
            first_sum = fma(went_left, jumps[at, 0], first_sum)
            for output in range(1, n_outputs):
                total = fma(went_left, jumps[at, output], load(sums, lanes * output, zero))
                store(sums, lanes * output, total)
        for top in range(group["branch_end"], group["fork_end"], np.uint64(FORK_STEPS)):
            left, right = top + np.uint64(1), top + np.uint64(2)
            mass = load(masses, lanes * steps[top]["mass"], zero)
            at_top = mass * _share(shares, steps[top], has_gaps, zero)
            at_left = at_top * _share(shares, steps[left], has_gaps, zero)
            at_right = (mass - at_top) * _share(shares, steps[right], has_gaps, zero)
            value = fma(at_left, jumps[left, 0], at_top * jumps[top, 0])
            first_sum += fma(at_right, jumps[right, 0], value)
            for output in range(1, n_outputs):
                value = fma(at_left, jumps[left, output], at_top * jumps[top, output])
                value = fma(at_right, jumps[right, output], value)
                store(sums, lanes * output, load(sums, lanes * output, zero) + value)
        first_gate, first_step = group["hard_end"], group["fork_end"]
    store(sums, 0, first_sum)


@inlined
def _share(shares: Floats, step: Any, has_gaps: bool, zero: Lanes) -> Lanes:
    share = load(shares, width(zero) * step["gate"], zero)
    return fill_gaps(share, step["missing_share"]) if has_gaps else share
