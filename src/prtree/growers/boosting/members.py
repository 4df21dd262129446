"""The rows that a node holds. Near the root it visits all rows, and further down only its own."""

from typing import Any

import numpy as np

from prtree.growers.boosting.workspace import UNLISTED, GrowthSettings, Workspace
from prtree.growers.scaling import LANES
from prtree.jit.arrays import Floats32, Unsigned
from prtree.jit.compilation import inlined, without_allocation
from prtree.jit.lanes import float32x16, load, store, total, where


@inlined
def count_masses(work: Workspace, slot: int) -> int:
    """Return how many memberships a node has, with the zeros that fill its last vector."""
    listed = work.leaves[slot]["listed"]
    return work.mass.shape[1] if listed == UNLISTED else _padded(listed)


@inlined
def _padded(count: int) -> int:
    return (count + LANES - 1) // LANES * LANES


@without_allocation
def gather_rows(work: Workspace, slot: int, values: Floats32) -> None:
    """Copy the terms and the ``values`` (window,) of a listed node's rows side by side."""
    members = work.members[slot, : work.leaves[slot]["listed"]]
    window, own = work.window, work.gathered
    for at, row in enumerate(members):
        work.gathered_values[at], own.total_hessian[at] = values[row], window.total_hessian[row]
    for output in range(len(window.step)):
        for at, row in enumerate(members):
            own.residual[output, at] = window.residual[output, row]
            own.hessian[output, at] = window.hessian[output, row]
            own.step[output, at] = window.step[output, row]


@without_allocation
def scatter_steps(work: Workspace, slot: int) -> None:
    """Write a listed node's gathered steps back."""
    members = work.members[slot, : max(work.leaves[slot]["listed"], 0)]
    for output in range(len(work.window.step)):
        for at, row in enumerate(members):
            work.window.step[output, row] = work.gathered.step[output, at]


@without_allocation
def divide_rows(work: Workspace, settings: GrowthSettings, slot: int, right_slot: int) -> None:
    """Share a node's rows by ``work.share``. The left child takes its parent's slot."""
    left, right, least = work.mass[slot], work.mass[right_slot], settings.min_mass
    zero = n_left = n_right = float32x16()
    for row in range(0, count_masses(work, slot), LANES):
        mass = load(left, row, zero)
        went_left = mass * load(work.share, row, zero)
        store(left, row, where(went_left > least, went_left, 0.0))
        store(right, row, where(mass - went_left > least, mass - went_left, 0.0))
        n_left = where(went_left > least, n_left + 1.0, n_left)
        n_right = where(mass - went_left > least, n_right + 1.0, n_right)
    parent_rows, n_parent_rows = work.members[slot], work.leaves[slot]["listed"]
    # The right child goes first, since the left one overwrites its parent's list.
    for child, count in ((np.int64(right_slot), total(n_right)), (np.int64(slot), total(n_left))):
        leaf = work.leaves[child]
        leaf["listed"] = UNLISTED if count > settings.max_listed else count
        if leaf["listed"] != UNLISTED:
            _list_rows(work.mass[child], work.members[child], leaf, parent_rows, n_parent_rows)


@inlined
def _list_rows(
    mass: Floats32, members: Unsigned, leaf: Any, parent_rows: Unsigned, n_parent_rows: int
) -> None:
    """Move the rows that have mass to the front, with no branch that depends on a row."""
    count = np.uint64(0)
    for at in range(len(mass) if n_parent_rows == UNLISTED else n_parent_rows):
        own = mass[at]
        members[count], mass[count] = at if n_parent_rows == UNLISTED else parent_rows[at], own
        count += np.uint64(own > 0.0)
    for at in range(leaf["listed"], _padded(leaf["listed"])):
        mass[at] = 0.0
