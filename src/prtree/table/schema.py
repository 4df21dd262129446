"""The columns of a fitted model, and reading a new table by them."""

import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from prtree.jit.arrays import Booleans, Floats, Table
from prtree.table.column import UNSEEN, Column
from prtree.table.source import Source


@dataclass(frozen=True, eq=False)
class Schema:
    """Columns in training order. Those of an array are called ``x0``, ``x1``, …."""

    columns: tuple[Column, ...]
    named: bool = False

    @staticmethod
    def numeric(n_columns: int) -> "Schema":
        """Return the schema of a plain matrix."""
        return Schema(tuple(Column(f"x{position}") for position in range(n_columns)))

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The columns' names."""
        return tuple(column.name for column in self.columns)

    @cached_property
    def has_categories(self) -> bool:
        """Whether any column is categorical."""
        return any(column.is_categorical for column in self.columns)

    def cells(self, X: Table) -> Floats:
        """Check a table and return its cells, shape (rows, columns)."""
        source = self.open(X)
        return self.cells_of(source, 0, source.n_rows)

    def gaps(self, cells: Floats) -> Booleans:
        """Tell which cells (rows, columns) are empty, or hold a category never seen."""
        categorical = [column.is_categorical for column in self.columns]
        return np.isnan(cells) | ((cells == UNSEEN) & categorical)

    def open(self, X: Table) -> Source:
        """Check a table's columns: by name where both sides have names, otherwise by position."""
        source = Source(X)
        if self.named and source.names is not None:
            if source.names != self.names:
                self._check_names(source.names)
        elif source.n_columns != len(self.columns):
            raise ValueError(
                f"X has {source.n_columns} features, but softforest is expecting "
                f"{len(self.columns)} features as input. Pass the columns used in training."
            )
        elif self.named or source.names is not None:
            cause = (
                "X does not have valid feature names, but the model was fitted with feature names"
                if self.named
                else "X has feature names, but the model was fitted without feature names"
            )
            warnings.warn(f"{cause}; columns are matched by position.", stacklevel=5)
        return source

    def cells_of(self, source: Source, start: int, stop: int) -> Floats:
        """Return the cells of some rows of an opened table. They may be a view of it."""
        order: Any = None
        if self.named and source.names is not None and source.names != self.names:
            position_of = {name: position for position, name in enumerate(source.names)}
            order = [position_of[name] for name in self.names]
        cells = None if self.has_categories else source.numbers(start, stop)
        if cells is None:
            cells = np.empty((min(stop, source.n_rows) - start, len(self.columns)))
            for at, column in enumerate(self.columns):
                cells[:, at] = column.cells_of(
                    source.column(order[at] if order else at, start, stop)
                )
        elif order:
            cells = cells[:, order]
        refuse_infinity(cells, self.names, start)
        return cells

    def _check_names(self, names: tuple[str, ...]) -> None:
        absent = sorted(set(self.names) - set(names))
        unseen = sorted(set(names) - set(self.names))
        problems = []
        if absent:
            problems.append(f"X lacks the columns {absent[:8]}: add them, as NaN if unknown.")
        if unseen:
            problems.append(f"X has columns not seen in training, {unseen[:8]}: drop them.")
        if problems:
            raise ValueError(" ".join(problems))


def refuse_infinity(cells: Floats, names: tuple[str, ...], first_row: int = 0) -> None:
    """Raise for the first infinite value among cells (rows, columns)."""
    infinite = np.isinf(cells)
    if infinite.any():
        row, column = np.argwhere(infinite)[0]
        raise ValueError(
            f"Column {names[column]!r} holds infinity in row {first_row + row}. Replace it with a "
            "finite number, or with NaN if it is missing."
        )
