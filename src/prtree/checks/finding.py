"""The result of checking one column, and the formatting of its values in messages."""

import datetime as dt
from typing import Literal, NamedTuple, TypeAlias

from prtree.jit.arrays import Floats
from prtree.table.column import Column
from prtree.table.reading.messages import quoted
from prtree.table.reading.words import as_word

#: ``predict`` warns of what is broken. "degraded" also counts as a problem; "note" does not.
Status: TypeAlias = Literal["ok", "note", "degraded", "broken"]
_MAX_DESCRIBED = 8


class Finding(NamedTuple):
    """A verdict on a column."""

    status: Status
    fault: str  # its kind, the same from batch to batch
    verdict: str  # completes "Column 'age' …"


def describe_broken(names: tuple[str, ...], broken: dict[int, Finding]) -> str:
    """Give the first few columns a sentence each, and list the rest."""
    named = [(quoted(names[at]), found) for at, found in broken.items()]
    sentences = [f"Column {name} {found.verdict}" for name, found in named[:_MAX_DESCRIBED]]
    if rest := named[_MAX_DESCRIBED:]:
        sentences.append(f"Also {', '.join(f'{name} ({found.fault})' for name, found in rest)}.")
    return " ".join(sentences)


def shown(column: Column, cell: float) -> str:
    """Format a cell for a message."""
    if column.is_categorical:
        return quoted(as_word(column.categories[int(cell)]))
    if column.kind == "boolean" and cell in (0, 1):
        return str(bool(cell))
    if column.kind == "datetime":
        try:
            return str(dt.date(1970, 1, 1) + dt.timedelta(seconds=cell))
        except OverflowError:
            return f"{cell:.3g} seconds from 1970"
    return f"{cell:.0f}" if 1e3 <= abs(cell) < 1e12 else f"{cell:.4g}"


def ranges(column: Column, values: Floats) -> str:
    """Describe the central 95% of sorted values, and the same range in training."""
    tail = len(values) // 40
    now, before = (
        f"{shown(column, ends[0])} to {shown(column, ends[-1])}"
        for ends in (values[tail : len(values) - tail], column.quantiles)
    )
    return f"runs from {now}, against {before} in training"
