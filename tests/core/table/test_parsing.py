"""Which columns of text ``fit`` parses, and how the stored notation reads new cells."""

import datetime as dt

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal

from prtree.table.inference import infer_schema
from prtree.table.reading import InputWarning, Source
from prtree.table.settings import ReadingSettings

pytestmark = pytest.mark.filterwarnings("error")

NAN = np.nan
STEPS = range(1, 21)
DAY = 86400
FEBRUARY = 1706745600  # 2024-02-01


def learn(cells, **settings):
    return infer_schema(Source({"c": cells}), ReadingSettings(**settings))


def spelled(form):
    return [form.format(step) for step in STEPS]


@pytest.mark.parametrize(
    ("cells", "first", "sent", "read"),
    [
        (spelled("${},200"), 1200, ["-$5", "($5.50)", "1,500", 7, "n/a"], [-5, -5.5, 1500, 7, NAN]),
        (spelled("{}%"), 1, ["12.5 %", "3"], [12.5, 3]),
        (spelled("{}.5 kg"), 1.5, ["2kg", " "], [2, NAN]),
        (spelled("{}.200,5"), 1200.5, ["1.234", "1,234", 1.234], [1234, 1.234, 1.234]),
        ([*spelled("{}.25"), "?"], 1.25, ["1.234", "1,234"], [1.234, 1234]),
        (spelled("{:02}/02/2024"), FEBRUARY, ["02/02/2024"], [FEBRUARY + DAY]),
        (spelled("02/{:02}/2024"), FEBRUARY, ["02/03/2024"], [FEBRUARY + 2 * DAY]),
        (spelled("{} Feb 2024"), FEBRUARY, [dt.date(2024, 2, 1), FEBRUARY], [FEBRUARY] * 2),
        (spelled("2024-02-{:02}T02:00+02:00"), FEBRUARY, ["2024-02-01", None], [FEBRUARY, NAN]),
    ],
)
def test_what_is_unambiguous_is_parsed_and_no_row_depends_on_its_batch(cells, first, sent, read):
    schema, training = learn(cells)
    assert training[0, 0] == first
    assert_array_equal(schema.cells({"c": sent})[:, 0], read)
    assert_array_equal([schema.cells({"c": cell})[0, 0] for cell in sent], read)


@pytest.mark.parametrize(
    ("cells", "advice"),
    [
        ([*spelled("{}.5"), "unknown"], "missing_values='unknown'"),
        ([f"{1 + step % 12:02}/02/20{step:02}" for step in STEPS], "two readings.*dayfirst="),
        (spelled("{},200"), "two readings.*thousands="),
        (spelled("{}7"), "pd.to_numeric"),
        (spelled("202402{:02}"), "only digits.*%Y%m%d"),
        (spelled("3.{}"), r"'3\.1' and '3\.10'"),
    ],
)
def test_what_is_doubtful_stays_categories_with_advice(cells, advice):
    with pytest.warns(InputWarning, match=f"'c' holds .*{advice}"):
        assert learn(cells)[0].columns[0].kind == "text"
    assert learn(cells, categorical_features=["c"])[0].columns[0].kind == "text"


@pytest.mark.parametrize(
    "cells",
    [
        spelled("101{:02}"),
        spelled("0{}"),
        spelled("+3584012345{:02}"),
        ["1", "2", "3"],
        ["2wd", "4wd"],
        ["20s", "30s", "40s"],
        ["1:1", "4:3", "16:9"],
        ["18-24", "25-34"],
        ["1 year", "2 years", "10+ years"],
        pd.Series(spelled("${}"), dtype="category"),
    ],
)
def test_codes_and_declared_categories_are_left_alone(cells):
    assert learn(cells)[0].columns[0].categories == tuple(sorted(cells))


@pytest.mark.parametrize(
    ("cells", "codes"),
    [
        ([1.0, -200], -200),
        ([1, -200], ["x", "-200.0"]),
        (np.float32([1, -99.9]), {"c": -99.9}),
        ([1, np.inf], {0: np.inf}),
        (["a", "unknown"], "unknown"),
        (pd.Series([1, -1], dtype="category"), -1),
        (["$5", "$0"], 0),
        ([dt.date(2024, 1, 1), dt.date(1900, 1, 1)], "1900-01-01"),
    ],
)
def test_a_code_for_a_gap_is_one_at_fit_and_at_predict(cells, codes):
    schema, training = learn(cells, missing_values=codes)
    for read in (training, schema.cells({"c": cells})):
        assert np.isnan(read[:, 0]).tolist() == [False, True]


def test_every_bad_column_is_reported_with_its_first_bad_cell():
    X = pd.DataFrame({"fee": spelled("${}"), "fine": 1.0, "day": spelled("2024-02-{:02}")})
    schema, _ = infer_schema(Source(X), ReadingSettings())
    X.loc[[3, 5], "fee"], X.loc[17, "day"] = "€4", "soon"
    both = "'fee' holds '€4'.* row 3, the first of 2 .*'day' holds 'soon'.* row 17"
    with pytest.raises(ValueError, match=both):
        schema.open(X).cells(0, 10)
    with pytest.warns(InputWarning, match=f"Treated 3 values that could not be parsed.*{both}"):
        _, cells = infer_schema(Source(X), ReadingSettings(on_unreadable="gap"))
    assert np.argwhere(np.isnan(cells)).tolist() == [[3, 0], [5, 0], [17, 2]]


def test_a_date_that_cannot_be_trusted_is_named():
    schema, _ = learn(spelled("2024-02-{:02}"))
    for cell in (1000 * FEBRUARY, str(1000 * FEBRUARY), 10**9 * FEBRUARY, 20240201, 45000, 2024):
        with pytest.raises(ValueError, match=r"'c' holds .*cannot be seconds"):
            schema.cells({"c": cell})
    with pytest.raises(ValueError, match="two readings"):
        schema.cells({"c": ["13/02/2024", "01/02/2024"]})


@pytest.mark.parametrize(
    "form",
    [
        *("−${}", "$−{}", "- ${}", "(${})", "$({})", "$ ({})", "( $ {} )", "${}-", "–£{}.0"),
        *("({}%)", "({})%", "({} %)", "−{}%", "{}%-", "{}-%", "({} €)", "−{}\u00a0€", "{}- €"),
        *("({} kg)", "−{} kg", "({}kg)", "−{}kg", "-{} kg(s)"),
    ],
)
def test_a_negative_number_with_a_unit(form):
    schema, cells = learn(spelled(form))
    assert_array_equal(cells[:, 0], [-step for step in STEPS])
    unit = schema.columns[0].notation.unit
    positive, _ = learn(spelled("{} " + unit))
    assert positive.cells({"c": [form.format(5)]}) == -5


@pytest.mark.parametrize(
    "word", ["(-$5)", "-$-5", "-($5)", "($5", "$5)", "5$5", "$$5", "(5%)", "($)"]
)
def test_signs_and_units_that_make_no_sense_are_refused(word):
    with pytest.raises(ValueError, match="not a number"):
        learn(spelled("${}"))[0].cells({"c": [word]})


IDS = [sign * (2**62 + step) for sign in (1, -1) for step in STEPS] * 3


@pytest.mark.parametrize(
    "table",
    [
        np.array(IDS)[:, None],
        [[each] for each in IDS],
        pd.DataFrame({"c": IDS}),
        pd.DataFrame({"c": pd.array([*IDS, None], "Int64")}),
        pl.DataFrame({"c": [*IDS, None]}),
        pa.table({"c": [*IDS, None]}),
        pa.table({"c": pa.array(IDS, pa.decimal128(38, 0))}),
        {"c": [*map(str, IDS), None]},
    ],
    ids=lambda table: type(table).__module__,
)
def test_whole_numbers_that_floats_would_merge_stay_apart(table):
    schema, cells = infer_schema(Source(table), ReadingSettings())
    words = [schema.columns[0].categories[int(cell)] for cell in cells[: len(IDS), 0]]
    assert words == list(map(str, IDS))
    assert_array_equal(schema.cells(table), cells)


@pytest.mark.parametrize(
    "cells",
    [
        [10**18 + 10**9 * step for step in STEPS] * 3,
        [10**18, *range(10**18 + 1, 2 * 10**18, 10**16)],
    ],
    ids=["repeated", "two that round alike"],
)
def test_nanoseconds_stay_a_quantity(cells):
    assert learn(cells)[0].columns[0].kind == "number"
