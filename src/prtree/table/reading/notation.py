"""How a column is written, and reading one word by that."""

import math
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, fields
from decimal import Decimal
from functools import cached_property
from typing import Any

import numpy as np

from .dates import (
    DATE_ORDERS,
    DURATION,
    TIME_OF_DAY,
    customary_order,
    read_compact_date,
    read_date,
    read_duration,
    read_time_of_day,
)
from .numbers import DECIMAL_MARKS, read_number, without_unit
from .words import GAP_WORDS, PANDAS_GAP_WORDS, TRUTHS, exact_number, is_zero_padded

#: The ways to write each kind of value. ``1,234`` and ``01/02/2024`` are read differently by them.
STYLES = {"number": DECIMAL_MARKS, "datetime": DATE_ORDERS, "boolean": ("",)}
NOUNS = {"number": "a number", "datetime": "a date", "boolean": "a boolean"}

_SHORT_FIRST_PART = re.compile(r"\d\d?[-/.]\d")


class AmbiguousError(ValueError):
    """A word has several readings, and training did not show which is meant."""


def depends_on_style(kind: str, word: str) -> bool:
    """Tell whether the styles may differ about a word."""
    if kind == "datetime":
        return _SHORT_FIRST_PART.match(word) is not None
    return kind == "number" and ("." in word or "," in word or not word.isascii())


@dataclass(frozen=True)
class Notation:
    """What training learned of a column's spelling. The default is a column of plain values."""

    style: str = ""  # a decimal mark or a date order; "" if training did not show one
    unit: str = ""  # beside a number, as in $5 and 5 kg, both read as 5; or TIME_OF_DAY, DURATION
    is_fraction: bool = False  # 25% is 0.25 and not 25, as in a workbook
    is_text: bool = False  # training had cells among numbers that float() cannot read
    gaps: tuple[str, ...] = ()  # the user's codes for a missing value
    gap_category: str = ""  # the category that NaN is read as, since pandas turns it into NaN
    lost_categories: tuple[str, ...] = ()  # those that pandas turns into NaN irrecoverably
    takes_infinity: bool = False  # as an adopted model's original does
    zone: str = ""  # whose clock gives a date's calendar, as ``zone_of`` names it; "" is UTC
    first_year: int = 0  # of the hundred that a year of two digits may be; 0 stands for 1969

    def as_data(self) -> dict[str, Any]:
        """Return what differs from the default, for a model file or JSON."""
        values = {item.name: getattr(self, item.name) for item in fields(self)}
        return {name: list(v) if isinstance(v, tuple) else v for name, v in values.items() if v}

    @classmethod
    def from_data(cls, data: Mapping[str, Any]) -> "Notation":
        """Invert ``as_data``."""
        values: Any = {name: tuple(v) if isinstance(v, list) else v for name, v in {**data}.items()}
        return cls(**values)

    @classmethod
    def from_format_1(
        cls, layout: Mapping[str, Any], name: str, categories: Iterable[Any] = ()
    ) -> "Notation":
        """Return a column's notation from the ``table_habits`` of format 1."""
        return cls(
            style=layout.get("notations", {}).get(name, ""),
            unit=layout.get("units", {}).get(name, ""),
            gaps=tuple(layout.get("gaps", ())),
            lost_categories=tuple(word for word in categories if word in PANDAS_GAP_WORDS),
        )

    def is_gap_code(self, word: str) -> bool:
        """Tell whether a tidy word is one of ``gaps``. -200.0 is -200, but 00 is not 0."""
        if not self.gaps or word in self.gaps:
            return bool(self.gaps)
        return not is_zero_padded(word) and exact_number(word) in self._gap_decimals

    def is_gap(self, word: str) -> bool:
        """Tell whether a tidy word means "missing" among numbers, dates or booleans."""
        return word.lower() in GAP_WORDS or self.is_gap_code(word)

    @cached_property
    def _gap_decimals(self) -> set[Decimal | None]:
        return {exact_number(word) for word in self.gaps if not is_zero_padded(word)} - {None}

    def gap_numbers(self, kind: str) -> list[float]:
        """Return the values that ``gaps`` stand for in a column of a kind."""
        numbers = {float(code) for code in map(exact_number, self.gaps) if code is not None}
        with np.errstate(over="ignore"):
            numbers |= {float(np.float32(code)) for code in numbers if not code.is_integer()}
        if kind == "boolean":
            return sorted(numbers - {0, 1})
        for word in self.gaps:
            with suppress(ValueError):
                numbers.add(self.read(kind, word))
        return sorted(numbers)

    def read(self, kind: str, word: str) -> float:
        """Read a tidy word that is not missing, without regard to others, or raise ValueError."""
        if self.style or not depends_on_style(kind, word):
            return self.read_as(kind, word, self.style)
        if kind == "number":
            number = self.read_as(kind, word, ".")
            if "," in word and ":" not in word and math.isfinite(self.try_as(kind, word, ",")):
                raise AmbiguousError(word)
            return number
        readings = {order: self.try_as(kind, word, order) for order in DATE_ORDERS}
        possible = [order for order, seconds in readings.items() if seconds == seconds]
        if len({readings[order] for order in possible}) > 1:
            possible = [customary_order(word, possible)]
        if possible == [""]:
            raise AmbiguousError(word)
        if not possible:
            raise ValueError(word)
        return readings[possible[0]]

    def read_as(self, kind: str, word: str, style: str) -> float:
        """Read a word in one style, or raise ValueError."""
        if kind == "boolean":
            return TRUTHS[word.lower()] if word.lower() in TRUTHS else read_number(word, ".")
        if kind == "datetime":
            try:
                return read_date(word, style, self.first_year)
            except ValueError:
                return read_compact_date(word)
        if self.unit == TIME_OF_DAY and ":" in word:
            return read_time_of_day(word)
        if self.unit == DURATION and exact_number(word) is None:
            return read_duration(word)
        number = read_number(without_unit(word, self.unit), style)
        is_hundredths = self.is_fraction and "%" in word
        return float(Decimal(repr(number)).scaleb(-2)) if is_hundredths else number

    def try_as(self, kind: str, word: str, style: str) -> float:
        """Read a word in one style, or return NaN."""
        try:
            return self.read_as(kind, word, style)
        except ValueError:
            return math.nan
