"""The column along which rows are ordered in time, and the rows that it holds out."""

from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from prtree.base.training import LabelledRows
from prtree.features.derived import SEASON
from prtree.features.features import Features
from prtree.jit.arrays import Floats, Floats32, Integers
from prtree.table.settings import select_columns

#: Longer blocks would hide more of what happens within one. Shorter ones would leak neighbours.
_N_BLOCKS, _LATER_SHARE = 100, 0.25
#: With fewer rows or distinct dates, their order may be chance, and blocks would be too coarse.
_MIN_ROWS, _MIN_DATES = 40, 8
#: Rows are in order if this share of the steps go one way, as within series that follow one
#: another, or if their dates and their positions have this rank correlation, as in a late log.
_MIN_ONE_WAY, _MIN_CORRELATION = 0.8, 0.9
#: Time can isolate any episode, and every later row inherits what is learned of the last one. So a
#: split on it must gain this many times what it would on noise.
_TIME_COST = 10.0
#: A table seldom spans many years, so the day of the year can nearly do the same.
_SEASON_COST = 2.0


class TimeOrder(NamedTuple):
    """A table's rows by time. Those with no time come first."""

    name: str  # of the column
    column: int
    blocks: Integers  # (rows,) from 0. Rows of one time share a block, unless they are very many.
    earlier: Integers  # (about three quarters of the rows,)
    later: Integers  # (the other rows,)

    def split_costs(self, features: Features) -> Floats32:
        """Return what a split must gain on each feature (features,), in its gains on noise."""
        costs = [_TIME_COST] * features.first_derived
        costs += [_SEASON_COST if each.kind == SEASON else 0.0 for each in features.derived]
        return np.where(features.column_of_feature == self.column, costs, 0.0).astype(np.float32)

    def check_later(self, training: LabelledRows, validation: LabelledRows) -> None:
        """Refuse validation rows whose scores would not describe later rows."""
        latest = np.nanmax(training.cells[:, self.column])
        if np.mean(validation.cells[:, self.column] >= latest) < 0.5:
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
    if at is None:
        return None
    times = rows.cells[:, at]
    return TimeOrder(rows.schema.names[at], at, blocks_of_time(times), *split_in_time(times))


def _detect_time_column(rows: LabelledRows) -> int | None:
    """Return the date column that the rows follow most closely, if they follow any."""
    dates = [at for at, column in enumerate(rows.schema.columns) if column.kind == "datetime"]
    order = {at: _orderliness(rows.cells[:, at]) for at in dates}
    return max((at for at in dates if order[at] > 0), key=order.__getitem__, default=None)


def _orderliness(times: Floats) -> float:
    """Return how closely the rows follow their times (rows,): up to 1, or 0 if they do not."""
    known = times[times == times]
    if len(known) < max(_MIN_ROWS, len(times) / 2) or len(np.unique(known)) < _MIN_DATES:
        return 0.0
    steps = np.diff(known)
    rising = np.mean(steps[steps != 0] > 0)
    one_way = max(rising, 1 - rising)
    correlation = abs(np.corrcoef(stats.rankdata(known), np.arange(len(known)))[0, 1])
    is_ordered = one_way >= _MIN_ONE_WAY or correlation >= _MIN_CORRELATION
    return float(max(one_way, correlation)) if is_ordered else 0.0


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


def blocks_of_time(times: Floats) -> Integers:
    """Cut the rows into blocks of about equal size by their times (rows,)."""
    moment, counts, middle = _moments(times)
    # A time that many rows share, such as a default date, is too much to hold out at once.
    is_crowded = counts[moment] > _LATER_SHARE * len(times)
    place = np.where(is_crowded, stats.rankdata(moment, "ordinal") - 0.5, middle[moment])
    return np.unique(place * _N_BLOCKS // len(times), return_inverse=True)[1]


def split_in_time(times: Floats) -> tuple[Integers, Integers]:
    """Return the earlier rows and the latest quarter, by their times (rows,)."""
    moment, _, middle = _moments(times)
    first_later = np.clip(middle.searchsorted((1 - _LATER_SHARE) * len(times)), 1, len(middle) - 1)
    return np.flatnonzero(moment < first_later), np.flatnonzero(moment >= first_later)


def _moments(times: Floats) -> tuple[Integers, Integers, Floats]:
    """Give the distinct ones of some times (rows,) their numbers, in order.

    Return each row's number, each time's count of rows, and how many rows come before its middle.
    """
    times = np.nan_to_num(times, nan=-np.inf)
    _, moment, counts = np.unique(times, return_inverse=True, return_counts=True)
    return moment, counts, counts.cumsum() - counts / 2
