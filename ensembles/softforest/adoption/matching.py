"""Finding in a table the columns that another library's model was fitted on."""

from collections.abc import Sequence
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd
from scipy import sparse

from prtree.jit.arrays import Table
from prtree.table.reading import Source
from prtree.table.reading.names import Policy, match_names


def column_names(X: Table) -> tuple[str, ...]:
    """Return a frame's labels as text, as the other libraries record them; none for an array."""
    if not nw.dependencies.is_into_dataframe(X):
        return ()
    return tuple(map(str, nw.from_native(X, eager_only=True).columns))


def as_pandas(X: Table) -> pd.DataFrame:
    """Return a table as a frame of the same dtypes."""
    if nw.dependencies.is_into_dataframe(X):
        return nw.from_native(X, eager_only=True).to_pandas()
    return pd.DataFrame(X.toarray() if sparse.issparse(X) else X)


def are_placeholders(names: Sequence[str]) -> bool:
    """Tell whether names are absent, or only those that a library gives to an array's columns."""
    return all(name in (str(at), f"Column_{at}") for at, name in enumerate(names))


def find_columns(X: Table, wanted: Sequence[str]) -> list[int] | None:
    """Return the positions in X of the ``wanted`` columns, or None to take X as it is."""
    names = column_names(X)
    is_unnamed = are_placeholders(wanted) or are_placeholders(names)
    if is_unnamed and sorted(wanted) != sorted(names):
        return None
    found: Any = match_names(wanted, names, Policy(allows_extra=True))
    return None if found == list(range(len(names))) else found


def take_columns(X: Table, positions: list[int] | None) -> Table:
    """Return some columns in X's own form, or X itself for None."""
    if positions is None:
        return X
    if nw.dependencies.is_into_dataframe(X):
        return nw.from_native(X, eager_only=True)[:, positions].to_native()
    if sparse.issparse(X):
        return X.tocsc()[:, positions]
    return np.asarray(X, dtype=object if isinstance(X, list | tuple) else None)[:, positions]


def renamed(X: Table, names: Sequence[str]) -> Table:
    """Spell a frame's names as a model does, which another library may insist on."""
    given = column_names(X)
    if are_placeholders(given) or are_placeholders(names) or given == tuple(names):
        return X
    frame = nw.from_native(X, eager_only=True)
    return frame.rename(dict(zip(frame.columns, names, strict=True))).to_native()


def as_trained_on(X: Table, names: Sequence[str], n_columns: int) -> Table:
    """Return a model's columns of X, in the model's order."""
    X = take_columns(X, find_columns(X, names))
    if (found := Source(X).n_columns) != n_columns:
        raise ValueError(
            f"X has {found} columns, but the model was fitted on {n_columns} and has no names for "
            "them. Pass those columns, in their order."
        )
    return X
