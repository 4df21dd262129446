"""Dates in their usual spellings, as seconds since 1970. One without a zone is in UTC."""

import datetime as dt
import re

from dateutil import parser

DATE_ORDERS = ("dmy", "mdy", "ymd")

_CLOCK = r"\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[ap]m)?(?: ?(?:z|utc|gmt|[+-]\d\d:?(?:\d\d)?))?"
_DATE_AND_CLOCK = re.compile(rf"(.+?)(?:(?:,? +|t)({_CLOCK}))?", re.IGNORECASE)
_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:$|[T ]\d\d:)")
_YEAR_FIRST = re.compile(r"(\d{4})([-/.])(\d\d?)\2(\d\d?)")
_YEAR_AND_MONTH = re.compile(r"((?:19|20)\d\d)-(\d\d)")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d{4}|\d\d)")
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DAY = r"\d\d?(?:st|nd|rd|th|\.)?"
_NAMED_MONTH = re.compile(
    rf"(?:[a-z]{{3,9}},? )?(?:(?:{_DAY}[ -]?{_MONTH}|{_MONTH} {_DAY}),?[ -]?(?:\d\d)?\d\d"
    rf"|{_MONTH}[ -]\d{{4}}|\d{{4}}-{_MONTH}-\d\d?)",
    re.IGNORECASE,
)
_EPOCH = dt.datetime(1970, 1, 1)


class _Spelling(parser.parserinfo):
    def convertyear(self, year: int, century_specified: bool = False) -> int:
        """Expand a short year the same way whatever today's date is."""
        return year if century_specified else _full_year(year)


def read_date(word: str, order: str) -> float:
    """Read a date, by ``order`` if its spelling leaves that open, or raise ValueError."""
    try:
        moment = _read_moment(word, order)
        return moment.replace(tzinfo=moment.tzinfo or dt.UTC).timestamp()
    except OverflowError:
        raise ValueError(word) from None


def _read_moment(word: str, order: str) -> dt.datetime:
    if _ISO.match(word):
        try:
            return dt.datetime.fromisoformat(word)
        except ValueError:
            pass
    parts = _DATE_AND_CLOCK.fullmatch(word) if len(word) < 60 else None
    if parts is None:
        raise ValueError(word)
    day = _read_day(parts[1], order)
    return parser.parse(parts[2], default=day) if parts[2] else day


def _read_day(text: str, order: str) -> dt.datetime:
    if match := _YEAR_FIRST.fullmatch(text):
        return dt.datetime(int(match[1]), int(match[3]), int(match[4]))
    if match := _YEAR_AND_MONTH.fullmatch(text):
        return dt.datetime(int(match[1]), int(match[2]), 1)
    if _NAMED_MONTH.fullmatch(text):
        return parser.parse(text, _Spelling(), default=_EPOCH, dayfirst=not text[:4].isdecimal())
    match = _YEAR_LAST.fullmatch(text)
    if match is None:
        raise ValueError(text)
    first, mark, second, third = match.groups()
    is_version = mark == "." and len(text) < 8  # 1.2.10
    if is_version or (order == "ymd" and (len(first), len(third)) != (2, 2)):
        raise ValueError(text)
    part = dict(zip(order, map(int, (first, second, third)), strict=True))
    return dt.datetime(_full_year(part["y"]), part["m"], part["d"])


def _full_year(year: int) -> int:
    """Read 69 to 99 as the 1900s and 00 to 68 as the 2000s, as POSIX does."""
    return year if year > 99 else year + (1900 if year >= 69 else 2000)
