"""Warning of an argument whose pandas index shows that its rows are not in the table's order."""

from collections import Counter
from typing import TYPE_CHECKING

from prtree.table.reading.messages import warn_of_input

if TYPE_CHECKING:
    import pandas as pd


def index_of(table: object) -> "pd.Index | None":
    """Return the index of a pandas frame or Series, and None for anything else."""
    return getattr(table, "index", None) if hasattr(table, "iloc") else None


def warn_of_order(index: "pd.Index | None", suffix: str = "", **arguments: object) -> None:
    """Compare the index of ``X`` with those of other arguments. All their names take the suffix."""
    for name, argument in arguments.items():
        other = index_of(argument)
        if index is None or other is None or index.equals(other):
            continue
        if Counter(index) == Counter(other) and list(index) != list(other):
            warn_of_input(
                f"{name}{suffix} has the index of X{suffix} in another order, but rows are "
                f"matched by position. Pass {name}{suffix}.loc[X{suffix}.index], or "
                f"{name}{suffix}.to_numpy() if the positions are right."
            )
