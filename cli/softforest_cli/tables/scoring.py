"""Reading a table by a model's columns, one block at a time.

The model says what each column holds, so no block is read differently from training or from
another block.
"""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from softforest_cli.errors import UserError, counted, listed, nearest, quoted
from softforest_cli.options import ReadOptions
from softforest_cli.tables.cells import Block, Cells, RawTable, tidy
from softforest_cli.tables.habits import Habits
from softforest_cli.tables.notation import ValueReader, as_moments, read_values
from softforest_cli.tables.numbers import GAP_WORDS


class ModelColumn(NamedTuple):
    """A column that a model takes. The kinds are the schema's, and "unused" for one all gaps."""

    name: str
    kind: str
    categories: Sequence[Any] = ()


@dataclass(frozen=True)
class ModelInputs:
    """What a model takes."""

    columns: Sequence[ModelColumn]
    named: bool
    habits: Habits

    @property
    def names(self) -> list[str]:
        """The columns' names."""
        return [column.name for column in self.columns]


class CategoryReader:
    """Matches cells to a model's categories: as written, or else trimmed, or 3.0 to 3."""

    def __init__(self, categories: Sequence[str], gaps: Sequence[str]) -> None:
        self._known = {tidy(word): word for word in categories} | {w: w for w in categories}
        self._gaps = gaps
        #: The first word that was neither a category nor a gap.
        self.unknown: str | None = None

    def values(self, cells: Cells) -> np.ndarray:
        """Return categories (rows,), with None for a gap or a word never seen."""
        matches = list(map(self._match, cells.spellings, cells.words))
        return np.array(matches, dtype=object)[cells.codes]

    def _match(self, spelling: str, word: str) -> str | None:
        if word in self._gaps:
            return None
        whole, _, fraction = word.partition(".")
        is_decimal = whole.lstrip("-").isdecimal() and fraction.isdecimal()
        plain = word.rstrip("0").rstrip(".") if is_decimal else word
        truth = [word.title(), word.upper(), word.lower()] * (word.lower() in ("true", "false"))
        for candidate in (spelling, word, plain, *truth):
            if candidate in self._known:
                return self._known[candidate]
        if self.unknown is None and word.lower() not in GAP_WORDS:
            self.unknown = word
        return None


class FeatureReader:
    """Turns an open table's blocks into frames for a model."""

    def __init__(self, table: RawTable, inputs: ModelInputs, options: ReadOptions) -> None:
        self.table, self._inputs = table, inputs
        self._options = replace(options, gaps=(*options.gaps, *inputs.habits.gaps))
        self.positions = _locate(table, inputs)
        self._columns = dict(zip(self.positions, inputs.columns, strict=True))
        self._categories = {
            at: CategoryReader(column.categories, self._options.gaps)
            for at, column in self._columns.items()
            if column.kind == "text"
        }
        self._values = {
            at: self.value_reader(column.name, "number" if column.kind == "code" else column.kind)
            for at, column in self._columns.items()
            if column.kind not in ("text", "unused")
        }
        self._warned: set[int] = set()

    def value_reader(self, name: str, kind: str) -> ValueReader:
        """Return a reader that knows how training wrote a column of numbers, dates or booleans."""
        habits = self._inputs.habits
        habit = habits.notations.get(name, "")
        if kind == "number" and habits.separator != (self.table.separator or ""):
            habit = ""  # A file with another separator comes from another program.
        return ValueReader(kind, self._options, habits.units.get(name, ""), habit)

    def blocks(self, blank_rows: str | None = None) -> Iterator[Block]:
        """Yield the blocks. ``blank_rows`` is "keep" or "skip", for rows of bare separators."""
        # With an ID or a target beside them, even features that are all missing leave a trace.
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

    def frame(self, block: Block) -> pd.DataFrame:
        """Return a block's features, shape (rows, columns)."""
        cells = {at: self.table.cells(block, at) for at in (*self._values, *self._categories)}
        values = read_values(cells, self._values)
        data = []
        for at, column in self._columns.items():
            array: Any = values.get(at, np.full(len(block.lines), np.nan))
            if column.kind == "text":
                array = self._categories[at].values(cells[at])
                self._warn_once(cells[at], at, self._categories[at].unknown)
            elif column.kind == "code":
                unknown = ~np.isin(array, column.categories) & ~np.isnan(array)
                word = cells[at].words[cells[at].codes[unknown.argmax()]]
                self._warn_once(cells[at], at, word if unknown.any() else None)
            elif column.kind == "datetime":
                array = as_moments(array)
            data.append(array)
        return frame_of(data, self._inputs)

    def _warn_once(self, cells: Cells, position: int, unknown: str | None) -> None:
        if unknown is not None and position not in self._warned:
            self._warned.add(position)
            problem = "was not seen in training. It counts as missing, as does any other new value."
            warnings.warn(str(cells.error(unknown, problem)), stacklevel=1)


def frame_of(columns: Sequence[np.ndarray], inputs: ModelInputs) -> pd.DataFrame:
    """Put a model's columns, each (rows,), in a frame: with names only if training had them."""
    labels: Any = inputs.names if inputs.named else range(len(columns))
    series = [pd.Series(column, dtype=column.dtype) for column in columns]
    return pd.DataFrame(dict(zip(labels, series, strict=True)))


def _warn_of_blank_rows(table: RawTable, line: int, keep: bool) -> None:
    done = "predicted with every cell missing" if keep else "skipped"
    warnings.warn(
        f"{table.label}, {table.row_noun} {line} is blank. Such rows are {done}; "
        f"--blank-rows {'skip' if keep else 'keep'} does the opposite.",
        stacklevel=1,
    )


def _locate(table: RawTable, inputs: ModelInputs) -> list[int]:
    """Return where each of the model's columns is in the table."""
    if not table.has_header:
        _name_by_position(table, inputs)
    found = [table.find(name) for name in inputs.names]
    positions = [at for at in found if at is not None]
    if not positions and not inputs.named:
        return _match_by_position(table, inputs)
    absent = [
        name
        for name, at in zip(inputs.names, found, strict=True)
        if at is None or (found.count(at) > 1 and table.names[at] != name)
    ]
    if absent:
        spare = [name for at, name in enumerate(table.names) if at not in positions]
        close = nearest(absent[0], spare)
        fix = "Add what is missing, with empty cells if unknown."
        if close:
            fix = f"If {quoted(close)} is {quoted(absent[0])}, rename it."
        noun = "column" if len(absent) == 1 else "columns"
        raise UserError(f"{table.label} lacks the model's {noun} {listed(absent)}. {fix}")
    return positions


def _name_by_position(table: RawTable, inputs: ModelInputs) -> None:
    """Give a table without a header the names that training had."""
    habits = inputs.habits
    layouts = [habits.names, [name for name in habits.names if name != habits.target], inputs.names]
    for names in layouts:
        if len(names) == len(table.names):
            if table.names != names and inputs.named:
                notice = (
                    f"{table.label} has no header, so its columns are taken as {listed(names)}."
                )
                warnings.warn(notice, stacklevel=1)
            table.names = list(names)
            return
    raise _width_error(table, inputs, "no header", "Add a header, or give just those, in order.")


def _match_by_position(table: RawTable, inputs: ModelInputs) -> list[int]:
    positions = [at for at in range(len(table.names)) if at != table.row_labels]
    if len(positions) != len(inputs.columns):
        fix = "It was fitted without names, so give just those, in order, or call them x0, x1, ..."
        raise _width_error(table, inputs, "a header", fix)
    notice = f"The model was fitted without names, so it takes {table.label}'s columns in order."
    warnings.warn(notice, stacklevel=1)
    return positions


def _width_error(table: RawTable, inputs: ModelInputs, header: str, fix: str) -> UserError:
    return UserError(
        f"{table.label} has {header} and {counted(len(table.names), 'column')}, but the model "
        f"takes {len(inputs.columns)}: {listed(inputs.names)}. {fix}"
    )
