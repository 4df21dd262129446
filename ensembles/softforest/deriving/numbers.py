"""The features that numbers offer: a whole number as a name, and two columns that nearly agree."""

from collections.abc import Iterator

import numpy as np
from scipy import stats

from prtree.base.training import LabelledRows
from prtree.features.derived import DIFFERENCE, NAME, RATIO, Derived
from prtree.jit.arrays import Floats

#: A name needs this many values, and this many rows for each on average.
_MIN_NAMES, _MIN_ROWS_PER_NAME = 8, 4
#: From here on, float64 has no half between two whole numbers.
_MAX_NAME = 2.0**52
#: Columns are compared within runs of this many, which keeps the search linear.
_MAX_RUN, _COMPARED_ROWS, _MIN_SHARED_ROWS = 128, 500, 30
_MIN_CORRELATION, _MAX_PAIRS, _MIN_LEVELS = 0.7, 40, 5
#: Two columns have a difference if one's spread is at most this many times the other's.
_LIKE_SCALES = 2.0


def names(rows: LabelledRows, columns: list[int]) -> Iterator[Derived]:
    """Yield a name for each column of whole numbers that has many values, each of several rows."""
    for at in columns:
        column = rows.schema.columns[at]
        if column.kind == "number" and not (column.quantiles % 1).any():
            values = rows.cells[~np.isnan(rows.cells[:, at]), at]
            distinct = np.unique(values)
            are_whole = ((distinct % 1 == 0) & (np.abs(distinct) < _MAX_NAME)).all()
            if are_whole and _MIN_NAMES <= len(distinct) <= len(values) / _MIN_ROWS_PER_NAME:
                yield Derived(NAME, at, at)


def near_twins(rows: LabelledRows, columns: list[int]) -> Iterator[Derived]:
    """Yield the ratio, and for like scales the difference, of the most closely related columns."""
    described, cells = rows.schema.columns, rows.cells[:_COMPARED_ROWS]
    columns = [at for at in columns if described[at].kind == "number"]
    columns = [at for at in columns if len(set(described[at].quantiles)) >= _MIN_LEVELS]
    pairs = []
    for start in range(0, len(columns), _MAX_RUN):
        run = columns[start : start + _MAX_RUN]
        correlation = np.triu(_rank_correlation(cells[:, run]), 1)
        for first, second in np.argwhere(correlation > _MIN_CORRELATION):
            pairs.append((correlation[first, second], run[first], run[second]))
    for _, first, second in sorted(pairs, reverse=True)[:_MAX_PAIRS]:
        spreads = [np.ptp(described[at].quantiles / 2) for at in (first, second)]
        if max(spreads) / _LIKE_SCALES < min(spreads):
            yield Derived(DIFFERENCE, first, second)
        yield Derived(RATIO, first, second)


def _rank_correlation(cells: Floats) -> Floats:
    """Return (columns, columns), each on the rows that have both."""
    present = (cells == cells).astype(np.float64)
    ranks = stats.rankdata(np.nan_to_num(cells, nan=np.inf), axis=0)
    ranks = (ranks / (present.sum(axis=0) + 1) - 0.5) * present
    # Not BLAS, whose rounding depends on the number of threads.
    products, squares, n_shared = (
        np.einsum("ri,rj->ij", *two)
        for two in ((ranks, ranks), (ranks**2, present), (present, present))
    )
    return products / np.sqrt(squares * squares.T + 1e-12) * (n_shared >= _MIN_SHARED_ROWS)
