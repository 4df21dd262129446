"""A table that was parsed from a file, with how the file wrote it."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from prtree.table.column import Column
from prtree.table.reading import Notation
from prtree.table.reading.messages import listed, quoted, warn_of_input
from prtree.table.reading.words import PANDAS_GAP_WORDS, exact_number
from prtree.table.schema import Schema

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class ParsedTable:
    """An ``X`` for ``fit``. The model then reads the file's own text as its parser did."""

    frame: "pd.DataFrame"  # (rows, columns)
    notations: Mapping[str, Notation]  # by column
    other_names: Sequence[str]  # the file's other columns, such as the target
    is_untyped: bool = False  # pandas would guess the file's types, and may change its categories.

    def to_native(self) -> "pd.DataFrame":
        """Return the frame, which is how ``Source`` unwraps a table."""
        return self.frame

    def describe(self, schema: Schema) -> Schema:
        """Add the file's notations and other columns to the schema of the frame."""
        notations = {}
        for column in schema.columns:
            notation = self.notations[column.name]
            gaps = sorted({*notation.gaps, *column.notation.gaps})  # missing_values may add some.
            notations[column.name] = replace(notation, gaps=tuple(gaps))
            if self.is_untyped and column.kind == "text":
                notations[column.name] = _allowing_for_pandas(column, notations[column.name])
        return schema.written_as(notations, self.other_names)


def _allowing_for_pandas(column: Column, notation: Notation) -> Notation:
    """If pandas would read one category as missing, read missing as it. Warn if that is unsafe."""
    words, where = column.categories, f"In column {quoted(column.name)}, pandas would"
    numbers = Counter(map(exact_number, words))
    if None not in numbers and len(numbers) < len(words):
        alike = [word for word in words if numbers[exact_number(word)] > 1]
        warn_of_input(f"{where} merge {listed(alike)}. In Python, read the file with dtype=str.")
    lost = tuple(word for word in words if word in PANDAS_GAP_WORDS)
    if len(lost) == 1 and not column.gap_share:
        return replace(notation, gap_category=lost[0])
    if lost:
        warn_of_input(
            f"{where} take {listed(lost)} for missing, and this model does not. Pass --gap "
            f"{quoted(lost[0])} if it means missing, or in Python read the file with "
            "keep_default_na=False."
        )
    return replace(notation, lost_categories=lost)
