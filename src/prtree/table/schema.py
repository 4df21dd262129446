"""The columns of a fitted model, and reading a new table by them."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from prtree.jit.arrays import Booleans, Floats, Table
from prtree.table.column import UNSEEN, Column
from prtree.table.reading import MatchedTable, Notation, TableReader


@dataclass(frozen=True, eq=False)
class Schema:
    """Columns in training order. Those of an array are called ``x0``, ``x1``, …."""

    columns: tuple[Column, ...]
    named: bool = False
    string_names: bool = True  # False if training's labels were such as 2019 or ("price", "max")
    spare_names: tuple[str, ...] = ()  # the training file's other columns, which may come along
    on_unreadable: str = "error"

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

    @cached_property
    def reader(self) -> TableReader:
        """What turns a table into cells."""
        readers = tuple(column.reader for column in self.columns)
        return TableReader(
            readers, self.named, self.string_names, self.spare_names, self.on_unreadable
        )

    def cells(self, X: Table) -> Floats:
        """Check a table and return its cells, shape (rows, columns)."""
        return self.with_rare(self.reader.cells(X))

    def with_rare(self, cells: Floats, as_in_training: bool = False) -> Floats:
        """Return a reader's cells (rows, columns), with an open column's unknown text as ``RARE``.

        Training does so in every column that has that category.
        """
        chosen = [at for at in self._with_rare_text if as_in_training or self.columns[at].is_open]
        cells = cells.copy() if chosen else cells
        for at in chosen:
            cells[cells[:, at] == UNSEEN, at] = self.columns[at].rare_cell
        return cells

    @cached_property
    def _with_rare_text(self) -> list[int]:
        return [at for at, column in enumerate(self.columns) if column.rare_share]

    def gaps(self, cells: Floats) -> Booleans:
        """Tell which cells (rows, columns) are empty, or hold a category never seen."""
        categorical = [column.is_categorical for column in self.columns]
        return np.isnan(cells) | ((cells == UNSEEN) & categorical)

    def offset_of(self, cells: Floats) -> Floats:
        """Return what the offset and exposure columns add to the raw prediction, (rows, 1)."""
        offset = np.zeros((len(cells), 1))
        for at in self.reader.offsets:
            is_exposure = self.columns[at].role == "exposure"
            offset[:, 0] += np.log(cells[:, at]) if is_exposure else cells[:, at]
        return offset

    def without_offset(self, cells: Floats) -> Floats:
        """Return cells (rows, columns) with an offset of 0 and an exposure of 1.

        A fit sees only such cells. It learns nothing from a constant, so these are no features.
        """
        if self.reader.offsets:
            cells = cells.copy()
        for at in self.reader.offsets:
            cells[:, at] = 1.0 if self.columns[at].role == "exposure" else 0.0
        return cells

    def open(self, X: Table) -> MatchedTable:
        """Find a table's columns: by name where both sides have names, otherwise by position."""
        return MatchedTable(X, self.reader)

    def written_as(self, notations: Mapping[str, Notation], names: Iterable[str]) -> "Schema":
        """Return the schema of a file with these notations and these columns in all."""
        columns = tuple(replace(column, notation=notations[column.name]) for column in self.columns)
        spare = tuple(name for name in names if name not in self.names)
        return replace(self, columns=columns, spare_names=spare)
