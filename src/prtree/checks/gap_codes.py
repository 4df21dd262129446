"""Numbers and dates that stand for a missing value, such as -200 and 9999-12-31."""

import re
from collections.abc import Callable

import numpy as np

from prtree.jit.arrays import Floats, Integers

#: Runs of nines, as surveys and loggers write them, and round negative numbers.
_CODE = re.compile(r"-?9+(\.9+)?|-?9+[78]|-?8{3,}|-?7{3,}|-[1-9]0*|-999\.25")
#: The ends of the integer types.
_LIMITS = frozenset({2**15 - 1, -(2**15), 2**16 - 1, 2**31 - 1, -(2**31), 2**32 - 1})
_MIN_FILL_VALUE = 1e20  # as in netCDF files and rasters
_MIN_REPEATS = 3
_MAX_CODES = 3  # at each end, as in 997, 998 and 999
#: A code lies this many times the other values' range beyond them.
_MIN_SEPARATION = 2
#: A negative number is a code among at least this many different values that are not negative.
_MIN_UNSIGNED_VALUES = 10
#: Where systems start or end their calendars. Any date beyond the first or the last is one too.
_PLACEHOLDERS = np.array(
    ["1800", "1899-12-31", "1901", "1904", "1960", "1970", "2038-01-19", "2050", "2100", "2200"],
    "M8[s]",
).astype(np.float64)
#: Among many different dates, a placeholder need only lie this share of their range beyond them.
_MIN_DATE_SEPARATION, _MANY_DATES = 0.25, 30


def spelled(number: float) -> str:
    """Format a number with every digit, and no trailing ".0"."""
    return repr(float(number)).removesuffix(".0")


def looks_like_code(number: float) -> bool:
    """Tell whether this number is commonly used for a missing value."""
    is_extreme = number in _LIMITS or _MIN_FILL_VALUE <= abs(number) < np.inf
    return is_extreme or _CODE.fullmatch(spelled(number)) is not None


def looks_like_placeholder(date: float) -> bool:
    """Tell whether this date, in seconds, is commonly used for a missing one, in any zone."""
    is_near = np.abs(_PLACEHOLDERS - date).min() < 2 * 86400
    return bool(is_near or date < _PLACEHOLDERS[0] or date > _PLACEHOLDERS[-1])


def find_gap_codes(cells: Floats, are_dates: bool = False) -> dict[float, int]:
    """Count the code-like values of a column (rows,) that repeat and lie far from the rest."""
    values, counts = np.unique(cells[cells == cells], return_counts=True)
    is_code = looks_like_placeholder if are_dates else looks_like_code
    low, high = _run_of_codes(values, is_code), _run_of_codes(values[::-1], is_code)
    are_many_dates = are_dates and len(values) >= _MANY_DATES
    separation = _MIN_DATE_SEPARATION if are_many_dates else _MIN_SEPARATION
    # The last of a run may be a real value, such as -1 in a column that has -200 too.
    for n_low, n_high in np.ndindex(low + 1, high + 1):
        first, stop = low - n_low, len(values) - (high - n_high)
        codes = np.r_[:first, stop : len(values)]
        if len(codes) and _stand_apart(values, counts, first, stop, separation):
            repeated = codes[counts[codes] >= _MIN_REPEATS]
            return dict(zip(values[repeated].tolist(), counts[repeated].tolist(), strict=True))
    return {}


def _run_of_codes(values: Floats, is_code: Callable[[float], bool]) -> int:
    return [*map(is_code, values[:_MAX_CODES].tolist()), False].index(False)


def _stand_apart(
    values: Floats, counts: Integers, first: int, stop: int, separation: float
) -> bool:
    """Tell whether the distinct values outside ``first:stop`` lie far from those inside."""
    rest = values[first:stop]
    if len(rest) < _MIN_REPEATS or max(-rest[0], rest[-1]) >= _MIN_FILL_VALUE / 1e3:
        return False
    margin = separation * (rest[-1] - rest[0])
    if stop < len(values) and values[stop] - rest[-1] < margin:
        return False
    if first == 0 or rest[0] - values[first - 1] >= margin:
        return True
    # A lone -1 under 0, 1, 2… may be the tail of the same scale, unless it is very frequent.
    is_tail = values[first - 1] == -1 and rest[0] == 0 and counts[first - 1] <= 2 * counts[first]
    is_unsigned = values[first - 1] < 0 <= rest[0] and len(rest) >= _MIN_UNSIGNED_VALUES
    return bool(is_unsigned and not is_tail and (first == 1 or values[first - 1] < -2))
