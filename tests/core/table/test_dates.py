"""Zones, centuries, times of day, durations and placeholders, as the reader takes them."""

import datetime as dt
import json
from dataclasses import replace

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from dateutil import tz
from numpy.testing import assert_array_equal

from prtree.table.inference import infer_schema
from prtree.table.reading import ColumnReader, InputWarning, Source, TableReader
from prtree.table.settings import ReadingSettings
from prtree.table.zones import clock_changes

pytestmark = pytest.mark.filterwarnings("error")

FORMS = {
    "pandas": pd.Series,
    "categorical": lambda at: pd.Series(at, dtype="category"),
    "polars": lambda at: pl.from_pandas(pd.Series(at)),
    "pyarrow": pa.array,
    "objects": lambda at: list(at.to_pydatetime()),
    "ISO text": lambda at: [each.isoformat() for each in at],
    "other text": lambda at: list(at.strftime("%d %b %y %H:%M %z")),
}
TEXT = FORMS["ISO text"]


def learn(cells, **settings):
    return infer_schema(Source({"at": cells}), ReadingSettings(**settings))


def hours(start, zone, periods=60):
    return pd.date_range(start, periods=periods, freq="13h", tz=zone)


def seconds(at):
    return at.as_unit("s").asi8


def calendar_reader(cells):
    """Return how a graph's client reads a column whose calendar the model splits on."""
    column = replace(learn(cells)[0].columns[0], has_calendar=True)
    stored = json.loads(json.dumps(column.reader.as_data()))
    reader = TableReader((ColumnReader.from_data(stored),), named=True, on_unreadable="gap")
    return lambda later: reader.cells({"at": later})[:, 0]


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
@pytest.mark.parametrize(
    ("trained", "sent", "is_refused"),
    [
        (None, None, False),
        (None, "UTC", False),
        (None, "Asia/Tokyo", True),
        ("UTC", None, False),
        ("UTC", "Asia/Tokyo", False),
        ("America/New_York", None, True),
        ("America/New_York", "UTC", False),
        ("America/New_York", "Asia/Tokyo", False),
    ],
)
def test_a_zone_on_one_side_is_refused_unless_it_is_utc(form, trained, sent, is_refused):
    read, later = calendar_reader(form(hours("2024-03-01", trained))), hours("2024-07-01", sent)
    if is_refused:
        with pytest.raises(ValueError, match=r"'at'.*tz_localize"):
            read(form(later))
    else:
        assert_array_equal(read(form(later)), seconds(later))
    assert_array_equal(read(seconds(later)), seconds(later))
    assert np.isnan(read([None, None])).all()


@pytest.mark.parametrize(
    ("zone", "start", "same", "other"),
    [
        ("Europe/Berlin", "2024-11-10", "2025-02-20", "2025-04-10"),
        ("Europe/London", "2024-11-10", "2025-02-20", "2025-04-10"),
        ("America/New_York", "2024-06-01", "2024-07-20", "2024-12-01"),
        ("Australia/Sydney", "2024-06-01", "2024-08-01", "2024-12-01"),
    ],
)
def test_one_offset_is_not_trusted_in_another_season(zone, start, same, other):
    training, same, other = (hours(first, zone) for first in (start, same, other))
    read = calendar_reader(TEXT(training))
    assert_array_equal(read(TEXT(same.tz_convert("UTC"))), seconds(same))
    for form in FORMS.values():
        with pytest.raises(ValueError, match="tz_convert"):
            read(form(other))
    assert_array_equal(read(TEXT(other.tz_convert(training[0].strftime("%z")))), seconds(other))


@pytest.mark.parametrize(("zone", "periods"), [("Asia/Kolkata", 60), ("Africa/Lagos", 600)])
def test_one_offset_is_trusted_where_no_summer_time_fits(zone, periods):
    later = hours("2026-01-01", "UTC", 700)
    read = calendar_reader(TEXT(hours("2024-01-01", zone, periods)))
    assert_array_equal(read(pd.Series(later)), seconds(later))


class Unnamed(dt.tzinfo):
    """Berlin's clock with no name, as dateutil 2 has it."""

    def utcoffset(self, moment):
        return moment and tz.gettz("Europe/Berlin").utcoffset(moment)

    def dst(self, moment):
        return moment and tz.gettz("Europe/Berlin").dst(moment)


@pytest.mark.parametrize(
    "zone", [Unnamed(), tz.tzstr("CET-1CEST,M3.5.0,M10.5.0/3")], ids=["class", "rule"]
)
def test_a_zone_without_a_name_keeps_its_summer_time(zone):
    winter = [dt.datetime(2024, 1, day, tzinfo=zone) for day in range(1, 30)]
    found = clock_changes(learn(winter)[0].columns[0].notation.zone)[0]
    expected = clock_changes("Europe/Berlin")[0]
    assert_array_equal(found[found > 1.7e9], expected[expected > 1.7e9])


def test_a_column_that_has_a_zone_in_only_some_cells_is_named():
    with pytest.warns(InputWarning, match="dates without one"):
        learn([*TEXT(hours("2024-01-01", "Asia/Tokyo")), "2024-03-01 09:00"])


@pytest.mark.parametrize("code", ["0001-01-01T00:00:00Z", "9999-12-31", "0001-01-01T00:00+01:00"])
def test_a_placeholder_does_not_hide_the_zone(code):
    cells = [code, *TEXT(hours("2024-03-20", "Europe/Berlin"))]
    assert learn(cells)[0].columns[0].notation.zone == learn(cells[1:])[0].columns[0].notation.zone
    assert np.isfinite(calendar_reader(cells)(cells)).all()
    assert np.isnan(learn(cells, missing_values=code)[1][:, 0]).tolist() == [True] + [False] * 60


@pytest.mark.parametrize(
    ("years", "form", "meant"),
    [
        (range(1935, 2001), "%Y-%m-%d", [1930, 1950, 1999, 2005]),
        (range(1935, 2001), "%d/%m/%y", [1930, 1950, 1999, 2005]),
        (range(1850, 1890), "%d/%m/%Y", [1840, 1900]),
        (range(2020, 2025), "%d/%m/%y", [1985, 2024, 2060]),
        ([1900, 2023, 2024, 9999], "%Y-%m-%d", [1999, 2000, 2025, 2050]),
    ],
)
def test_a_year_of_two_digits_falls_near_the_training_years(years, form, meant):
    days = [dt.date(year, 3, 25) for year in years]
    schema, cells = learn([day.strftime(form) for day in days])
    assert_array_equal(cells, schema.cells({"at": days}))
    written = [f"25 Mar {year % 100:02}" for year in meant]
    assert_array_equal(
        schema.cells({"at": written}), schema.cells({"at": [dt.date(y, 3, 25) for y in meant]})
    )


@pytest.mark.parametrize(
    ("cells", "read"),
    [
        (["07:05", "9:30", "23:59:30", "n/a"], [25500, 34200, 86370, np.nan]),
        (["7:05 AM", "12:00 am", "1:30 PM"], [25500, 0, 48600]),
        (["0:45:00", "26:00:01", "1:00:00"], [2700, 93601, 3600]),
        (["0:45", "26:00", "-1:00"], [2700, 93600, -3600]),
        (["0 days 02:00:00", "-1 days +23:00:00", "1 day, 0:00:01"], [7200, -3600, 86401]),
        (["PT2H", "P1D", "PT0.5S"], [7200, 86400, 0.5]),
        (["2h 50m", "19h", "5m", "1h30m0s"], [10200, 68400, 300, 5400]),
    ],
)
def test_times_and_durations_in_text_are_seconds(cells, read):
    schema, training = learn(cells)
    assert_array_equal(training[:, 0], read)
    assert_array_equal(schema.cells({"at": cells})[:, 0], read)
    assert_array_equal(schema.cells({"at": [dt.time(1), dt.time(2)]})[:, 0], [3600, 7200])


@pytest.mark.parametrize("spelled", ["{},25", "1,0{}.5", "1 0{}"])
def test_numbers_with_a_comma_or_a_space_are_no_times(spelled):
    schema, _ = learn([spelled.format(number) for number in range(20, 50)])
    assert schema.columns[0].notation.unit == ""
    with pytest.raises(ValueError, match="'12:30', which is not a number"):
        schema.cells({"at": ["12:30"]})


def test_minutes_and_seconds_are_not_taken_for_hours_beside_hours():
    with pytest.warns(InputWarning, match="hours or minutes"):
        assert learn(["45:10", "59:30", "1:02:33"])[0].columns[0].kind == "text"
