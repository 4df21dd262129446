"""A screening test, cheap enough for every ``predict``, that picks the columns to diagnose."""

from typing import Annotated, Any

import numpy as np

from prtree.checks.baseline import Baseline
from prtree.checks.evidence import MIN_ROWS
from prtree.jit.arrays import Array2D, Floats, Integers, Records, record_of
from prtree.jit.compilation import compiled, inlined
from prtree.table.column import QUANTILE_LEVELS

#: A cell is outside, or unusual, beyond these ends or nearer to zero than these sizes.
LIMITS = record_of(
    np.float64,
    *("low", "high", "tiny"),
    *("inner_low", "inner_high", "small"),
    *("median", "min_empty_share", "min_empty_rows", "max_full_share", "min_full_rows"),
    is_measurement=np.bool_,
)
_INNER, _MEDIAN = 2, 10  # Among the quantiles: 12.5% from each end, and 52.5%.
_INNER_LEVEL, _MEDIAN_LEVEL = QUANTILE_LEVELS[[_INNER, _MEDIAN]].tolist()
_MAX_CELLS = 128
_ORDINARY, _UNUSUAL, _OUTSIDE = -1, 1, 3
_SUSPECT_SCORE = _OUTSIDE * MIN_ROWS
#: A column is cleared at minus this score. A longer batch can afford to be surer.
_MIN_CLEARANCE, _MAX_CLEARANCE, _ROWS_PER_CLEARANCE = 2, 12, 16
#: Steps of the golden ratio spread over the rows, and never align with a periodic pattern.
_GOLDEN = 0.6180339887498949
#: A shift is tested on at least this many cells, where the least shift is 4.5 standard errors.
_MIN_SHIFT_CELLS, _MIN_SHIFT = 128, 0.2


def limits_of(baselines: list[Baseline]) -> Any:
    """Return the ``LIMITS`` of each column, shape (columns,)."""
    limits = np.zeros(len(baselines), LIMITS)
    limits[["low", "inner_low", "inner_high", "high"]] = -np.inf, -np.inf, np.inf, np.inf
    limits["median"], limits["min_empty_rows"], limits["min_full_rows"] = np.nan, np.inf, np.inf
    for own, baseline in zip(limits, baselines, strict=True):
        if baseline.is_read:
            own["min_empty_share"], own["min_empty_rows"] = baseline.emptiness
            own["max_full_share"], own["min_full_rows"] = baseline.fullness
            own["is_measurement"] = baseline.is_measurement
            _set_range(own, baseline)
    return limits


def _set_range(limits: Any, baseline: Baseline) -> None:
    if baseline.column.is_categorical:
        limits["low"] = 0.0 if baseline.unseen_share < 0.5 else -np.inf  # UNSEEN is negative.
    elif baseline.span == 0:
        limits["low"] = min(baseline.levels[0], 0.0)
    elif baseline.column.kind != "datetime":
        quantiles, sizes = baseline.quantiles, baseline.magnitudes
        # A time or an ID may grow, but not tenfold.
        limits["low"] = quantiles[0]
        limits["high"] = 10 * abs(quantiles[-1]) if baseline.is_key else quantiles[-1]
        if baseline.is_measurement:
            limits["tiny"] = sizes[0]
        if baseline.is_measurement and not baseline.is_key:
            limits["inner_low"], limits["inner_high"] = quantiles[[_INNER, -1 - _INNER]]
            limits["median"], limits["small"] = quantiles[_MEDIAN], sizes[_INNER]


@compiled
def find_suspects(
    cells: Array2D[Floats],  # (rows, columns)
    limits: Annotated[Records, LIMITS],  # (columns,)
) -> Integers:
    """Return the columns that may be broken."""
    stride = int(_GOLDEN * len(cells))
    while np.gcd(stride, len(cells)) > 1:
        stride += 1
    suspects, n_suspects = np.empty(len(limits), np.int64), 0
    for at in range(len(limits)):
        own = limits[at]
        if (
            _is_anomalous(cells, at, own, stride)
            or _is_shifted(cells, at, own)
            or _is_full(cells, at, own)
        ):
            suspects[n_suspects] = at
            n_suspects += 1
    return suspects[:n_suspects]


@inlined
def _is_anomalous(cells: Floats, at: int, limits: Any, stride: int) -> bool:
    """Run a sequential test, which clears a healthy column after a few cells of any batch."""
    n_rows = len(cells)
    n_cells = min(n_rows, _MAX_CELLS)
    clearance = min(_MIN_CLEARANCE + n_rows // _ROWS_PER_CLEARANCE, _MAX_CLEARANCE)
    row = score = n_gaps = n_repeats = 0
    previous = np.nan
    for _ in range(n_cells):
        cell = cells[row, at]
        row += stride if row + stride < n_rows else stride - n_rows
        if cell != cell:
            n_gaps += 1
            continue
        is_repeat, previous = cell == previous, cell
        n_repeats += is_repeat
        if 0 < abs(cell) < limits["tiny"] or not limits["low"] <= cell <= limits["high"]:
            score += _OUTSIDE
        elif limits["is_measurement"] and (is_repeat or cell == 0):
            continue  # A stuck column must not be cleared, and zero is zero in any unit.
        elif limits["inner_low"] <= cell <= limits["inner_high"] and abs(cell) >= limits["small"]:
            score += _ORDINARY
            if score <= -clearance:
                return False
        else:
            score += _UNUSUAL
    is_empty = n_rows >= limits["min_empty_rows"] and n_gaps >= limits["min_empty_share"] * n_cells
    is_stuck = limits["is_measurement"] and n_repeats == n_cells - n_gaps - 1 > MIN_ROWS
    # Unusual cells are a quarter of a healthy column's, so a score may drift up by chance.
    return bool(is_empty or is_stuck or score >= max(_SUSPECT_SCORE, (n_cells - n_gaps) // 2))


@inlined
def _is_full(cells: Floats, at: int, limits: Any) -> bool:
    """Tell whether a column's informative gaps have vanished."""
    if len(cells) < limits["min_full_rows"]:
        return False
    n_gaps = 0
    for row in range(len(cells)):
        n_gaps += cells[row, at] != cells[row, at]
    return bool(n_gaps <= limits["max_full_share"] * len(cells))


@inlined
def _is_shifted(cells: Floats, at: int, limits: Any) -> bool:
    """Tell whether too many cells lie to one side of a quantile."""
    median, low, high = limits["median"], limits["inner_low"], limits["inner_high"]
    if len(cells) < _MIN_SHIFT_CELLS or median != median:
        return False
    n_cells = n_below = n_above = n_low = n_high = 0
    for row in range(0, len(cells), len(cells) // _MIN_SHIFT_CELLS):
        cell = cells[row, at]
        n_cells += cell == cell
        n_below, n_above = n_below + (cell < median), n_above + (cell > median)
        n_low, n_high = n_low + (cell < low), n_high + (cell > high)
    excess = max(
        n_below - _MEDIAN_LEVEL * n_cells,
        n_above - (1 - _MEDIAN_LEVEL) * n_cells,
        max(n_low, n_high) - _INNER_LEVEL * n_cells,
    )
    return bool(excess > _MIN_SHIFT * np.sqrt(_MIN_SHIFT_CELLS * n_cells))
