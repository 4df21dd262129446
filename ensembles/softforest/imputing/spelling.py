"""Turning an imputed cell back into a value like its column's own: its precision, and its text."""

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
from prtree.table.reading.values import Typed, Values
from prtree.table.reading.words import tidy
from prtree.table.zones import as_moments

_MAX_DECIMALS = 6
#: In seconds, from a day down.
_TIME_STEPS = (86400.0, 3600.0, 60.0, 1.0)
_DIGITS = re.compile(r"\d(?:[\d.,'’\s]*\d)?")
_CLOCKS = ("%H:%M", "%H:%M:%S", "%I:%M %p", "%I:%M:%S %p", "%I:%M%p")
_N_EXAMPLES = 200


class Spelling(NamedTuple):
    """What training showed of a column's values."""

    low: float = 0.0
    high: float = 0.0
    step: float = 0.0  # They were all multiples of this, or it is 0.
    #: If they were text: the words for false and true, the format of a date or a time, or those of
    #: a positive and a negative number, with "{}" for its digits.
    patterns: tuple[str, ...] = ()
    thousands: str = ""  # the separator in such a number
    decimals: int = 0  # the fewest that one had
    objects: str = ""  # "date" or "Decimal" if they were such objects, or "int" for long IDs

    @classmethod
    def of(cls, column: Column, cells: Floats, values: Values) -> "Spelling":
        """Learn from a column's cells (rows,), and from the values that they were read from."""
        if column.is_categorical:
            return cls(objects="int" if (column.kind, values.kind) == ("text", "number") else "")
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
        return spelling._as_written(column, [word for word, _ in counts.most_common(_N_EXAMPLES)])

    def rounded(self, column: Column, cells: Floats) -> Floats:
        """Return the nearest cells (rows,) that have no more than training's precision."""
        if column.kind == "datetime" and self.step:
            moments = as_moments(cells, column.notation.zone)
            local = moments.tz_localize(None).round(pd.Timedelta(seconds=self.step))
            if moments.tz is not None:
                is_summer = np.ones(len(cells), bool)
                local = local.tz_localize(moments.tz, is_summer, "shift_forward").tz_convert(None)
            return local.to_numpy("M8[s]").astype(np.float64)
        if self.step > 1:
            return (cells / self.step).round() * self.step
        return cells.round(self.precision) + 0.0 if self.step else cells

    def values(self, column: Column, cells: Floats) -> list[Any]:
        """Return cells (rows,) as Python's numbers, booleans, dates and times."""
        if column.kind == "boolean":
            return (cells > 0.5).tolist()
        if column.kind == "datetime":
            return as_moments(cells, column.notation.zone).tolist()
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
        if column.kind == "datetime" or column.notation.unit in (DURATION, TIME_OF_DAY):
            return [_formatted(value, *self.patterns) for value in values]
        if column.notation.is_fraction:
            cells = (100 * cells).round(_MAX_DECIMALS)
        return [self._word_of(cell, column.notation.style or ".") for cell in cells.tolist()]

    def _word_of(self, number: float, mark: str) -> str:
        digits = np.format_float_positional(abs(number), min_digits=self.decimals)
        whole, _, fraction = digits.partition(".")
        digits = f"{int(whole):,}".replace(",", self.thousands) + (fraction and mark + fraction)
        return (self.patterns or ("{}", "-{}"))[number < 0].replace("{}", digits)

    @property
    def precision(self) -> int:
        """The decimal places of ``step``."""
        return max(round(-np.log10(self.step or 1)), 0)

    def _as_written(self, column: Column, words: list[str]) -> "Spelling":
        """Add the commonest way to write some words, if the column's reader takes it back."""
        if not words or column.notation.unit == DURATION:
            return self
        if column.kind == "boolean":
            by_truth = {column.reader.number_of(word): word for word in reversed(words)}
            return self._replace(patterns=(by_truth.get(0.0, "False"), by_truth.get(1.0, "True")))
        if column.kind == "datetime" or column.notation.unit == TIME_OF_DAY:
            formats = Counter(_format_of(column, word) for word in words).most_common()
            ways = [self._replace(patterns=(each,)) for each, _ in formats]
        else:
            ways = [self._with_digits_of(column, words)]
        trial = self.rounded(column, np.linspace(self.low, self.high, 13))
        for way in ways:
            written = Values("text", np.arange(13.0), tuple(way.words(column, trial)))
            is_same = np.allclose(column.reader.read(written).cells, trial, rtol=1e-12, atol=0)
            if is_same or _is_monthly(way.patterns[0]):
                return way
        return self._replace(patterns=("{}", "-{}") if len(ways[0].patterns) == 2 else ("",))

    def _with_digits_of(self, column: Column, words: list[str]) -> "Spelling":
        around: tuple[Counter[str], ...] = Counter(), Counter()
        separators, decimals = Counter[str](), []
        for word in words:
            if digits := _DIGITS.search(word):
                around[column.reader.number_of(word) < 0][word.replace(digits[0], "{}", 1)] += 1
                whole, _, fraction = digits[0].partition(column.notation.style or ".")
                separators.update(re.findall(r"\D", whole))
                decimals.append(len(fraction))
        positive = _commonest(around[False], "{}")
        return self._replace(
            patterns=(positive, _commonest(around[True], "-" + positive.lstrip("+"))),
            thousands=_commonest(separators, ""),
            decimals=min(decimals, default=0),
        )


def _commonest(counts: Counter[str], default: str) -> str:
    return max(counts, key=counts.__getitem__, default=default)


def _step_of(column: Column, cells: Floats) -> float:
    if column.kind == "datetime":
        local = as_moments(cells, column.notation.zone).tz_localize(None)
        cells = local.to_numpy("M8[us]").astype(np.int64) / 1e6
    if column.kind == "datetime" or column.notation.unit in (DURATION, TIME_OF_DAY):
        return next((step for step in _TIME_STEPS if not (cells % step).any()), 0.0)
    with np.errstate(over="ignore", invalid="ignore"):
        dtype = np.float32 if np.array_equal(cells.astype(np.float32), cells) else np.float64
        exact = (
            n for n in range(_MAX_DECIMALS + 1) if (cells.round(n).astype(dtype) == cells).all()
        )
        return next((10.0**-n for n in exact), 0.0)


def _format_of(column: Column, word: str) -> str:
    """Return the format of a date or a time of day, or "" for ISO 8601."""
    if column.kind != "datetime":
        time, bare = pd.Timestamp(column.reader.number_of(word), unit="s"), word.lstrip("0").upper()
        return next((each for each in _CLOCKS if time.strftime(each).lstrip("0") == bare), "")
    with warnings.catch_warnings(action="ignore"):  # about ISO dates when the day comes first
        guess = guess_datetime_format(word, dayfirst=column.notation.style == "dmy") or ""
    return guess.replace("%z", "%:z") if re.search(r"[-+]\d\d:\d\d$", word) else guess


def _formatted(value: Any, pattern: str = "") -> str:
    iso: str = value.isoformat()
    # Python knows "%:z", an offset with a colon, only from 3.12 on.
    return value.strftime(pattern.replace("%:z", iso[-6:])) if pattern else iso


def _is_monthly(pattern: str) -> bool:
    """Tell a date's format that has no day, and so cuts a date to its month."""
    return "%Y" in pattern and "%d" not in pattern
