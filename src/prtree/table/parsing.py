"""Telling whether a column of text holds numbers or dates, and how they are written."""

import datetime as dt
import math
import re
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from prtree.table.reading import Notation
from prtree.table.reading.dates import DURATION, TIME_OF_DAY, customary_order, read_date
from prtree.table.reading.messages import quoted
from prtree.table.reading.notation import STYLES
from prtree.table.reading.numbers import MINUS_SIGNS
from prtree.table.reading.values import Kind, Typed
from prtree.table.reading.words import GAP_WORDS, exact_number, is_zero_padded, tidy

#: More distinct numbers than this are measurements, not categories.
MAX_LEVELS = 12

_SAMPLE_WORDS = 200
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
_LONG_INTEGER = re.compile(r"([+-]?\d{16,300})(?:\.0*)?")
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
    values: list[str]
    strays: list[str]  # the words that no style reads
    n_rows: int  # that are not missing
    n_stray_rows: int

    @property
    def has_placeholders(self) -> bool:
        """Whether the unparsed words are a few words among many different values."""
        return len(self.strays) <= _MAX_PLACEHOLDERS and len(self.values) > MAX_LEVELS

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


class Finding(NamedTuple):
    """How to read a column of text."""

    kind: Kind
    notation: Notation
    ambiguity: Ambiguity | None = None


def common_unit(words: Sequence[str]) -> str:
    """Return the currency sign or unit that most words have beside a number, or ""."""
    sample = [word for word in words[:_SAMPLE_WORDS] if word.lower() not in GAP_WORDS]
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
    spelled = [word for word in words if exact_number(word) is None]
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


def floats_would_merge(counts: Mapping[str, int]) -> bool:
    """Tell whether words, with their numbers of rows, are IDs too long for floats to keep apart.

    Floats that still differ in most rows, such as nanoseconds, are a quantity that loses nothing.
    """
    whole = {int(match[1]) for word in counts if (match := _LONG_INTEGER.fullmatch(word))}
    n_floats = len(set(map(float, whole)))
    return n_floats < len(whole) and 2 * n_floats <= sum(counts.values())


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
    sample = words[:: len(words) // _SAMPLE_WORDS + 1]
    if not any(re.search(r"\d", word) for word in sample):
        return None
    # One time past 24:00 makes them all durations, so the sample cannot tell which they are.
    unit = notation.unit or common_unit(words) or (unit_of_time(sample) and unit_of_time(words))
    units: dict[Kind, str] = {"number": unit, "datetime": ""}
    for kind, unit in units.items():
        written = replace(notation, unit=unit)
        if not any(is_value(word, kind, written) for word in sample):
            continue
        values: list[str] = []
        strays: list[str] = []
        for word in words:
            (values if is_value(word, kind, written) else strays).append(word)
        n_rows, n_stray_rows = sum(counts.values()), sum(counts[word] for word in strays)
        candidate = Candidate(kind, written, values, strays, n_rows, n_stray_rows)
        if n_stray_rows <= n_rows / 2 or candidate.has_placeholders:
            return candidate
    return None


def readings_by_style(
    words: Sequence[str], kind: str, notation: Notation, styles: Sequence[str]
) -> dict[str, list[float]]:
    """Return the words' values, NaN where there is none, in the styles that read the most."""
    readings = {
        style: [reading_of(word, kind, notation, style) for word in words] for style in styles
    }
    failures = {style: sum(map(math.isnan, values)) for style, values in readings.items()}
    return {style: readings[style] for style in styles if failures[style] == min(failures.values())}


def first_disputed(words: Sequence[str], readings: Mapping[str, list[float]]) -> str | None:
    """Return the first word that two styles read differently."""
    for word, first, *others in zip(words, *readings.values(), strict=True):
        if any(other != first and (other == other or first == first) for other in others):
            return word
    return None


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
) -> Finding:
    """Parse a column of words, with their numbers of rows, only if that is unambiguous."""
    present: dict[str, int] = {}
    gap_words = []
    for word, count in counts.items():
        word = word if isinstance(word, Typed) else tidy(word)
        if notation.is_gap(word):
            gap_words += [word] * bool(word)
        else:
            present[word] = present.get(word, 0) + count
    candidate = find_candidate(present, notation)
    if candidate is None or not candidate.is_convincing or floats_would_merge(present):
        return Finding("text", notation)
    kind, written, values, strays = candidate[:4]
    if form := format_of_digits(sorted(values)[:: len(values) // _SAMPLE_WORDS + 1]):
        fix = f"Convert it with pd.to_datetime and format={form!r}"
        return Finding("text", notation, Ambiguity("dates", "they are only digits", fix))
    if _are_codes(candidate, gap_words):
        return Finding("text", notation)

    def as_categories(cause: str, fix: str) -> Finding:
        held = "numbers" if kind == "number" else "dates"
        return Finding("text", notation, Ambiguity(held, cause, fix))

    if all(map(str.isdecimal, values)):
        # Plain digits are numbers only if the user has explained why they came as text.
        strays = strays + [word for word in gap_words if not notation.is_gap_code(word)]
        if not strays and all(exact_number(word) is not None for word in gap_words):
            return as_categories("they are strings", "Convert it with pd.to_numeric")
    if written.unit == DURATION and {1, 2} <= {word.count(":") for word in values}:
        cause = "12:30 may be hours or minutes beside 1:12:30"
        return as_categories(cause, "Write each with hours, minutes and seconds")
    if kind == "number" and not written.unit and (version := _version_among(values)):
        cause = f"{quoted(version)} and {quoted(version + '0')} would be one number"
        return as_categories(cause, "Convert it with pd.to_numeric")
    readings = readings_by_style(values, kind, written, styles[kind])
    numbers = next(iter(readings.values()))
    strays = strays + [w for w, n in zip(values, numbers, strict=True) if not math.isfinite(n)]
    if strays and on_unreadable == "error":
        stray = quoted(strays[0])
        fix = f"Pass missing_values={stray} if it means missing, or on_unreadable='gap'"
        return as_categories(f"of {stray}", fix)
    possible = list(readings)
    if (disputed := first_disputed(values, readings)) is not None:
        possible = [customary_style(disputed, kind, written.unit, possible)]
        if possible == [""]:
            return as_categories(f"{quoted(disputed)} has two readings", _CONVERSIONS[kind])
    style = possible[0] if len(possible) == 1 else ""
    return Finding(kind, replace(written, style=style, is_text=kind == "number"))


def _are_codes(candidate: Candidate, gap_words: Sequence[str]) -> bool:
    """Tell postcodes, levels, telephones, and versions such as 3.1 and 3.10, from quantities."""
    words = candidate.values
    if candidate.kind != "number" or candidate.notation.unit:
        return False
    if any(is_zero_padded(word) or _TELEPHONE.fullmatch(word) for word in words):
        return True
    are_few = len(words) <= MAX_LEVELS
    if not all(map(str.isdecimal, words)):
        return are_few and bool(_version_among(words))
    if candidate.strays or any(map(candidate.notation.is_gap_code, gap_words)):
        return are_few
    widths = set(map(len, words))
    return are_few or (len(widths) == 1 and widths.pop() >= _MIN_CODE_WIDTH)


def _version_among(words: Sequence[str]) -> str:
    """Return a word such as 3.1 where 3.10 is there too, or ""."""
    known = set(words)
    return next((word for word in words if "." in word and word + "0" in known), "")
