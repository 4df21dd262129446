"""How far filling in a missing cell could move a prediction."""

from typing import NamedTuple

import numpy as np

from prtree.jit.arrays import Floats
from prtree.model import Model
from prtree.table.column import Column

#: A column with more categories is represented by this many, spread over its training rows.
_MAX_CATEGORIES = 50


class GapEffects(NamedTuple):
    """What measuring each missing cell could do, with the rest of its row left as it is.

    Each array has shape (rows, columns), with a last axis for several targets or for classes.

    Attributes
    ----------
    expected_change : ndarray
        The mean absolute change in the prediction. It is 0 for a cell that is present.
    low, high : ndarray
        The least and the greatest prediction. Both are the row's own for a cell that is present.
    """

    expected_change: Floats
    low: Floats
    high: Floats


def gap_effects(model: Model, cells: Floats, n_jobs: int | None) -> GapEffects:
    """Try likely values for each NaN in ``cells`` (rows, columns). The output axis is kept."""
    prediction = model.map_cells(cells, model.predict_cells, n_jobs)
    low = np.repeat(prediction[:, None], cells.shape[1], axis=1)
    effects = GapEffects(np.zeros_like(low), low, low.copy())
    gaps = model.schema.gaps(cells)
    for at, column in enumerate(model.schema.columns):
        rows = np.flatnonzero(gaps[:, at])
        candidates, shares = likely_cells(column, model.features.tables[at])
        if not len(rows) or not len(candidates):
            continue
        filled = cells[rows]
        tried = np.empty((len(rows), prediction.shape[1], len(candidates)))
        for trial, candidate in enumerate(candidates):
            filled[:, at] = candidate
            tried[..., trial] = model.map_cells(filled, model.predict_cells, n_jobs)
        change = np.abs(tried - prediction[rows, :, None])
        effects.expected_change[rows, at] = (change * shares).sum(axis=2)
        effects.low[rows, at], effects.high[rows, at] = tried.min(axis=2), tried.max(axis=2)
    return effects


def likely_cells(column: Column, table: Floats | None) -> tuple[Floats, Floats]:
    """Return a few cells that stand for a column's training values, and the share of each."""
    if table is None:
        draws = column.quantiles
    elif len(column.categories) <= _MAX_CATEGORIES:
        return np.arange(len(column.categories), dtype=np.float64), column.frequencies
    else:
        order = np.argsort(table[:, 0], kind="stable")
        levels = (np.arange(_MAX_CATEGORIES) + 0.5) / _MAX_CATEGORIES
        draws = order[np.searchsorted(np.cumsum(column.frequencies[order]), levels)].astype(float)
    cells, counts = np.unique(draws, return_counts=True)
    return cells, counts / max(len(draws), 1)
