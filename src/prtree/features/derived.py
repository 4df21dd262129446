"""Features that are computed from one or two numeric columns, such as a date's weekday.

They come last in the matrix, and are missing when one of their columns is.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from prtree.features.gaps.warp import Warp
from prtree.features.pairs import SMALLEST, Pairs, fill_pairs
from prtree.jit.arrays import Floats, Integers, read_only

HOUR, DAY = 3600.0, 86400.0
#: Growers see it to this share of its cells' size, but to at least the second share of its range.
_ROUNDING, _FINEST_DETAIL = 1e-6, 1e-4
TIME_OF_DAY, WEEKDAY, DAY_OF_MONTH, SEASON = "time of day", "weekday", "day of month", "season"
SUM, DIFFERENCE, PRODUCT, RATIO, NAME = "sum", "difference", "product", "ratio", "name"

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
PAIR_KINDS = (SUM, DIFFERENCE, PRODUCT, RATIO)
KINDS = (*CYCLES, *PAIR_KINDS, NAME)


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


def edges_around(numbers: Floats) -> Floats:
    """Return a name's edges (2 × numbers,), which give each rising whole number its own step."""
    return (numbers[:, None] + [-0.5, 0.5]).ravel()


@dataclass(frozen=True, eq=False)
class Derived:
    """One feature, of one of the ``KINDS``.

    A pair combines its column's cell ``a`` with ``b``, which is its partner's times a factor.
    A ratio is ``(a − b) / (|a| + |b|)``, which is finite, and orders positive cells as a / b.
    A name is the target's mean for each value of a whole number, as for a category.
    """

    kind: str
    column: int
    partner: int  # the second column of a pair, and otherwise the first again
    steps: Steps = field(default_factory=Steps)  # a name's means, or a clock's seconds ahead
    output: int = 0  # whose means a name has
    #: The share of the variance of a name's means that the numbers beside each do not explain. It
    #: is near 1 for an ID, and near 0 for a measurement.
    unseen_variance: float = 0.0
    factor: float = 1.0
    #: The scale that it is imputed on, as for one feature. Without one, it is not imputed.
    warp: Warp | None = field(default=None, repr=False)

    @property
    def seen_numbers(self) -> Floats:
        """The whole numbers that a name has means for, shape (numbers,), rising."""
        return self.steps.edges[::2] + 0.5

    def values(self, cells: Floats) -> Floats:
        """Return (rows,) from cells (rows, columns)."""
        if self.kind not in PAIR_KINDS:
            return self.stepped_values(cells[:, self.column])
        both, values = cells[:, [self.column, self.partner]], np.empty((len(cells), 1))
        fill_pairs(pairs_of([self], np.array([[0], [1]])), read_only(both, np.float64), values)
        return values[:, 0]

    def stepped_values(self, own: Floats) -> Floats:
        """Return a name's or a cycle's values, for an array of its column's cells."""
        if self.kind == NAME:
            return np.where(np.isnan(own), np.nan, self.steps(own))
        present = np.nan_to_num(own)
        days, seconds = np.divmod(present + self.steps(present), DAY)
        if self.kind == TIME_OF_DAY:
            values = seconds / HOUR
        else:
            cycle = DAILY_CYCLES[self.kind]
            values = cycle[(days % len(cycle)).astype(np.intp)]
        return np.where(np.isnan(own), np.nan, values)

    def values_for_growers(self, cells: Floats) -> Floats:
        """Return the same, with a pair's values rounded to a little more than float32's error.

        Otherwise a hard split could part rows that differ only by rounding, such as 0.3 − 0.2 and
        0.2 − 0.1, and a float32 graph would send them the other way.
        """
        values = self.values(cells)
        known = values == values
        if self.kind not in PAIR_KINDS or not known.any():
            return values
        rounded_part = values[known] if self.kind == PRODUCT else cells[known, self.column]
        size = 1.0 if self.kind == RATIO else np.quantile(np.abs(rounded_part), 0.9)
        detail = _FINEST_DETAIL * np.ptp(np.quantile(values[known], (0.01, 0.99)))
        step = np.ldexp(1.0, np.frexp(min(_ROUNDING * size, detail))[1])
        with np.errstate(over="ignore"):
            rounded = np.round(values / step) * step
        return np.where(np.isfinite(rounded) & (detail > 0) & (size > 0), rounded, values)

    def slopes(self, cells: Floats) -> tuple[Floats, Floats]:
        """Return its slopes (rows,) in its column and in its partner. Steps count as flat."""
        own, other = cells[:, self.column], self.factor * cells[:, self.partner]
        if self.kind == PRODUCT:
            return other, self.factor * own
        if self.kind == RATIO:
            size, ratio = np.abs(own) + np.abs(other), self.values(cells)
            size = np.where(size > SMALLEST, size, np.inf)
            in_other = (-1 - ratio * np.sign(other)) / size
            return (1 - ratio * np.sign(own)) / size, self.factor * in_other
        slope = np.full(len(cells), float(self.kind in PAIR_KINDS))
        return slope, slope * (self.factor if self.kind == SUM else -self.factor)


def pairs_of(derived: Sequence[Derived], reads: Integers) -> Pairs:
    """Return some features' arithmetic, given where their cells are, (2, derived)."""
    kinds = np.array([each.kind for each in derived])
    factor = np.array([-each.factor if each.kind == SUM else each.factor for each in derived])
    return Pairs(np.ascontiguousarray(reads), factor, kinds == PRODUCT, kinds == RATIO)
