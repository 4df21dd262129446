"""Reading a column of numbers or dates in one notation from its first row to its last.

``1,234`` and ``01/02/2024`` each have two readings. A column starts with every notation possible,
and its cells rule them out. Where those left disagree about a cell, one is chosen for good.
"""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from softforest_cli.errors import quoted
from softforest_cli.options import ReadOptions
from softforest_cli.tables.cells import Cells
from softforest_cli.tables.dates import DATE_ORDERS, read_date
from softforest_cli.tables.numbers import (
    BOOLEANS,
    DECIMAL_MARKS,
    GAP_WORDS,
    plain_numbers,
    read_number,
    without_unit,
)

_TRUTHS = BOOLEANS | {"1": 1.0, "0": 0.0, "1.0": 1.0, "0.0": 0.0, "yes": 1.0, "no": 0.0}


def _read_boolean(word: str, notation: str) -> float:
    if word.lower() not in _TRUTHS:
        raise ValueError(word)
    return _TRUTHS[word.lower()]


class Grammar(NamedTuple):
    """The ways to write one kind of value."""

    noun: str
    read: Callable[[str, str], float]  # (word, notation); raises ValueError
    notations: tuple[str, ...]
    flag: str = ""

    def reads(self, word: str, notations: Iterable[str] | None = None) -> bool:
        """Tell whether any notation can read a word."""
        for notation in notations or self.notations:
            try:
                self.read(word, notation)
            except ValueError:
                continue
            return True
        return False


GRAMMARS = {
    "number": Grammar("a number", read_number, DECIMAL_MARKS, "--decimal"),
    "datetime": Grammar("a date", read_date, DATE_ORDERS, "--date-order"),
    "boolean": Grammar("true or false", _read_boolean, ("",)),
}


def present_words(cells: Cells, gaps: Sequence[str]) -> list[str]:
    """Return the words that are not gaps in a column of numbers, dates or booleans."""
    return [word for word in cells.words if word.lower() not in GAP_WORDS and word not in gaps]


class ValueReader:
    """Reads one column's blocks. ``habit`` is the notation that it had in training."""

    def __init__(self, kind: str, options: ReadOptions, unit: str = "", habit: str = "") -> None:
        self.kind, self.unit, self._habit, self._gaps = kind, unit, habit, options.gaps
        self._grammar = GRAMMARS[kind]
        declared = {"number": options.decimal, "datetime": options.date_order}.get(kind)
        self._declared = declared is not None
        self._possible = [declared] if declared else list(self._grammar.notations)
        self._readings: dict[str, list[float]] = {}
        self._words: list[str] = []

    @property
    def notation(self) -> str:
        """The column's notation, or "" while several fit."""
        return self._possible[0] if len(self._possible) == 1 else ""

    def plain_values(self, cells: Cells) -> NDArray[np.float64] | None:
        """Return a block (rows,) in one step, if the column uses points and the block is clean."""
        return plain_numbers(cells.text, self._gaps) if self.notation == "." else None

    def look_at(self, cells: Cells) -> None:
        """Rule out the notations that cannot read a block."""
        self._words = present_words(cells, self._gaps)
        bare = [without_unit(word, self.unit) for word in self._words] if self.unit else self._words
        self._readings = {}
        for notation in self._possible:
            try:
                self._readings[notation] = [self._grammar.read(word, notation) for word in bare]
            except ValueError:
                continue
        if not self._readings:
            raise self._unreadable(cells, bare)
        self._possible = list(self._readings)

    def values(self, cells: Cells, elsewhere: str = "") -> NDArray[np.float64]:
        """Return the block just looked at, shape (rows,). Other columns use ``elsewhere``."""
        readings = np.array(list(self._readings.values()))  # (notations, words)
        disputed = np.flatnonzero((readings != readings[0]).any(axis=0))
        if len(disputed):
            self._possible = [self._choose(cells, self._words[disputed[0]], elsewhere)]
        value_of = dict(zip(self._words, self._readings[self._possible[0]], strict=True))
        self._words, self._readings = [], {}
        distinct = np.array([value_of.get(word, np.nan) for word in cells.words], np.float64)
        if np.isinf(distinct).any():
            word = cells.words[np.argmax(np.isinf(distinct))]
            raise cells.error(word, f"is infinite. Correct it, or pass --gap {quoted(word)}.")
        return distinct[cells.codes]

    def _choose(self, cells: Cells, word: str, elsewhere: str) -> str:
        separator = cells.table.separator
        if separator is None and elsewhere == ".":
            elsewhere = ""  # A workbook's true numbers say nothing about its text cells.
        for notation in (elsewhere, self._habit, self._customary(word, separator)):
            if notation in self._possible:
                return notation
        choices = " or ".join(f"{self._grammar.flag} {notation!r}" for notation in self._possible)
        raise cells.error(word, f"is ambiguous, and no other cell settles it. Pass {choices}.")

    def _customary(self, word: str, separator: str | None) -> str:
        """Return the notation that nearly everybody means by a word in such a file, or ""."""
        if self.kind == "number":
            has_points = separator == "," or (separator not in (";", None) and "," not in word)
            return "." if has_points else ""
        if re.match(r"\d+\.", word):
            return "dmy"
        usual = [order for order in self._possible if order != "ymd" or re.match(r"\d+-", word)]
        return usual[0] if len(usual) == 1 else ""

    def _unreadable(self, cells: Cells, bare: list[str]) -> Exception:
        grammar = self._grammar
        failures = [
            [at for at, word in enumerate(bare) if not grammar.reads(word, [notation])]
            for notation in self._possible
        ]
        at = min(failures, key=len)[0]
        word = self._words[at]
        if not grammar.reads(bare[at]):
            fix = f"Correct it, or pass --gap {quoted(word)} if it means missing."
            if self.kind == "datetime" and GRAMMARS["number"].reads(word):
                fix = "Write it like 2024-01-31; in a spreadsheet, format the column as dates."
            return cells.error(word, f"is not {grammar.noun}. {fix}")
        if self._declared:
            fix = "Correct the cell or the flag."
            return cells.error(word, f"does not fit {grammar.flag} {self.notation!r}. {fix}")
        fix = f"Correct it, or pass {grammar.flag} if it is the others that were misread."
        return cells.error(word, f"is not written like the rest of its column. {fix}")


def read_values(
    columns: Mapping[int, Cells], readers: Mapping[int, ValueReader]
) -> dict[int, NDArray[np.float64]]:
    """Read the columns of a block together, since one may settle the notation of another."""
    values = {}
    for at, reader in readers.items():
        if (plain := reader.plain_values(columns[at])) is not None:
            values[at] = plain
        else:
            reader.look_at(columns[at])
    shared = {}
    for kind in GRAMMARS:
        seen = {reader.notation for reader in readers.values() if reader.kind == kind} - {""}
        shared[kind] = seen.pop() if len(seen) == 1 else ""
    for at, reader in readers.items():
        if at not in values:
            values[at] = reader.values(columns[at], shared[reader.kind])
    return values


def as_moments(seconds: NDArray[np.float64]) -> NDArray[np.datetime64]:
    """Turn seconds since 1970 into moments, and NaN into NaT. The shape is (rows,)."""
    return np.round(seconds * 1e6).astype("datetime64[us]")
