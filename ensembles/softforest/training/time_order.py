"""The column along which rows are ordered in time, and the rows that it holds out."""

from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from prtree.base.training import LabelledRows
from prtree.jit.arrays import Floats, Integers
from prtree.table.settings import select_columns

_N_BLOCKS, _LATER_SHARE = 20, 0.25
#: With fewer rows or distinct dates, their order may be chance, and blocks would be too coarse.
_MIN_ROWS, _MIN_DATES = 40, 8
#: Rows are in order if this share of the steps go one way, as within long runs such as shops, or
#: if their dates and their positions have this rank correlation, as in a log that arrives late.
_MIN_ORDER = 0.9


class TimeOrder(NamedTuple):
    """A table's rows by time. Rows of one time stay together, and those with none come first."""

    name: str  # of the column
    blocks: Integers  # (rows,) from 0
    earlier: Integers  # (about three quarters of the rows,)
    later: Integers  # (the other rows,)

    def check_later(self, training: LabelledRows, validation: LabelledRows) -> None:
        """Refuse validation rows whose scores would not describe later rows."""
        at = training.schema.names.index(self.name)
        if np.mean(validation.cells[:, at] >= np.nanmax(training.cells[:, at])) < 0.5:
            raise ValueError(
                f"time_column is {self.name!r}, but most rows of X_val are not later than those of "
                "X. Pass later rows, leave X_val out, or pass time_column=None."
            )


def find_time_order(rows: LabelledRows, time_column: Any, may_detect: bool) -> TimeOrder | None:
    """Order the rows by ``time_column``. "auto" looks for one only if it ``may_detect``."""
    if time_column == "auto":
        at = _detect_time_column(rows) if may_detect else None
    else:
        at = None if time_column is None else _named_time_column(rows, time_column)
    return None if at is None else order_in_time(rows.schema.names[at], rows.cells[:, at])


def _detect_time_column(rows: LabelledRows) -> int | None:
    """Return the date column that the rows follow most closely, if they follow any."""
    dates = [at for at, column in enumerate(rows.schema.columns) if column.kind == "datetime"]
    order = {at: _orderliness(rows.cells[:, at]) for at in dates}
    return max((at for at in dates if order[at] >= _MIN_ORDER), key=order.__getitem__, default=None)


def _orderliness(times: Floats) -> float:
    known = times[times == times]
    if len(known) < max(_MIN_ROWS, len(times) / 2) or len(np.unique(known)) < _MIN_DATES:
        return 0.0
    steps = np.diff(known)
    rising = np.mean(steps[steps != 0] > 0)
    correlation = np.corrcoef(stats.rankdata(known), np.arange(len(known)))[0, 1]
    return float(max(rising, 1 - rising, abs(correlation)))


def _named_time_column(rows: LabelledRows, name: Any) -> int:
    """Return the position of the user's ``time_column``, or raise a ValueError."""
    at = int(select_columns([name], rows.schema.names, "time_column").argmax())
    column, times = rows.schema.columns[at], rows.cells[:, at]
    if column.kind == "text":
        raise ValueError(
            f"time_column must hold dates or numbers, but {column.name!r} is read as categories. "
            "Convert it with pd.to_datetime or pd.to_numeric."
        )
    if len(np.unique(times[times == times])) < 2:
        raise ValueError(
            f"time_column {column.name!r} has fewer than two different values, so no rows are "
            "later than others. Choose another column, or pass time_column=None."
        )
    return at


def order_in_time(name: str, times: Floats) -> TimeOrder:
    """Cut the rows into blocks of about equal size by their times (rows,), and find the latest."""
    times = np.nan_to_num(times, nan=-np.inf)
    _, moment, counts = np.unique(times, return_inverse=True, return_counts=True)
    position = (counts.cumsum() - counts / 2) / len(times)  # (moments,) between 0 and 1
    blocks = np.unique((position * _N_BLOCKS).astype(np.int64), return_inverse=True)[1][moment]
    first_later = np.clip(position.searchsorted(1 - _LATER_SHARE), 1, len(position) - 1)
    earlier, later = np.flatnonzero(moment < first_later), np.flatnonzero(moment >= first_later)
    return TimeOrder(name, blocks, earlier, later)
