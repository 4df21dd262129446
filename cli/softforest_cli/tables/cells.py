"""A table before its columns have kinds: blocks of text cells that know where they came from."""

import re
import unicodedata
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from softforest_cli.errors import UserError, quoted, suggestion

#: A row's number in its file, from 1, and its cells.
Row: TypeAlias = tuple[int, list[str]]

_BLOCK_CELLS = 200_000
_TOTALS = {"total", "totals", "grand total", "sum"}
_INVISIBLE = "\0\ufeff\u200b"


def rows_per_block(width: int) -> int:
    """Return how many rows to hold at once."""
    return max(_BLOCK_CELLS // max(width, 10), 1)


def tidy(text: str) -> str:
    """Trim a cell, and spell its accents one way."""
    text = text.strip()
    if text.isascii() and "\0" not in text:
        return text
    return unicodedata.normalize("NFC", text.strip(_INVISIBLE).strip())


def name_key(name: str) -> str:
    """Return what is left of a column's name without its case and spacing."""
    return re.sub(r"[\s_]+", " ", tidy(name)).casefold()


class Block(NamedTuple):
    """Consecutive rows."""

    lines: NDArray[np.int64]  # (rows,) where each row is in the file
    columns: list[pa.Array]  # (columns,) of (rows,) strings, without nulls

    @staticmethod
    def joined(blocks: Sequence["Block"]) -> "Block":
        """Return the rows of several blocks as one."""
        parts = zip(*(block.columns for block in blocks), strict=True)
        lines = np.concatenate([block.lines for block in blocks])
        return Block(lines, [pa.concat_arrays(list(part)) for part in parts])

    def where(self, kept: NDArray[np.bool_]) -> "Block":
        """Return the rows marked in ``kept``, shape (rows,)."""
        return Block(self.lines[kept], [column.filter(pa.array(kept)) for column in self.columns])


@dataclass(frozen=True)
class Cells:
    """One column of a block, as its distinct words, so that each is read only once."""

    table: "RawTable"
    name: str
    lines: NDArray[np.int64]  # (rows,)
    text: pa.Array  # (rows,)

    @cached_property
    def _encoded(self) -> pa.DictionaryArray:
        return self.text.dictionary_encode()

    @cached_property
    def spellings(self) -> list[str]:
        """The distinct cells as written, in order of first appearance."""
        return self._encoded.dictionary.to_pylist()

    @cached_property
    def words(self) -> list[str]:
        """Each of ``spellings``, tidied."""
        return list(map(tidy, self.spellings))

    @property
    def codes(self) -> NDArray[np.int32]:
        """Each row's position in ``spellings`` and ``words``, shape (rows,)."""
        return self._encoded.indices.to_numpy()

    def error(self, word: str, problem: str) -> UserError:
        """Return an error about the first cell that holds a word."""
        line = self.lines[np.argmax(self.codes == self.words.index(word))]
        place = f"{self.table.label}, {self.table.row_noun} {line}, column {quoted(self.name)}"
        return UserError(f"{place}: {quoted(word)} {problem}")


@dataclass
class RawTable:
    """An open table. Its blocks can be read once."""

    label: str  # what messages call the file
    names: list[str]
    blocks: Iterator[Block]
    has_header: bool = True
    separator: str | None = None  # None unless it is a text file
    can_have_blank_rows: bool = True
    row_labels: int | None = None  # the position of an index that R or pandas wrote
    categorical: frozenset[str] = frozenset()  # columns that the file marks as categories

    @property
    def row_noun(self) -> str:
        """What messages call a row."""
        return "row" if self.separator is None else "line"

    def cells(self, block: Block, position: int) -> Cells:
        """Return one column of a block."""
        return Cells(self, self.names[position], block.lines, block.columns[position])

    def blank_rows(self, block: Block) -> NDArray[np.bool_]:
        """Mark the rows (rows,) that hold nothing but separators."""
        blank = np.full(len(block.lines), self.can_have_blank_rows)
        for column in block.columns:
            if blank.any():
                blank &= pc.utf8_length(pc.utf8_trim_whitespace(column)).to_numpy() == 0
        return blank

    def all_rows(self) -> Block:
        """Read to the end, without blank rows and a last row of totals."""
        blocks = [block.where(~self.blank_rows(block)) for block in self.blocks]
        if not any(len(block.lines) for block in blocks):
            raise UserError(f"{self.label} has a header but no rows. Give a table with data.")
        block = Block.joined(blocks)
        for column in block.columns:
            word = column[-1].as_py()
            if word.strip(" :").casefold() in _TOTALS and column.to_pylist().count(word) == 1:
                place = f"{self.label}, {self.row_noun} {block.lines[-1]}"
                warnings.warn(f"{place} is a row of totals, and was left out.", stacklevel=1)
                return block.where(block.lines < block.lines[-1])
        return block

    def find(self, name: str) -> int | None:
        """Return the position of a column, in any case or spacing unless that is ambiguous."""
        similar = self._positions.get(name_key(name), [])
        matches = [at for at in similar if self.names[at] == tidy(name)] or similar
        if len(matches) > 1:
            raise self.duplicate_error(name, matches)
        return matches[0] if matches else None

    @cached_property
    def _positions(self) -> dict[str, list[int]]:
        positions: dict[str, list[int]] = {}
        for at, name in enumerate(self.names):
            positions.setdefault(name_key(name), []).append(at)
        return positions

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
        if not self.has_header:
            fix = (
                f"It seems to have no header, so give a number from 1 to {width}, or say where "
                "the names are with --header-line."
            )
        raise UserError(f"{self.label} has no column {quoted(name)} for {flag}. {fix}")

    def duplicate_error(self, name: str, positions: Sequence[int]) -> UserError:
        """Return the error for a name that several columns have."""
        return UserError(
            f"{self.label}: columns {positions[0] + 1} and {positions[1] + 1} are both called "
            f"{quoted(name)}. Rename one."
        )
