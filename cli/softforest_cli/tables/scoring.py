"""Finding a model's columns in a table, and the rows that it is to predict."""

from collections.abc import Iterator, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace

import pandas as pd

from prtree.table.column import RARE
from prtree.table.reading import UNSEEN, ColumnReader, TableReader
from prtree.table.reading.messages import counted, listed, quoted, warn_of_input
from prtree.table.reading.names import ANY_COLUMNS
from prtree.table.reading.values import values_of
from softforest_cli.errors import UserError
from softforest_cli.options import ReadOptions
from softforest_cli.tables.block_reader import BlockReader
from softforest_cli.tables.cells import Block, RawTable
from softforest_cli.tables.file_layout import FileLayout
from softforest_cli.tables.new_columns import complete


@dataclass(frozen=True)
class ModelInputs:
    """What a model takes."""

    reader: TableReader
    layout: FileLayout
    given: Mapping[str, str]  # the table's name for the model's "offset" or "exposure" column

    @property
    def columns(self) -> list[ColumnReader]:
        """The columns that it does not ignore."""
        return [self.reader.columns[at] for at in self.reader.wanted]

    @property
    def names(self) -> list[str]:
        """Their names."""
        return [column.name for column in self.columns]

    def frame(self, columns: Sequence[pd.Series]) -> pd.DataFrame:
        """Put its columns, each (rows,), in a frame: with names only if training had them."""
        labels = self.names if self.reader.named else range(len(columns))
        return pd.DataFrame(dict(zip(labels, columns, strict=True)))


class FeatureReader:
    """Turns an open table's blocks into frames for a model."""

    def __init__(self, table: RawTable, inputs: ModelInputs, options: ReadOptions) -> None:
        self.table, self._inputs = table, inputs
        self._columns = dict(zip(_locate(table, inputs), inputs.columns, strict=True))
        if len(self._columns) < len(inputs.columns):
            raise UserError("--offset or --exposure names a column that the model already reads.")
        options = replace(
            options, on_unreadable=options.on_unreadable or inputs.reader.on_unreadable
        )
        self._reader = BlockReader(table, {}, options)
        self._told = {at for at, column in self._columns.items() if RARE in column.categories}
        for at, column in self._columns.items():
            if not column.unused:
                self.also_read(at, column)

    def also_read(self, at: int, column: ColumnReader) -> None:
        """Read a column in the notation of the training file, as far as that suits this one."""
        layout = self._inputs.layout
        is_other_program = layout.names and layout.separator != (self.table.separator or "")
        if column.kind == "number" and is_other_program:
            column = replace(column, notation=replace(column.notation, style=""))
        self._reader.columns.setdefault(at, column)

    def read(
        self, blocks: Iterator[Block]
    ) -> Iterator[tuple[Block, pd.DataFrame, dict[int, pd.Series]]]:
        """Yield each block with its features, and by position all its columns that were read."""
        for block in blocks:
            cells = self._reader.read(block)
            if self._reader.must_stop:
                continue  # Later blocks may have other bad columns to report.
            for at, column in self._columns.items():
                if column.unused:
                    cells[at] = pd.Series(float("nan"), range(len(block.lines)))
                elif column.role != "feature":
                    complete(self.table, block, at, cells[at], column.role)
                elif column.is_categorical and at not in self._told:
                    self._warn_of_unseen(block, at, cells[at])
            yield block, self._inputs.frame([cells[at] for at in self._columns]), cells
        self._reader.report()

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
            is_total, trial = last.lines == filled.lines[-1], copy(self._reader)
            if not is_total.all():
                yield last.where(~is_total)
            last, trial.faults = last.where(is_total), {}
            trial.read(last)
            if trial.faults:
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
            if keep or not blank.any():
                yield block
            elif not blank.all():
                yield block.where(~blank)

    def _warn_of_unseen(self, block: Block, at: int, cells: pd.Series) -> None:
        is_unseen = self._columns[at].read(values_of(cells, str(cells.name))).cells == UNSEEN
        if is_unseen.any():
            row = int(is_unseen.argmax())
            self._told.add(at)
            warn_of_input(
                f"{self.table.place(block, at, row)}: {quoted(self.table.word(block, at, row))} "
                "was not seen in training. It counts as missing, as does any other new value."
            )


def _locate(table: RawTable, inputs: ModelInputs) -> list[int]:
    """Return where each of the model's columns is in the table."""
    reader, layout, first = inputs.reader, inputs.layout, int(table.row_labels == 0)
    if not table.has_header:
        _name_by_position(table, inputs)
    given = {
        column.name: table.position(inputs.given[column.role], f"--{column.role}")
        for column in inputs.columns
        if column.role in inputs.given
    }
    if layout.features and table.names[first:] == layout.names:  # Some may share a name.
        found = [first + at for at in layout.features]
    elif not reader.named and set(table.match(inputs.names, ANY_COLUMNS)) == {None}:
        return _match_by_position(table, inputs)
    else:
        optional = [*(reader.policy.optional or ()), *given]
        found = table.match(
            reader.names, reader.policy._replace(optional=optional, allows_extra=True)
        )
    return [given.get(reader.names[at], found[at]) for at in reader.wanted]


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
