"""Putting like rows side by side, so that a block of them reaches few of the trees' splits."""

import numpy as np

from prtree.jit.arrays import Floats, Integers
from prtree.table.column import QUANTILE_LEVELS, Column

#: A column is cut into 2 ** this many parts at most.
_MAX_COLUMN_BITS = 4


def order_by_gaps(cells: Floats) -> Integers:
    """Return the rows sorted by which cells they lack, and otherwise as they were."""
    return np.lexsort(np.packbits(np.isnan(cells), axis=1).T)


def order_by_values(cells: Floats, columns: tuple[Column, ...], n_splits: Integers) -> Integers:
    """Sort the rows as a k-d tree would, halving the columns with most ``n_splits`` first."""
    priority = n_splits[:, None] / 2.0 ** np.arange(_MAX_COLUMN_BITS)  # (columns, bits)
    halvings = np.argsort(-priority, axis=None, kind="stable")[: len(cells).bit_length()]
    halved, bits = np.divmod(halvings, _MAX_COLUMN_BITS)
    parts = {at: _parts(cells[:, at], columns[at]) for at in set(halved)}
    key = np.zeros(len(cells), np.int64)
    for at, bit in zip(halved, bits, strict=True):
        half = parts[at] >> (_MAX_COLUMN_BITS - 1 - bit) & 1
        key = 2 * key + (half ^ key & 1)  # Every other range runs backwards, to meet the next.
    return key.argsort()


def _parts(cells: Floats, column: Column) -> Integers:
    """Return which of the column's equally likely parts each cell (rows,) is in."""
    if column.is_categorical:
        edges, shares = np.arange(len(column.frequencies)) + 0.5, column.frequencies
    else:
        edges, shares = column.quantiles, np.full(len(column.quantiles), 1 / len(QUANTILE_LEVELS))
    below = np.append(0.0, shares.cumsum())[edges.searchsorted(cells)]
    return (below * 2**_MAX_COLUMN_BITS).astype(np.int64).clip(max=2**_MAX_COLUMN_BITS - 1)
