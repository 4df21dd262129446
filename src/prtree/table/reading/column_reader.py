"""Turning one column of a table into cells, by what training learned of it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from .categories import Spellings
from .local_time import ambiguity_of
from .messages import listed, quoted
from .notation import NOUNS, AmbiguousError, Notation
from .values import MIN_INEXACT_INTEGER, Floats, Kind, Typed, Values
from .words import GAP_WORDS, as_word, exact_number, tidy

#: The cell of a category that training never saw.
UNSEEN = -1.0
#: Trees read a feature. An offset is added to their sum, and so is the logarithm of an exposure.
Role: TypeAlias = Literal["feature", "offset", "exposure"]

_YEAR = 365.25 * 86400
#: As seconds, a larger number is after the year 9999, and so is in a finer unit.
_MAX_SECONDS = (10_000 - 1970) * _YEAR
#: Years, a spreadsheet's day counts and 20240131 are all less than this.
_MAX_DAY_NUMBER = 1e8
_MAX_YEARS_AWAY = 500
_STYLE_NAMES = {
    ".": "a decimal point",
    ",": "a decimal comma",
    "dmy": "the day first",
    "mdy": "the month first",
    "ymd": "the year first",
}
_DATES = "dates, but in training it did not, first"


class Fault(NamedTuple):
    """The cells of one column that could not be read."""

    row: int  # of the first
    held: str  # the first, and what is wrong with it
    n_cells: int


class Reading(NamedTuple):
    """One column of a table, as a model sees it."""

    cells: Floats  # (rows,) with NaN where missing or unreadable
    fault: Fault | None = None
    warning: str = ""  # about cells that were read


class _UnreadableError(ValueError):
    """A cell cannot be read. The message completes "The column holds …"."""


@dataclass(frozen=True)
class ColumnReader:
    """Reads a column. No cell's reading depends on another's."""

    name: str
    kind: Kind = "number"
    categories: tuple[Any, ...] = ()  # sorted: strings for "text", floats for "code"
    notation: Notation = field(default_factory=Notation)
    span: tuple[float, ...] = ()  # an early and a late training date
    unused: bool = False  # always missing in training, so it may hold anything
    ignored: bool = False  # may hold anything or be absent
    role: Role = "feature"
    has_calendar: bool = False  # The model reads its local time, so that must not be ambiguous.
    unsure: tuple[float, ...] = ()  # the edges of the periods in which its offset may not hold

    def as_data(self) -> dict[str, Any]:
        """Return plain data, for JSON."""
        data: dict[str, Any] = {"name": self.name, "kind": self.kind}
        if self.is_categorical:
            data["categories"] = list(self.categories)
        optional = {
            "notation": self.notation.as_data(),
            "span": list(self.span),
            "unused": self.unused,
            "ignored": self.ignored,
            "role": None if self.role == "feature" else self.role,
            "has_calendar": self.has_calendar,
            "unsure": list(self.unsure),
        }
        return data | {name: value for name, value in optional.items() if value}

    @classmethod
    def from_data(cls, data: dict[str, Any]) -> "ColumnReader":
        """Invert ``as_data``."""
        return cls(
            name=data["name"],
            kind=data["kind"],
            categories=tuple(data.get("categories", ())),
            notation=Notation.from_data(data.get("notation", {})),
            span=tuple(data.get("span", ())),
            unused=data.get("unused", False),
            ignored=data.get("ignored", False),
            role=data.get("role", "feature"),
            has_calendar=data.get("has_calendar", False),
            unsure=tuple(data.get("unsure", ())),
        )

    @property
    def is_categorical(self) -> bool:
        """Whether cells are positions in ``categories``."""
        return self.kind in ("text", "code")

    @property
    def is_plain(self) -> bool:
        """Whether a finite number is its own cell."""
        return self.kind in ("number", "boolean") and not self.gap_numbers

    def read(self, values: Values) -> Reading:
        """Return the column's numbers, or its positions in ``categories``."""
        if self.unused and (values.kind == "text" or self.is_categorical):
            return Reading(np.full(len(values.numbers), np.nan))
        if values.kind == "datetime" and self.kind != "datetime" and not self.unused:
            return _without(values.numbers, values.numbers == values.numbers, lambda row: _DATES)
        if self.kind == "text":
            return self._read_categories(values.as_text(self.name), values.is_declared)
        if values.kind == "text":
            reading = _read_words(values, self.number_of)
        elif self.kind == "datetime" and values.kind != "datetime":
            reading = self._read_seconds(values.numbers)
        else:
            reading = Reading(values.numbers)
        cells, fault = self._mask_codes(reading.cells), reading.fault
        if self.has_calendar and (cause := ambiguity_of(values, cells, self.notation, self.unsure)):
            raise ValueError(
                f"The model reads the local time of column {self.name!r}, which {cause}"
            )
        if self.kind == "code":
            cells = self._positions_of_codes(cells)
        elif values.kind != "text" and fault is None and not self.notation.takes_infinity:
            cells, fault, _ = _without(cells, np.isinf(cells), lambda row: "infinity")
        return Reading(cells, fault)

    def number_of(self, word: str) -> float:
        """Read a word among numbers, dates or booleans (NaN if missing), or raise ValueError."""
        if isinstance(word, Typed) and word.kind != "text":
            if word.kind == "datetime" and self.kind != "datetime":
                raise _UnreadableError(_DATES)
            number, is_bare = word.number, word.kind != "datetime"
        else:
            word = tidy(word)
            if self.notation.is_gap(word):
                return math.nan
            number, is_bare = self._parse(word)
        if number in self.gap_numbers:
            return math.nan
        if math.isinf(number) and self.kind != "code" and not self.notation.takes_infinity:
            raise _UnreadableError("infinity")
        if self.kind == "datetime" and is_bare and self._are_not_seconds(np.array(number)):
            raise _UnreadableError(_not_seconds(number))
        return number

    def category_of(self, word: str) -> float:
        """Return a word's position in ``categories``, NaN if missing, or ``UNSEEN``."""
        if isinstance(word, Typed) and _is_rounded(word.cell):
            found = self._spellings.rounding_to(word.number)
            if len(found) > 1 and word.number not in self.gap_numbers:
                problem = "a float too coarse to tell the categories apart (send integers or text)"
                raise _UnreadableError(f"{word.number:g}, {problem},")
            if len(found) == 1:
                return found[0]
        if word in self._spellings.exact:
            return self._spellings.exact[word]
        if self.notation.is_gap_code(tidy(word)):
            return math.nan
        if (position := self._spellings.find(word)) is not None:
            return position
        return math.nan if tidy(word).lower() in GAP_WORDS else UNSEEN

    @property
    def _value_kind(self) -> str:
        return "number" if self.is_categorical else self.kind

    @cached_property
    def gap_numbers(self) -> list[float]:
        """The numbers that the user's missing-value codes stand for."""
        return self.notation.gap_numbers(self._value_kind) if self.notation.gaps else []

    @cached_property
    def _spellings(self) -> Spellings:
        return Spellings(self.categories)

    @cached_property
    def _codes(self) -> Floats:
        return np.array([*self.categories, np.nan], np.float64)

    def _parse(self, word: str) -> tuple[float, bool]:
        """Return a word's value, and whether it is a bare number where a date belongs."""
        try:
            return self.notation.read(self._value_kind, word), False
        except AmbiguousError:
            plainly = "2024-01-31" if self.kind == "datetime" else "1234.5"
            problem = f"which has two readings (write it like {plainly})"
        except ValueError:
            if self.kind == "datetime" and abs(float(exact_number(word) or 0)) >= _MAX_DAY_NUMBER:
                return float(word), True
            written = [_STYLE_NAMES.get(self.notation.style, ""), self.notation.unit]
            details = f" ({', '.join(filter(None, written))})" if any(written) else ""
            noun = "an ISO date, nor one" if self.kind == "datetime" else NOUNS[self._value_kind]
            problem = f"which is not {noun} as in training{details}"
        raise _UnreadableError(f"{quoted(word)}, {problem},")

    def _mask_codes(self, numbers: Floats) -> Floats:
        """Replace the user's missing-value codes by NaN."""
        codes = self.gap_numbers
        return np.where(np.isin(numbers, codes), np.nan, numbers) if codes else numbers

    def _read_seconds(self, numbers: Floats) -> Reading:
        """Read numbers (rows,) that stand for dates."""
        numbers = self._mask_codes(numbers)
        return _without(numbers, self._are_not_seconds(numbers), lambda r: _not_seconds(numbers[r]))

    def _are_not_seconds(self, numbers: Floats) -> np.ndarray:
        """Tell the numbers (rows,) that would be absurd as seconds, beside training's dates."""
        sizes = np.abs(numbers)
        if not self.span:
            return sizes > _MAX_SECONDS
        early, late = self.span
        are_days = (sizes > 0) & (sizes < _MAX_DAY_NUMBER) & (early > 3 * _MAX_DAY_NUMBER)
        return are_days | (np.abs(numbers - late) > _MAX_YEARS_AWAY * _YEAR + late - early)

    def _positions_of_codes(self, numbers: Floats) -> Floats:
        positions = self._codes.searchsorted(numbers)
        found = np.where(self._codes[positions] == numbers, positions, UNSEEN)
        return np.where(numbers == numbers, found, np.nan)

    def _read_categories(self, values: Values, is_declared: bool) -> Reading:
        reading = _read_words(values, self.category_of)
        if values.is_empty is not None and "" in self._spellings.exact:  # as adopted models may
            reading.cells[values.is_empty] = self._spellings.exact[""]
        lost = self.notation.lost_categories
        if self.notation.gap_category:
            position = self._spellings.exact[self.notation.gap_category]
            cells = np.where(np.isnan(values.numbers), position, reading.cells)
            return reading._replace(cells=cells)
        if lost and not is_declared and set(lost).isdisjoint(values.words):
            warning = (
                f"Column {self.name!r} has missing values, which may have been {listed(lost)}: a "
                "training category that pandas reads as NaN. Use read_csv(keep_default_na=False)."
            )
            return reading._replace(warning=warning if np.isnan(values.numbers).any() else "")
        return reading


def _is_rounded(cell: Any) -> bool:
    return isinstance(cell, float) and MIN_INEXACT_INTEGER <= abs(cell) < math.inf


def _not_seconds(number: float) -> str:
    if math.isinf(number):
        return "infinity"
    return (
        f"the number {as_word(number)}, which cannot be seconds since 1970 (it may be in "
        "milliseconds, or spell a day. Send dates, or ISO text such as '2024-05-17T09:30:00'),"
    )


def _read_words(values: Values, read: Callable[[str], float]) -> Reading:
    numbers, problems = [], {}
    for at, word in enumerate(values.words):
        try:
            numbers.append(read(word))
        except _UnreadableError as error:
            numbers.append(math.nan)
            problems[at] = str(error)
    cells = values.for_rows(numbers)
    if not problems:
        return Reading(cells)
    faulty = np.isin(values.numbers, list(problems))
    return _without(cells, faulty, lambda row: problems[int(values.numbers[row])])


def _without(cells: Floats, faulty: np.ndarray, describe: Callable[[int], str]) -> Reading:
    """Set the ``faulty`` cells to NaN, both of shape (rows,), and describe the first."""
    if not faulty.any():
        return Reading(cells)
    row = int(faulty.argmax())
    return Reading(np.where(faulty, np.nan, cells), Fault(row, describe(row), int(faulty.sum())))
