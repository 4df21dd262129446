"""A table that was parsed from a file, with how the file wrote it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from prtree.table.reading import Notation
from prtree.table.schema import Schema


@dataclass(frozen=True)
class ParsedTable:
    """An ``X`` for ``fit``. The model then reads the file's own text as its parser did."""

    frame: Any  # (rows, columns)
    notations: Mapping[str, Notation]  # by column
    other_names: Sequence[str]  # the file's other columns, such as the target

    def to_native(self) -> Any:
        """Return the frame, which is how ``Source`` unwraps a table."""
        return self.frame

    def describe(self, schema: Schema) -> Schema:
        """Add the file's notations and other columns to the schema of the frame."""
        notations = {}
        for column in schema.columns:
            notation = self.notations[column.name]
            gaps = sorted({*notation.gaps, *column.notation.gaps})  # missing_values may add some.
            category = notation.gap_category if notation.gap_category in column.categories else ""
            notations[column.name] = replace(notation, gaps=tuple(gaps), gap_category=category)
        return schema.written_as(notations, self.other_names)
