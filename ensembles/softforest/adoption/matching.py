"""Finding in a table the columns that another library's model was fitted on."""

from collections.abc import Sequence

import narwhals as nw
import numpy as np

from prtree.jit.arrays import Table
from prtree.table.reading import Source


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


def as_trained_on(X: Table, names: Sequence[str], n_columns: int) -> Table:
    """Return a model's columns of X, in the model's order."""
    X = take_columns(X, find_columns(X, names, "the model"))
    if (found := Source(X).n_columns) != n_columns:
        raise ValueError(
            f"X has {found} columns, but the model was fitted on {n_columns} and has no names for "
            "them. Pass those columns, in their order."
        )
    return X
