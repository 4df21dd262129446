"""Σ γ·Ψ* for plain trees, such as the tuned ensembles'.

Rows go through a ``StepPlan`` in blocks, one row to a lane. Values meet their thresholds in
float64, and shares and masses have the plan's type. Every path below does the same arithmetic on a
row, so its result does not depend on its batch.
"""

from typing import Any, NamedTuple

import numpy as np

from prtree.jit.arrays import Array2D, Booleans, Floats
from prtree.jit.compilation import compiled, inlined, jitable, without_allocation
from prtree.jit.lanes import (
    CACHE_LINE,
    Lanes,
    convert,
    float64x8,
    float64x32,
    float64x64,
    fma,
    load,
    store,
    where,
    width,
    zeros_of,
)
from prtree.jit.targets import has_wide_registers
from prtree.predict.block import (
    VECTORS_PER_FEATURE,
    fallback_of,
    fill_block,
    imputations_of,
    values_of,
)
from prtree.predict.plan import FORK_STEPS, ONES, StepPlan
from prtree.trees.gate import (
    NOTHING_IMPUTED,
    Imputed,
    add_missing_share,
    fill_gaps,
    imputed_hard_shares,
    imputed_soft_shares,
    soft_shares,
)

#: In float32 a block is four registers, so that a fork's values stay in the register file.
_block_of_zeros = float64x64 if has_wide_registers() else float64x32
#: A whole number of blocks of either size, since loaded code may be for a CPU with the other.
BLOCK_ROWS = len(float64x64())
_SHORT_BLOCK_ROWS = len(float64x8())


class _BlockMemory(NamedTuple):
    """The memory for one block of rows. Each array is flat, with a vector to a slot."""

    cells: Floats  # as ``fill_block`` writes them
    totals: Floats  # (outputs × lanes,) of the finished groups
    # These four have the plan's type.
    masses: Any  # (mass slots × lanes,)
    sums: Any  # (outputs × lanes,) of one group
    shares: Any  # (gate slots × lanes,)
    rounded: Any  # like ``cells``, for the imputations of a block with gaps
    has_gap: Booleans  # (features,) one to a feature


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
def _allocate(plan: StepPlan, n_features: int, lanes: int) -> _BlockMemory:
    n_cells, n_outputs = lanes * VECTORS_PER_FEATURE * n_features, len(plan.constant)
    n_slots = plan.n_mass_slots + n_outputs + plan.n_gate_slots
    wide = np.empty(n_cells + lanes * n_outputs + CACHE_LINE)
    narrow = np.empty(lanes * n_slots + n_cells + CACHE_LINE, plan.jumps.dtype)
    cells, masses = wide[_first_aligned(wide) :], narrow[_first_aligned(narrow) :]
    sums = masses[lanes * plan.n_mass_slots :]
    shares = sums[lanes * n_outputs :]
    totals, rounded = cells[n_cells:], shares[lanes * plan.n_gate_slots :][:n_cells]
    has_gap = np.empty(n_features, np.bool_)
    return _BlockMemory(cells[:n_cells], totals, masses, sums, shares, rounded, has_gap)


@inlined
def _first_aligned(memory: Any) -> Any:
    return -np.int64(memory.ctypes.data) % CACHE_LINE // memory.itemsize


@without_allocation
def _run(
    plan: StepPlan, matrix: Floats, imputed: Imputed, block: _BlockMemory, wide: Lanes, raw: Floats
) -> None:
    lanes, zero, n_outputs = width(wide), zeros_of(block.masses, wide), plan.jumps.shape[1]
    store(block.masses, lanes * ONES, zero + 1.0)
    for first_row in range(0, len(matrix), lanes):
        has_gaps = fill_block(matrix, imputed, first_row, lanes, block.cells, block.has_gap)
        for at in range(0, len(block.cells) if has_gaps else 0, lanes):
            store(block.rounded, at, convert(load(block.cells, at, wide), zero))
        for at in range(0, lanes * n_outputs, lanes):
            store(block.sums, at, zero)
            store(block.totals, at, wide)
        _run_block(plan, imputed, block, has_gaps, wide)
        for lane in range(min(lanes, len(matrix) - first_row)):
            for output in range(n_outputs):
                total = block.totals[lanes * output + lane]
                raw[first_row + lane, output] = plan.constant[output] + plan.unit[output] * total


@inlined
def _run_block(
    plan: StepPlan, imputed: Imputed, block: _BlockMemory, has_gaps: bool, wide: Lanes
) -> None:
    lanes, zero, n_outputs = width(wide), zeros_of(block.masses, wide), plan.jumps.shape[1]
    first_gate = first_step = np.uint64(0)
    for group in plan.groups:
        for at in range(first_gate, group["hard_end"]):
            share = _gate(plan, imputed, block, at, at < group["soft_end"], has_gaps, wide)
            store(block.shares, lanes * plan.gates[at]["slot"], share)
        # With these arguments constant, the usual cases compile to loops that spill no register.
        if n_outputs > 1:
            _take_steps(plan, block, first_step, group, has_gaps, n_outputs, zero)
        elif has_gaps:
            _take_steps(plan, block, first_step, group, np.bool_(True), np.int64(1), zero)
        else:
            _take_steps(plan, block, first_step, group, np.bool_(False), np.int64(1), zero)
        # A float32 sum over one group is accurate; one over thousands of trees would not be.
        for at in range(0, lanes * n_outputs, lanes):
            added = convert(load(block.sums, at, zero), wide)
            store(block.totals, at, load(block.totals, at, wide) + added)
            store(block.sums, at, zero)
        first_gate, first_step = group["hard_end"], group["fork_end"]


@inlined
def _gate(
    plan: StepPlan,
    imputed: Imputed,
    block: _BlockMemory,
    at: Any,
    is_soft: bool,
    has_gaps: bool,
    wide: Lanes,
) -> Lanes:
    """Return a gate's shares. ``add_missing_share`` completes those of missing values."""
    gate, zero = plan.gates[at], zeros_of(block.shares, wide)
    feature, threshold, sharpness = gate["feature"], gate["threshold"], gate["sharpness"]
    x, has_gap = values_of(block.cells, feature, wide), has_gaps and block.has_gap[feature]
    if has_gap and len(imputed.imputations) > 0:
        imputation, split = imputations_of(block.rounded, feature, zero), plan.gate_split[at]
        warped = imputed.threshold[split], imputed.sharpness[split]
        if is_soft:
            return imputed_soft_shares(x, threshold, sharpness, imputation, warped)
        return imputed_hard_shares(x, threshold, imputation, warped)
    if not is_soft:
        return where(x <= threshold, 1.0, zero)
    share = soft_shares(x, threshold, sharpness, zero)
    return fill_gaps(share, 0.0) if has_gap else share


@inlined
def _take_steps(
    plan: StepPlan,
    block: _BlockMemory,
    first_step: Any,
    group: Any,
    has_gaps: Any,
    n_outputs: Any,
    zero: Lanes,
) -> None:
    """Add a group's trees to ``block.sums``."""
    steps, jumps, masses, sums = plan.steps, plan.jumps, block.masses, block.sums
    lanes, first_sum = width(zero), zero
    for at in range(first_step, group["branch_end"]):
        mass = load(masses, lanes * steps[at]["mass"], zero)
        went_left = mass * _share(plan, block, at, has_gaps, zero)
        store(masses, lanes * steps[at]["left"], went_left)
        store(masses, lanes * steps[at]["right"], mass - went_left)
        first_sum = fma(went_left, jumps[at, 0], first_sum)
        for output in range(1, n_outputs):
            total = fma(went_left, jumps[at, output], load(sums, lanes * output, zero))
            store(sums, lanes * output, total)
    store(sums, 0, first_sum)
    first_sum = zero
    for top in range(group["branch_end"], group["fork_end"], np.uint64(FORK_STEPS)):
        left, right = top + np.uint64(1), top + np.uint64(2)
        mass = load(masses, lanes * steps[top]["mass"], zero)
        at_top = _share(plan, block, top, has_gaps, zero)
        at_left = _share(plan, block, left, has_gaps, zero)
        at_right = _share(plan, block, right, has_gaps, zero)
        first_sum = fma(mass, _fork(jumps, top, 0, at_top, at_left, at_right), first_sum)
        for output in range(1, n_outputs):
            value = _fork(jumps, top, output, at_top, at_left, at_right)
            store(sums, lanes * output, fma(mass, value, load(sums, lanes * output, zero)))
    store(sums, 0, load(sums, 0, zero) + first_sum)


@inlined
def _fork(
    jumps: Any, top: Any, output: int, at_top: Lanes, at_left: Lanes, at_right: Lanes
) -> Lanes:
    """Return what a fork adds for a unit of mass, from its three shares."""
    on_left = fma(at_left, jumps[top + np.uint64(1), output], jumps[top, output])
    on_right = at_right * jumps[top + np.uint64(2), output]
    return fma(at_top, on_left - on_right, on_right)


@inlined
def _share(plan: StepPlan, block: _BlockMemory, step: Any, has_gaps: bool, zero: Lanes) -> Lanes:
    share = load(block.shares, width(zero) * plan.steps[step]["gate"], zero)
    if not has_gaps:
        return share
    fallback = fallback_of(block.rounded, plan.gap_steps[step]["feature"], zero)
    return add_missing_share(share, fallback, plan.gap_steps[step]["missing_share"])
