"""Getting back the dates, decimals and booleans that Dask turned into text."""

import datetime as dt
from collections.abc import Callable
from decimal import Decimal
from typing import Any

import dask
import pandas as pd
from dask.delayed import Delayed

from softforest.dask.partitions import Partition

#: Each undoes ``str`` for one type.
_READERS: tuple[Callable[[str], Any], ...] = (
    Decimal,
    dt.date.fromisoformat,
    dt.datetime.fromisoformat,
    "True".__eq__,
)


def restore_objects(partitions: list[Delayed], columns: list[Any]) -> list[Delayed]:
    """Restore each of the columns in which every cell of every partition spells one type."""
    if not columns:
        return partitions
    votes = dask.compute(*(dask.delayed(_fitting_readers)(each, columns) for each in partitions))
    agreed = {name: set.intersection(*(vote[name] for vote in votes)) for name in columns}
    readers = {name: min(fitting) for name, fitting in agreed.items() if fitting}
    return [dask.delayed(_restore)(each, readers) for each in partitions]


def _fitting_readers(partition: Partition, columns: list[Any]) -> dict[Any, set[int]]:
    """Return, for each column, the positions in ``_READERS`` of those that fit all its cells."""
    words = {name: partition.X[name].dropna().unique() for name in columns if name in partition.X}
    return {
        name: {
            position
            for position, read in enumerate(_READERS)
            if name in words and all(_spells(word, read) for word in words[name])
        }
        for name in columns
    }


def _spells(word: str, read: Callable[[str], Any]) -> bool:
    """Tell whether ``str`` writes exactly this: it never writes a zip code such as 01234."""
    try:
        return str(read(word)) == word
    except (ValueError, ArithmeticError):
        return False


def _restore(partition: Partition, readers: dict[Any, int]) -> Partition:
    X = partition.X.copy(deep=False)
    for name, position in readers.items():
        cells = [_READERS[position](word) if isinstance(word, str) else None for word in X[name]]
        X[name] = pd.Series(cells, index=X.index, dtype=object)
    return partition._replace(X=X)
