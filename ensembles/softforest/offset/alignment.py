"""Lining up a booster's columns and classes with the pair's."""

from collections.abc import Sequence
from typing import Any

import narwhals as nw
import numpy as np

from prtree.jit.arrays import Floats, Labels, Table


def column_names(X: Table) -> tuple[str, ...]:
    """Return a frame's labels as text, as the other libraries record them; none for an array."""
    if not nw.dependencies.is_into_dataframe(X):
        return ()
    return tuple(map(str, nw.from_native(X, eager_only=True).columns))


def are_placeholders(names: Sequence[str]) -> bool:
    """Tell whether names are absent, or only those that a library gives to an array's columns."""
    return all(name in (str(at), f"Column_{at}") for at, name in enumerate(names))


def find_columns(X: Table, wanted: Sequence[str], reader: str) -> list[int] | None:
    """Return the positions in X of the ``wanted`` columns, or None to take X as it is."""
    names = column_names(X)
    # LightGBM records a space in a name as an underscore.
    positions = {name.replace(" ", "_"): at for at, name in enumerate(names)}
    positions |= {name: at for at, name in enumerate(names)}
    absent = [name for name in wanted if name not in positions]
    if are_placeholders(wanted) and (absent or len(wanted) != len(names)):
        return None
    if not absent:
        found = [positions[name] for name in wanted]
        return None if found == list(range(len(names))) else found
    if are_placeholders(names):
        return None
    raise ValueError(
        f"X lacks the columns {absent}, which {reader} was fitted on. Add or rename them."
    )


def take_columns(X: Table, positions: list[int] | None) -> Table:
    """Return some columns in X's own form, or X itself for None."""
    if positions is None:
        return X
    if nw.dependencies.is_into_dataframe(X):
        return nw.from_native(X, eager_only=True)[:, positions].to_native()
    return np.asarray(X, dtype=object if isinstance(X, list | tuple) else None)[:, positions]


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
