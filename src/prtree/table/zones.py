"""The time zone of a column of dates, and when its clocks change."""

import datetime as dt
import zoneinfo
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np

from prtree.jit.arrays import Floats
from prtree.table.reading.dates import read_moment
from prtree.table.reading.values import Values

_SAMPLED_CELLS = 400
_WEEK = 7 * 86400
_START, _END = (int(dt.datetime(year, 1, 1, tzinfo=dt.UTC).timestamp()) for year in (1900, 2100))
#: Zones that agree on a column's dates are grouped by their clocks on these days.
_FUTURE = [dt.datetime(2090, month, 1, tzinfo=dt.UTC) for month in range(1, 13)]


def zone_of(values: Values, order: str) -> str:
    """Return a column's zone as a name or as ``+01:00``, or "" for UTC. Text has an ``order``."""
    if isinstance(values.zone, str):
        return values.zone
    if values.zone is not None:
        seconds = _sample(values.numbers[values.numbers == values.numbers])
        return _zone_of([_local(at, values.zone) for at in seconds])
    cells = values.original if isinstance(values.original, list) else values.words
    return _zone_of([moment for cell in _sample(cells) if (moment := _with_offset(cell, order))])


def _zone_of(moments: Sequence[dt.datetime]) -> str:
    names = {getattr(each.tzinfo, "key", getattr(each.tzinfo, "zone", None)) for each in moments}
    if len(names) == 1 and (name := names.pop()):
        return str(name)
    if len(offsets := {f"{moment:%z}"[:5] for moment in moments} or {"+0000"}) == 1:
        offset = offsets.pop()
        return "" if offset == "+0000" else f"{offset[:3]}:{offset[3:]}"
    # Text names no zone, so take the commonest rule for summer time that explains its offsets.
    alike = defaultdict(list)
    for zone in map(zoneinfo.ZoneInfo, sorted(zoneinfo.available_timezones())):
        if all(moment.astimezone(zone).utcoffset() == moment.utcoffset() for moment in moments):
            alike[tuple(day.astimezone(zone).utcoffset() for day in _FUTURE)].append(zone.key)
    return max(alike.values(), key=len, default=[""])[0]


def _local(seconds: float, zone: dt.tzinfo) -> dt.datetime:
    # Unlike fromtimestamp, this works before 1970 on every system.
    return (dt.datetime.fromtimestamp(0, dt.UTC) + dt.timedelta(seconds=seconds)).astimezone(zone)


def _sample(cells: Any) -> Any:
    return cells[:: len(cells) // _SAMPLED_CELLS + 1]


def _with_offset(cell: Any, order: str) -> dt.datetime | None:
    cell = getattr(cell, "cell", cell)
    with suppress(ValueError):  # pandas' NaT has no offset to give.
        moment = read_moment(cell.strip(), order or "dmy") if isinstance(cell, str) else cell
        if isinstance(moment, dt.datetime) and moment.utcoffset() is not None:
            return moment
    return None


@cache
def clock_changes(zone: str) -> tuple[Floats, Floats]:
    """Return when a zone's clocks change (changes,), and their seconds ahead (changes + 1,)."""
    if not zone or zone[0] in "+-":
        fixed = dt.datetime.strptime(zone or "+00:00", "%z").utcoffset() or dt.timedelta()
        return np.empty(0), np.array([fixed.total_seconds()])
    rules = zoneinfo.ZoneInfo(zone)

    def ahead(seconds: int) -> float:
        offset = _local(seconds, rules).utcoffset() or dt.timedelta()
        return offset.total_seconds()

    changes, offsets = [], [ahead(_START)]
    for after in range(_START + _WEEK, _END, _WEEK):
        if (offset := ahead(after)) != offsets[-1]:
            week = range(after - _WEEK, after + 1)
            changes.append(week[bisect_left(week, True, key=lambda at: ahead(at) != offsets[-1])])
            offsets.append(offset)
    return np.array(changes, np.float64), np.array(offsets)
