"""A training table, sorted once for every tree that is grown on it."""

from typing import NamedTuple

import numpy as np

from prtree.jit.arrays import Array2D, Floats, Integers, Unsigned
from prtree.jit.compilation import compiled

#: Values closer than this share of a column's spread have no threshold between them.
_RESOLUTION = 1e-7
#: Cells sorted in one call, which Ctrl-C cannot stop.
_BATCH_CELLS = 1 << 20


class SortedTable(NamedTuple):
    """Each feature as codes into its *levels*, the distinct present values in rising order.

    A kernel's CDF is then computed once a level, not once a row.
    """

    levels: Array2D[Floats]  # (features, rows); each feature fills its first n_levels
    n_levels: Integers  # (features,) which is also the code of a missing value
    codes: Array2D[Unsigned]  # (features, rows)
    order: Array2D[Unsigned]  # (features, rows) the rows by code, then in row order
    resolution: Floats  # (features,)
    targets: Array2D[Floats]  # (outputs, rows)
    weight: Floats  # (rows,)


def sort_table(matrix: Floats, targets: Floats, weight: Floats) -> SortedTable:
    """Sort ``matrix`` (rows, features). ``targets`` is (rows, outputs) and ``weight`` (rows,)."""
    n_rows, n_features = matrix.shape
    table = SortedTable(
        levels=np.empty((n_features, n_rows)),
        n_levels=np.empty(n_features, np.int64),
        codes=np.empty((n_features, n_rows), np.uint32),
        order=np.empty((n_features, n_rows), np.uint32),
        resolution=np.zeros(n_features),
        targets=np.ascontiguousarray(targets.T),
        weight=weight,
    )
    step = max(_BATCH_CELLS // n_rows, 1)
    for first in range(0, n_features, step):
        # NumPy's fast sort takes no NaN, so a missing value becomes +inf.
        columns = np.fmin(matrix[:, first : first + step].T, np.inf, order="C")
        _code_columns(table, first, columns, columns.argsort(), np.empty(n_rows + 1, np.int64))
    return table


@compiled
def _code_columns(
    table: SortedTable,
    first: int,
    columns: Array2D[Floats],  # (features from the first on, rows)
    ranking: Array2D[Integers],  # like columns: sorts them, with ties in any order
    starts: Integers,  # (rows + 1,) scratch
) -> None:
    for column in range(len(columns)):
        feature = first + column
        levels, codes, order = table.levels[feature], table.codes[feature], table.order[feature]
        level, previous = -1, -np.inf
        for position in range(len(codes)):
            row = ranking[column, position]
            if columns[column, row] > previous:
                level, previous = level + 1, columns[column, row]
                levels[level], starts[level] = previous, position
            codes[row] = level
        for row in range(len(codes)):
            order[starts[codes[row]]] = row
            starts[codes[row]] += 1
        count = level if previous == np.inf else level + 1
        table.n_levels[feature] = count
        if count > 0:  # The quartiles, so that one outlier does not merge all other values.
            low, high = levels[(count - 1) // 4], levels[3 * (count - 1) // 4]
            table.resolution[feature] = _RESOLUTION * high - _RESOLUTION * low
