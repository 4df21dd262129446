"""Reading a file's column of numbers or dates in one style from its first row to its last.

``1,234`` and ``01/02/2024`` each have two readings. A column starts with every style possible, and
its cells rule them out. Where those left disagree about a cell, one is chosen for good.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from prtree.jit.arrays import Floats
from prtree.table.parsing import customary_style, first_disputed, is_value, readings_by_style
from prtree.table.reading import ColumnReader, Notation
from prtree.table.reading.local_time import NO_ZONE, time_zone
from prtree.table.reading.messages import quoted
from prtree.table.reading.notation import NOUNS, STYLES, depends_on_style
from prtree.table.reading.values import Values
from prtree.table.reading.words import GAP_WORDS, exact_number
from softforest_cli.options import ReadOptions
from softforest_cli.tables.cells import Cells
from softforest_cli.tables.faults import Faults

_FLAGS = {"number": "--decimal", "datetime": "--date-order"}


def allowed_styles(options: ReadOptions) -> dict[str, tuple[str, ...]]:
    """Return the styles of each kind of value that the flags leave open."""
    declared = {"number": options.decimal, "datetime": options.date_order}
    return STYLES | {kind: (style,) for kind, style in declared.items() if style}


class ValueReader:
    """Reads one column's blocks as ``column`` does, in the style that the file turns out to have.

    ``is_typed`` says that the cells were numbers in the file, and so are spelled by us.
    ``as_text`` is the flag that would make the column categories.
    """

    def __init__(
        self, column: ColumnReader, options: ReadOptions, is_typed: bool = False, as_text: str = ""
    ) -> None:
        self.column, self._is_typed, self._as_text = column, is_typed, as_text
        self._allowed = allowed_styles(options)[column.kind]
        self._possible = ["."] if is_typed and column.kind == "number" else list(self._allowed)
        self._disputed: str | None = None
        self._is_ambiguous = False

    @property
    def style(self) -> str:
        """The style that the file shows, or "" while several fit."""
        return self._possible[0] if len(self._possible) == 1 and not self._is_typed else ""

    def plain_values(self, cells: Cells) -> Floats | None:
        """Return a block (rows,) in one step, if it is clean and needs no choice of style."""
        if self.column.kind != "number":
            return None
        if cells.are_numbers:
            stored = cells.stored.to_numpy(zero_copy_only=False).astype(np.float64)
            reading = self.column.read(Values("number", stored))
            return None if reading.fault else reading.cells
        if cells.has_percent_format and self.column.notation.unit != "%":
            # Training had no percent signs, so it is the workbook's stored number that is meant.
            notation = replace(self.column.notation, unit="%", is_fraction=True)
            self.column = replace(self.column, notation=notation)
        if self._possible != ["."] and pc.any(pc.match_substring(cells.text, ".")).as_py():
            return None
        numbers = plain_numbers(cells.text, self.column.notation.gaps)
        return None if numbers is None else self.column.read(Values("number", numbers)).cells

    def look_at(self, cells: Cells) -> None:
        """Rule out the styles that read less of a block than another."""
        self._disputed = None
        if len(self._possible) > 1:
            kind, notation = self.column.kind, self.column.notation
            words = [w for w in cells.words if depends_on_style(kind, w) and not notation.is_gap(w)]
            readings = readings_by_style(words, kind, notation, self._possible)
            self._possible, self._disputed = list(readings), first_disputed(words, readings)
            if self._disputed is not None:
                at = words.index(self._disputed)
                self._is_ambiguous = not any(math.isnan(each[at]) for each in readings.values())

    def values(self, cells: Cells, preferred: Sequence[str], faults: Faults) -> Floats:
        """Return the block just looked at, shape (rows,), settling a dispute by ``preferred``."""
        if self._disputed is not None:
            self._possible = [self._choose(cells, self._disputed, preferred, faults)]
        notation = replace(self.column.notation, style=self._possible[0])
        words = Values("text", cells.codes.astype(np.float64), tuple(cells.words))
        numbers, fault, _ = replace(self.column, notation=notation).read(words)
        if fault is not None:
            word = cells.words[cells.codes[fault.row]]
            faults.add(cells, word, *self._diagnose(word, notation), fault.n_cells)
        return numbers

    def _choose(self, cells: Cells, word: str, preferred: Sequence[str], faults: Faults) -> str:
        kind, separator = self.column.kind, cells.table.separator
        has_points = separator == "," or (separator not in (";", None) and "," not in word)
        customary = customary_style(word, kind, self.column.notation.unit, self._possible)
        for style in (*preferred, customary, "." * has_points):
            if style in self._possible:
                return style
        if self._is_ambiguous:
            choices = " or ".join(f"{_FLAGS[kind]} {style!r}" for style in self._possible)
            problem = "is ambiguous, and no other cell settles it"
            faults.add(cells, word, problem, f"Pass {choices}.", 0, is_fatal=True)
        return self._possible[0]

    def _diagnose(self, word: str, notation: Notation) -> tuple[str, str]:
        """Return what is wrong with a word, and the fix."""
        kind = self.column.kind
        if math.isinf(notation.try_as(kind, word, notation.style)):
            return "is infinite", f"Correct it, or pass --gap {quoted(word)}."
        if is_value(word, kind, notation):
            if len(self._allowed) == 1:
                problem = f"does not fit {_FLAGS[kind]} {notation.style!r}"
                return problem, "Correct the cell or the flag."
            fix = f"Correct it, or pass {_FLAGS[kind]} if it is the others that were misread."
            return "is not written like the rest of its column", fix
        if kind == "datetime" and exact_number(word) is not None:
            fix = "Write it like 2024-01-31; in a spreadsheet, format the column as dates."
            return "is neither a date nor plausible as seconds since 1970", fix
        as_text = f"{self._as_text} for categories, " * bool(self._as_text)
        return (
            f"is not {NOUNS[kind]}" + f" in {notation.unit}" * bool(notation.unit),
            f"Correct it, or pass --gap {quoted(word)} if it means missing, {as_text}or "
            "--on-unreadable gap for all such cells.",
        )


def read_values(
    columns: Mapping[int, Cells], readers: Mapping[int, ValueReader], faults: Faults
) -> dict[int, Floats]:
    """Read the columns of a block together, since one may show how the whole file is written."""
    values = {}
    for at, reader in readers.items():
        if (plain := reader.plain_values(columns[at])) is not None:
            values[at] = plain
        else:
            reader.look_at(columns[at])
    shown: dict[str, set[str]] = {kind: set() for kind in STYLES}
    changed: dict[str, set[str]] = {kind: set() for kind in STYLES}  # since training
    for at, reader in readers.items():
        # A workbook's true numbers say nothing about its text cells.
        if reader.style and not (reader.style == "." and columns[at].table.separator is None):
            shown[reader.column.kind].add(reader.style)
            changed[reader.column.kind] |= {reader.style} - {reader.column.notation.style}
    for at, reader in readers.items():
        if at not in values:
            kind, stored = reader.column.kind, reader.column.notation.style
            preferred = [_only(changed[kind]), stored, _only(shown[kind])]
            values[at] = reader.values(columns[at], preferred, faults)
    return values


def _only(styles: set[str]) -> str:
    return min(styles) if len(styles) == 1 else ""


def plain_numbers(text: pa.Array, gaps: Sequence[str]) -> Floats | None:
    """Read strings (rows,) in bulk if each is missing or a bare finite number, or return None."""
    text = pc.utf8_trim_whitespace(text)
    is_gap = pc.is_in(pc.utf8_lower(text), pa.array(GAP_WORDS, text.type))
    is_gap = pc.or_(is_gap, pc.is_in(text, pa.array(gaps, text.type)))
    try:
        numbers = pc.if_else(is_gap, None, text).cast(pa.float64())
    except pa.ArrowInvalid:
        return None
    is_clean = pc.all(pc.is_finite(numbers), min_count=0).as_py()
    return numbers.to_numpy(zero_copy_only=False) if is_clean else None


def as_moments(seconds: Floats, zone: str) -> pd.DatetimeIndex:
    """Turn seconds since 1970 into moments in a notation's zone, and NaN into NaT, (rows,)."""
    moments = pd.DatetimeIndex(np.round(seconds * 1e6).astype("datetime64[us]"))
    return moments if zone == NO_ZONE else moments.tz_localize("UTC").tz_convert(time_zone(zone))
