"""Turning an imputed cell back into a value like its column's own: its precision, and its text."""

import datetime as dt
import re
import warnings
from collections import Counter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from prtree.jit.arrays import Floats
from prtree.table.column import Column
from prtree.table.reading.dates import DURATION, TIME_OF_DAY
from prtree.table.reading.local_time import NO_ZONE, time_zone
from prtree.table.reading.values import Typed, Values
from prtree.table.reading.words import tidy

_MAX_DECIMALS = 6
#: In seconds, from a day down.
_TIME_STEPS = (86400.0, 3600.0, 60.0, 1.0)
_DIGITS = re.compile(r"[-+(]?\d(?:[\d.,'’ ]*\d)?\)?")
_N_EXAMPLES = 200


class Spelling(NamedTuple):
    """What training showed of the values of a column that is not categorical."""

    low: float = 0.0
    high: float = 0.0
    step: float = 0.0  # They were all multiples of this, or it is 0.
    #: If they were text: the words for false and true, a date's format, or a number's with "{}".
    patterns: tuple[str, ...] = ()
    objects: str = ""  # "date" or "Decimal", if they were such objects

    @classmethod
    def of(cls, column: Column, cells: Floats, values: Values) -> "Spelling":
        """Learn from a column's cells (rows,), and from the values that they were read from."""
        present = cells == cells
        spelling = cls(float(cells[present].min()), float(cells[present].max()))
        spelling = spelling._replace(step=_step_of(column, cells[present]))
        if isinstance(values.original, list):
            held = type(values.original[present.argmax()]).__name__
            return spelling._replace(objects=held if held in ("date", "Decimal") else "")
        if values.kind != "text":
            return spelling
        words = (values.words[int(at)] for at in values.numbers[present])
        counts = Counter(tidy(word) for word in words if not isinstance(word, Typed))
        return spelling._replace(patterns=spelling._patterns_of(column, counts))

    def rounded(self, column: Column, cells: Floats) -> Floats:
        """Return the nearest cells (rows,) that have no more than training's precision."""
        if column.kind == "datetime" and self.step:
            moments = _moments(column, cells)
            local = moments.tz_localize(None).round(pd.Timedelta(seconds=self.step))
            if moments.tz is not None:
                is_summer = np.ones(len(cells), bool)
                local = local.tz_localize(moments.tz, is_summer, "shift_forward").tz_convert(None)
            return local.to_numpy("M8[s]").astype(np.float64)
        if self.step > 1:
            return (cells / self.step).round() * self.step
        return cells.round(self._decimals) + 0.0 if self.step else cells

    def values(self, column: Column, cells: Floats) -> list[Any]:
        """Return cells (rows,) as Python's numbers, booleans, dates and times."""
        if column.kind == "boolean":
            return (cells > 0.5).tolist()
        if column.kind == "datetime":
            return _moments(column, cells).tolist()
        if column.notation.unit == DURATION:
            return pd.to_timedelta(cells, "s").round("us").tolist()
        if column.notation.unit == TIME_OF_DAY:
            return list(pd.to_datetime(cells, unit="s").time)
        return cells.tolist()

    def words(self, column: Column, cells: Floats) -> list[str]:
        """Return the same as text, which the column's reader takes back."""
        values = self.values(column, cells)
        if column.kind == "boolean":
            return [(self.patterns or ("False", "True"))[value] for value in values]
        (pattern,) = self.patterns or ("",)
        if column.kind == "datetime":
            return [value.strftime(pattern) if pattern else value.isoformat() for value in values]
        if column.notation.unit in (DURATION, TIME_OF_DAY):
            return [value.isoformat() for value in values]
        if column.notation.is_fraction:
            cells = (100 * cells).round(_MAX_DECIMALS)
        # A shifted value may have more digits than training's had, but never has fewer.
        digits = self._decimals if self.step and not column.notation.is_fraction else 0
        numbers = (
            np.format_float_positional(cell, min_digits=digits).rstrip(".") for cell in cells
        )
        mark = column.notation.style or "."
        return [(pattern or "{}").replace("{}", each.replace(".", mark)) for each in numbers]

    @property
    def _decimals(self) -> int:
        return max(round(-np.log10(self.step)), 0)

    def _patterns_of(self, column: Column, counts: Counter[str]) -> tuple[str, ...]:
        """Return the patterns of the commonest words, if the column's reader takes them back."""
        words = [word for word, _ in counts.most_common(_N_EXAMPLES)]
        if not words:
            return ()
        if column.kind == "boolean":
            by_truth = {column.reader.number_of(word): word for word in reversed(words)}
            return by_truth.get(0.0, "False"), by_truth.get(1.0, "True")
        trial = self.rounded(column, np.linspace(self.low, self.high, 13))
        for pattern, _ in Counter(_pattern_of(column, word) for word in words).most_common():
            written = self._replace(patterns=(pattern,)).words(column, trial)
            read = column.reader.read(Values("text", np.arange(13.0), tuple(written))).cells
            if np.allclose(read, trial, rtol=1e-12, atol=0) or _is_monthly(pattern):
                return (pattern,)
        return ("",)


def _step_of(column: Column, cells: Floats) -> float:
    if column.kind == "datetime":
        cells = _moments(column, cells).tz_localize(None).to_numpy("M8[us]").astype(np.int64) / 1e6
    if column.kind == "datetime" or column.notation.unit in (DURATION, TIME_OF_DAY):
        return next((step for step in _TIME_STEPS if not (cells % step).any()), 0.0)
    with np.errstate(over="ignore", invalid="ignore"):
        exact = (n for n in range(_MAX_DECIMALS + 1) if np.array_equal(cells.round(n), cells))
        return next((10.0**-n for n in exact), 0.0)


def _moments(column: Column, cells: Floats) -> pd.DatetimeIndex:
    """Return seconds since 1970 (rows,) in the zone of training's dates, if they had one."""
    moments, zone = pd.DatetimeIndex((cells * 1e6).round().astype("M8[us]")), column.notation.zone
    return moments if zone == NO_ZONE else moments.tz_localize(dt.UTC).tz_convert(time_zone(zone))


def _pattern_of(column: Column, word: str) -> str:
    if column.kind != "datetime":
        return _DIGITS.sub("{}", word, count=1)
    with warnings.catch_warnings(action="ignore"):  # about ISO dates when the day comes first
        return guess_datetime_format(word, dayfirst=column.notation.style == "dmy") or ""


def _is_monthly(pattern: str) -> bool:
    """Tell a date's format that has no day, and so cuts a date to its month."""
    return "%Y" in pattern and "%d" not in pattern
