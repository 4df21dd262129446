"""Σ γ·Ψ* for the tuned ensembles: Gaussian gates, fill type 2 and no intervals.

Rows go through in blocks, one row to a lane. Splits that agree in feature, threshold and σ share
one gate. A tree's value is its rightmost leaf's weight plus, for each split, the mass sent left
times a jump, so a split costs the same few instructions wherever it stands.
"""

from typing import NamedTuple

import numpy as np

from prtree.arrays import Floats, Indices
from prtree.compilation import compiled, subroutine
from prtree.gaussian import precise_cdf
from prtree.lanes import Lanes, eight_doubles, fma, load, store, thirty_two_doubles, where, width
from prtree.trees import Trees

BLOCK_ROWS = 32
#: Gates computed at a time. 2,048 gates of 32 rows fill half a megabyte of cache.
_GATES_PER_SEGMENT = 2048
#: Mass slots. The first always holds 1, for roots; leaves write to the second, which nothing reads.
_ONES, _DISCARD = 0, 1


class Plan(NamedTuple):
    """Trees rewritten as steps, one for each split, in segments that each have their own gates."""

    constant: Floats  # (outputs,)
    segment_ends: Indices  # (segments, 2): one past the last gate, and the last step
    gate_feature: Indices  # (gates,)
    gate_shape: Floats  # (gates, 2): the threshold, and 1/σ or 0 for a hard gate
    slots: Indices  # (steps, 4): the gate, the incoming mass, the left mass, the right mass
    weights: Floats  # (steps, 1 + outputs): the missing share, then the jumps
    n_slots: int


def make_plan(trees: Trees) -> Plan:
    """Prepare trees for ``run_plan``."""
    order = np.lexsort((trees.sigma, trees.threshold, trees.feature))
    keys = np.stack([trees.feature, trees.threshold, trees.sigma])[:, order]
    gate = np.zeros(trees.n_splits, np.int32)
    gate[order[1:]] = np.cumsum((keys[:, 1:] != keys[:, :-1]).any(axis=0))

    steps = np.empty(trees.n_splits, np.int32)
    slots = np.empty((trees.n_splits, 4), np.int32)
    gate_split = np.empty(trees.n_splits, np.int32)
    segment_ends = np.empty((trees.n_splits // _GATES_PER_SEGMENT + 1, 2), np.int32)
    last_leaf = np.empty((trees.n_splits, 2), np.int32)
    n_segments = _schedule(
        trees.first_split, trees.left, trees.right, gate,
        steps, slots, gate_split, segment_ends, last_leaf,
    )  # fmt: skip
    gate_split = gate_split[: segment_ends[n_segments - 1, 0]]
    sigma = trees.sigma[gate_split]
    sharpness = np.divide(1.0, sigma, out=np.zeros_like(sigma), where=sigma > 1e-300)

    rightmost = trees.first_leaf[:-1]
    has_splits = np.diff(trees.first_split) > 0
    rightmost[has_splits] = last_leaf[trees.first_split[:-1][has_splits], 1]
    jumps = trees.gamma[last_leaf[steps, 0]] - trees.gamma[last_leaf[steps, 1]]
    return Plan(
        constant=trees.gamma[rightmost].sum(axis=0),
        segment_ends=segment_ends[:n_segments],
        gate_feature=trees.feature[gate_split],
        gate_shape=np.column_stack([trees.threshold[gate_split], sharpness]),
        slots=slots,
        weights=np.column_stack([trees.missing_share[steps], jumps]),
        n_slots=int(slots[:, 1:].max(initial=_DISCARD)) + 1,
    )


def run_plan(plan: Plan, matrix: Floats) -> Floats:
    """Return the trees' sum on ``matrix`` (rows, features), as (rows, outputs)."""
    raw = np.empty((len(matrix), len(plan.constant)))
    _run(matrix, *plan, raw)
    return raw


@compiled
def _schedule(
    first_split: Indices,  # these three as in Trees
    left: Indices,
    right: Indices,
    gate: Indices,  # (splits,) equal where splits share a gate
    steps: Indices,  # (splits,) written: the split of each step
    slots: Indices,  # (splits, 4) written
    gate_split: Indices,  # (splits,) written: a split that has each gate
    segment_ends: Indices,  # (segments at most, 2) written
    last_leaf: Indices,  # (splits, 2) written: the rightmost leaf under each side
) -> int:
    for split in range(len(gate) - 1, -1, -1):
        last_leaf[split, 0] = ~left[split] if left[split] < 0 else last_leaf[left[split], 1]
        last_leaf[split, 1] = ~right[split] if right[split] < 0 else last_leaf[right[split], 1]
    position = np.empty(len(gate), np.int32)
    position[:] = -1
    pending = np.empty(len(gate) + 1, np.int32)
    step = n_gates = segment_start = n_segments = 0
    for tree in range(len(first_split) - 1):
        pending[0] = first_split[tree]
        # A pending split's mass waits in the slot that matches its place on the stack.
        top = 1 if first_split[tree + 1] > first_split[tree] else 0
        while top > 0:
            top -= 1
            split = pending[top]
            if position[gate[split]] < segment_start:
                if n_gates - segment_start == _GATES_PER_SEGMENT:
                    segment_ends[n_segments, 0], segment_ends[n_segments, 1] = n_gates, step
                    n_segments, segment_start = n_segments + 1, n_gates
                position[gate[split]], gate_split[n_gates] = n_gates, split
                n_gates += 1
            steps[step] = split
            slots[step, 0] = position[gate[split]] - segment_start
            slots[step, 1] = _ONES if split == first_split[tree] else 2 + top
            for side, child in ((3, right[split]), (2, left[split])):
                slots[step, side] = _DISCARD if child < 0 else 2 + top
                if child >= 0:
                    pending[top] = child
                    top += 1
            step += 1
    segment_ends[n_segments, 0], segment_ends[n_segments, 1] = n_gates, step
    return n_segments + 1


@compiled
def _run(
    matrix: Floats,  # (rows, features)
    constant: Floats,  # these seven as in Plan
    segment_ends: Indices,
    gate_feature: Indices,
    gate_shape: Floats,
    slots: Indices,
    weights: Floats,
    n_slots: int,
    raw: Floats,  # (rows, outputs), written
) -> None:
    plan = constant, segment_ends, gate_feature, gate_shape, slots, weights, n_slots
    # Both widths do the same arithmetic on a row, so its result does not depend on its batch.
    if len(matrix) <= 8:
        _run_blocks(matrix, plan, raw, eight_doubles())
    else:
        _run_blocks(matrix, plan, raw, thirty_two_doubles())


@subroutine
def _run_blocks(matrix: Floats, plan: tuple, raw: Floats, zero: Lanes) -> None:
    constant, segment_ends, gate_feature, gate_shape, slots, weights, n_slots = plan
    lanes, n_features, n_outputs = width(zero), matrix.shape[1], len(constant)
    # One buffer of vectors, from a cache line on: the block's cells, masses, sums, then gates.
    n_gates = min(len(gate_feature), _GATES_PER_SEGMENT)
    memory = np.empty(lanes * (n_features + n_slots + n_outputs + n_gates) + 8)
    cells = np.int64(8 - memory.ctypes.data // 8 % 8)
    masses = cells + lanes * n_features
    sums = masses + lanes * n_slots
    gates = sums + lanes * n_outputs
    store(memory, masses + lanes * _ONES, zero + 1.0)

    for first_row in range(0, len(matrix), lanes):
        for lane in range(lanes):
            row = min(first_row + lane, len(matrix) - 1)
            for feature in range(n_features):
                memory[cells + lanes * feature + lane] = matrix[row, feature]
        for output in range(1, n_outputs):
            store(memory, sums + lanes * output, zero)
        first_sum = zero
        first_gate = first_step = 0
        for segment in range(len(segment_ends)):
            for gate in range(np.uint64(first_gate), np.uint64(segment_ends[segment, 0])):
                x = load(memory, cells + lanes * gate_feature[gate], zero)
                threshold, sharpness = gate_shape[gate, 0], gate_shape[gate, 1]
                if sharpness > 0.0:
                    share = precise_cdf((threshold - x) * sharpness)
                else:
                    share = where(x <= threshold, 1.0, where(x > threshold, 0.0, x))
                store(memory, gates + lanes * (np.int64(gate) - first_gate), share)
            for step in range(np.uint64(first_step), np.uint64(segment_ends[segment, 1])):
                share = load(memory, gates + lanes * slots[step, 0], zero)
                mass = load(memory, masses + lanes * slots[step, 1], zero)
                went_left = mass * where(share == share, share, weights[step, 0])
                first_sum = fma(went_left, weights[step, 1], first_sum)
                for output in range(1, n_outputs):
                    at = sums + lanes * output
                    jump = weights[step, 1 + output]
                    store(memory, at, fma(went_left, jump, load(memory, at, zero)))
                store(memory, masses + lanes * slots[step, 2], went_left)
                store(memory, masses + lanes * slots[step, 3], mass - went_left)
            first_gate, first_step = segment_ends[segment, 0], segment_ends[segment, 1]
        store(memory, sums, first_sum)
        for lane in range(min(lanes, len(matrix) - first_row)):
            for output in range(n_outputs):
                raw[first_row + lane, output] = (
                    constant[output] + memory[sums + lanes * output + lane]
                )
