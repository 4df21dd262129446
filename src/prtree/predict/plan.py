"""Trees rewritten as a straight run of steps, for ``prtree.predict.predictor``.

Splits that agree in feature, threshold and σ share one gate. A tree's value is its rightmost leaf's
weight plus, for each split, the mass sent left times a jump, so every split is the same small step.
The lowest two levels are taken together as *forks* of three steps, which keep no masses; a fork's
absent child has no jump. The splits above them are *branches*.
"""

from typing import NamedTuple

import numpy as np

from prtree.jit.arrays import Booleans, Floats, Indices
from prtree.jit.compilation import compiled
from prtree.trees import Trees

#: How many gates are kept for reuse before the table starts again. Each takes 256 bytes.
_MAX_GATES = 16384
#: Small trees are run in groups of about this many splits, as the end of each loop stalls the CPU.
_GROUP_SPLITS = 256
#: The columns of ``Plan.ends``. A group computes its new soft and hard gates, then takes its steps.
SOFT_GATES, HARD_GATES, BRANCHES, FORKS = range(4)
#: Mass slots: one always holds 1, for roots; nothing reads the other.
ONES, _DISCARD = 0, 1


class Plan(NamedTuple):
    """Gates and steps, group after group. A slot is a place in the predictor's memory."""

    constant: Floats  # (outputs,)
    ends: Indices  # (groups, 4): one past each group's last gate or step of each kind
    gate_slots: Indices  # (gates, 2): the feature, and the gate's slot
    gate_shape: Floats  # (gates, 2): the threshold, and 1/σ
    slots: Indices  # (steps, 4): the gate, the mass, and a branch's left and right masses
    weights: Floats  # (steps, 1 + outputs): the missing share, then the jumps
    n_gate_slots: int
    n_mass_slots: int


def make_plan(trees: Trees) -> Plan:
    """Prepare trees for ``run_plan``."""
    starts = np.diff(trees.first_split // _GROUP_SPLITS, prepend=-1) > 0
    starts[-1] = True
    group_start = trees.first_split[starts]
    ends = np.zeros((len(group_start) - 1, 4), np.int32)
    gate_slots, gate_shape, gate_slot = _plan_gates(trees, group_start, ends)

    steps = np.empty((3 * trees.n_splits, 4), np.int32)
    below = np.empty((trees.n_splits, 3), np.int32)
    _look_below(trees.left, trees.right, below)
    _order_steps(group_start, trees.left, trees.right, below, ends, steps)
    steps = steps[: ends[:, FORKS].max(initial=0)]
    splits, absent = np.maximum(steps[:, 0], ~steps[:, 0]), steps[:, 0] < 0
    jumps = trees.gamma[below[splits, 0]] - trees.gamma[below[splits, 1]]
    jumps[absent] = 0.0

    rightmost = trees.first_leaf[:-1]
    has_splits = np.diff(trees.first_split) > 0
    rightmost[has_splits] = below[trees.first_split[:-1][has_splits], 1]
    return Plan(
        constant=trees.gamma[rightmost].sum(axis=0),
        ends=ends,
        gate_slots=gate_slots,
        gate_shape=gate_shape,
        slots=np.column_stack([gate_slot[splits], steps[:, 1:]]),
        weights=np.column_stack([trees.missing_share[splits], jumps]),
        n_gate_slots=int(gate_slot.max(initial=0)) + 1,
        n_mass_slots=int(steps[:, 1:].max(initial=_DISCARD)) + 1,
    )


def _plan_gates(
    trees: Trees, group_start: Indices, ends: Indices
) -> tuple[Indices, Floats, Indices]:
    """Return the plan's ``gate_slots`` and ``gate_shape``, and each split's gate slot (splits,)."""
    # Sorting by a hash brings equal gates together; a collision would only cost some sharing.
    order = (
        trees.threshold.view(np.int64) + 7919 * trees.sigma.view(np.int64) + trees.feature
    ).argsort()
    keys = np.stack([trees.feature, trees.threshold, trees.sigma])[:, order]
    gate = np.zeros(trees.n_splits, np.int32)
    gate[order[1:]] = np.cumsum((keys[:, 1:] != keys[:, :-1]).any(axis=0))
    # Where gates are rarely shared, as in a forest, keeping them would only fill the cache.
    capacity = _MAX_GATES if 3 * gate.max(initial=0) < 2 * trees.n_splits else 0
    soft = trees.sigma > 1e-300
    owners, gate_slot = np.empty((2, trees.n_splits), np.int32)
    _place_gates(group_start, gate, soft, capacity, ends, owners, gate_slot)
    owners = owners[: ends[:, HARD_GATES].max(initial=0)]
    sharpness = 1 / np.where(soft, trees.sigma, 1.0)
    return (
        np.column_stack([trees.feature[owners], gate_slot[owners]]),
        np.column_stack([trees.threshold[owners], sharpness[owners]]),
        gate_slot,
    )


@compiled
def _place_gates(
    group_start: Indices,  # (groups + 1,) each group's first split
    gate: Indices,  # (splits,) equal where splits share a gate
    soft: Booleans,  # (splits,)
    capacity: int,
    ends: Indices,  # (groups, 4), its gates' columns written
    owners: Indices,  # (splits,) written: for each gate to compute, a split that has it
    gate_slot: Indices,  # (splits,) written
) -> None:
    computed_as = np.empty(len(gate), np.int32)
    computed_as[:] = -1
    n_computed = table_start = 0
    for group in range(len(ends)):
        if n_computed - table_start >= capacity:
            table_start = n_computed
        for kind in (SOFT_GATES, HARD_GATES):
            for split in range(group_start[group], group_start[group + 1]):
                if soft[split] != (kind == SOFT_GATES):
                    continue
                if computed_as[gate[split]] < table_start:
                    computed_as[gate[split]], owners[n_computed] = n_computed, split
                    n_computed += 1
                gate_slot[split] = computed_as[gate[split]] - table_start
            ends[group, kind] = n_computed


@compiled
def _look_below(left: Indices, right: Indices, below: Indices) -> None:
    """Write (splits, 3): the rightmost leaf on each side, and the split's height."""
    for split in range(len(left) - 1, -1, -1):
        below[split, 2] = 1
        for side, child in ((0, left[split]), (1, right[split])):
            below[split, side] = ~child if child < 0 else below[child, 1]
            if child >= 0:
                below[split, 2] = max(below[split, 2], below[child, 2] + 1)


@compiled
def _order_steps(
    group_start: Indices,  # (groups + 1,)
    left: Indices,  # these two as in Trees
    right: Indices,
    below: Indices,  # (splits, 3)
    ends: Indices,  # (groups, 4), its steps' columns written
    steps: Indices,  # (3 × splits, 4) written: the split, or ~parent if absent; three mass slots
) -> None:
    mass_slot = np.empty(len(left), np.int32)
    mass_slot[:] = ONES
    step, inside_fork = 0, -1
    for group in range(len(ends)):
        n_slots = _DISCARD + 1
        for split in range(group_start[group], group_start[group + 1]):
            if below[split, 2] <= 2:
                continue
            steps[step, 0], steps[step, 1] = split, mass_slot[split]
            for side, child in ((2, left[split]), (3, right[split])):
                steps[step, side] = _DISCARD
                if child >= 0:  # A left side takes over its parent's slot.
                    reuses = side == 2 and mass_slot[split] != ONES
                    steps[step, side] = mass_slot[child] = mass_slot[split] if reuses else n_slots
                    n_slots += not reuses
            step += 1
        ends[group, BRANCHES] = step
        for split in range(group_start[group], group_start[group + 1]):
            if below[split, 2] > 2 or mass_slot[split] == inside_fork:
                continue
            for member in (np.int32(split), left[split], right[split]):
                steps[step, 0], steps[step, 1] = member if member >= 0 else ~split, mass_slot[split]
                steps[step, 2] = steps[step, 3] = _DISCARD
                if member > split:
                    mass_slot[member] = inside_fork
                step += 1
        ends[group, FORKS] = step
