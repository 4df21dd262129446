"""The forest's tree, grown best first. A node keeps only the rows that matter to it."""

from typing import Annotated

import numpy as np

from prtree.growers.forest.node import (
    BestFirstSettings,
    ForestRows,
    NodeScratch,
    allocate_scratch,
    choose_split,
    fit_split,
)
from prtree.growers.interactions import UNCONSTRAINED, Interactions
from prtree.growers.monotony import BOUNDS, direction_of, propagate_bounds
from prtree.growers.records import FEATURE, PARENT, SIGMA, STEPS, THRESHOLD, GrownTree
from prtree.jit.arrays import Array2D, Floats, Floats32, Indices, Integers, Records, record_of
from prtree.jit.compilation import compiled, inlined

_CHOICE = dict.fromkeys(("gain", "threshold", "sigma"), np.float32)
#: A node's rows in the pool, and its best split. Split s makes nodes 2s + 1 and 2s + 2.
NODE = record_of(np.int64, "start", "end", "parent", "depth", "feature", **_CHOICE, **BOUNDS)
#: The pool of the nodes' rows starts with room for each row in this many nodes.
_POOL_COPIES = 8


def grow_best_first(
    values: Floats32,
    usable: Indices,
    finest_sigma: Floats,
    direction: Floats32,
    rows: Integers,
    targets: Floats32,
    weight: Floats32,
    settings: BestFirstSettings,
    rng: np.random.Generator,
    interactions: Interactions = UNCONSTRAINED,
    split_cost: Floats32 | None = None,
) -> GrownTree:
    """Grow a tree on ``rows``, which come in random order.

    ``values`` is (features, all rows), ``targets`` (all rows, outputs) and ``weight`` (all rows,).
    """
    intercept = np.average(targets[rows], axis=0, weights=weight[rows])
    residual = targets[rows] - intercept
    cost = np.zeros_like(direction) if split_cost is None else split_cost
    data = ForestRows(
        values.take(rows, 1), finest_sigma, direction, cost, residual, weight[rows], interactions
    )
    scratch = allocate_scratch(data, usable, settings.half, rng)
    records = np.zeros((settings.max_splits, STEPS + 2 * len(intercept)), np.float32)
    nodes = np.empty(2 * len(records) + 1, NODE)
    return GrownTree(intercept, records[: _grow(data, settings, scratch, nodes, records)].copy())


@compiled
def _grow(
    data: ForestRows,
    settings: BestFirstSettings,
    scratch: NodeScratch,
    nodes: Annotated[Records, NODE],  # (2 × splits + 1,) scratch
    records: Array2D[Floats32],
) -> int:
    """Write the splits to ``records``, and return their number."""
    queue = np.empty(len(nodes), np.int64)  # a heap of open nodes, by gain
    used, n_open, first_new, root = len(data.weight), 0, 0, nodes[0]
    pool_rows = np.empty(_POOL_COPIES * used, np.int32)
    pool_mass = np.empty(_POOL_COPIES * used, np.float32)
    for row in range(used):
        pool_rows[row], pool_mass[row] = row, 1.0
    root["start"], root["end"], root["depth"] = 0, used, 0
    root["may_rise"] = root["may_fall"] = np.inf
    for split in range(len(records)):
        for index in range(first_new, 2 * split + 1):
            node = nodes[index]
            low, high, node["parent"] = node["start"], node["end"], index - 1
            if node["depth"] < settings.depth:
                rows, mass = pool_rows[low:high], pool_mass[low:high]
                if choose_split(data, rows, mass, settings, scratch, node, records):
                    _push(queue, n_open, index, nodes)
                    n_open += 1
        if n_open == 0:
            return split
        n_open, first_new = n_open - 1, 2 * split + 1
        index, record = _pop(queue, n_open, nodes), records[split]
        node, left, right = nodes[index], nodes[first_new], nodes[first_new + 1]
        record[PARENT], record[FEATURE] = node["parent"], node["feature"]
        record[THRESHOLD], record[SIGMA] = node["threshold"], node["sigma"]
        low, high = node["start"], node["end"]
        fit_split(data, pool_rows[low:high], pool_mass[low:high], settings, scratch.x, record, node)
        direction = direction_of(record, data.direction[node["feature"]])
        propagate_bounds(record, direction, node, left, right)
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
        left["start"], left["end"], right["start"], right["end"] = low, left_end, used, right_end
        left["depth"] = right["depth"] = node["depth"] + 1
        used = right_end
    return len(records)


@inlined
def _push(queue: Integers, size: int, node: int, nodes: Records) -> None:
    while size > 0 and nodes[queue[(size - 1) // 2]]["gain"] < nodes[node]["gain"]:
        queue[size], size = queue[(size - 1) // 2], (size - 1) // 2
    queue[size] = node


@inlined
def _pop(queue: Integers, size: int, nodes: Records) -> int:
    """Take the best node from a heap that then has ``size`` nodes."""
    best, moved, at = queue[0], queue[size], 0
    while 2 * at + 1 < size:
        child = 2 * at + 1
        child += child + 1 < size and nodes[queue[child + 1]]["gain"] > nodes[queue[child]]["gain"]
        if nodes[queue[child]]["gain"] <= nodes[moved]["gain"]:
            break
        queue[at], at = queue[child], child
    queue[at] = moved
    return best
