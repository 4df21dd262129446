"""Finding training's categories and columns in what a user sends."""

import datetime as dt
import enum
from decimal import Decimal
from uuid import UUID

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal

from prtree.base.training import read_rows
from prtree.model.tasks.regression import read_targets
from prtree.table.inference import infer_schema
from prtree.table.reading import UNSEEN, InputWarning, Source
from prtree.table.settings import ReadingSettings

pytestmark = pytest.mark.filterwarnings("error")

Colour = enum.Enum("Colour", {"BLUE": "b", "RED": "r"})
LARGE = 2**60


def learn(X, **settings):
    return infer_schema(Source(X), ReadingSettings(**settings))[0]


@pytest.mark.parametrize(
    ("trained", "sent", "positions"),
    [
        (["gold", "new york"], ["GOLD", " New  York\u00a0", "tin"], [0, 1, UNSEEN]),
        (["Gold", "gold"], ["gold", "Gold ", "GOLD"], [1, 0, UNSEEN]),
        (["02100", "10115"], [2100, "2100.0", 10115.0], [0, 0, 1]),
        (["01", "1"], ["01", "1", "001"], [0, 1, UNSEEN]),
        (["false", "true"], [True, "FALSE", "1"], [1, 0, 1]),
        (["maybe", "no", "yes"], [True], [UNSEEN]),
        (["Köln"], ["Ko\u0308ln"], [0]),
        (list(Colour), [Colour.RED, "Colour.RED", "red"], [1, 1, 1]),
        (["b", "r"], [Colour.RED], [1]),
        ([UUID(int=10), UUID(int=11)], [str(UUID(int=11)).upper()], [1]),
        (pd.Series(pd.cut([1, 3], [0, 2, 4])), ["(2.0, 4.0]", pd.Interval(0, 2)], [1, 0]),
    ],
)
def test_a_category_matches_exactly_or_where_just_one_fits(trained, sent, positions):
    assert learn({"c": trained}).cells({"c": sent})[:, 0].tolist() == positions


@pytest.mark.parametrize(
    "cells",
    [
        [LARGE + 1, None, LARGE],
        pd.Series([LARGE + 1, None, LARGE], dtype="Int64"),
        pl.Series([LARGE + 1, None, LARGE]),
        pl.Series([LARGE + 1, None, LARGE], dtype=pl.Int128),
        pa.array([LARGE + 1, None, LARGE]),
    ],
    ids=["list", "pandas", "polars", "128 bits", "pyarrow"],
)
def test_large_integer_categories_stay_apart(cells):
    schema = learn({"c": cells}, categorical_features=["c"])
    assert_array_equal(schema.cells({"c": cells})[:, 0], [1, np.nan, 0])
    assert schema.cells({"c": [str(LARGE + 1), LARGE + 2]})[:, 0].tolist() == [1, UNSEEN]
    with pytest.raises(ValueError, match="too coarse"):
        schema.cells({"c": [float(LARGE)]})


@pytest.mark.parametrize(
    ("cells", "as_text", "number"),
    [
        (pd.Series(pd.period_range("1970-02", periods=1, freq="M")), "1970-02", 31 * 86400),
        ([dt.time(13, 30)], "1:30 pm", 48600),
        (pl.Series([dt.time(13, 30)]), "13:30:00", 48600),
        ([dt.timedelta(hours=25)], "P1DT1H", 90000),
        ([Decimal("1.50")], "1.5", 1.5),
        (pa.array([dt.date(9999, 12, 31)]), "9999-12-31", 253402214400),
    ],
)
def test_other_types_are_numbers_and_so_is_their_text(cells, as_text, number):
    schema = learn({"c": cells})
    assert schema.cells({"c": cells}).item() == schema.cells({"c": as_text}).item() == number


def test_rows_may_be_dicts_or_a_series():
    schema, row = learn({"size": [1, 2], "plan": ["a", "b"]}), {"plan": "b", "size": 5}
    for rows in (row, [row], pd.Series(row), [pd.Series(row)]):
        assert schema.cells(rows).tolist() == [[5, 1]]
    assert_array_equal(schema.cells([row, {"size": 6}]), [[5, 1], [6, np.nan]])


def test_a_masked_target_is_missing():
    with pytest.raises(ValueError, match=r"missing value.*row 1"):
        read_targets(np.ma.masked_equal([1, -9999], -9999), 2)


@pytest.mark.parametrize(
    "names", [[2019, 2020], [400.5, 401.0], [2, 1], ["a", 1], [("p", "a"), ("p", "b")]], ids=str
)
def test_names_that_are_not_strings_are_matched_by_name(names):
    X = pd.DataFrame([[1.0, 2.0]], columns=pd.Index(names))
    schema = learn(X)
    assert schema.cells(X.iloc[:, ::-1]).tolist() == [[1, 2]]
    assert schema.cells({str(name): X[name] for name in names[::-1]}).tolist() == [[1, 2]]
    assert schema.cells(X.to_numpy()).tolist() == [[1, 2]]
    with pytest.warns(InputWarning, match="matched by position"):
        assert schema.cells(X.set_axis([7, 8], axis=1)).tolist() == [[1, 2]]
    with pytest.raises(ValueError, match="lacks the columns"):
        schema.cells(X.set_axis([names[1], 8], axis=1))


def test_a_default_header_is_no_names():
    X = pd.DataFrame([[1.0, 2.0]])
    assert not learn(X).named
    assert learn(X).cells(X.to_numpy()).tolist() == [[1, 2]]
    assert learn(X).cells({"1": 2, "0": 1}).tolist() == [[1, 2]]


@pytest.mark.parametrize("names", [[None], ["id"], [None, None], ["id", None]], ids=str)
def test_a_pandas_index_in_an_arrow_table_is_not_a_column(names):
    frame = pd.DataFrame({"x": [1.0, 2.0, 4.0], "y": [0.5, 0.1, 0.2]})
    levels = pd.MultiIndex.from_arrays([[7, 3, 4]] * len(names), names=names)
    table = pa.Table.from_pandas(frame.set_axis(levels))
    rows = read_rows(table.drop(["y"]), table.drop(["x"]), None, ReadingSettings())
    assert rows.schema.names == ("x",)
    assert_array_equal(rows.targets, frame[["y"]])
    assert_array_equal(rows.schema.cells(table.drop(["y"]).to_batches()[0]), frame[["x"]])
    if "id" not in names:  # polars keeps only the names.
        assert_array_equal(rows.schema.cells(pl.from_arrow(table).drop("y")), frame[["x"]])
    # A model that was trained with the index still finds it.
    assert learn(table).cells(table).shape == (3, table.num_columns)
