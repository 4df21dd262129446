"""Reading a table's blocks with the core's readers, and placing their faults in the file."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import count

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from prtree.jit.arrays import Floats
from prtree.table.parsing import is_value
from prtree.table.reading import ColumnReader, Notation
from prtree.table.reading.column_reader import Fault
from prtree.table.reading.local_time import NO_ZONE, time_zone
from prtree.table.reading.messages import counted, quoted, warn_of_input
from prtree.table.reading.values import Values
from prtree.table.reading.words import GAP_WORDS, as_word, tidy
from prtree.table.styles import FileStyles
from softforest_cli.errors import UserError
from softforest_cli.options import ReadOptions
from softforest_cli.tables.cells import Block, RawTable

_STYLE_FLAGS = {"number": "--decimal", "datetime": "--date-order"}


class BlockReader:
    """Reads some of a table's columns, given by position, and keeps their faults for ``report``.

    ``as_text`` has the flag that would make a column categories, where there is one.
    """

    def __init__(
        self,
        table: RawTable,
        columns: Mapping[int, ColumnReader],
        options: ReadOptions,
        as_text: Mapping[int, str] | None = None,
    ) -> None:
        self.table, self.columns, self._as_text = table, dict(columns), as_text or {}
        self._options, self._given_gaps = options, Notation(gaps=options.gaps)
        self._styles = FileStyles(options.decimal, options.date_order, table.separator)
        self._ambiguities: dict[int, str] = {}
        self.faults: dict[int, tuple[str, str, int]] = {}  # the first, its fix, and how many

    @property
    def must_stop(self) -> bool:
        """Whether ``report`` will raise."""
        return bool(self._ambiguities or (self.faults and self._options.on_unreadable != "gap"))

    def column(self, at: int) -> ColumnReader:
        """Return what reads a column of numbers, dates or booleans as this file writes it."""
        column = self.columns[at]
        kind = "number" if column.kind == "code" else column.kind
        gaps = tuple(sorted({*column.notation.gaps, *self._options.gaps}))
        notation = replace(column.notation, style=self._styles.of(at, kind), gaps=gaps)
        if at in self.table.percent_columns and notation.unit != "%":
            # Training had no percent signs, so it is the workbook's stored number that is meant.
            notation = replace(notation, unit="%", is_fraction=True)
        return replace(column, kind=kind, notation=notation)

    def settle_styles(self, block: Block) -> None:
        """Let a block show the style of each column that has none yet."""
        unsettled = {}
        for at, stored in self.columns.items():
            if stored.kind != "text" and not (column := self.column(at)).notation.style:
                values = self._values(block, at)
                notation = replace(column.notation, style=stored.notation.style)
                if values.kind == "text" and column.kind in _STYLE_FLAGS:
                    unsettled[at] = replace(column, notation=notation), values
        for at, (possible, _, word) in self._styles.settle(unsettled).items():
            flag = _STYLE_FLAGS[unsettled[at][0].kind]
            choices = " or ".join(f"{flag} {style!r}" for style in possible)
            row = next(row for row in count() if self.table.word(block, at, row) == word)
            self._ambiguities[at] = (
                f"{self.table.place(block, at, row)}: {word!r} is ambiguous, and no other cell "
                f"settles it. Pass {choices}."
            )

    def read(self, block: Block) -> dict[int, pd.Series]:
        """Return each column (rows,) as numbers, dates, booleans, or categories as written."""
        self.settle_styles(block)
        return {at: self._read(block, at).rename(self.table.names[at]) for at in self.columns}

    def report(self) -> None:
        """Raise for all the bad columns, or say how many cells of each became missing."""
        if self.must_stop:
            faults = {at: f"{first}. {fix}" for at, (first, fix, _) in self.faults.items()}
            raise UserError(*(faults | self._ambiguities).values())
        for at, (first, _, n_cells) in self.faults.items():
            cells = f"{counted(n_cells, 'value')} of {quoted(self.table.names[at])}"
            warn_of_input(f"Treated {cells} that could not be parsed as missing. First: {first}.")

    def _read(self, block: Block, at: int) -> pd.Series:
        if self.columns[at].kind == "text":
            cells = self.table.cells(block, at).to_pandas(integer_object_nulls=True)
            words = cells.astype("category").cat
            is_gap = [self._given_gaps.is_gap_code(tidy(as_word(w))) for w in words.categories]
            return words.remove_categories(words.categories[is_gap])
        column = self.column(at)
        numbers, fault, warning = column.read(self._values(block, at))
        if warning:
            warn_of_input(warning)
        if fault is not None:
            first, fix, n_cells = self.faults.get(at) or (*self._describe(block, at, fault), 0)
            self.faults[at] = first, fix, n_cells + fault.n_cells
        if column.kind == "datetime":
            return pd.Series(_as_moments(numbers, column.notation.zone))
        return pd.Series(numbers)

    def _values(self, block: Block, at: int) -> Values:
        """Return a column's cells for the core. Arrow converts plain numbers much faster."""
        column, text = self.column(at), block.columns[at]
        if column.kind == "number" and not self.table.is_typed:
            is_safe = (
                column.notation.style == "." or not pc.any(pc.match_substring(text, ".")).as_py()
            )
            if is_safe and (numbers := plain_numbers(text, column.notation.gaps)) is not None:
                return Values("number", numbers)
        return self.table.values(block, at)

    def _describe(self, block: Block, at: int, fault: Fault) -> tuple[str, str]:
        """Return the core's fault with its place in the file, and the flags that would mend it."""
        column, word = self.column(at), self.table.word(block, at, fault.row)
        held = fault.held.removesuffix(",").replace("as in training", "like the others")
        flags = [f"--gap {quoted(word)} if it means missing"]
        if column.notation.style and is_value(word, column.kind, column.notation):
            flags.append(f"{_STYLE_FLAGS[column.kind]} if the others were misread")
        if at in self._as_text:
            flags.append(f"{self._as_text[at]} for categories")
        fix = f"Correct it, or pass {', '.join(flags)}, or --on-unreadable gap for all such cells."
        return f"{self.table.place(block, at, fault.row)} holds {held}", fix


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


def _as_moments(seconds: Floats, zone: str) -> pd.DatetimeIndex:
    """Turn seconds since 1970 into moments in a notation's zone, and NaN into NaT, (rows,)."""
    moments = pd.DatetimeIndex(np.round(seconds * 1e6).astype("datetime64[us]"))
    return moments if zone == NO_ZONE else moments.tz_localize("UTC").tz_convert(time_zone(zone))
