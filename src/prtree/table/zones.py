"""The time zone of a column of dates, and when its clocks change."""

import datetime as dt
import zoneinfo
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from prtree.jit.arrays import Floats
from prtree.table.reading import Notation
from prtree.table.reading.local_time import (
    NO_ZONE,
    SEVERAL_ZONES,
    ZONED_YEARS,
    offset_at,
    offsets_of,
    time_zone,
)
from prtree.table.reading.values import Values

_DAY = 86400
_WEEK = 7 * _DAY
_START, _END = (int(dt.datetime(year, 1, 1, tzinfo=dt.UTC).timestamp()) for year in (1900, 2100))
#: Zones that agree on a column's dates are grouped by their clocks on these days.
_FUTURE = [dt.datetime(2090, month, 1, tzinfo=dt.UTC).timestamp() for month in range(1, 13)]


class Clocks(NamedTuple):
    """What some dates show of their zone. Those of two parts of a column merge by union."""

    names: frozenset[str]  # of the zones, with "" for one that has no name
    offsets: frozenset[tuple[float, float]]  # some moments, each with its seconds ahead of UTC
    has_unzoned: bool


def clocks_of(values: Values, cells: Floats, notation: Notation) -> Clocks:
    """Sum up a column of dates, from which these cells (rows,) were read."""
    moments, offsets = offsets_of(values, cells, notation)
    is_zoned = (offsets == offsets) & (values.kind != "number")
    seen: set[tuple[float, float]] = set()
    for offset in np.unique(offsets[is_zoned]).tolist():
        # Its first moment in each week is enough to tell when the clocks changed.
        times = np.sort(moments[offsets == offset])
        is_first = np.diff(times // _WEEK, prepend=np.nan) != 0
        seen |= {(moment, offset) for moment in times[is_first].tolist()}
    objects = values.original if isinstance(values.original, list) else ()
    given = [values.zone, *(getattr(cell, "tzinfo", None) for cell in objects)]
    # These are told apart by identity, since dateutil's have no hash.
    zones = list({id(zone): zone for zone in given if zone is not None}.values())
    names = frozenset(map(_name_of, zones))
    if seen and names == {""} and all(zone == zones[0] for zone in zones):
        # A zone of dateutil's has no name, but it can be asked about the year that follows.
        seen |= {(day, offset_at(day, zones[0])) for day in _year_from(max(seen)[0])}
    return Clocks(names, frozenset(seen), bool(np.isnan(offsets).any()))


def zone_of(clocks: Clocks) -> str:
    """Return a name, an offset such as ``+01:00``, ``NO_ZONE`` or ``SEVERAL_ZONES``."""
    if len(clocks.names) == 1 and "" not in clocks.names:
        return min(clocks.names)
    offsets = {offset for _, offset in clocks.offsets}
    if not offsets:
        return NO_ZONE if clocks.has_unzoned else ""
    if len(offsets) == 1:
        hours, minutes = divmod(round(abs(min(offsets)) / 60), 60)
        return f"{'-' if min(offsets) < 0 else '+'}{hours:02}:{minutes:02}"
    # Text names no zone, so take the commonest rule for summer time that explains its offsets.
    alike = _zones_with(clocks.offsets, _FUTURE).values()
    return max(alike, key=len, default=[SEVERAL_ZONES])[0]


@lru_cache
def unsure_periods(zone: str, moments: tuple[float, ...]) -> tuple[float, ...]:
    """Return the edges of the periods in which an offset that held at some moments may not hold.

    A place that was at +01:00 all January may be Lagos, or it may be Berlin and at +02:00 in July.
    """
    moments = tuple(at for at in moments if ZONED_YEARS[0] < at < ZONED_YEARS[1])
    if not moments or not zone.startswith(("+", "-")):
        return ()
    offset = offset_at(0, time_zone(zone))
    alike = _zones_with([(at, offset) for at in moments], _year_from(max(moments)))
    # Summer time lasts for months. A shorter change is a law's, or Ramadan's in Morocco.
    places = [names[0] for days, names in alike.items() if len(days) - days.count(offset) > 90]
    rules = list(map(clock_changes, places))
    edges = np.unique(np.concatenate([[_START], *(changes for changes, _ in rules)]))
    is_unsure = np.zeros(len(edges), bool)
    for changes, offsets in rules:
        is_unsure |= offsets[changes.searchsorted(edges, side="right")] != offset
    return tuple(edges[np.diff(is_unsure, prepend=False)].tolist())


@lru_cache
def clock_changes(zone: str) -> tuple[Floats, Floats]:
    """Return when a zone's clocks change (changes,), and their seconds ahead (changes + 1,)."""
    rules = time_zone(zone)
    changes, offsets = [], [offset_at(_START, rules)]
    for after in range(_START + _WEEK, _END, _WEEK):
        if (offset := offset_at(after, rules)) != offsets[-1]:
            week = range(after - _WEEK, after + 1)
            first = bisect_left(week, True, key=lambda at: offset_at(at, rules) != offsets[-1])
            changes.append(week[first])
            offsets.append(offset)
    return np.array(changes, np.float64), np.array(offsets)


def _name_of(zone: str | dt.tzinfo) -> str:
    if isinstance(zone, str):
        return zone
    return "UTC" if zone is dt.UTC else getattr(zone, "key", getattr(zone, "zone", "")) or ""


def _year_from(moment: float) -> list[float]:
    return [moment + _DAY * day for day in range(365)]


def _zones_with(
    offsets: Iterable[tuple[float, float]], days: list[float]
) -> dict[tuple[float, ...], list[str]]:
    """Name the zones that had some offsets at some moments, by their offsets on other days."""
    alike = defaultdict(list)
    for zone in map(zoneinfo.ZoneInfo, sorted(zoneinfo.available_timezones())):
        if all(offset_at(moment, zone) == offset for moment, offset in offsets):
            alike[tuple(offset_at(day, zone) for day in days)].append(zone.key)
    return alike


def as_moments(seconds: Floats, zone: str) -> pd.DatetimeIndex:
    """Turn seconds since 1970 (rows,) into moments in a notation's zone, and NaN into NaT."""
    moments = pd.DatetimeIndex((seconds * 1e6).round().astype("M8[us]"))
    return moments if zone == NO_ZONE else moments.tz_localize(dt.UTC).tz_convert(time_zone(zone))
