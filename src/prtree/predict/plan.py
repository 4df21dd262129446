"""Trees rewritten as a straight run of steps, for ``prtree.predict.predictor``.

Splits that agree in feature, threshold and σ share one gate. A tree's value is its rightmost leaf's
weight plus, for each split, the mass sent left times a jump, so every split is the same small step.
The lowest two levels are taken together as *forks* of three steps, which keep no masses; a fork's
absent child has no jump. The splits above them are *branches*.

Steps are in breadth-first order. So those that some rows reach can be queued as they are found,
and still come in the same order as in a run through all of them.
"""

from typing import Annotated, NamedTuple

import numpy as np

from prtree.jit.arrays import (
    Array2D,
    Booleans,
    Floats,
    Floats32,
    Indices,
    Records,
    Unsigned,
    record_of,
)
from prtree.jit.compilation import compiled
from prtree.trees import Trees
from prtree.trees.gate import is_hard

#: How many gates are kept for reuse before the table starts again. Each takes 256 bytes.
_MAX_GATES = 16384
#: Small trees are run in groups of about this many splits, as the end of each loop stalls the CPU.
#: Where steps are skipped, each level is a loop of its own.
_GROUP_SPLITS, _SPARSE_GROUP_SPLITS = 256, 1024
#: In float32 a group also ends before its trees can add up to much more than this.
_GROUP_SIZE = 0.5
_FORK_HEIGHT, FORK_STEPS = 2, 3
#: Mass slots: one always holds 1, for roots; nothing reads the other.
ONES, _DISCARD = 0, 1

#: In larger trees than this, on average, a block of like rows leaves most splits unreached.
_MIN_SPARSE_SPLITS = 40

#: A group computes its new gates, then takes its steps. Unsigned spares the check for negatives.
_GROUP = record_of(
    np.uint64, "gate_end", "branch_end", "fork_end", "n_root_branches", "n_root_forks"
)
#: A hard gate has the sharpness 0.
_GATE = record_of(np.int32, "feature", "slot", threshold=np.float64, sharpness=np.float64)
#: The slots of a step's gate, of its mass, and of the masses that a branch sends on.
_STEP = record_of(np.int32, "gate", "mass", "left", "right")
#: The step of a leaf.
NO_STEP = np.iinfo(np.uint32).max
#: What only a block with missing values reads of a step.
_GAP_STEP_64 = record_of(np.int32, "feature", missing_share=np.float64)
_GAP_STEP_32 = record_of(np.int32, "feature", missing_share=np.float32)
#: The rightmost leaf on each side of a split, and the most splits on a path from it.
_SUBTREE = record_of(np.int32, "last_on_left", "last_on_right", "height")


class StepPlan(NamedTuple):
    """Gates and steps, group after group. A slot is a place in the predictor's memory."""

    constant: Floats  # (outputs,)
    groups: Annotated[Records, _GROUP]  # (groups,)
    gates: Annotated[Records, _GATE]  # (gates,)
    gate_split: Indices  # (gates,) a split that has each
    steps: Annotated[Records, _STEP]  # (steps,)
    next_steps: Array2D[Unsigned]  # (steps, 2) of a branch's children
    step_gate: Unsigned  # (steps,) each one's place in ``gates``; empty if gates are shared
    gap_steps: Annotated[Records, _GAP_STEP_64] | Annotated[Records, _GAP_STEP_32]  # (steps,)
    jumps: Array2D[Floats] | Array2D[Floats32]  # (steps, outputs) in units, of the plan's type
    unit: Floats  # (outputs,) a power of 2, which keeps the jumps within float32's range
    n_gate_slots: int
    n_mass_slots: int
    n_group_steps: int  # at most
    is_sparse: bool  # whether to look for the steps that a block does not reach


def is_sparse(trees: Trees) -> bool:
    """Tell whether it pays to look for the splits that a block of rows does not reach."""
    return trees.n_splits > _MIN_SPARSE_SPLITS * len(trees)


def plan_steps(trees: Trees, sizes: Floats | None = None) -> StepPlan:
    """Prepare plain trees for ``run_plan``: in float32, if given their ``float32_sizes``."""
    dtype, gap_step = (np.float64, _GAP_STEP_64) if sizes is None else (np.float32, _GAP_STEP_32)
    skips = is_sparse(trees)
    group_splits = _SPARSE_GROUP_SPLITS if skips else _GROUP_SPLITS
    starts = np.diff(trees.first_split // group_splits, prepend=-1) > 0
    if sizes is not None:
        starts[1:] |= np.diff(np.cumsum(sizes) // _GROUP_SIZE, prepend=0) > 0
    starts[-1] = True
    group_start = trees.first_split[starts]
    groups = np.zeros(len(group_start) - 1, _GROUP)
    gates, gate_split, split_gate, shares_gates = _plan_gates(trees, group_start, groups)

    below, capacity = np.empty(trees.n_splits, _SUBTREE), FORK_STEPS * trees.n_splits
    steps, owners = np.empty(capacity, _STEP), np.empty(capacity, np.int32)
    _describe_subtrees(trees.left, trees.right, below)
    n_steps, n_mass_slots = _order_steps(
        group_start, trees.left, trees.right, below, groups, steps, owners
    )
    steps, owners = steps[:n_steps], owners[:n_steps]
    splits = np.maximum(owners, ~owners)
    step_of_split = np.full(trees.n_splits + 1, NO_STEP, np.uint32)  # The last is for the leaves.
    step_of_split[owners[owners >= 0]] = np.flatnonzero(owners >= 0)
    next_steps = step_of_split[np.column_stack([trees.left, trees.right])[splits].clip(min=-1)]
    step_gate = split_gate[splits]
    steps["gate"], gap_steps = gates["slot"][step_gate], np.empty(n_steps, gap_step)
    if shares_gates or not skips:  # Every gate is then computed before the steps.
        step_gate = step_gate[:0]
    gap_steps["feature"] = trees.feature[splits]
    gap_steps["missing_share"] = trees.missing_share[splits]
    jumps = (trees.gamma[below["last_on_left"]] - trees.gamma[below["last_on_right"]])[splits]
    jumps[owners < 0] = 0.0
    unit = np.ldexp(0.5, np.frexp(np.abs(jumps).max(axis=0, initial=0.0))[1])
    jumps = (jumps / unit).astype(dtype)

    rightmost = trees.first_leaf[:-1]
    has_splits = np.diff(trees.first_split) > 0
    rightmost[has_splits] = below["last_on_right"][trees.first_split[:-1][has_splits]]
    return StepPlan(
        constant=trees.gamma[rightmost].sum(axis=0),
        groups=groups,
        gates=gates,
        gate_split=gate_split,
        steps=steps,
        next_steps=next_steps,
        step_gate=step_gate.astype(np.uint32),
        gap_steps=gap_steps,
        jumps=jumps,
        unit=unit,
        n_gate_slots=int(gates["slot"].max(initial=0)) + 1,
        n_mass_slots=n_mass_slots,
        n_group_steps=int(np.diff(groups["fork_end"].astype(int), prepend=0).max(initial=0)),
        is_sparse=skips,
    )


def _plan_gates(
    trees: Trees, group_start: Indices, groups: Records
) -> tuple[Records, Indices, Indices, bool]:
    """Return the gates, a split that has each, each split's gate, and whether groups share them."""
    # Sorting by a hash brings equal gates together; a collision would only cost some sharing.
    order = (
        trees.threshold.view(np.int64) + 7919 * trees.sigma.view(np.int64) + trees.feature
    ).argsort()
    keys = np.stack([trees.feature, trees.threshold, trees.sigma])[:, order]
    gate = np.zeros(trees.n_splits, np.int32)
    gate[order[1:]] = np.cumsum((keys[:, 1:] != keys[:, :-1]).any(axis=0))
    # Where gates are rarely shared, as in a forest, keeping them would only fill the cache.
    capacity = _MAX_GATES if 3 * gate.max(initial=0) < 2 * trees.n_splits else 0
    hard = is_hard(trees.sigma)
    owners, slots, split_gate = np.empty((3, trees.n_splits), np.int32)
    n_gates = _place_gates(group_start, gate, hard, capacity, groups, owners, slots, split_gate)
    gates, owners = np.empty(n_gates, _GATE), owners[:n_gates]
    gates["feature"], gates["slot"] = trees.feature[owners], slots[:n_gates]
    gates["threshold"] = trees.threshold[owners]
    gates["sharpness"] = 1 / np.where(hard, np.inf, trees.sigma)[owners]
    return gates, owners, split_gate, capacity > 0


@compiled
def _place_gates(
    group_start: Indices,  # (groups + 1,) each group's first split
    gate: Indices,  # (splits,) equal where splits share a gate
    hard: Booleans,  # (splits,)
    capacity: int,
    groups: Annotated[Records, _GROUP],  # the ends of their gates are written
    owners: Indices,  # (splits,) written: for each gate to compute, a split that has it
    slots: Indices,  # (splits,) written: the slot of each gate to compute
    split_gate: Indices,  # (splits,) written
) -> int:
    """Return the number of gates to compute."""
    computed_as = np.empty(len(gate), np.int32)
    computed_as[:] = -1
    n_computed = table_start = 0
    for group in range(len(groups)):
        if n_computed - table_start >= capacity:
            table_start = n_computed
        for placing_hard in (False, True):  # in two runs, whose branches the CPU can predict
            for split in range(group_start[group], group_start[group + 1]):
                if hard[split] != placing_hard:
                    continue
                if computed_as[gate[split]] < table_start:
                    computed_as[gate[split]], owners[n_computed] = n_computed, split
                    slots[n_computed] = n_computed - table_start
                    n_computed += 1
                split_gate[split] = computed_as[gate[split]]
        groups[group]["gate_end"] = n_computed
    return n_computed


@compiled
def _describe_subtrees(left: Indices, right: Indices, below: Annotated[Records, _SUBTREE]) -> None:
    for split in range(len(left) - 1, -1, -1):
        here, low, high = below[split], left[split], right[split]
        here["last_on_left"] = ~low if low < 0 else below[low]["last_on_right"]
        here["last_on_right"] = ~high if high < 0 else below[high]["last_on_right"]
        here["height"] = 1
        for child in (low, high):
            if child >= 0:
                here["height"] = max(here["height"], below[child]["height"] + 1)


@compiled
def _order_steps(
    group_start: Indices,  # (groups + 1,)
    left: Indices,  # these two as in Trees
    right: Indices,
    below: Annotated[Records, _SUBTREE],  # (splits,)
    groups: Annotated[Records, _GROUP],  # the ends of their steps are written
    steps: Annotated[Records, _STEP],  # their mass slots are written
    owners: Indices,  # like steps, written: the split, or ~parent for an absent child
) -> tuple[int, int]:
    """Return the numbers of steps and of mass slots."""
    mass_slot, queue = np.empty(len(left), np.int32), np.empty(len(left), np.int32)
    mass_slot[:] = ONES
    at, n_mass_slots = 0, _DISCARD + 1
    for number, group in enumerate(groups):
        free_slot, n_queued = _DISCARD + 1, 0
        for split in range(group_start[number], group_start[number + 1]):
            for child in (left[split], right[split]):
                if child >= 0:
                    mass_slot[child] = _DISCARD
            if mass_slot[split] == ONES:  # a root
                queue[n_queued], n_queued = split, n_queued + 1
                group["n_root_branches"] += np.uint64(below[split]["height"] > _FORK_HEIGHT)
                group["n_root_forks"] += np.uint64(below[split]["height"] <= _FORK_HEIGHT)
        n_taken = 0
        while n_taken < n_queued:
            split, n_taken = queue[n_taken], n_taken + 1
            if below[split]["height"] <= _FORK_HEIGHT:
                continue
            step, owners[at] = steps[at], split
            step["mass"], step["left"], step["right"] = mass_slot[split], _DISCARD, _DISCARD
            if left[split] >= 0:  # A left side takes over its parent's slot.
                is_root = mass_slot[split] == ONES
                step["left"] = mass_slot[left[split]] = free_slot if is_root else mass_slot[split]
                free_slot += is_root
                queue[n_queued], n_queued = left[split], n_queued + 1
            if right[split] >= 0:
                step["right"] = mass_slot[right[split]] = free_slot
                free_slot += 1
                queue[n_queued], n_queued = right[split], n_queued + 1
            at += 1
        group["branch_end"], n_mass_slots = at, max(n_mass_slots, free_slot)
        for split in queue[:n_queued]:
            if below[split]["height"] <= _FORK_HEIGHT:
                for member in (split, left[split], right[split]):
                    owners[at] = member if member >= 0 else ~split
                    steps[at]["mass"], at = mass_slot[split], at + 1
        group["fork_end"] = at
    return at, n_mass_slots
