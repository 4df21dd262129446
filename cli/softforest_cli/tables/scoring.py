"""Reading a table by a model's columns, one block at a time.

The model says what each column holds, so no block is read differently from training or from
another block.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from prtree.table.reading import UNSEEN, ColumnReader, Notation, TableReader
from prtree.table.reading.messages import counted, listed, warn_of_input
from prtree.table.reading.names import ANY_COLUMNS
from prtree.table.reading.values import values_of
from softforest_cli.errors import UserError
from softforest_cli.options import ReadOptions
from softforest_cli.tables.cells import Block, Cells, RawTable
from softforest_cli.tables.faults import Faults
from softforest_cli.tables.file_layout import FileLayout
from softforest_cli.tables.values import ValueReader, as_moments, read_values


@dataclass(frozen=True)
class ModelInputs:
    """What a model takes."""

    reader: TableReader
    layout: FileLayout

    @property
    def columns(self) -> list[ColumnReader]:
        """The columns that it does not ignore."""
        return [self.reader.columns[at] for at in self.reader.wanted]

    @property
    def names(self) -> list[str]:
        """Their names."""
        return [column.name for column in self.columns]


class FeatureReader:
    """Turns an open table's blocks into frames for a model."""

    def __init__(self, table: RawTable, inputs: ModelInputs, options: ReadOptions) -> None:
        self.table, self._inputs, self._options = table, inputs, options
        self.faults = Faults(options.on_unreadable or inputs.reader.on_unreadable)
        self.positions = _locate(table, inputs)
        self._columns = dict(zip(self.positions, inputs.columns, strict=True))
        self._values = {
            at: self.value_reader(at, column)
            for at, column in self._columns.items()
            if column.kind != "text" and not column.unused
        }
        self._extra_gaps = Notation(gaps=options.gaps)
        self._later: Iterator[Block] = iter(())
        self._warned: set[int] = set()

    def value_reader(self, position: int, column: ColumnReader) -> ValueReader:
        """Return a reader that knows how training wrote a column of numbers, dates or booleans."""
        layout = self._inputs.layout
        notation = replace(column.notation, gaps=(*column.notation.gaps, *self._options.gaps))
        kind = "number" if column.kind == "code" else column.kind
        if kind == "number" and layout.names and layout.separator != (self.table.separator or ""):
            # A file with another separator comes from another program.
            notation = replace(notation, style="")
        column = replace(column, kind=kind, notation=notation)
        return ValueReader(column, self._options, self.table.is_typed(position))

    def blocks(self, blank_rows: str | None = None) -> Iterator[Block]:
        """Yield the blocks. ``blank_rows`` is "keep" or "skip", for rows of bare separators."""
        self._later = self._without_totals(self._filled_blocks(blank_rows))
        yield from self._later
        self.faults.report()

    def frame(self, block: Block) -> pd.DataFrame:
        """Return a block's features, shape (rows, columns)."""
        frame = self._read(block, self.faults)
        if self.faults.are_fatal:
            with suppress(UserError):  # The faults found so far come first in the file.
                for later in self._later:
                    self._read(later, self.faults)
            self.faults.report()
        return frame

    def _filled_blocks(self, blank_rows: str | None) -> Iterator[Block]:
        # With an ID or a target beside them, a row is not blank even if every feature is missing.
        has_others = len(self.table.names) > len(self.positions)
        keep = blank_rows == "keep" if blank_rows else not has_others
        warned = blank_rows is not None
        for block in self.table.blocks:
            blank = self.table.blank_rows(block)
            if blank.any() and not warned:
                warned = True
                _warn_of_blank_rows(self.table, block.lines[blank][0], keep)
            if keep or not blank.any():
                yield block
            elif not blank.all():
                yield block.where(~blank)

    def _without_totals(self, blocks: Iterator[Block]) -> Iterator[Block]:
        """Leave out a last row of totals, if it cannot be read as an ordinary one."""
        last = next(blocks, None)
        if last is None:
            return
        for block in blocks:
            yield last
            last = block
        filled = last.where(~self.table.blank_rows(last))
        if len(filled.lines) and self.table.ends_in_totals(filled):
            is_total = last.lines == filled.lines[-1]
            if not is_total.all():
                yield last.where(~is_total)
            last, trial = last.where(is_total), Faults("error")
            self._read(last, trial)
            if trial.are_fatal:
                self.table.warn_of_totals(last.lines[0])
                return
        yield last

    def _read(self, block: Block, faults: Faults) -> pd.DataFrame:
        cells = {
            at: faults.without_formulas(self.table.cells(block, at))
            for at, column in self._columns.items()
            if not column.unused
        }
        values = read_values(cells, self._values, faults)
        data = []
        for at, column in self._columns.items():
            array: Any = values.get(at, np.full(len(block.lines), np.nan))
            if column.kind == "datetime":
                array = as_moments(array, column.notation.zone)
            elif column.kind == "text" and at in cells:
                array = self._categories(cells[at])
            if column.is_categorical and at in cells and at not in self._warned:
                self._warn_of_unseen(cells[at], column, array)
            data.append(array)
        return frame_of(data, self._inputs)

    def _categories(self, cells: Cells) -> pd.Categorical:
        """Return the words as they are written, for the model to match."""
        is_gap = np.array(list(map(self._extra_gaps.is_gap_code, cells.words)))
        codes = np.where(is_gap[cells.codes], -1, cells.codes)
        return pd.Categorical.from_codes(codes, pd.Index(cells.spellings, dtype=object))

    def _warn_of_unseen(self, cells: Cells, column: ColumnReader, array: Any) -> None:
        unseen = column.read(values_of(pd.Series(array), column.name)).cells == UNSEEN
        if unseen.any():
            self._warned.add(cells.position)
            problem = "was not seen in training. It counts as missing, as does any other new value."
            warn_of_input(cells.about(cells.words[cells.codes[unseen.argmax()]], problem))


def frame_of(columns: Sequence[Any], inputs: ModelInputs) -> pd.DataFrame:
    """Put a model's columns, each (rows,), in a frame: with names only if training had them."""
    labels: Any = inputs.names if inputs.reader.named else range(len(columns))
    series = [pd.Series(column, dtype=column.dtype) for column in columns]
    return pd.DataFrame(dict(zip(labels, series, strict=True)))


def _warn_of_blank_rows(table: RawTable, line: int, keep: bool) -> None:
    done = "predicted with every cell missing" if keep else "skipped"
    warn_of_input(
        f"{table.label}, {table.row_noun} {line} is blank. Such rows are {done}; "
        f"--blank-rows {'skip' if keep else 'keep'} does the opposite."
    )


def _locate(table: RawTable, inputs: ModelInputs) -> list[int]:
    """Return where each of the model's columns is in the table."""
    if not table.has_header:
        _name_by_position(table, inputs)
    layout, first = inputs.layout, int(table.row_labels == 0)
    if layout.features and table.names[first:] == layout.names:  # Some may share a name.
        return [first + layout.features[at] for at in inputs.reader.wanted]
    reader = inputs.reader
    if not reader.named and set(table.match(inputs.names, ANY_COLUMNS)) == {None}:
        return _match_by_position(table, inputs)
    found = table.match(reader.names, reader.policy._replace(allows_extra=True))
    return [found[at] for at in reader.wanted]


def _name_by_position(table: RawTable, inputs: ModelInputs) -> None:
    """Give a table without a header the names that training had."""
    layout = inputs.layout
    without_target = [name for name in layout.names if name != layout.target]
    layouts = [layout.names, without_target, list(inputs.reader.names), inputs.names]
    for names in layouts:
        if len(names) == len(table.names):
            if table.names != names and inputs.reader.named:
                warn_of_input(
                    f"{table.label} has no header, so its columns are taken as {listed(names)}."
                )
            table.names = list(names)
            return
    raise _width_error(table, inputs, "no header", "Add a header, or give just those, in order.")


def _match_by_position(table: RawTable, inputs: ModelInputs) -> list[int]:
    positions = [at for at in range(len(table.names)) if at not in (table.row_labels, *table.index)]
    if len(positions) == len(inputs.reader.columns):
        positions = [positions[at] for at in inputs.reader.wanted]
    if len(positions) != len(inputs.columns):
        fix = "It was fitted without names, so give just those, in order, or call them x0, x1, ..."
        raise _width_error(table, inputs, "a header", fix)
    notice = f"The model was fitted without names, so it takes {table.label}'s columns in order."
    warn_of_input(notice)
    return positions


def _width_error(table: RawTable, inputs: ModelInputs, header: str, fix: str) -> UserError:
    return UserError(
        f"{table.label} has {header} and {counted(len(table.names), 'column')}, but the model "
        f"takes {len(inputs.columns)}: {listed(inputs.names)}. {fix}"
    )
