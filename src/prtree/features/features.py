"""The fitted step between a table's cells and the trees."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from prtree.jit.arrays import Floats, Integers, read_only


@dataclass(frozen=True, eq=False)
class Features:
    """Turns cells (rows, columns) into the matrix (rows, features), with NaN for a gap.

    A number is one feature. A category becomes its row of the column's table.
    """

    tables: tuple[Floats | None, ...]  # for each column: (categories, features), None for a number

    def __post_init__(self) -> None:
        tables = (None if table is None else read_only(table, np.float64) for table in self.tables)
        object.__setattr__(self, "tables", tuple(tables))

    def __len__(self) -> int:
        return len(self.column_of_feature)

    @cached_property
    def column_of_feature(self) -> Integers:
        """The column behind each feature, shape (features,), in rising order."""
        widths = [1 if table is None else table.shape[1] for table in self.tables]
        return np.repeat(np.arange(len(widths)), widths)

    @cached_property
    def first_feature(self) -> Integers:
        """Where each column's features start, shape (columns,)."""
        return np.searchsorted(self.column_of_feature, np.arange(len(self.tables)))

    @cached_property
    def _has_tables(self) -> bool:
        return any(table is not None for table in self.tables)

    def matrix(self, cells: Floats) -> Floats:
        """Return the matrix, which may be ``cells`` itself."""
        if not self._has_tables:
            return cells
        matrix = np.full((len(cells), len(self)), np.nan)
        for table, first, values in zip(self.tables, self.first_feature, cells.T, strict=True):
            if table is None:
                matrix[:, first] = values
            else:
                known = np.flatnonzero(values >= 0)
                matrix[known, first : first + table.shape[1]] = table[values[known].astype(int)]
        return matrix
