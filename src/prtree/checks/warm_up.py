"""Finding the columns that only the earliest training rows lack, as they lack a lag."""

import numpy as np

from prtree.checks.evidence import MIN_SURPRISE
from prtree.jit.arrays import Booleans, Floats
from prtree.table.schema import Schema

#: Real tables are untidy, so each of the rules here need hold for only this share of the cases.
_MOST = 0.9


def find_warm_ups(schema: Schema, cells: Floats, columns: list[int]) -> list[int]:
    """Return those of the columns whose gaps had ended within training's cells (rows, columns)."""
    if not columns:
        return []
    dates = [at for at, column in enumerate(schema.columns) if column.kind == "datetime"]
    # Without a date, time is the order of the rows, or a number that counts up within each series.
    counters = [
        at
        for at, column in enumerate(schema.columns)
        if not column.is_categorical and np.mean(np.diff(cells[:, at]) > 0) >= _MOST
    ]
    orders = [np.arange(len(cells)), *(cells[:, at].argsort(kind="stable") for at in counters)]

    def is_warm_up(gaps: Booleans) -> bool:
        # Rows may be sorted by something other than time, so an order alone needs the clearer sign.
        comes_first = any(gaps[order[: gaps.sum()]].mean() >= _MOST for order in orders)
        return comes_first or any(_have_ended(gaps, cells[:, at]) for at in dates)

    return [at for at in columns if is_warm_up(np.isnan(cells[:, at]))]


def _have_ended(gaps: Booleans, dates: Floats) -> bool:
    """Tell whether the first date has the gaps, and the rows from some date on have lost them.

    Both arrays have shape (rows,). Series may start on different dates, each with its own warm-up.
    """
    is_dated = ~np.isnan(dates)
    gaps, dates = gaps[is_dated], dates[is_dated]
    if gaps.all() or gaps[dates == dates.min()].mean() < _MOST:
        return False
    latest_first = np.unique(-dates, return_inverse=True)[1]
    n_rows, n_gaps = np.bincount(latest_first).cumsum(), np.bincount(latest_first, gaps).cumsum()
    is_too_long_for_chance = n_rows * -np.log1p(-gaps.mean()) >= MIN_SURPRISE
    return bool((is_too_long_for_chance & (n_gaps <= (1 - _MOST) * gaps.mean() * n_rows)).any())
