"""A table before its columns have kinds: blocks of cells, with their places in the file."""

from collections.abc import Container, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from prtree.table.reading.messages import counted, quoted, warn_of_input
from prtree.table.reading.names import ANY_COLUMNS, Policy, match_names
from prtree.table.reading.words import as_word, tidy
from softforest_cli.errors import UserError, suggestion

#: A row's number in its file, from 1, and its cells.
Row: TypeAlias = tuple[int, list[str]]

#: What a workbook's cell becomes if it was never computed.
UNSAVED_FORMULA = "=(a formula with no stored result)"

_BLOCK_CELLS = 200_000
_TOTALS = {"total", "totals", "grand total", "sum"}


def rows_per_block(width: int) -> int:
    """Return how many rows to hold at once."""
    return max(_BLOCK_CELLS // max(width, 10), 1)


class Block(NamedTuple):
    """Consecutive rows."""

    lines: NDArray[np.int64]  # (rows,) where each row is in the file
    columns: list[pa.Array]  # each (rows,): strings without nulls, unless the file has types

    def where(self, kept: NDArray[np.bool_]) -> "Block":
        """Return the rows marked in ``kept``, shape (rows,)."""
        return Block(self.lines[kept], [column.filter(pa.array(kept)) for column in self.columns])


@dataclass
class RawTable:
    """An open table. Its blocks can be read once."""

    label: str  # what messages call the file
    names: list[str]
    blocks: Iterator[Block]
    has_header: bool = True
    separator: str | None = None  # None unless it is a text file
    is_typed: bool = False
    row_labels: int | None = None  # the position of an index that R or pandas wrote
    index: tuple[int, ...] = ()  # the positions of all that the file declares to be an index
    metadata: dict[bytes, bytes] | None = None  # of a Parquet file, such as pandas' index
    percent_columns: set[int] = field(default_factory=set)  # It grows as a workbook is read.

    @property
    def row_noun(self) -> str:
        """What messages call a row."""
        return "row" if self.separator is None else "line"

    def word(self, block: Block, at: int, row: int) -> str:
        """Return a cell as messages quote it."""
        cell = block.columns[at][row].as_py()
        return "" if cell is None else tidy(as_word(cell))

    def place(self, block: Block, at: int, row: int) -> str:
        """Say where a cell is."""
        return f"{self.label}, {self.row_noun} {block.lines[row]}, column {quoted(self.names[at])}"

    def about(self, block: Block, at: int, row: int, problem: str) -> str:
        """Return a message about a cell."""
        return f"{self.place(block, at, row)}: {quoted(self.word(block, at, row))} {problem}"

    def refuse_formulas(self, block: Block, positions: Iterable[int]) -> None:
        """Refuse a cell of some columns that a workbook has never computed."""
        for at in positions if self.separator is None and not self.is_typed else ():
            if (row := block.columns[at].index(UNSAVED_FORMULA).as_py()) >= 0:
                fix = "Open the workbook in a spreadsheet and save it, which computes the results."
                raise UserError(self.about(block, at, row, f"has no value. {fix}"))

    def blank_rows(self, block: Block) -> NDArray[np.bool_]:
        """Mark the rows (rows,) that hold nothing but separators."""
        blank = np.full(len(block.lines), not self.is_typed)
        for column in block.columns:
            if blank.any():
                blank &= pc.utf8_length(pc.utf8_trim_whitespace(column)).to_numpy() == 0
        return blank

    def named_columns(self, block: Block) -> Block:
        """Return a block without the columns beyond the last name, which must be empty."""
        width = len(self.names)
        is_long = ~self.blank_rows(Block(block.lines, block.columns[width:]))
        if is_long.any():
            raise self.ragged(block.lines[is_long][0], len(block.columns), width)
        return Block(block.lines, block.columns[:width])

    def ragged(self, line: int, n_cells: int, width: int) -> UserError:
        """Return the error for a row with too few or too many cells."""
        return UserError(
            f"{self.label}, {self.row_noun} {line} has {counted(n_cells, 'cell')}, but the table "
            f"has {counted(width, 'column')}. Correct or remove it, quote any cell that holds the "
            "separator, or pass --separator or --header-line."
        )

    def all_rows(self) -> Block:
        """Read to the end, without blank rows and a last row of totals."""
        blocks = [block.where(~self.blank_rows(block)) for block in self.blocks]
        if not any(len(block.lines) for block in blocks):
            raise UserError(f"{self.label} has a header but no rows. Give a table with data.")
        columns = map(list, zip(*(block.columns for block in blocks), strict=True))
        lines = np.concatenate([block.lines for block in blocks])
        block = Block(lines, list(map(pa.concat_arrays, columns)))
        if not self.ends_in_totals(block):
            return block
        self.warn_of_totals(block.lines[-1])
        return block.where(block.lines < block.lines[-1])

    def ends_in_totals(self, block: Block) -> bool:
        """Tell whether a block's last row, and no other, is labelled as a total."""
        words = (str(column[-1].as_py()) for column in block.columns)
        return any(
            word.strip(" :").casefold() in _TOTALS and column.to_pylist().count(word) == 1
            for column, word in zip(block.columns, words, strict=True)
        )

    def warn_of_totals(self, line: int) -> None:
        """Say that a row was left out."""
        warn_of_input(f"{self.label}, {self.row_noun} {line} is a row of totals, and was left out.")

    def find(self, name: str) -> int | None:
        """Return the position of a column, in any case or spacing unless that is ambiguous."""
        return self.match([name], ANY_COLUMNS)[0]

    def match(
        self, wanted: Sequence[str], policy: Policy, among: Container[int] | None = None
    ) -> Any:
        """Return the positions of some columns, perhaps looking only ``among`` some."""
        names = [name if among is None or at in among else "" for at, name in enumerate(self.names)]
        return match_names(wanted, names, policy, self.label)

    def position(self, name: str, flag: str) -> int:
        """Return the column that a flag gives by name, by number from 1, or as first or last."""
        found = self.find(name)
        if found is not None:
            return found
        width = len(self.names)
        number = int(name) if name.isdecimal() else {"first": 1, "last": width}.get(name, 0)
        if 1 <= number <= width:
            return number - 1
        fix = suggestion(name, self.names)
        if width == 1 and self.separator:
            fix = "It was read as one column, so pass --separator."
        elif not self.has_header:
            fix = (
                f"It seems to have no header, so give a number from 1 to {width}, or say where "
                "the names are with --header-line."
            )
        raise UserError(f"{self.label} has no column {quoted(name)} for {flag}. {fix}")
