"""Features that are computed from one or two numeric columns, such as a date's weekday.

They come last in the matrix, and are missing when one of their columns is. They are never imputed.
"""

from dataclasses import dataclass, field

import numpy as np

from prtree.jit.arrays import Floats, read_only

HOUR, DAY = 3600.0, 86400.0
TIME_OF_DAY, WEEKDAY, DAY_OF_MONTH, SEASON = "time of day", "weekday", "day of month", "season"
DIFFERENCE = "difference"

_FOUR_YEARS = np.arange("1970", "1974", dtype="datetime64[D]")
_MONTHS = _FOUR_YEARS.astype("datetime64[M]")
_DAYS_INTO_MONTH = (_FOUR_YEARS - _MONTHS).astype(np.float64)
_LEAP_YEAR_MONTH_STARTS = np.cumsum([0, 31, 29, 31, 30, 31, 30, 31, 31, 30, 31, 30])
#: A cycle's value on each day from 1 January 1970, a Thursday, until it repeats. Monday is 0, and
#: a date has one day of the year in every year. Four years repeat from 1901 to 2099.
DAILY_CYCLES = {
    WEEKDAY: (np.arange(7.0) + 3) % 7,
    DAY_OF_MONTH: _DAYS_INTO_MONTH + 1,
    SEASON: _LEAP_YEAR_MONTH_STARTS[_MONTHS.astype(np.int64) % 12] + _DAYS_INTO_MONTH + 1,
}
CYCLES = (TIME_OF_DAY, *DAILY_CYCLES)
PAIR_KINDS = (DIFFERENCE,)
KINDS = (*CYCLES, *PAIR_KINDS)


@dataclass(frozen=True, eq=False)
class Steps:
    """A step function. An edge belongs to the step that it starts."""

    edges: Floats = field(default_factory=lambda: np.empty(0))  # (steps − 1,) rising
    levels: Floats = field(default_factory=lambda: np.zeros(1))  # (steps,)

    def __post_init__(self) -> None:
        for name in ("edges", "levels"):
            object.__setattr__(self, name, read_only(getattr(self, name), np.float64))

    def __call__(self, values: Floats) -> Floats:
        """Return the level of each of some values (rows,)."""
        return self.levels[self.edges.searchsorted(values, side="right")]


@dataclass(frozen=True, eq=False)
class Derived:
    """One feature, of one of the ``KINDS``."""

    kind: str
    column: int
    partner: int  # the second column of a pair, and otherwise the first again
    steps: Steps = field(default_factory=Steps)  # for a cycle: the seconds ahead of UTC

    def values(self, cells: Floats) -> Floats:
        """Return (rows,) from cells (rows, columns)."""
        own = cells[:, self.column]
        if self.kind == DIFFERENCE:
            return own - cells[:, self.partner]
        present = np.nan_to_num(own)
        days, seconds = np.divmod(present + self.steps(present), DAY)
        if self.kind == TIME_OF_DAY:
            values = seconds / HOUR
        else:
            cycle = DAILY_CYCLES[self.kind]
            values = cycle[(days % len(cycle)).astype(np.intp)]
        return np.where(np.isnan(own), np.nan, values)

    def slopes(self, cells: Floats) -> tuple[Floats, Floats]:
        """Return its slopes (rows,) in its column and in its partner. A cycle counts as flat."""
        slope = np.full(len(cells), float(self.kind == DIFFERENCE))
        return slope, -slope
