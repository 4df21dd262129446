"""The population stability index of a column, against the summary of its training values."""

import numpy as np

from prtree.checks.baseline import SLICE
from prtree.jit.arrays import Floats
from prtree.table.column import QUANTILE_LEVELS, Column

#: Categories with a smaller share of the training rows make one bin, together with unknown ones.
_MIN_CATEGORY_SHARE = 0.01


def stability_index(column: Column, cells: Floats) -> float:
    """Return ``Σ (now − before)·log(now / before)`` for cells (rows,). Gaps have a bin too."""
    values = np.sort(cells[cells == cells])
    shares = _of_categories if column.is_categorical else _of_numbers
    before, now = shares(column, values)
    before = np.append(before * (1 - column.gap_share), column.gap_share)
    now = np.append(now * len(values), len(cells) - len(values)) / len(cells)
    before, now = np.maximum([before, now], 0.5 / len(cells))  # An empty bin has half a row.
    return float((now - before) @ np.log(now / before))


def _of_categories(column: Column, values: Floats) -> tuple[Floats, Floats]:
    common = np.flatnonzero(column.frequencies >= _MIN_CATEGORY_SHARE)
    common = common[common != column.rare_cell]  # A batch has that text as unknown.
    counts = values.searchsorted(common, side="right") - values.searchsorted(common)
    before, now = column.frequencies[common], counts / max(len(values), 1)
    return np.append(before, 1 - before.sum()), np.append(now, 1 - now.sum())


def _of_numbers(column: Column, values: Floats) -> tuple[Floats, Floats]:
    """Cut at about each tenth of the training values, and at both of their tails."""
    quantiles = column.quantiles
    edges = np.unique(np.append(quantiles[::2], quantiles[-1]))
    up_to = values.searchsorted(edges, side="right") / max(len(values), 1)
    level = QUANTILE_LEVELS[quantiles.searchsorted(edges, side="right") - 1]
    # Where values tie with an edge, training's share up to it is known only to within a slice.
    tied = up_to - values.searchsorted(edges) / max(len(values), 1)
    before = up_to.clip(level, np.minimum(level + np.minimum(tied, SLICE), 1.0))
    return np.diff(before, prepend=0, append=1), np.diff(up_to, prepend=0, append=1)
