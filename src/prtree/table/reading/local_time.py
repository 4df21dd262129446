"""The offsets from UTC that dates come with, and the dates whose local time is ambiguous."""

import datetime as dt
import math
import re
from contextlib import suppress
from numbers import Real
from zoneinfo import ZoneInfo

import numpy as np

from .dates import EPOCH, read_moment
from .notation import Notation
from .values import Floats, Typed, Values
from .words import tidy

#: In place of a zone: training's dates had none, or they had offsets that no one zone explains.
NO_ZONE, SEVERAL_ZONES = "none", "several"
#: Dates outside these years are placeholders or history, and their zones are disregarded.
ZONED_YEARS = tuple(dt.datetime(year, 1, 1, tzinfo=dt.UTC).timestamp() for year in (1902, 2099))

_UTC = re.compile(r"|\+00:00|(Etc/)?(UTC|UCT|GMT[+-]?0?|Greenwich|Universal|Zulu)")
_HOUR = 3600


def time_zone(zone: str) -> dt.tzinfo:
    """Return the clock that a notation's zone stands for."""
    if zone.startswith(("+", "-")):
        return dt.datetime.strptime(zone, "%z").tzinfo or dt.UTC
    return dt.UTC if zone in (NO_ZONE, SEVERAL_ZONES) or _UTC.fullmatch(zone) else ZoneInfo(zone)


def offset_at(seconds: float, zone: dt.tzinfo) -> float:
    """Return by how many seconds a zone is ahead of UTC at a moment."""
    # Unlike fromtimestamp, this works before 1970 on every system.
    offset = (EPOCH + dt.timedelta(seconds=seconds)).astimezone(zone).utcoffset()
    return (offset or dt.timedelta()).total_seconds()


def offsets_of(values: Values, cells: Floats, notation: Notation) -> tuple[Floats, Floats]:
    """Return the cells that have a local time, and their offsets, with NaN for one without a zone.

    The cells (rows,) are what was read from the values. Both results have shape (dated rows,).
    """
    is_dated = (cells > ZONED_YEARS[0]) & (cells < ZONED_YEARS[1])
    moments = cells[is_dated]
    if isinstance(values.original, list) and values.kind == "datetime":
        # Equal moments in different zones are one word, so each of the objects is asked.
        offsets = np.array([_offset_of(cell, notation) for cell in values.original])
        return moments, offsets[is_dated]
    if values.kind == "text":
        offsets = values.for_rows(_offset_of(word, notation) for word in values.words)
        return moments, offsets[is_dated]
    if values.zone is None:  # A number is seconds since 1970, in UTC.
        return moments, np.full(len(moments), np.nan if values.kind == "datetime" else 0.0)
    zone = time_zone(values.zone) if isinstance(values.zone, str) else values.zone
    quarter_hours, positions = np.unique(moments // 900 * 900, return_inverse=True)
    return moments, np.array([offset_at(at, zone) for at in quarter_hours.tolist()])[positions]


def ambiguity_of(
    values: Values, cells: Floats, notation: Notation, unsure: tuple[float, ...]
) -> str:
    """Say why the local time of some of the cells (rows,) is unknown, with the fix, or return "".

    ``unsure`` begins and ends each period in which training's offset may not hold.
    """
    zone = notation.zone
    if (_UTC.fullmatch(zone) or values.zone is not None) and zone != NO_ZONE and not unsure:
        return ""
    moments, offsets = offsets_of(values, cells, notation)
    if zone == NO_ZONE:
        if not (np.abs(offsets) > 0).any():
            return ""
        return (
            "has a time zone, but in training it had none. Use .dt.tz_localize(None) if training "
            "was in this local time, or .dt.tz_convert(None) if it was in UTC."
        )
    if np.isnan(offsets).any() and not _UTC.fullmatch(zone):
        return (
            "has dates with no time zone, but in training it had one. Say which zone they are in, "
            "with .dt.tz_localize(...) or with an offset such as +01:00 in the text."
        )
    offsets = offsets[np.searchsorted(unsure, moments, side="right") % 2 == 1]
    trained = offset_at(0, time_zone(zone)) if len(offsets) else 0.0
    # An offset of zero is far more often UTC than a British winter, so only summer time is doubted.
    if not (offsets != trained if trained else offsets == _HOUR).any():
        return ""
    return (
        f"had only the offset {zone} in training, and has dates at which daylight saving time may "
        "have changed that. Fit again with the place's own zone, as in pd.to_datetime(dates, "
        f"utc=True).dt.tz_convert('Europe/Berlin'). If it holds all year, use tz_convert({zone!r})."
    )


def _offset_of(cell: object, notation: Notation) -> float:
    """Return the offset of a word or an object, or NaN if it has none."""
    cell = cell.cell if isinstance(cell, Typed) else cell
    with suppress(ValueError):  # pandas' NaT has no offset to give.
        if isinstance(cell, str):
            if (word := tidy(cell)).replace(".", "").isdecimal() and float(word) >= 1e8:
                return 0.0
            cell = read_moment(word, notation.style or "dmy", notation.first_year)
        if isinstance(cell, dt.datetime) and (offset := cell.utcoffset()) is not None:
            return offset.total_seconds()
    return 0.0 if isinstance(cell, Real) else math.nan
