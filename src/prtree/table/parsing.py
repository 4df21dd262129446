"""Telling whether a column of text holds numbers or dates, and how they are written."""

import datetime as dt
import math
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import compress
from typing import NamedTuple, TypedDict, Unpack

import numpy as np

from prtree.table.reading import Notation
from prtree.table.reading.dates import DURATION, TIME_OF_DAY, customary_order, read_date
from prtree.table.reading.messages import quoted
from prtree.table.reading.notation import STYLES
from prtree.table.reading.numbers import MINUS_SIGNS
from prtree.table.reading.values import Kind, Typed
from prtree.table.reading.words import (
    BOOLEANS,
    GAP_WORDS,
    PANDAS_GAP_WORDS,
    exact_number,
    is_zero_padded,
)

#: More distinct numbers than this are measurements, not categories.
MAX_LEVELS = 12

_SAMPLE_WORDS = 200
#: In a file, words among numbers in at most this share of the rows are mistakes.
_STRAY_SHARE = 0.05
#: Up to this many words among many values mean "missing", however frequent they are.
_MAX_PLACEHOLDERS = 3
#: Whole numbers all of one width, at least this, are codes such as postcodes.
_MIN_CODE_WIDTH = 4
#: These two match a word without the sign, or the parentheses, around the whole of it.
_UNIT = re.compile(
    rf"([$€£¥₹])[{MINUS_SIGNS}+(\s]*\.?\d[\d.,'’\s]*\)?"
    rf"|\(?[\d.,'’\s]*\d[{MINUS_SIGNS})]?(\s?[%$€£¥₹]|\s[^\W\d][^\d\s]{{0,7}})"
)
_GLUED_UNIT = re.compile(r"[\d.,]*\d([^\W\d][^\d\s]{0,3})")
_POINT_CURRENCIES = ("$", "£", "¥", "₹")
_CONVERSIONS = {
    "number": "Read the file with read_csv's thousands= and decimal=",
    "datetime": "Convert it with pd.to_datetime and its dayfirst= or format=",
}
_TELEPHONE = re.compile(r"\+\d{8,}")
#: Without such a word, "3d" and "40s" are more likely categories than durations.
_PLAINLY_A_TIME = re.compile(r"-?P.*|.*\d[ :a-z,+]+\d.*")
#: The ways to write a date in digits alone, with how many different ones rule out chance.
_DATES_IN_DIGITS = {
    **dict.fromkeys(("%Y%m%d", "%Y%m%d%H", "%Y%m%d%H%M", "%Y%m%d%H%M%S"), 3),
    **dict.fromkeys(("%d%m%Y", "%m%d%Y", "%Y%m"), 10),
}


class Candidate(NamedTuple):
    """The kind of value that most of a column's words are."""

    kind: Kind  # "number" or "datetime"
    notation: Notation  # with the unit, but no style
    values: dict[str, int]  # with their numbers of rows
    strays: list[str]  # the words that no style reads
    n_rows: int  # that are not missing
    n_stray_rows: int

    @property
    def has_placeholders(self) -> bool:
        """Whether the unparsed words are a few words among many different values."""
        return len(self.strays) <= _MAX_PLACEHOLDERS and len(self.values) > MAX_LEVELS

    @property
    def has_rare_strays(self) -> bool:
        """Whether any unparsed words are more likely mistakes than categories."""
        is_rare = self.n_stray_rows <= max(_STRAY_SHARE * self.n_rows, 1)
        return (is_rare and self.n_stray_rows < self.n_rows / 2) or self.has_placeholders

    @property
    def is_convincing(self) -> bool:
        """Whether it is more than a few categories that happen to be numbers."""
        return len(self.values) > min(2 * len(self.strays), MAX_LEVELS)


class Ambiguity(NamedTuple):
    """Why a column stays categories, though it may have been meant otherwise."""

    held: str  # "numbers" or "dates"
    cause: str
    fix: str

    def message(self, name: str) -> str:
        """Return the warning for the Python API."""
        return (
            f"Column {name!r} holds {self.held}, but is read as categories because {self.cause}. "
            f"{self.fix}, or pass categorical_features=[{name!r}] to keep it so."
        )


class _Learned(TypedDict, total=False):
    first_year: int
    zone: str


class Finding(NamedTuple):
    """How to read a column."""

    kind: Kind
    notation: Notation
    ambiguity: Ambiguity | None = None

    def written(self, **changes: Unpack[_Learned]) -> "Finding":
        """Return the finding with more of its notation."""
        return self._replace(notation=replace(self.notation, **changes))


class Styles(NamedTuple):
    """What some words show of their decimal mark or their order of day and month."""

    possible: list[str]  # the styles that read the most rows
    strays: list[str]  # the words that the first of those cannot read
    disputed: str | None  # a word that they read differently


def _some_of(words: Sequence[str]) -> Sequence[str]:
    return words[:: len(words) // _SAMPLE_WORDS + 1]


def common_unit(words: Sequence[str]) -> str:
    """Return the currency sign or unit that most words have beside a number, or ""."""
    sample = [word for word in _some_of(words) if word.lower() not in GAP_WORDS]
    sample = [word[1:-1] if word[0] + word[-1] == "()" else word for word in sample]
    sample = [word.lstrip("+").strip(MINUS_SIGNS).strip() for word in sample]
    matches = [_UNIT.fullmatch(word) for word in sample]
    is_varied = len(words) > MAX_LEVELS
    if is_varied:  # A few words such as "2wd" and "4wd" are categories.
        matches += [_GLUED_UNIT.fullmatch(word) for word in sample]
    units = [match[match.lastindex or 0].strip() for match in matches if match]
    unit = max(sorted(set(units)), key=units.count, default="")
    return unit if units.count(unit) >= (0.75 if is_varied else 1) * len(sample) else ""


def unit_of_time(words: Sequence[str]) -> str:
    """Return ``TIME_OF_DAY`` or ``DURATION`` if most of some words are such, or ""."""
    spelled = [word for word in words if not is_value(word, "number", Notation())]
    if not any(map(_PLAINLY_A_TIME.fullmatch, spelled)):
        return ""
    times, durations = (
        {word for word in spelled if is_value(word, "number", Notation(unit=unit))}
        for unit in (TIME_OF_DAY, DURATION)
    )
    if 2 * len(times | durations) <= len(words):
        return ""
    return DURATION if durations - times else TIME_OF_DAY


def format_of_digits(words: Collection[str]) -> str:
    """Return the format in which nearly all of some different words spell dates, or ""."""
    digits = [word for word in words if word.isdecimal() and len(word) > len("YYYY")]
    for form, min_words in _DATES_IN_DIGITS.items():
        if sum(_spells_date(word, form) for word in digits) >= max(min_words, 0.85 * len(words)):
            return form
    return ""


def _spells_date(digits: str, form: str) -> bool:
    with suppress(ValueError):
        padded = digits.zfill(len(digits) + len(digits) % 2)  # A number loses the zero of 01022024.
        date = dt.datetime.strptime(padded, form)
        return 1900 <= date.year < 2100 and date.strftime(form) == padded
    return False


def reading_of(word: str, kind: str, notation: Notation, style: str) -> float:
    """Return a word's value in one style, or NaN if it does not plainly have one."""
    if isinstance(word, Typed):
        return word.number if word.kind == kind else math.nan
    try:
        return read_date(word, style) if kind == "datetime" else notation.read_as(kind, word, style)
    except ValueError:
        return math.nan


def is_value(word: str, kind: str, notation: Notation) -> bool:
    """Tell whether any style reads a word."""
    return any(not math.isnan(reading_of(word, kind, notation, style)) for style in STYLES[kind])


def find_candidate(counts: Mapping[str, int], notation: Notation) -> Candidate | None:
    """Tell whether tidy words, with their numbers of rows, are mostly numbers or mostly dates."""
    words = list(counts)
    sample = _some_of(words)
    if not any(re.search(r"\d", word) for word in sample):
        return None
    # One time past 24:00 makes them all durations, so the sample cannot tell which they are.
    unit = notation.unit or common_unit(words) or (unit_of_time(sample) and unit_of_time(words))
    units: dict[Kind, str] = {"number": unit, "datetime": ""}
    for kind, unit in units.items():
        written = replace(notation, unit=unit)
        if not any(is_value(word, kind, written) for word in sample):
            continue
        values = {word: counts[word] for word in words if is_value(word, kind, written)}
        strays = [word for word in words if word not in values]
        n_rows, n_stray_rows = sum(counts.values()), sum(counts[word] for word in strays)
        candidate = Candidate(kind, written, values, strays, n_rows, n_stray_rows)
        if n_stray_rows <= n_rows / 2 or candidate.has_placeholders:
            return candidate
    return None


def find_styles(
    counts: Mapping[str, int], kind: str, notation: Notation, styles: Sequence[str]
) -> Styles:
    """Compare some styles on words with their numbers of rows."""
    readings = np.array(
        [[reading_of(w, kind, notation, style) for w in counts] for style in styles]
    )
    n_failed = np.isnan(readings) @ np.array(list(counts.values()))  # (styles,)
    is_best = n_failed == n_failed.min()
    best = readings[is_best]  # (possible styles, words)
    is_disputed = ((best != best[0]) & ~np.isnan(best).all(axis=0)).any(axis=0)
    return Styles(
        list(compress(styles, is_best)),
        list(compress(counts, ~np.isfinite(best[0]))),
        next(compress(counts, is_disputed), None),
    )


def customary_style(word: str, kind: str, unit: str, possible: list[str]) -> str:
    """Return the conventional style for an ambiguous word, or ""."""
    if kind == "datetime":
        return customary_order(word, possible)
    return "." if unit in _POINT_CURRENCIES else ""


def find_reading(
    counts: Mapping[str, int],
    notation: Notation,
    on_unreadable: str = "error",
    styles: Mapping[str, Sequence[str]] = STYLES,
    is_untyped: bool = False,
) -> Finding:
    """Parse a column of tidy words, with their numbers of rows, only if that is unambiguous.

    ``is_untyped`` says that the words are a text file's, which has no other way to hold a number or
    a boolean. A rare word among its numbers is a fault, and ``FileStyles`` finds their style.
    """
    present = {word: counts[word] for word in sorted(counts) if not notation.is_gap(word)}
    gap_words = [word for word in counts if word and word not in present]
    if is_untyped and all(word.lower() in BOOLEANS for word in present):
        return Finding("boolean" if present else "number", notation)
    candidate = find_candidate(present, notation)
    as_text = Finding("text", Notation(gaps=notation.gaps))
    if candidate is None or not (candidate.is_convincing or is_untyped):
        return as_text
    kind, written, values, strays = candidate[:4]

    def as_categories(cause: str, fix: str) -> Finding:
        held = "numbers" if kind == "number" else "dates"
        return as_text._replace(ambiguity=Ambiguity(held, cause, fix))

    if not is_untyped and (form := format_of_digits(_some_of(list(values)))):
        fix = f"Convert it with pd.to_datetime and format={form!r}"
        return as_text._replace(ambiguity=Ambiguity("dates", "they are only digits", fix))
    if code := _code_among(candidate):
        is_doubtful = is_untyped and len(values) > MAX_LEVELS
        return as_categories(f"{quoted(code)} looks like a code", "") if is_doubtful else as_text
    if written.unit == DURATION and {1, 2} <= {word.count(":") for word in values}:
        cause = "12:30 may be hours or minutes beside 1:12:30"
        return as_categories(cause, "Write each with hours, minutes and seconds")
    if is_untyped:
        if candidate.has_rare_strays or (on_unreadable == "gap" and candidate.is_convincing):
            is_text = kind == "number" and not are_floats(counts)
            return Finding(kind, replace(written, is_text=is_text))
        return as_categories(f"of {quoted(strays[0])}", "")
    if kind == "number" and not written.unit and all(map(str.isdecimal, values)):
        if _are_levels(candidate, gap_words):
            return as_text
        # Plain digits are numbers only if the user has explained why they came as text.
        strays = strays + [word for word in gap_words if not notation.is_gap_code(word)]
        if not strays and all(exact_number(word) is not None for word in gap_words):
            return as_categories("they are strings", "Convert it with pd.to_numeric")
    if kind == "number" and not written.unit and (version := _version_among(values)):
        cause = f"{quoted(version)} and {quoted(version + '0')} would be one number"
        return as_categories(cause, "Convert it with pd.to_numeric")
    possible, unread, disputed = find_styles(values, kind, written, styles[kind])
    if (strays or unread) and on_unreadable == "error":
        stray = quoted((strays or unread)[0])
        fix = f"Pass missing_values={stray} if it means missing, or on_unreadable='gap'"
        return as_categories(f"of {stray}", fix)
    if disputed is not None:
        possible = [customary_style(disputed, kind, written.unit, possible)]
        if possible == [""]:
            return as_categories(f"{quoted(disputed)} has two readings", _CONVERSIONS[kind])
    style = possible[0] if len(possible) == 1 else ""
    return Finding(kind, replace(written, style=style, is_text=kind == "number"))


def are_floats(words: Iterable[str]) -> bool:
    """Tell whether pandas reads some words of a file as numbers, and not as text."""
    return all(not w or w in PANDAS_GAP_WORDS or exact_number(w) is not None for w in words)


def _code_among(candidate: Candidate) -> str:
    """Return a word that shows postcodes, telephones, or versions such as 3.1 and 3.10, or ""."""
    words = candidate.values
    if candidate.kind != "number" or candidate.notation.unit:
        return ""
    are_few = len(words) <= MAX_LEVELS
    # A padded code is as wide as any other, unlike a stray 05 among hundreds.
    widths = {word: len(re.split(r"\D", word)[0]) for word in words}
    width = 0 if are_few else max(widths.values())
    for word in words:
        if (is_zero_padded(word) and widths[word] >= width) or _TELEPHONE.fullmatch(word):
            return word
    return _version_among(words) if are_few else ""


def _are_levels(candidate: Candidate, gap_words: Sequence[str]) -> bool:
    """Tell whether strings of digits are a few levels, or codes of one width."""
    are_few = len(candidate.values) <= MAX_LEVELS
    if candidate.strays or any(map(candidate.notation.is_gap_code, gap_words)):
        return are_few
    widths = set(map(len, candidate.values))
    return are_few or (len(widths) == 1 and widths.pop() >= _MIN_CODE_WIDTH)


def _version_among(words: Collection[str]) -> str:
    """Return a word such as 3.1 where 3.10 is there too, or ""."""
    return next((word for word in words if "." in word and word + "0" in words), "")
