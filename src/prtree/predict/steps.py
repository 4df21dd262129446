"""Taking one group's steps for a block of rows: all of them, or those that some row reaches."""

from typing import Any

import numpy as np

from prtree.jit.arrays import Unsigned
from prtree.jit.compilation import inlined, without_allocation
from prtree.jit.lanes import (
    CACHE_LINE,
    Lanes,
    fma,
    is_nonzero,
    load,
    prefetch,
    store,
    where,
    width,
    zeros_of,
)
from prtree.predict.block import (
    BlockMemory,
    fallback_of,
    imputations_of,
    values_of,
)
from prtree.predict.plan import FORK_STEPS, NO_STEP, StepPlan
from prtree.trees.gate import (
    Imputed,
    add_missing_share,
    fill_gaps,
    imputed_hard_shares,
    imputed_soft_shares,
    soft_shares,
)

_LANES_PER_LINE = CACHE_LINE // np.dtype(np.float32).itemsize


@inlined
def take_steps(
    plan: StepPlan,
    imputed: Imputed,
    block: BlockMemory,
    span: tuple[Any, Any, bool],  # the group's first step, its record, and whether to skip
    has_gaps: Any,
    n_outputs: Any,
    wide: Lanes,
) -> Any:
    """Add a group's trees to ``block.sums``, and return the number of steps taken."""
    (first_step, group, skips), branches, forks = span, block.branches, block.forks
    branch_end, fork_steps = group["branch_end"], np.uint64(FORK_STEPS)
    n_branches, n_forks = branch_end - first_step, (group["fork_end"] - branch_end) // fork_steps
    if skips:
        n_branches, n_forks = group["n_root_branches"], group["n_root_forks"]
        for root in range(n_branches):
            branches[root] = first_step + root
        for root in range(n_forks):
            forks[root] = branch_end + fork_steps * root
    level_start = np.uint64(0)
    first_sum = zero = zeros_of(block.masses, wide)
    while level_start < n_branches:
        level_end = n_branches
        if skips:
            _ready_gates(plan, imputed, block, branches[level_start:level_end], 1, has_gaps, wide)
        for queued in range(level_start, level_end):
            at = np.uint64(branches[queued]) if skips else first_step + queued
            went_left, went_right = _take_branch(plan, block, at, has_gaps, n_outputs, zero)
            first_sum = fma(went_left, plan.jumps[at, 0], first_sum)
            if not skips:
                continue
            for side, is_reached in enumerate((is_nonzero(went_left), is_nonzero(went_right))):
                # A child is written to both queues, and counted in one at most.
                child = plan.next_steps[at, side]
                branches[n_branches] = forks[n_forks] = child
                n_branches += np.uint64(is_reached & (child < branch_end))
                n_forks += np.uint64(is_reached & (child >= branch_end) & (child != NO_STEP))
        level_start = level_end
    store(block.sums, 0, first_sum)
    if skips:
        _ready_gates(plan, imputed, block, forks[:n_forks], FORK_STEPS, has_gaps, wide)
    first_sum = zero
    for queued in range(n_forks):
        top = np.uint64(forks[queued]) if skips else branch_end + fork_steps * queued
        first_sum = _take_fork(plan, block, top, has_gaps, n_outputs, first_sum)
    store(block.sums, 0, load(block.sums, 0, zero) + first_sum)
    return np.int64(n_branches + fork_steps * n_forks)


@inlined
def _take_branch(
    plan: StepPlan, block: BlockMemory, at: Any, has_gaps: bool, n_outputs: Any, zero: Lanes
) -> tuple[Lanes, Lanes]:
    """Return the masses sent left and right. The caller sums the first output, in registers."""
    step, lanes, masses, sums = plan.steps[at], width(zero), block.masses, block.sums
    mass = load(masses, lanes * step["mass"], zero)
    went_left = mass * _share(plan, block, at, has_gaps, zero)
    store(masses, lanes * step["left"], went_left)
    store(masses, lanes * step["right"], mass - went_left)
    for output in range(1, n_outputs):
        total = fma(went_left, plan.jumps[at, output], load(sums, lanes * output, zero))
        store(sums, lanes * output, total)
    return went_left, mass - went_left


@inlined
def _take_fork(
    plan: StepPlan, block: BlockMemory, top: Any, has_gaps: bool, n_outputs: Any, first_sum: Lanes
) -> Lanes:
    """Return the first output's new sum, and add to the others'."""
    zero, jumps, sums = zeros_of(block.masses, first_sum), plan.jumps, block.sums
    lanes, left, right = width(zero), top + np.uint64(1), top + np.uint64(2)
    mass = load(block.masses, lanes * plan.steps[top]["mass"], zero)
    at_top = _share(plan, block, top, has_gaps, zero)
    at_left = _share(plan, block, left, has_gaps, zero)
    at_right = _share(plan, block, right, has_gaps, zero)
    for output in range(1, n_outputs):
        value = _fork(jumps, top, output, at_top, at_left, at_right)
        store(sums, lanes * output, fma(mass, value, load(sums, lanes * output, zero)))
    return fma(mass, _fork(jumps, top, 0, at_top, at_left, at_right), first_sum)


@inlined
def _fork(
    jumps: Any, top: Any, output: int, at_top: Lanes, at_left: Lanes, at_right: Lanes
) -> Lanes:
    """Return what a fork adds for a unit of mass, from its three shares."""
    on_left = fma(at_left, jumps[top + np.uint64(1), output], jumps[top, output])
    on_right = at_right * jumps[top + np.uint64(2), output]
    return fma(at_top, on_left - on_right, on_right)


@inlined
def _share(plan: StepPlan, block: BlockMemory, step: Any, has_gaps: bool, zero: Lanes) -> Lanes:
    share = load(block.shares, width(zero) * plan.steps[step]["gate"], zero)
    if not has_gaps:
        return share
    fallback = fallback_of(block.rounded, plan.gap_steps[step]["feature"], zero)
    return add_missing_share(share, fallback, plan.gap_steps[step]["missing_share"])


@inlined
def _ready_gates(
    plan: StepPlan,
    imputed: Imputed,
    block: BlockMemory,
    firsts: Unsigned,
    n_steps: int,
    has_gaps: bool,
    wide: Lanes,
) -> None:
    """Bring the gates of ``n_steps``, from each of the steps ``firsts`` on, into the cache."""
    if len(plan.step_gate):
        _store_own_gates(plan, imputed, block, firsts, n_steps, has_gaps, wide)
        return
    for first in firsts:
        for step in range(n_steps):
            start = width(wide) * plan.steps[first + np.uint32(step)]["gate"]
            for lane in range(0, width(wide), _LANES_PER_LINE):
                prefetch(block.shares, start + lane)


@without_allocation
def _store_own_gates(
    plan: StepPlan,
    imputed: Imputed,
    block: BlockMemory,
    firsts: Unsigned,
    n_steps: int,
    has_gaps: bool,
    wide: Lanes,
) -> None:
    for first in firsts:
        for step in range(first, first + n_steps):
            prefetch(plan.gates, np.int64(plan.step_gate[step]))
    for first in firsts:
        for step in range(first, first + n_steps):
            # A fork's absent child has its parent's gate.
            if step == first or plan.step_gate[step] != plan.step_gate[first]:
                store_gate(plan, imputed, block, plan.step_gate[step], has_gaps, wide)


@inlined
def store_gate(
    plan: StepPlan, imputed: Imputed, block: BlockMemory, at: Any, has_gaps: bool, wide: Lanes
) -> None:
    """Write a gate's shares to its slot."""
    share = _gate(plan, imputed, block, at, has_gaps, wide)
    store(block.shares, width(wide) * plan.gates[at]["slot"], share)


@inlined
def _gate(
    plan: StepPlan,
    imputed: Imputed,
    block: BlockMemory,
    at: Any,
    has_gaps: bool,
    wide: Lanes,
) -> Lanes:
    """Return a gate's shares. ``add_missing_share`` completes those of missing values."""
    gate, zero = plan.gates[at], zeros_of(block.shares, wide)
    feature, threshold, sharpness = gate["feature"], gate["threshold"], gate["sharpness"]
    is_soft = sharpness > 0.0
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
