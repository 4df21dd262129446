"""How the training file was laid out: saved with the model, as defaults for a new file."""

from collections.abc import Collection
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple

from prtree.table.reading import Notation
from softforest_cli.options import ReadOptions
from softforest_cli.tables.cells import RawTable


@dataclass(frozen=True)
class FileLayout:
    """A model fitted in Python has none of these. The features' notations are in its schema."""

    names: list[str] = field(default_factory=list)  # every column, in order, but the row labels
    features: list[int] = field(default_factory=list)  # the model's columns among ``names``
    target: str = ""
    target_notation: dict[str, Any] = field(default_factory=dict)
    separator: str = ""
    # The flags that ``fit`` was given.
    weight: str = ""
    offset: str = ""  # only if that column is not the model's offset_column
    event: str = ""
    entry: str = ""
    encoding: str | None = None
    sheet: str | None = None
    header_line: int | None = None
    no_header: bool = False

    @classmethod
    def of(
        cls, table: RawTable, options: ReadOptions, columns: list[int], features: list[int]
    ) -> "FileLayout":
        """Describe an open table, given the positions of all its columns and of the features."""
        place = {at: number for number, at in enumerate(columns)}
        return cls(
            names=[table.names[at] for at in columns],
            features=[place[at] for at in features],
            separator=table.separator or "",
            encoding=options.encoding,
            sheet=options.sheet,
            header_line=options.header_line,
            no_header=options.no_header,
        )

    @classmethod
    def from_data(cls, data: dict[str, Any]) -> "FileLayout":
        """Invert ``asdict``, ignoring what a later release may add."""
        format_1 = Notation.from_format_1(data, data.get("target", ""))
        known = {item.name: data[item.name] for item in fields(cls) if item.name in data}
        known.setdefault("target_notation", format_1.as_data())
        return cls(**known)


class TableFile(NamedTuple):
    """What is known of a file before it is read."""

    label: str  # what messages call it
    options: ReadOptions
    expected: Collection[str]  # names to look for in its header
    layout: FileLayout  # of the training file
