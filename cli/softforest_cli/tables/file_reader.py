"""Reading the blocks of a file, whose columns are Arrow's: untyped text, or a typed file's."""

from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from prtree.jit.arrays import Floats
from prtree.table.inference import notation_of_dates
from prtree.table.parsing import Finding
from prtree.table.reading import ColumnReader, Notation
from prtree.table.reading.column_reader import Fault
from prtree.table.reading.messages import warn_of_input
from prtree.table.reading.values import Values, values_of
from prtree.table.reading.words import GAP_WORDS, as_word, exact_number, tidy
from prtree.table.summaries import Evidence
from prtree.table.zones import as_moments
from softforest_cli.tables.styles import FileStyles

#: Nobody calls a category one of these, so they are missing values in a file's text too.
_TEXT_GAP_WORDS = ["", "?", "#N/A"]


@dataclass
class FileReader:
    """Reads some of a file's columns, by position. Each block has all of them, each (rows,)."""

    styles: FileStyles
    is_typed: bool  # Otherwise every cell is a string.
    percent_columns: Container[int]  # a workbook's, which stores 25% as 0.25
    gaps: tuple[str, ...]  # codes for a missing value, besides those of each column
    on_unreadable: str
    columns: dict[int, ColumnReader] = field(default_factory=dict)  # a model's, or from ``learn``

    def find(self, at: int, name: str, cells: pa.Array, held: str | None = None) -> Finding:
        """Tell how to read a whole column, unless the user has said what is ``held`` in it.

        That is "number", "text" or "label". Labels are numbers only if all of them plainly are.
        """
        notation = self._in_this_file(at, Notation())
        evidence = Evidence.of(name, self._values(cells, name), notation, held == "text")
        if held == "number":
            return evidence.as_numbers()
        words = (word for word in evidence.words if not notation.is_gap(word))
        if held == "label" and None in map(exact_number, words):
            return Finding("text", Notation(gaps=self.gaps))
        return evidence.finding(self.on_unreadable, self.styles.allowed, not self.is_typed)

    def learn(
        self, block: Sequence[pa.Array], names: Sequence[str], findings: Mapping[int, Finding]
    ) -> None:
        """Complete the notations of some columns from a block that is the whole file."""
        for at, (kind, notation, _) in findings.items():
            self.columns[at] = ColumnReader(names[at], kind, notation=notation)
        self._settle_styles(block)
        for at, column in self.columns.items():
            notation = column.notation if column.kind == "text" else self.column(at).notation
            if column.kind == "datetime":
                notation = notation_of_dates(
                    names[at], self._values(block[at], names[at]), notation
                )
            self.columns[at] = replace(column, notation=notation)

    def read(self, block: Sequence[pa.Array]) -> tuple[dict[int, pd.Series], dict[int, Fault]]:
        """Return each column as numbers, dates, or categories as written, and the faults."""
        self._settle_styles(block)
        columns, faults = {}, {}
        for at, stored in self.columns.items():
            if stored.kind == "text":
                columns[at] = self._categories(block[at]).rename(stored.name)
                continue
            column = self.column(at)
            cells, fault, warning = column.read(self._values_for(column, block[at]))
            columns[at] = pd.Series(cells, name=column.name)
            if column.kind == "datetime":
                moments = as_moments(columns[at].to_numpy(), column.notation.zone)
                columns[at] = pd.Series(moments, name=columns[at].name)
            if fault is not None:
                faults[at] = fault
            if warning:
                warn_of_input(warning)
        return columns, faults

    def column(self, at: int) -> ColumnReader:
        """Return what reads a column of numbers, dates or booleans as this file writes it."""
        column = self.columns[at]
        kind = "number" if column.kind == "code" else column.kind
        notation = replace(self._in_this_file(at, column.notation), style=self.styles.of(at, kind))
        return replace(column, kind=kind, notation=notation)

    def _in_this_file(self, at: int, notation: Notation) -> Notation:
        if at in self.percent_columns and notation.unit != "%":
            # Training had no percent signs, so it is the workbook's stored number that is meant.
            notation = replace(notation, unit="%", is_fraction=True)
        return replace(notation, gaps=tuple(sorted({*notation.gaps, *self.gaps})))

    def _settle_styles(self, block: Sequence[pa.Array]) -> None:
        unsettled = {}
        for at, stored in self.columns.items():
            if (
                stored.kind not in ("text", "boolean")
                and not (column := self.column(at)).notation.style
            ):
                values = self._values_for(column, block[at])
                notation = replace(column.notation, style=stored.notation.style)
                if values.kind == "text":
                    unsettled[at] = replace(column, notation=notation), values
        self.styles.settle(unsettled)

    def _values(self, cells: pa.Array, name: str) -> Values:
        if self.is_typed:
            return values_of(cells, name)
        encoded = cells.dictionary_encode()
        positions = encoded.indices.to_numpy().astype(np.float64)
        return Values("text", positions, tuple(encoded.dictionary.to_pylist()))

    def _values_for(self, column: ColumnReader, cells: pa.Array) -> Values:
        """Return the same, but let Arrow convert plain numbers, which is much faster."""
        if column.kind == "number" and not self.is_typed:
            is_safe = (
                column.notation.style == "." or not pc.any(pc.match_substring(cells, ".")).as_py()
            )
            if is_safe and (numbers := plain_numbers(cells, column.notation.gaps)) is not None:
                return Values("number", numbers)
        return self._values(cells, column.name)

    def _categories(self, cells: pa.Array) -> pd.Series:
        words = cells.to_pandas(integer_object_nulls=True).astype("category").cat
        codes = Notation(gaps=self.gaps)
        is_gap = [codes.is_gap_code(tidy(as_word(word))) for word in words.categories]
        return words.remove_categories(words.categories[is_gap])


def tidied(words: pd.Series) -> pd.Series:
    """Return a file's categories (rows,) as strings without stray spaces, or as missing."""
    words = words.map(lambda word: tidy(as_word(word)), na_action="ignore").astype(object)
    return words.mask(words.isin(_TEXT_GAP_WORDS)).astype("category")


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
