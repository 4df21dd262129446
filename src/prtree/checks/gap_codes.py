"""Numbers that stand for a missing value, such as -200 and 9999."""

import re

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


def spelled(number: float) -> str:
    """Format a number with every digit, and no trailing ".0"."""
    return repr(float(number)).removesuffix(".0")


def looks_like_code(number: float) -> bool:
    """Tell whether this number is commonly used for a missing value."""
    is_extreme = number in _LIMITS or _MIN_FILL_VALUE <= abs(number) < np.inf
    return is_extreme or _CODE.fullmatch(spelled(number)) is not None


def find_gap_codes(cells: Floats) -> dict[float, int]:
    """Count the code-like numbers of a column (rows,) that repeat and lie far from the rest."""
    values, counts = np.unique(cells[cells == cells], return_counts=True)
    low, high = _run_of_codes(values), _run_of_codes(values[::-1])
    # The last of a run may be a real value, such as -1 in a column that has -200 too.
    for n_low, n_high in np.ndindex(low + 1, high + 1):
        first, stop = low - n_low, len(values) - (high - n_high)
        codes = np.r_[:first, stop : len(values)]
        if len(codes) and _stand_apart(values, counts, first, stop):
            repeated = codes[counts[codes] >= _MIN_REPEATS]
            return dict(zip(values[repeated].tolist(), counts[repeated].tolist(), strict=True))
    return {}


def _run_of_codes(values: Floats) -> int:
    return [*map(looks_like_code, values[:_MAX_CODES].tolist()), False].index(False)


def _stand_apart(values: Floats, counts: Integers, first: int, stop: int) -> bool:
    """Tell whether the distinct values outside ``first:stop`` lie far from those inside."""
    rest = values[first:stop]
    if len(rest) < _MIN_REPEATS or max(-rest[0], rest[-1]) >= _MIN_FILL_VALUE / 1e3:
        return False
    margin = _MIN_SEPARATION * (rest[-1] - rest[0])
    if stop < len(values) and values[stop] - rest[-1] < margin:
        return False
    if first == 0 or rest[0] - values[first - 1] >= margin:
        return True
    # A lone -1 under 0, 1, 2… may be the tail of the same scale, unless it is very frequent.
    is_tail = values[first - 1] == -1 and rest[0] == 0 and counts[first - 1] <= 2 * counts[first]
    is_unsigned = values[first - 1] < 0 <= rest[0] and len(rest) >= _MIN_UNSIGNED_VALUES
    return bool(is_unsigned and not is_tail and (first == 1 or values[first - 1] < -2))
