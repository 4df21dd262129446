"""Finding a model's columns in a table, and the rows that it is to predict."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from prtree.table.column import RARE
from prtree.table.reading import UNSEEN, ColumnReader
from prtree.table.reading.messages import counted, listed, quoted, warn_of_input
from prtree.table.reading.names import ANY_COLUMNS, Policy
from prtree.table.reading.values import values_of
from softforest_cli.errors import UserError
from softforest_cli.models import OpenModel
from softforest_cli.options import ReadOptions
from softforest_cli.tables.block_reader import BlockReader, complete
from softforest_cli.tables.cells import Block, RawTable
from softforest_cli.tables.files import open_table


class Rows(NamedTuple):
    """A block, as a model takes it."""

    block: Block
    X: pd.DataFrame  # (rows, columns)
    offset: dict[str, pd.Series]  # the argument ``offset`` (rows,), or empty
    cells: dict[int, pd.Series]  # (rows,) each column that was read, by position


class FeatureReader:
    """Turns an open table's blocks into frames for a model."""

    def __init__(self, table: RawTable, model: OpenModel, options: ReadOptions) -> None:
        self.table, self._model, self._options = table, model, options
        self._reader = BlockReader(table, options, model.reader.on_unreadable)
        self._columns = dict(zip(_locate(table, model, options), model.columns, strict=True))
        self._at_offset: int | None = None
        # Where training had rare text, a new word is to be expected.
        self._told = {at for at, column in self._columns.items() if RARE in column.categories}
        for at, column in self._columns.items():
            if not column.unused:
                self.also_read(at, column)

    def also_read(self, at: int, column: ColumnReader) -> None:
        """Read a column in the notation of the training file, as far as that suits this one."""
        layout = self._model.layout
        is_other_program = layout.names and layout.separator != (self.table.separator or "")
        if column.kind == "number" and is_other_program:
            column = replace(column, notation=replace(column.notation, style=""))
        self._reader.core.columns.setdefault(at, column)

    def also_read_offset(self, is_scored: bool) -> None:
        """Find an offset that is not among the model's columns, or refuse to do without it."""
        model, name, stored = self._model, self._options.offset, self._model.layout.offset
        if any(column.role == "offset" for column in model.columns) and not model.takes_offset:
            return
        if not name and stored and self.table.find(stored) is not None:
            name = stored
        if (name or model.takes_offset) and model.offset_width > 1:
            raise UserError(
                f"The model has {model.offset_width} raw outputs, and --offset gives only one "
                "number for a row. Pass offset= in Python."
            )
        if name and not model.offset_width:
            raise UserError("The model is not a booster, so it takes no --offset. Leave it out.")
        if name:
            self._at_offset = self.table.position(name, "--offset")
            self.also_read(self._at_offset, ColumnReader(name))
        elif stored or model.takes_offset:
            fitted = "The model was fitted with " + (
                f"the offset {quoted(stored)}" if stored else "an offset"
            )
            if model.needs_offset or is_scored:
                raise UserError(f"{fitted}, and needs these rows' too. Name it with --offset.")
            warn_of_input(f"{fitted}, and these results are for an offset of 0. Pass --offset.")

    def read(self, blocks: Iterable[Block]) -> Iterator[Rows]:
        """Read blocks, and at the end report their faults."""
        for block in blocks:
            cells, offset = self._reader.read(block), {}
            if self._reader.must_stop:
                continue  # Later blocks may have other bad columns to report.
            for at, column in self._columns.items():
                if column.unused:
                    cells[at] = pd.Series(np.full(len(block.lines), np.nan))
                elif column.role != "feature":
                    complete(self.table, block, at, cells[at], column.role)
                elif column.is_categorical and at not in self._told:
                    self._warn_of_unseen(block, at, cells[at])
            if (given := self._at_offset) is not None:
                offset["offset"] = complete(self.table, block, given, cells[given], "offset")
            yield Rows(block, self._model.frame([cells[at] for at in self._columns]), offset, cells)
        self._reader.report()

    def read_all(self) -> Rows:
        """Read the whole table, without blank rows and totals."""
        (rows,) = self.read([self.table.all_rows()])
        return rows

    def blocks(self, blank_rows: str | None) -> Iterator[Block]:
        """Yield the rows to predict. ``blank_rows`` is "keep" or "skip"."""
        blocks = self._filled_blocks(blank_rows)
        if (last := next(blocks, None)) is None:
            return
        for block in blocks:
            yield last
            last = block
        filled = last.where(~self.table.blank_rows(last))
        if len(filled.lines) and self.table.ends_in_totals(filled):
            # A row of totals is left out only if it cannot be read as an ordinary one.
            is_total = last.lines == filled.lines[-1]
            if not is_total.all():
                yield last.where(~is_total)
            last = last.where(is_total)
            if self._reader.core.read(last.columns)[1]:
                self.table.warn_of_totals(last.lines[0])
                return
        yield last

    def _filled_blocks(self, blank_rows: str | None) -> Iterator[Block]:
        # With an ID or a target beside them, a row is not blank even if every feature is missing.
        table, is_told = self.table, blank_rows is not None
        keep = blank_rows == "keep" if blank_rows else len(table.names) == len(self._columns)
        for block in table.blocks:
            blank = table.blank_rows(block)
            if blank.any() and not is_told:
                is_told, done = True, "predicted with every cell missing" if keep else "skipped"
                warn_of_input(
                    f"{table.label}, {table.row_noun} {block.lines[blank][0]} is blank. Such rows "
                    f"are {done}; --blank-rows {'skip' if keep else 'keep'} does the opposite."
                )
            if keep or not blank.all():
                yield block if keep or not blank.any() else block.where(~blank)

    def _warn_of_unseen(self, block: Block, at: int, cells: pd.Series) -> None:
        is_unseen = self._columns[at].read(values_of(cells, str(cells.name))).cells == UNSEEN
        if is_unseen.any():
            self._told.add(at)
            problem = "was not seen in training. It counts as missing, as does any other new value."
            warn_of_input(self.table.about(block, at, int(is_unseen.argmax()), problem))


@contextmanager
def open_features(path: str, model: OpenModel, options: ReadOptions) -> Iterator[FeatureReader]:
    """Open a table, and find a model's columns in it."""
    with open_table(path, options, model.names, model.layout) as table:
        yield FeatureReader(table, model, options)


def _locate(table: RawTable, model: OpenModel, options: ReadOptions) -> list[int]:
    """Return where each of the model's columns is in the table."""
    reader, layout, first = model.reader, model.layout, int(table.row_labels == 0)
    if not table.has_header:
        table.names = _names_by_position(table, model)
    if options.exposure and "exposure" not in (column.role for column in model.columns):
        raise UserError("The model has no exposure column. Pass the exposure's log as --offset.")
    # For a model that was also fitted with an offset array, --offset gives that array.
    flags = {"offset": None if model.takes_offset else options.offset, "exposure": options.exposure}
    given = {
        column.name: table.position(name, f"--{column.role}")
        for column in model.columns
        if (name := flags.get(column.role))
    }
    if layout.features and table.names[first:] == layout.names:  # Some may share a name.
        found = [first + at for at in layout.features]
    else:
        is_unnamed = not reader.named and set(table.match(model.names, ANY_COLUMNS)) == {None}
        named = replace(table, names=_names_by_position(table, model)) if is_unnamed else table
        optional = [*(reader.policy.optional or ()), *given]
        found = named.match(reader.names, Policy(optional, True, reader.spare_names))
    found = [given.get(reader.names[at], found[at]) for at in reader.wanted]
    if len(set(found)) < len(found):
        raise UserError("--offset or --exposure names another column of the model. Correct it.")
    return found


def _names_by_position(table: RawTable, model: OpenModel) -> list[str]:
    """Return training's names for a table's columns, where it or the model has none."""
    layout, is_named = model.layout, model.reader.named
    columns = [at for at in range(len(table.names)) if at not in (table.row_labels, *table.index)]
    without_target = [name for name in layout.names if name != layout.target]
    for names in (layout.names, without_target, model.reader.names, model.names):
        if len(names) == len(columns):
            if table.has_header or (is_named and table.names != list(names)):
                warn_of_input(f"{table.label}'s columns are taken in order, as {listed(names)}.")
            name_of = dict(zip(columns, names, strict=True))
            return [name_of.get(at, "") for at in range(len(table.names))]
    raise UserError(
        f"{table.label} has {counted(len(table.names), 'column')}, but the model takes "
        f"{len(model.columns)}: {listed(model.names)}. Give just those, in order, or a header with "
        "their names."
    )
