"""Turning a table into cells: one number for each column, with NaN for a missing value."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .column_reader import ColumnReader, Fault
from .messages import counted, warn_of_input
from .names import Policy, match_columns
from .notation import Notation
from .source import Source, without_index
from .values import Floats

ON_UNREADABLE = ("error", "gap")


@dataclass(frozen=True)
class TableReader:
    """A model's columns, in training order."""

    columns: tuple[ColumnReader, ...]
    named: bool = False
    string_names: bool = True  # False if training's labels were such as 2019 or ("price", "max")
    spare_names: tuple[str, ...] = ()  # the training file's other columns, which may come along
    on_unreadable: str = "error"

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The columns' names."""
        return tuple(column.name for column in self.columns)

    @cached_property
    def policy(self) -> Policy:
        """Which columns a table may lack, or have besides."""
        ignored = [column.name for column in self.columns if column.ignored]
        return Policy(optional=ignored, spare=self.spare_names)

    @cached_property
    def in_order(self) -> list[int | None]:
        """The columns' positions in a table like training's."""
        return list(range(len(self.columns)))

    @cached_property
    def wanted(self) -> list[int]:
        """The columns that are not ignored."""
        return [at for at, column in enumerate(self.columns) if not column.ignored]

    @cached_property
    def plain(self) -> list[int]:
        """The wanted columns where a finite number is its own cell."""
        return [at for at in self.wanted if self.columns[at].is_plain]

    @cached_property
    def offsets(self) -> list[int]:
        """The columns that hold an offset or an exposure."""
        return [at for at, column in enumerate(self.columns) if column.role != "feature"]

    def check_offsets(self, cells: Floats, first_row: int = 0) -> None:
        """Refuse cells (rows, columns) that lack an offset or an exposure, which is not imputed."""
        for at in self.offsets:
            name, role, values = self.names[at], self.columns[at].role, cells[:, at]
            is_bad = ~(values > 0) if role == "exposure" else np.isnan(values)
            if is_bad.any():
                row = int(is_bad.argmax())
                held = "is missing" if np.isnan(values[row]) else f"holds {values[row]:g}"
                needed = "a positive exposure" if role == "exposure" else "an offset"
                raise ValueError(
                    f"Column {name!r} {held} in row {first_row + row}, but every row needs "
                    f"{needed}. Correct that cell, or drop the row."
                )

    def cells(self, X: Any) -> Floats:
        """Check a table and return its cells, shape (rows, columns)."""
        table = MatchedTable(X, self)
        return table.cells(0, table.n_rows)

    def with_format_1_layout(self, layout: Mapping[str, Any]) -> "TableReader":
        """Add what the command kept beside a model in format 1, as ``table_habits``."""
        columns = tuple(
            replace(column, notation=Notation.from_format_1(layout, column.name, column.categories))
            for column in self.columns
        )
        spare = tuple(name for name in layout.get("names", ()) if name not in self.names)
        return replace(self, columns=columns, spare_names=spare)


class MatchedTable(Source):
    """A table whose columns have been found. It is read from its first row to its last."""

    positions: list[int | None]  # of each training column; None if it is ignored and absent

    def __init__(self, X: Any, reader: TableReader) -> None:
        super().__init__(without_index(X, reader.names))
        self._reader = reader
        is_same = reader.named and self.names == reader.names
        self.positions = reader.in_order if is_same else match_columns(self, reader)
        self._faults: dict[str, Fault] = {}
        self._warnings: dict[str, str] = {}

    def cells(self, start: int, stop: int) -> Floats:
        """Return some rows' cells (rows, columns), which may be a view of the table."""
        cells = self._read(start, stop)
        must_refuse = bool(self._faults) and self._reader.on_unreadable == "error"
        if must_refuse:
            size = max(stop - start, 1)
            for first in range(stop, self.n_rows, size):  # for the other bad columns
                self._read(first, first + size)
        if (must_refuse or stop >= self.n_rows) and (self._faults or self._warnings):
            faults, warnings, self._faults, self._warnings = self._faults, self._warnings, {}, {}
            report_faults(faults, self._reader.on_unreadable)
            if warnings:
                warn_of_input(" ".join(warnings.values()))
        self._reader.check_offsets(cells, start)
        return cells

    def _read(self, start: int, stop: int) -> Floats:
        reader, positions = self._reader, self.positions
        block = self.numbers(start, stop) if reader.plain else None
        if block is not None and np.isinf(block).any():
            block = None  # so that each such column is named
        if block is not None and len(reader.plain) == len(positions):
            return block if positions is reader.in_order else block[:, np.array(positions)]
        cells = np.full((min(stop, self.n_rows) - start, len(positions)), np.nan)
        remaining: Any = reader.wanted
        if block is not None:
            cells[:, reader.plain] = block[:, np.array([positions[at] for at in reader.plain])]
            remaining = sorted(set(remaining).difference(reader.plain))
        for at in remaining:
            column, position = reader.columns[at], positions[at]
            assert position is not None
            cells[:, at], fault, warning = column.read(self.column(position, start, stop))
            if fault is not None:
                first = self._faults.get(column.name, Fault(start + fault.row, fault.held, 0))
                self._faults[column.name] = first._replace(n_cells=first.n_cells + fault.n_cells)
            if warning:
                self._warnings.setdefault(column.name, warning)
        return cells


def report_faults(faults: Mapping[str, Fault], on_unreadable: str) -> None:
    """Raise for all the columns with unreadable cells, or say how many were treated as missing."""
    if not faults:
        return
    problems = " ".join(
        f"Column {name!r} holds {held} in row {row}"
        + (f", the first of {n_cells:,} such cells." if n_cells > 1 else ".")
        for name, (row, held, n_cells) in faults.items()
    )
    if on_unreadable == "error":
        raise ValueError(
            f"{problems} Correct such cells, or make them None or NaN if they are missing. "
            "on_unreadable='gap' treats them all as missing."
        )
    total = sum(fault.n_cells for fault in faults.values())
    warn_of_input(
        f"Treated {counted(total, 'value')} that could not be parsed as missing. {problems}"
    )
