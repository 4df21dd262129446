"""How much worse a table is predicted once a column is shuffled."""

from dataclasses import replace

import numpy as np

from prtree.jit.arrays import Floats, Integers
from softforest.plots.rows import ScoredRows
from softforest.plots.survival import FollowedRows

#: Each of the two passes predicts about this many rows, over all its columns.
_PREDICTED_ROWS = 300_000
_MIN_ROWS, _MAX_SHUFFLES = 200, 5
#: The second pass measures this many leading columns again, and so each on more rows.
_N_LEADERS = 15


def permutation_importances(rows: ScoredRows | FollowedRows) -> Floats:
    """Return the rise in the task's loss (columns,). It is 0 for a column that no split reads."""
    model = rows.model
    read = np.unique(model.features.columns_of_feature[:, model.trees.feature])
    columns = np.intersect1d(read, model.schema.reader.wanted)
    rises = np.zeros(len(model.schema.columns))
    if len(columns) > _N_LEADERS:
        rises[columns] = _rises(rows, columns)
        columns = columns[np.argsort(-rises[columns], kind="stable")[:_N_LEADERS]]
    if len(columns):
        rises[columns] = _rises(rows, columns)
    return rises


def _rises(rows: ScoredRows | FollowedRows, columns: Integers) -> Floats:
    """Return the mean rise in the loss for each of some columns (chosen,)."""
    n_rows = max(_PREDICTED_ROWS // len(columns), _MIN_ROWS)
    rows = rows.sample(n_rows)
    # Each row gives its value away as often as its weight says: once, if the weights are equal.
    ends = rows.weight.cumsum()
    donors = ends.searchsorted((np.arange(len(rows)) + 0.5) / len(rows) * ends[-1])
    rng = np.random.default_rng(0)
    shuffles = [rng.permutation(donors) for _ in range(min(n_rows // len(rows), _MAX_SHUFFLES))]
    cells, losses = rows.cells.copy(), np.zeros((len(columns), len(shuffles)))
    for line, at in enumerate(columns):
        for turn, shuffle in enumerate(shuffles):
            cells[:, at] = rows.cells[shuffle, at]
            losses[line, turn] = replace(rows, cells=cells).loss
        cells[:, at] = rows.cells[:, at]
    return (losses - rows.loss).mean(axis=1)
