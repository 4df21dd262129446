"""Packing the splits of all the trees into steps of equal width.

A split runs in the step after its parent's, so a step reads only the one before it. Trees start at
different steps, which keeps all steps about equally full.
"""

from typing import NamedTuple

import numpy as np

from prtree.jit.arrays import Integers
from softforest_export.onnx.plan import Outline


class Schedule(NamedTuple):
    """Each split's place in a grid of steps. The parents of splits take the first slots."""

    step: Integers  # (splits,)
    slot: Integers  # (splits,)
    n_steps: int
    width: int
    n_parents: int  # the slots whose masses the next step needs; fewer than ``width``

    def grid(self, values: np.ndarray) -> np.ndarray:
        """Lay (splits, ...) out as (steps, width, ...), with 0 in an unused slot."""
        grid = np.zeros((self.n_steps, self.width, *values.shape[1:]), values.dtype)
        grid[self.step, self.slot] = values
        return grid


def stagger(outline: Outline, widths: tuple[int, ...], step_cost: int) -> Schedule:
    """Return the cheapest schedule near one of the widths. Each step adds ``step_cost`` slots."""
    sizes = np.bincount(outline.tree, minlength=len(outline.height))
    order = np.argsort(outline.height, kind="stable")
    earlier = np.empty_like(sizes)
    earlier[order] = np.cumsum(sizes[order]) - sizes[order]

    def steps_at(width: int) -> Integers:
        return earlier[outline.tree] // width + outline.depth

    def cost(step: Integers) -> int:
        load = np.bincount(step, minlength=1)
        return len(load) * (int(load.max()) + step_cost)

    step = min(map(steps_at, widths), key=cost)
    is_parent = (outline.children < len(step)).any(axis=0)
    by_step = np.lexsort((~is_parent, step))
    slot = np.empty_like(step)
    slot[by_step] = np.arange(len(step)) - np.searchsorted(step[by_step], step[by_step])
    n_parents = int(slot[is_parent].max(initial=0)) + 1
    width = int(slot.max(initial=n_parents)) + 1
    return Schedule(step, slot, int(step.max(initial=0)) + 1, width, n_parents)
