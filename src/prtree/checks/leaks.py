"""Finding a column that predicts the target almost perfectly by itself.

Rows are sorted by the column, and each one's target is predicted by its neighbour's. That detects
any shape of dependence, and cannot overfit.
"""

import numpy as np
from scipy.stats import rankdata

from prtree.jit.arrays import Booleans, Floats, Integers
from prtree.table.schema import Schema

#: A leak leaves at most this share of the errors made by predicting from a random row.
_MAX_LABEL_ERRORS = 0.05
_MAX_SQUARED_ERROR = 0.01
#: Every column is tried on a few rows, against a lax limit, and those that pass on more.
_FIRST_ROWS, _FIRST_LIMIT = 100, 0.5
_SECOND_ROWS = 2000
#: Random predictions must be wrong this often, or being right shows nothing.
_MIN_CHANCE_ERRORS = 15
_MAX_TARGETS = 5


def find_leaks(
    schema: Schema,
    cells: Floats,  # (rows, columns)
    targets: Floats,  # (rows, any) those that are numbers
    class_index: Integers | None,  # (rows,) a class, or a kind of event
) -> list[int]:
    """Return the positions of the columns that leak a target."""
    judged = [(target, False) for target in targets.T[:_MAX_TARGETS]]
    judged += [] if class_index is None else [(class_index.astype(float), True)]
    categorical = np.array([column.is_categorical for column in schema.columns])
    leaks: set[int] = set()
    for target, is_label in judged:
        limit = _MAX_LABEL_ERRORS if is_label else _MAX_SQUARED_ERROR
        columns = np.arange(cells.shape[1])
        for size, max_error in (_FIRST_ROWS, _FIRST_LIMIT), (_SECOND_ROWS, limit):
            if len(columns):
                rows = _shuffled_rows(target, size)
                some = cells[np.ix_(rows, columns)].T
                errors = _neighbour_errors(some, categorical[columns], target[rows], is_label)
                columns = columns[errors <= max_error]
        leaks.update(columns.tolist())
    return sorted(leaks)


def _shuffled_rows(target: Floats, size: int) -> Integers:
    """Draw rows, at most half of them with the median target: it may be that of nearly all."""
    rng = np.random.default_rng(0)
    is_median = target == np.partition(target, len(target) // 2)[len(target) // 2]
    groups = np.flatnonzero(is_median), np.flatnonzero(~is_median)
    shares = min(is_median.mean(), 0.5), max(1 - is_median.mean(), 0.5)
    drawn = [
        rng.choice(group, min(round(share * size), len(group)), replace=False)
        for group, share in zip(groups, shares, strict=True)
    ]
    return rng.permutation(np.concatenate(drawn))


def _neighbour_errors(
    cells: Floats,  # (columns, rows), with the rows in random order
    categorical: Booleans,  # (columns,)
    target: Floats,  # (rows,)
    is_label: bool,
) -> Floats:
    """Return each column's error as a share of chance's, shape (columns,)."""
    shares = np.unique(target, return_counts=True)[1] / len(target)
    chance_mismatch = 1 - shares @ shares
    if chance_mismatch * len(target) < _MIN_CHANCE_ERRORS:
        return np.ones(len(cells))
    order = np.argsort(np.ascontiguousarray(cells), axis=1)
    ordered = np.take_along_axis(cells, order, axis=1)
    # Categories have no order, so only rows of the same one are neighbours. So are two NaNs.
    pairs = ~categorical[:, None] | ~(ordered[:, 1:] > ordered[:, :-1])
    n_pairs = np.maximum(pairs.sum(axis=1), 1)
    if is_label:
        errors = ((np.diff(target[order], axis=1) != 0) & pairs).sum(axis=1)
        # Even a perfect column of numbers passes from each class to the next.
        errors = (errors - ~categorical * (len(shares) - 1)) / chance_mismatch
    else:
        ranks = rankdata(target)  # so that a few large targets do not decide
        errors = (np.diff(ranks[order], axis=1) ** 2 * pairs).sum(axis=1) / (2 * ranks.var())
    has_evidence = n_pairs >= max(len(target) / 2, 2 * len(shares) * is_label)
    return np.where(has_evidence, errors / n_pairs, 1.0)
