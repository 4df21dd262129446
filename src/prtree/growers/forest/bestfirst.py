"""The forest's tree, grown best first. A node keeps only the rows that matter to it."""

import numpy as np

from prtree.growers.forest.node import (
    SEARCHED_ROWS,
    BestFirstSettings,
    Scratch,
    choose_split,
    fit_split,
)
from prtree.growers.random import new_state
from prtree.growers.records import (
    FEATURE,
    PARENT,
    SIGMA,
    STEPS,
    THRESHOLD,
    Grown,
)
from prtree.jit.arrays import Floats, Floats32, Indices, Integers
from prtree.jit.compilation import compiled, inlined
from prtree.jit.lanes import aligned_zeros


def grow_best_first(
    values: Floats32,
    usable: Indices,
    finest_sigma: Floats,
    rows: Integers,
    targets: Floats32,
    weight: Floats32,
    settings: BestFirstSettings,
    rng: np.random.Generator,
) -> Grown:
    """Grow a tree on ``rows``, which come in random order.

    ``values`` is (features, all rows), ``targets`` (all rows, outputs) and ``weight`` (all rows,).
    A split narrower than ``finest_sigma`` (features,) is made hard.
    """
    n_outputs, searched = targets.shape[1], min(len(rows), SEARCHED_ROWS)
    intercept = np.average(targets[rows], axis=0, weights=weight[rows])
    scratch = Scratch(
        random=new_state(rng),
        features=usable.copy(),
        x=np.zeros(len(rows) + 16, np.float32),
        weight=np.zeros(searched, np.float32),
        pull=np.zeros((n_outputs, searched), np.float32),
        shares=aligned_zeros((searched, 16), np.float32),
        candidates=aligned_zeros((4, 16), np.float32),
    )
    records = np.zeros((settings.max_splits, STEPS + 2 * n_outputs), np.float32)
    sample = values.take(rows, axis=1), finest_sigma, targets[rows] - intercept, weight[rows]
    return Grown(intercept, records[: _grow(*sample, settings, scratch, records)].copy())


@compiled
def _grow(
    values: Floats32,  # (features, rows)
    finest_sigma: Floats,  # (features,)
    residual: Floats32,  # (rows, outputs), updated
    weight: Floats32,  # (rows,)
    settings: BestFirstSettings,
    scratch: Scratch,
    records: Floats32,  # written
) -> int:
    # Node 0 is the root, and split s makes nodes 2s + 1 and 2s + 2.
    n_nodes, data = 2 * len(records) + 1, (values, finest_sigma, residual, weight)
    choices = np.empty((n_nodes, 4), np.float32)  # gain, feature, threshold, σ
    spans = np.empty((n_nodes, 3), np.int64)  # a node's rows in the pool, and its depth
    queue = np.empty(n_nodes, np.int64)  # a heap of open nodes, by gain
    pool_rows, pool_mass = (
        np.empty(8 * len(weight), np.int32),
        np.empty(8 * len(weight), np.float32),
    )
    for row in range(len(weight)):
        pool_rows[row], pool_mass[row] = row, 1.0
    spans[0, 0], spans[0, 1], spans[0, 2] = 0, len(weight), 0
    used, n_open, first_new = len(weight), 0, 0
    for split in range(len(records)):
        for node in range(first_new, 2 * split + 1):
            low, high = spans[node, 0], spans[node, 1]
            if spans[node, 2] < settings.depth:
                rows, mass = pool_rows[low:high], pool_mass[low:high]
                if choose_split(data, rows, mass, settings, scratch, choices[node]):
                    _push(queue, n_open, node, choices)
                    n_open += 1
        if n_open == 0:
            return split
        n_open, first_new = n_open - 1, 2 * split + 1
        node, record = _pop(queue, n_open, choices), records[split]
        record[PARENT], record[FEATURE] = node - 1, choices[node, 1]
        record[THRESHOLD], record[SIGMA] = choices[node, 2], choices[node, 3]
        low, high = spans[node, 0], spans[node, 1]
        fit_split(data, pool_rows[low:high], pool_mass[low:high], settings, scratch.x, record)
        if used + high - low > len(pool_rows):
            old_rows, old_mass = pool_rows, pool_mass
            pool_rows, pool_mass = np.empty(3 * used, np.int32), np.empty(3 * used, np.float32)
            for at in range(used):
                pool_rows[at], pool_mass[at] = old_rows[at], old_mass[at]
        # The left child overwrites its parent's rows; the right child's go at the end.
        left_end, right_end = low, used
        for at in range(low, high):
            row, went_left = pool_rows[at], pool_mass[at] * scratch.x[at - low]
            went_right = pool_mass[at] - went_left
            pool_rows[left_end], pool_mass[left_end] = row, went_left
            pool_rows[right_end], pool_mass[right_end] = row, went_right
            left_end += went_left >= settings.min_row_mass
            right_end += went_right >= settings.min_row_mass
        spans[first_new, 0], spans[first_new, 1] = low, left_end
        spans[first_new + 1, 0], spans[first_new + 1, 1] = used, right_end
        spans[first_new, 2] = spans[first_new + 1, 2] = spans[node, 2] + 1
        used = right_end
    return len(records)


@inlined
def _push(queue: Integers, size: int, node: int, choices: Floats32) -> None:
    while size > 0 and choices[queue[(size - 1) // 2], 0] < choices[node, 0]:
        queue[size], size = queue[(size - 1) // 2], (size - 1) // 2
    queue[size] = node


@inlined
def _pop(queue: Integers, size: int, choices: Floats32) -> int:
    """Take the best node from a heap that then has ``size`` nodes."""
    best, moved, at = queue[0], queue[size], 0
    while 2 * at + 1 < size:
        child = 2 * at + 1
        child += child + 1 < size and choices[queue[child + 1], 0] > choices[queue[child], 0]
        if choices[queue[child], 0] <= choices[moved, 0]:
            break
        queue[at], at = queue[child], child
    queue[at] = moved
    return best
