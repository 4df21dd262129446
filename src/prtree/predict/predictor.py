"""Σ γ·Ψ* for plain trees, such as the tuned ensembles'.

Rows go through a ``StepPlan`` in blocks, one row to a lane. Values meet their thresholds in
float64, and shares and masses have the plan's type. Every path below does the same arithmetic on a
row, so its result does not depend on its batch. That holds where steps are skipped too: those
would add exactly 0 to every row of the block.
"""

from typing import Any

import numpy as np

from prtree.jit.arrays import Array2D, Floats
from prtree.jit.compilation import compiled, inlined, jitable, without_allocation
from prtree.jit.lanes import (
    CACHE_LINE,
    Lanes,
    convert,
    float64x8,
    float64x32,
    float64x64,
    load,
    store,
    width,
    zeros_of,
)
from prtree.jit.targets import has_wide_registers
from prtree.predict.block import (
    VECTORS_PER_FEATURE,
    BlockMemory,
    fill_block,
)
from prtree.predict.plan import ONES, StepPlan
from prtree.predict.steps import store_gate, take_steps
from prtree.trees.gate import (
    NOTHING_IMPUTED,
    Imputed,
)

#: In float32 a block is four registers, so that a fork's values stay in the register file.
_block_of_zeros = float64x64 if has_wide_registers() else float64x32
#: A whole number of blocks of either size, since loaded code may be for a CPU with the other.
BLOCK_ROWS = len(float64x64())
_SHORT_BLOCK_ROWS = len(float64x8())
#: Looking for the reached steps pays up to this share of them, or the second if it saves gates too.
_MAX_REACHED_SHARES = 0.33, 0.55


def run_plan(plan: StepPlan, matrix: Floats, imputed: Imputed = NOTHING_IMPUTED) -> Floats:
    """Return the trees' sum on ``matrix`` (rows, features), as (rows, outputs)."""
    raw = np.empty((len(matrix), len(plan.constant)))
    run = _run_few_rows if len(matrix) <= _SHORT_BLOCK_ROWS else _run_many_rows
    run(plan, matrix, imputed, raw)
    return raw


# Two entry points, so that a process compiles only the size of block that it uses.
@compiled
def _run_few_rows(
    plan: StepPlan, matrix: Array2D[Floats], imputed: Imputed, raw: Array2D[Floats]
) -> None:
    block = _allocate(plan, matrix.shape[1], width(float64x8()))
    _run(plan, matrix, imputed, block, float64x8(), raw)


@compiled
def _run_many_rows(
    plan: StepPlan, matrix: Array2D[Floats], imputed: Imputed, raw: Array2D[Floats]
) -> None:
    block = _allocate(plan, matrix.shape[1], width(_block_of_zeros()))
    _run(plan, matrix, imputed, block, _block_of_zeros(), raw)


@jitable
def _allocate(plan: StepPlan, n_features: int, lanes: int) -> BlockMemory:
    n_cells, n_outputs = lanes * VECTORS_PER_FEATURE * n_features, len(plan.constant)
    n_slots = plan.n_mass_slots + n_outputs + plan.n_gate_slots
    wide = np.empty(n_cells + lanes * n_outputs + CACHE_LINE)
    narrow = np.empty(lanes * n_slots + n_cells + CACHE_LINE, plan.jumps.dtype)
    cells, masses = wide[_first_aligned(wide) :], narrow[_first_aligned(narrow) :]
    sums = masses[lanes * plan.n_mass_slots :]
    shares = sums[lanes * n_outputs :]
    totals, rounded = cells[n_cells:], shares[lanes * plan.n_gate_slots :][:n_cells]
    has_gap = np.empty(n_features, np.bool_)
    branches, forks = np.empty((2, plan.n_group_steps + 1), np.uint32)
    return BlockMemory(
        cells[:n_cells], totals, masses, sums, shares, rounded, has_gap, branches, forks
    )


@inlined
def _first_aligned(memory: Any) -> Any:
    return -np.int64(memory.ctypes.data) % CACHE_LINE // memory.itemsize


@without_allocation
def _run(
    plan: StepPlan, matrix: Floats, imputed: Imputed, block: BlockMemory, wide: Lanes, raw: Floats
) -> None:
    lanes, zero, n_outputs = width(wide), zeros_of(block.masses, wide), plan.jumps.shape[1]
    store(block.masses, lanes * ONES, zero + 1.0)
    affordable, excess = _MAX_REACHED_SHARES[int(len(plan.step_gate) > 0)] * len(plan.steps), 0.0
    for first_row in range(0, len(matrix), lanes):
        has_gaps = fill_block(matrix, imputed, first_row, lanes, block.cells, block.has_gap)
        for at in range(0, len(block.cells) if has_gaps else 0, lanes):
            store(block.rounded, at, convert(load(block.cells, at, wide), zero))
        for at in range(0, lanes * n_outputs, lanes):
            store(block.sums, at, zero)
            store(block.totals, at, wide)
        # A block that takes every step adds to the excess, so skipping is not tried again.
        skips = plan.is_sparse and excess <= 0.0
        excess += _run_block(plan, imputed, block, has_gaps, skips, wide) - affordable
        for lane in range(min(lanes, len(matrix) - first_row)):
            for output in range(n_outputs):
                total = block.totals[lanes * output + lane]
                raw[first_row + lane, output] = plan.constant[output] + plan.unit[output] * total


@inlined
def _run_block(
    plan: StepPlan, imputed: Imputed, block: BlockMemory, has_gaps: bool, skips: bool, wide: Lanes
) -> int:
    """Add all the trees to ``block.totals``, and return the number of steps taken."""
    lanes, zero, n_outputs = width(wide), zeros_of(block.masses, wide), plan.jumps.shape[1]
    n_reached = 0
    first_gate = first_step = np.uint64(0)
    for group in plan.groups:
        if not (skips and len(plan.step_gate)):
            for at in range(first_gate, group["gate_end"]):
                store_gate(plan, imputed, block, at, has_gaps, wide)
        span = first_step, group, skips
        # With these arguments constant, the usual cases compile to loops that spill no register.
        if n_outputs > 1:
            n_reached += take_steps(plan, imputed, block, span, has_gaps, n_outputs, wide)
        elif has_gaps:
            n_reached += take_steps(plan, imputed, block, span, np.bool_(True), np.int64(1), wide)
        else:
            n_reached += take_steps(plan, imputed, block, span, np.bool_(False), np.int64(1), wide)
        # A float32 sum over one group is accurate; one over thousands of trees would not be.
        for at in range(0, lanes * n_outputs, lanes):
            added = convert(load(block.sums, at, zero), wide)
            store(block.totals, at, load(block.totals, at, wide) + added)
            store(block.sums, at, zero)
        first_gate, first_step = group["gate_end"], group["fork_end"]
    return n_reached
