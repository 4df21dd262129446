"""Dates in their usual spellings, as seconds since 1970. One without a zone is in UTC."""

import datetime as dt
import re
from contextlib import suppress

DATE_ORDERS = ("dmy", "mdy", "ymd")
#: The units of two kinds of number: seconds since midnight, and seconds.
TIME_OF_DAY, DURATION = "time of day", "duration"
EPOCH = dt.datetime(1970, 1, 1, tzinfo=dt.UTC)

#: Two-digit years start here unless training says otherwise, as POSIX has it.
_FIRST_YEAR = 1969
_MAX_LENGTH = 60
_MONTH_NAMES = (
    *("january", "february", "march", "april", "may", "june", "july", "august"),
    *("september", "october", "november", "december"),
)
_MONTHS = {"sept": 9} | {
    spelling: number for number, name in enumerate(_MONTH_NAMES, 1) for spelling in (name, name[:3])
}

_CLOCK = (
    r"(?P<hour>\d\d?):(?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d(?:[.,]\d+)?))?"
    r"(?: ?(?P<half>[ap])m)?"
)
_ZONE = r"(?P<zone> ?(?:z|utc|gmt|(?P<sign>[+-])(?P<zone_hours>\d\d):?(?P<zone_minutes>\d\d)?))?"
_DATE_AND_CLOCK = re.compile(rf"(?P<day>.+?)(?:(?:,? +|t){_CLOCK}{_ZONE})?")
_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:$|[T ]\d\d:)|(?:19|20)\d{6}T\d{4}")
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]{0,6},? )?"
_MONTH, _DAY = r"(?P<m>[a-z]{3,9})\.?", r"(?P<d>\d\d?)(?:st|nd|rd|th|\.)?"
#: The spellings that leave no doubt about the order.
_DAYS = [
    re.compile(pattern)
    for pattern in (
        r"(?P<y>\d{4})(?P<mark>[-/.])(?P<m>\d\d?)(?P=mark)(?P<d>\d\d?)",
        r"(?P<y>(?:19|20)\d\d)-(?P<m>\d\d)",
        rf"{_MONTH}[ -](?P<y>\d{{4}})",
        rf"(?P<y>\d{{4}})-{_MONTH}-(?P<d>\d\d?)",
        rf"{_WEEKDAY}{_DAY}[ -]?{_MONTH},?[ -]?(?P<y>(?:\d\d)?\d\d)",
        rf"{_WEEKDAY}{_MONTH} {_DAY},?[ -]?(?P<y>(?:\d\d)?\d\d)",
    )
]
_YEAR_LAST = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d{4}|\d\d)")
_QUARTER = re.compile(r"(\d{4})-?Q([1-4])")
#: Each has a sign, days, hours, minutes and seconds.
_DURATIONS = [
    re.compile(pattern)
    for pattern in (
        r"(-?)P(?:(-?\d+)D)?(?:T(?:(\d+)H)?(?:(\d+)M)?(?:([\d.]+)S)?)?",
        r"(-(?=\d+:))?(?:(-?\d+) days?,? ?\+?)?(?:(\d+):([0-5]\d)(?::([\d.]+))?)?",
        r"(-?)(?:(\d+) ?d ?)?(?:(\d+) ?h ?)?(?:(\d+) ?m(?:in)? ?)?(?:([\d.]+) ?s)?",
    )
]


def seconds_since_epoch(moment: dt.date) -> float:
    """Convert a date or a datetime."""
    if not isinstance(moment, dt.datetime):
        moment = dt.datetime.combine(moment, dt.time())
    return (moment.replace(tzinfo=moment.tzinfo or dt.UTC) - EPOCH).total_seconds()


def read_date(word: str, order: str, first_year: int = 0) -> float:
    """Read a date, by ``order`` if its spelling leaves that open, or raise ValueError."""
    return seconds_since_epoch(read_moment(word, order, first_year))


def read_moment(word: str, order: str, first_year: int) -> dt.datetime:
    """Read the same as a datetime, which has an offset from UTC if the word has one."""
    if _ISO.match(word):
        with suppress(ValueError):
            return dt.datetime.fromisoformat(word)
    parts = _DATE_AND_CLOCK.fullmatch(word.lower()) if len(word) < _MAX_LENGTH else None
    if parts is None:
        raise ValueError(word)
    hours, minutes = (int(parts[name] or 0) for name in ("zone_hours", "zone_minutes"))
    offset = dt.timedelta(hours=hours, minutes=minutes) * (-1 if parts["sign"] == "-" else 1)
    zone = dt.timezone(offset) if parts["zone"] else None
    day = _day_of(_parts_of_day(parts["day"], order), first_year or _FIRST_YEAR)
    midnight = dt.datetime.combine(day, dt.time(), zone)
    return midnight + dt.timedelta(seconds=_seconds_since_midnight(parts) if parts["hour"] else 0)


def read_compact_date(word: str) -> float:
    """Read ``20240131``, ``2024-W05`` or ``2024Q1``, which are dates only in a date column."""
    if quarter := _QUARTER.fullmatch(word):
        return seconds_since_epoch(dt.date(int(quarter[1]), 3 * int(quarter[2]) - 2, 1))
    if len(word) > len("YYYYMMDD") and word.replace(".", "").isdecimal():
        raise ValueError(word)  # Python would take a digit for the "T" before a time.
    return seconds_since_epoch(dt.datetime.fromisoformat(word))


def read_time_of_day(word: str) -> float:
    """Read a time as seconds since midnight, or raise ValueError."""
    parts = re.fullmatch(_CLOCK, word.lower())
    if parts is None:
        raise ValueError(word)
    return _seconds_since_midnight(parts)


def read_duration(word: str) -> float:
    """Read ``P1DT2H``, ``1 days 02:00:00`` or ``1d 2h`` as seconds, or raise ValueError."""
    parts = next(filter(None, (pattern.fullmatch(word) for pattern in _DURATIONS)), None)
    if parts is None or not any(parts.groups()[1:]):
        raise ValueError(word)
    sign, *amounts = parts.groups()
    days, hours, minutes, seconds = (float(amount or 0) for amount in amounts)
    return (86400 * days + 3600 * hours + 60 * minutes + seconds) * (-1 if sign else 1)


def customary_order(word: str, possible: list[str]) -> str:
    """Return the conventional order for an ambiguous date, or ""."""
    if re.match(r"\d+\.", word):
        return "dmy" if "dmy" in possible else ""
    usual = [order for order in possible if order != "ymd" or re.match(r"\d+-", word)]
    return usual[0] if len(usual) == 1 else ""


def _seconds_since_midnight(parts: re.Match[str]) -> float:
    hour = int(parts["hour"])
    if hour > (12 if parts["half"] else 23):
        raise ValueError(parts.string)
    if parts["half"]:
        hour = hour % 12 + 12 * (parts["half"] == "p")
    second = float((parts["second"] or "0").replace(",", "."))
    return 3600 * hour + 60 * int(parts["minute"]) + second


def _parts_of_day(text: str, order: str) -> dict[str, str]:
    if match := _YEAR_LAST.fullmatch(text):
        first, mark, second, third = match.groups()
        is_version = mark == "." and len(text) < len("1.2.2010")
        if is_version or (order == "ymd" and (len(first), len(third)) != (2, 2)):
            raise ValueError(text)
        return dict(zip(order, (first, second, third), strict=True))
    for pattern in _DAYS:
        if match := pattern.fullmatch(text):
            return match.groupdict()
    raise ValueError(text)


def _day_of(part: dict[str, str], first_year: int) -> dt.date:
    year = int(part["y"])
    if len(part["y"]) == 2:
        year = first_year + (year - first_year) % 100
    return dt.date(year, _MONTHS.get(part["m"]) or int(part["m"]), int(part.get("d", 1)))
