"""Detecting a column whose unit or scale has changed since training."""

import math
import re

import numpy as np

from prtree.checks.baseline import SLICE, Baseline
from prtree.checks.batch import Batch
from prtree.checks.evidence import chance_distance, distance, is_excess, middle
from prtree.checks.finding import Finding, Status, ranges
from prtree.jit.arrays import Booleans, Floats

#: Training's value from the batch's, as a factor and an offset.
_TEMPERATURES = {
    "Fahrenheit for Celsius": (1 / 1.8, -32 / 1.8),
    "Celsius for Fahrenheit": (1.8, 32.0),
}
_TEMPERATURE_NAME = re.compile(r"(?<![a-z])temp(erature|(?![a-z]))|°", re.IGNORECASE)
_COLDEST, _HOTTEST = -60, 400
#: A smaller factor may be drift, and one group's rows may differ from the rest by the larger.
_MIN_FACTOR, _MIN_GROUP_FACTOR = 1.9, 7
#: In a long and otherwise representative batch, a factor is looked for from this distance.
_MIN_SHIFT = 0.25
#: Where training's values reach towards zero, their lowest look like all of them scaled down.
_MIN_SHRINKING_FACTOR, _NEAR_ZERO = 40, 0.25
#: The values needed to see a distribution's shape: roughly, and reliably.
_MIN_SHAPE_VALUES, _MIN_SURE_VALUES = 15, 150
#: A factor is only estimated, so converted values may miss a tied quantile by the lesser of
#: these shares of the usual range and of its own size.
_RANGE_SLACK, _SIZE_SLACK = 0.02, 0.15
#: A far value lies this many usual ranges beyond the usual range.
_FAR_SPANS = 1
_MIN_FAR_SHARE, _MIN_DEGRADED_SHARE = 0.8, 0.1
#: A scaler moves at least this share of a column to where training had next to no values.
_MIN_RESCALED_SHARE = 0.35
#: Standard scores have a mean this near to 0, and a mean size at most this far above 1.
_CENTRE_SLACK = 0.3


def find_other_scale(batch: Batch, at: int) -> Finding | None:
    """Judge a column of numbers that are not all the same."""
    baseline, values = batch.baselines[at], batch.values(at)

    def found(status: Status, cause: str) -> Finding:
        return Finding(status, "unit", f"{ranges(baseline.column, values)}: {cause}?")

    if baseline.column.kind == "datetime":
        return None
    if cause := _rescaling(baseline, values):
        return found("broken", cause)
    if baseline.span == 0:
        return None
    if 0 in baseline.levels:
        tested, expected = values[values != 0], 1 / len(baseline.magnitudes)
    else:
        tested, expected = values, SLICE
    low, high = baseline.levels[0], baseline.levels[-1]
    n_outside = int(((tested < low) | (tested > high)).sum())
    is_outside = 2 * n_outside >= len(tested) and is_excess(n_outside, len(tested), expected)
    has_advanced = _has_advanced(batch, at)
    # The rows of one group, or a stretch of a sorted table, may differ much from the whole.
    is_part = batch.is_subgroup(but_for=at) or batch.is_monotone(at)
    is_shifted = not is_part and len(tested) >= _MIN_SURE_VALUES and batch.distance(at) > _MIN_SHIFT
    if is_outside or is_shifted or _is_crowded_at_zero(baseline, tested):
        is_doubtful = is_part or has_advanced
        cause = _temperature_scale(baseline, values) if is_outside and not is_doubtful else ""
        if cause := cause or _factor(baseline, values, is_doubtful):
            return found("broken", cause)
    if is_outside and (cause := _temperature_scale_of_a_season(baseline, values)):
        return found("broken", cause)
    far = tested[_are_far(baseline, tested, is_part)]
    is_many = len(far) >= _MIN_DEGRADED_SHARE * len(tested)
    if has_advanced or not is_many or not is_excess(len(far), len(tested), expected):
        return None
    if len(far) >= _MIN_FAR_SHARE * len(tested):
        return found("broken", "another unit, or another column's values")
    return found("degraded", f"are {len(far) / len(values):.0%} of it in another unit")


def _rescaling(baseline: Baseline, values: Floats) -> str:
    """Name the scaler that sorted values have been through. No subgroup excuses that."""
    low, high, n_values = baseline.levels[0], baseline.levels[-1], len(values)
    is_new = (values < low - _RANGE_SLACK * baseline.span) | (values > high)
    if baseline.is_whole:
        is_new |= values % 1 != 0
    if is_new.mean() < _MIN_RESCALED_SHARE or not is_excess(int(is_new.sum()), n_values, 2 * SLICE):
        return ""
    if values[0] >= 0 and values[-1] <= 1 and (baseline.is_whole or low > 1):
        return "scaled to lie between 0 and 1" if n_values >= _MIN_SHAPE_VALUES else ""
    is_centred = values[0] < 0 and abs(values.mean()) <= _CENTRE_SLACK + 3 / math.sqrt(n_values)
    is_standard = is_centred and np.abs(values).mean() <= 1 + _CENTRE_SLACK
    return "standardised" if is_standard and (low >= 0 or high <= 0 or baseline.is_whole) else ""


def _are_far(baseline: Baseline, values: Floats, is_part: bool) -> Booleans:
    """Tell which values no tail of the training distribution is likely to reach."""
    low, high = baseline.levels[0], baseline.levels[-1]
    margin = baseline.span * (_MIN_GROUP_FACTOR if is_part else _FAR_SPANS)
    far = (values < low - margin) | (values > high + margin)
    if low > _NEAR_ZERO * high:
        far |= values < low / _MIN_GROUP_FACTOR
    if low > 0 and not is_part:  # as logarithms and standard scores are
        far |= (values < 0) | ((values < low) & baseline.is_whole & (values % 1 != 0))
    return far


def _is_crowded_at_zero(baseline: Baseline, values: Floats) -> bool:
    """Tell whether nearly all values are smaller than three quarters of training's."""
    lower_quartile = baseline.magnitudes[len(baseline.magnitudes) // 4]
    n_small = int((np.abs(values) < lower_quartile).sum())
    is_most = baseline.is_measurement and n_small >= _MIN_FAR_SHARE * len(values)
    return is_most and is_excess(n_small, len(values), 0.25 + SLICE)


def _has_advanced(batch: Batch, at: int) -> bool:
    """Tell whether a counter or a calendar may just have gone past training's last value."""
    baseline, values = batch.baselines[at], batch.values(at)
    is_later = values[0] >= baseline.levels[0] and values[-1] > baseline.levels[-1]
    if baseline.is_key or not is_later:
        return is_later
    is_near = values[-1] - values[0] < _MIN_GROUP_FACTOR * baseline.span
    is_past = values[0] >= middle(baseline.quantiles)
    counts = baseline.may_count and (baseline.is_whole or batch.is_monotone(at))
    return bool(is_near and is_past and counts)


def _temperature_scale(baseline: Baseline, values: Floats) -> str:
    """Name the scale that sorted values are on, if they are training's temperatures."""
    may_be = (
        baseline.is_measurement and _COLDEST < baseline.levels[0] < baseline.levels[-1] < _HOTTEST
    )
    if may_be and len(values) >= _MIN_SHAPE_VALUES:
        for name, (scale, offset) in _TEMPERATURES.items():
            if _is_like_training(baseline, values * scale + offset):
                return f"another unit, such as {name}"
    return ""


def _temperature_scale_of_a_season(baseline: Baseline, values: Floats) -> str:
    """Do the same for a column that is named so, whose values may be those of one season."""
    is_far = _are_far(baseline, values, is_part=False).mean() >= _MIN_FAR_SHARE
    if is_far and _TEMPERATURE_NAME.search(baseline.column.name):
        low, high = baseline.levels[0] - baseline.span / 2, baseline.levels[-1] + baseline.span / 2
        for name, (scale, offset) in _TEMPERATURES.items():
            if low <= values[0] * scale + offset and values[-1] * scale + offset <= high:
                return f"another unit, such as {name}"
    return ""


def _factor(baseline: Baseline, values: Floats, is_part: bool) -> str:
    """Name the factor that makes sorted values like training's, if there is one."""
    sizes = np.sort(np.abs(values[values != 0]))
    factor = middle(sizes) / middle(baseline.magnitudes) if len(sizes) else 0.0
    if not 1e-300 < factor < 1e300:
        return ""
    is_doubtful = is_part or len(sizes) < _MIN_SHAPE_VALUES
    least = _MIN_GROUP_FACTOR if is_doubtful else _MIN_FACTOR
    if factor < 1 and baseline.magnitudes[0] <= _NEAR_ZERO * baseline.magnitudes[-1]:
        least = max(least, _least_shrinking(baseline, sizes, is_doubtful))
    if max(factor, 1 / factor) < least:
        return ""
    power = 10.0 ** round(math.log10(factor))
    for candidate in (power, factor) if 0.5 < power / factor < 2 and power != 1 else (factor,):
        if _is_like_training(baseline, values / candidate):
            size = f"{float(f'{max(candidate, 1 / candidate):.2g}'):,.10g}"
            way = "larger" if factor > 1 else "smaller"
            return f"another unit, with numbers about {size} times {way}"
    return ""


def _least_shrinking(baseline: Baseline, sizes: Floats, is_doubtful: bool) -> float:
    """Return the factor below which small values may just be the lowest of training's."""
    is_whole = bool((sizes == sizes.round()).all())
    if baseline.is_whole and not is_whole:  # The lowest of whole numbers would be whole.
        return _MIN_GROUP_FACTOR
    if is_doubtful or is_whole:
        return _MIN_SHRINKING_FACTOR * _MIN_GROUP_FACTOR
    return _MIN_SHRINKING_FACTOR if len(sizes) < _MIN_SURE_VALUES else _MIN_FACTOR


def _is_like_training(baseline: Baseline, values: Floats) -> bool:
    quantiles = baseline.quantiles
    slack = np.minimum(_RANGE_SLACK * baseline.span, _SIZE_SLACK * np.abs(quantiles))
    if distance(values, quantiles, slack) > chance_distance(len(values)):
        return False
    # Any factor can centre a narrow part of a distribution, but leaves it narrow.
    now, before = (np.abs(part - middle(part)).mean() for part in (values, quantiles))
    return bool(now >= before / 2)
