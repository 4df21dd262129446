"""Lining up a booster's classes with the pair's."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from prtree.jit.arrays import Floats, Labels


def find_class_order(own: Sequence[Any], classes: Labels, owner: str) -> list[int] | None:
    """Return the position in ``classes`` of each of a booster's classes, or None if it is sorted.

    A booster that knows only the numbers from 0 is taken to mean the sorted classes.
    """
    own = list(own)
    for known in (list(classes), list(range(len(classes)))):
        if len(own) == len(known) and set(own) == set(known):
            return None if own == known else [known.index(label) for label in own]
    raise ValueError(
        f"{owner} knows the classes {np.array(own).tolist()}, but y has {classes.tolist()}. "
        "Give both the same classes."
    )


def to_own_order(raw: Floats, order: list[int] | None) -> Floats:
    """Turn logits of the sorted classes, (rows,) or (rows, classes), into a booster's order."""
    if order is None:
        return raw
    return -raw if raw.ndim == 1 else raw[:, order]


def to_sorted_order(raw: Floats, order: list[int] | None) -> Floats:
    """Undo ``to_own_order``."""
    return to_own_order(raw, None if order is None else np.argsort(order).tolist())
