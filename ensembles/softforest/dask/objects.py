"""Getting back the numbers, dates, times, durations and booleans that Dask turned into text."""

import datetime as dt
from collections.abc import Callable
from decimal import Decimal
from typing import Any

import dask
import pandas as pd
from dask.delayed import Delayed

from prtree.table.reading.dates import read_duration
from softforest.dask.lineage import maybe_objects
from softforest.dask.partitions import Partition

#: Each undoes ``str`` for one type.
_READERS: tuple[Callable[[str], Any], ...] = (
    int,
    Decimal,
    dt.date.fromisoformat,
    dt.datetime.fromisoformat,
    dt.time.fromisoformat,
    lambda word: dt.timedelta(seconds=read_duration(word)),
    pd.Timedelta,
    "True".__eq__,
)


def restore_objects(
    partitions: list[Delayed], part: str, source: Any, are_labels: bool = False
) -> list[Delayed]:
    """Restore each of the columns of "X" or "y" in which every cell spells one type.

    Where the origin is hidden, labels and plain digits, such as postcodes, were most likely text.
    """
    known = maybe_objects(source, hidden=False)
    columns = known if are_labels else maybe_objects(source)
    if not columns:
        return partitions
    votes = dask.compute(
        *(dask.delayed(_fitting_readers)(getattr(each, part), columns) for each in partitions)
    )
    agreed = {name: set.intersection(*(vote[name] for vote in votes)) for name in votes[0]}
    readers = {
        name: min(fitting)
        for name, fitting in agreed.items()
        if fitting and (name in known or _READERS[min(fitting)] is not int)
    }
    return [dask.delayed(_restore)(each, part, readers) for each in partitions]


def _fitting_readers(table: Any, columns: list[Any]) -> dict[Any, set[int]]:
    """Return, for each column, the positions in ``_READERS`` of those that fit all its cells."""
    frame = pd.DataFrame(table)
    words = {name: frame[name].dropna().unique() for name in columns if name in frame}
    return {
        name: {at for at, read in enumerate(_READERS) if all(_spells(w, read) for w in spelled)}
        for name, spelled in words.items()
    }


def _spells(word: str, read: Callable[[str], Any]) -> bool:
    """Tell whether ``str`` writes exactly this: it never writes a zip code such as 01234."""
    try:
        return str(read(word)) == word
    except (ValueError, ArithmeticError):
        return False


def _restore(partition: Partition, part: str, readers: dict[Any, int]) -> Partition:
    table = getattr(partition, part)
    frame = pd.DataFrame(table).copy(deep=False)
    for name, at in readers.items():
        cells = [_READERS[at](word) if isinstance(word, str) else None for word in frame[name]]
        frame[name] = pd.Series(cells, index=frame.index, dtype=object)
    return partition._replace(**{part: frame if table.ndim == 2 else frame.iloc[:, 0]})
