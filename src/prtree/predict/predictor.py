"""Σ γ·Ψ* for plain trees, such as the tuned ensembles'.

Rows go through a ``StepPlan`` in blocks, one row to a lane. Every path below does the same
arithmetic on a row, so its result does not depend on its batch.
"""

from typing import Any, NamedTuple

import numpy as np

from prtree.jit.arrays import Booleans, Floats
from prtree.jit.compilation import compiled, inlined, without_allocation
from prtree.jit.lanes import CACHE_LINE, Lanes, float64x8, float64x32, fma, load, store, width
from prtree.predict.block import (
    VECTORS_PER_FEATURE,
    fill_block,
    guesses_of,
    untrusted_of,
    values_of,
)
from prtree.predict.plan import FORK_STEPS, ONES, StepPlan
from prtree.trees.gate import (
    NOTHING_GUESSED,
    Guessed,
    add_missing_share,
    fill_gaps,
    guessed_hard_shares,
    guessed_soft_shares,
    hard_shares,
    soft_shares,
)

BLOCK_ROWS = 32
_SHORT_BLOCK_ROWS = 8


class _BlockMemory(NamedTuple):
    """The memory for one block of rows. Each array is flat, with a vector to a slot."""

    masses: Floats  # (mass slots × lanes,)
    sums: Floats  # (outputs × lanes,)
    cells: Floats  # as ``fill_block`` writes them
    shares: Floats  # (gate slots × lanes,)
    has_gap: Booleans  # (features,) one to a feature


def run_plan(plan: StepPlan, matrix: Floats, guessed: Guessed = NOTHING_GUESSED) -> Floats:
    """Return the trees' sum on ``matrix`` (rows, features), as (rows, outputs)."""
    raw = np.empty((len(matrix), len(plan.constant)))
    _run(plan, matrix, guessed, raw)
    return raw


@compiled
def _run(plan: StepPlan, matrix: Floats, guessed: Guessed, raw: Floats) -> None:
    lanes = _SHORT_BLOCK_ROWS if len(matrix) <= _SHORT_BLOCK_ROWS else BLOCK_ROWS
    n_cells, n_outputs = VECTORS_PER_FEATURE * matrix.shape[1], len(plan.constant)
    n_slots = plan.n_mass_slots + n_outputs + n_cells + plan.n_gate_slots
    memory = np.empty(lanes * n_slots + CACHE_LINE)
    masses = memory[-np.int64(memory.ctypes.data) % CACHE_LINE // memory.itemsize :]
    sums = masses[lanes * plan.n_mass_slots :]
    cells, shares = sums[lanes * n_outputs :], sums[lanes * (n_outputs + n_cells) :]
    has_gap = np.empty(matrix.shape[1], np.bool_)
    block = _BlockMemory(masses, sums, cells[: lanes * n_cells], shares, has_gap)
    for first_row in range(0, len(matrix), lanes):
        has_gaps = fill_block(matrix, guessed, first_row, lanes, block.cells, has_gap)
        for at in range(lanes * n_outputs):
            sums[at] = 0.0
        if lanes == BLOCK_ROWS:
            _run_block(plan, guessed, block, has_gaps, float64x32())
        else:
            _run_block(plan, guessed, block, has_gaps, float64x8())
        for lane in range(min(lanes, len(matrix) - first_row)):
            for output in range(n_outputs):
                raw[first_row + lane, output] = plan.constant[output] + sums[lanes * output + lane]


@without_allocation
def _run_block(
    plan: StepPlan, guessed: Guessed, block: _BlockMemory, has_gaps: bool, zero: Lanes
) -> None:
    masses, sums, cells, shares, has_gap = block
    steps, jumps, has_guesses = plan.steps, plan.jumps, has_gaps and len(guessed.guesses) > 0
    lanes, n_outputs, first_sum = width(zero), jumps.shape[1], zero
    store(masses, lanes * ONES, zero + 1.0)
    first_gate = first_step = np.uint64(0)
    for group in plan.groups:
        for at in range(first_gate, group["hard_end"]):
            gate, is_soft = plan.gates[at], at < group["soft_end"]
            feature, threshold, sharpness = gate["feature"], gate["threshold"], gate["sharpness"]
            x = values_of(cells, feature, zero)
            if has_guesses and has_gap[feature]:
                guess, split = guesses_of(cells, feature, zero), plan.gate_split[at]
                warped = guessed.threshold[split], guessed.sharpness[split]
                if is_soft:
                    share = guessed_soft_shares(x, threshold, sharpness, guess, warped)
                else:
                    share = guessed_hard_shares(x, threshold, guess, warped)
            elif is_soft:
                share = soft_shares(x, threshold, sharpness)
                share = fill_gaps(share, 0.0) if has_gaps else share
            else:
                share = fill_gaps(hard_shares(x, threshold), 0.0)
            store(shares, lanes * gate["slot"], share)
        for at in range(first_step, group["branch_end"]):
            mass = load(masses, lanes * steps[at]["mass"], zero)
            went_left = mass * _share(plan, block, at, has_gaps, zero)
            store(masses, lanes * steps[at]["left"], went_left)
            store(masses, lanes * steps[at]["right"], mass - went_left)
            first_sum = fma(went_left, jumps[at, 0], first_sum)
            for output in range(1, n_outputs):
                total = fma(went_left, jumps[at, output], load(sums, lanes * output, zero))
                store(sums, lanes * output, total)
        for top in range(group["branch_end"], group["fork_end"], np.uint64(FORK_STEPS)):
            left, right = top + np.uint64(1), top + np.uint64(2)
            mass = load(masses, lanes * steps[top]["mass"], zero)
            at_top = mass * _share(plan, block, top, has_gaps, zero)
            at_left = at_top * _share(plan, block, left, has_gaps, zero)
            at_right = (mass - at_top) * _share(plan, block, right, has_gaps, zero)
            value = fma(at_left, jumps[left, 0], at_top * jumps[top, 0])
            first_sum += fma(at_right, jumps[right, 0], value)
            for output in range(1, n_outputs):
                value = fma(at_left, jumps[left, output], at_top * jumps[top, output])
                value = fma(at_right, jumps[right, output], value)
                store(sums, lanes * output, load(sums, lanes * output, zero) + value)
        first_gate, first_step = group["hard_end"], group["fork_end"]
    store(sums, 0, first_sum)


@inlined
def _share(plan: StepPlan, block: _BlockMemory, step: Any, has_gaps: bool, zero: Lanes) -> Lanes:
    share = load(block.shares, width(zero) * plan.steps[step]["gate"], zero)
    if not has_gaps:
        return share
    untrusted = untrusted_of(block.cells, plan.gap_steps[step]["feature"], zero)
    return add_missing_share(share, untrusted, plan.gap_steps[step]["missing_share"])
