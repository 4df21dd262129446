import datetime as dt

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.preprocessing import TargetEncoder

from prtree.base.training import read_rows
from prtree.features.encoding import plain_encoding, target_means
from prtree.model.tasks import Classification, Regression
from prtree.table.settings import ReadingSettings

NAN = np.nan
COLUMNS = {
    "size": [1.5, None, 3.0, 4.0],
    "count": [1, 2, None, 4],
    "flag": [True, None, False, True],
    "colour": ["red", "blue", None, "green"],
    "when": [dt.datetime(1970, 1, 2), None, dt.datetime(1970, 1, 1, 1), dt.datetime(2024, 1, 1)],
}
# A model keeps only text that three rows hold.
COLUMNS = {name: 3 * cells for name, cells in COLUMNS.items()}
CELLS = 3 * [
    [1.5, 1, 1, 2, 86400],
    [NAN, 2, NAN, 0, NAN],
    [3, NAN, 0, NAN, 3600],
    [4, 4, 1, 1, 1704067200],
]
FRAMES = {
    "pandas": lambda: pd.DataFrame(COLUMNS),
    "objects": lambda: pd.DataFrame(COLUMNS, dtype=object).where(
        pd.DataFrame(COLUMNS).notna(), pd.NA
    ),
    "nullable": lambda: pd.DataFrame(COLUMNS).convert_dtypes(),
    "arrow-backed": lambda: pa.table(COLUMNS).to_pandas(types_mapper=pd.ArrowDtype),
    "categorical": lambda: pd.DataFrame(COLUMNS).astype(
        {"colour": pd.CategoricalDtype(["unused", "red", "green", "blue"])}
    ),
    "zoned": lambda: pd.DataFrame(COLUMNS).assign(
        when=lambda frame: frame["when"].dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo")
    ),
    "polars": lambda: pl.DataFrame(COLUMNS),
    "polars categorical": lambda: pl.DataFrame(COLUMNS).cast({"colour": pl.Categorical}),
    "pyarrow": lambda: pa.table(COLUMNS),
    "pyarrow dictionary": lambda: pa.table(
        COLUMNS | {"colour": pa.array(COLUMNS["colour"]).dictionary_encode()}
    ),
}


def prepare(X, y=None, weight=None, categorical=None, kind=Regression):
    y = np.arange(len(X)) if y is None else y
    rows = read_rows(X, y, weight, ReadingSettings(categorical), kind)
    return rows.encoded_by(plain_encoding(rows.schema), np.random.default_rng(0))


@pytest.mark.parametrize("kind", FRAMES)
def test_every_kind_of_frame_gives_the_same_cells(kind):
    frame = FRAMES[kind]()
    data = prepare(frame)
    kinds = [column.kind for column in data.schema.columns]
    assert kinds == ["number", "number", "boolean", "text", "datetime"]
    assert_array_equal(data.cells, CELLS)
    schema = prepare(pd.DataFrame(COLUMNS)).schema
    assert_array_equal(schema.cells(frame), CELLS)
    assert_array_equal(schema.open(frame).cells(1, 3), CELLS[1:3])


@pytest.mark.parametrize("kind", ["pandas", "polars", "pyarrow"])
def test_columns_are_matched_by_name(kind):
    frame, backwards = FRAMES[kind](), list(COLUMNS)[::-1]
    reordered = frame[backwards] if kind == "pandas" else frame.select(backwards)
    assert_array_equal(prepare(frame).schema.cells(reordered), CELLS)


def test_numeric_columns_are_matched_by_name():
    frame = pd.DataFrame({"a": [1.0, 2], "b": [3, 4]})
    assert_array_equal(prepare(frame).schema.cells(frame[["b", "a"]]), [[1, 3], [2, 4]])


def test_an_unseen_or_empty_category_is_a_gap():
    data = prepare(pd.DataFrame({"c": ["a", "b", "None"] * 3}))
    matrix = data.features.matrix(data.schema.cells(pd.DataFrame({"c": ["b", "z", "", "None"]})))
    assert_array_equal(matrix, [[0, 0, 1], [NAN] * 3, [NAN] * 3, [1, 0, 0]])


@pytest.mark.parametrize("declared", [["code"], [0], [True], None])
def test_integer_categories_are_matched_by_value(declared):
    frame = pd.DataFrame({"code": [30, 10, 20]}, dtype="category" if declared is None else None)
    schema = prepare(frame, categorical=declared).schema
    for values in ([20, 30, 5], [20.0, 30.0, NAN], ["20", "30", None], pd.Categorical([20, 30, 7])):
        cells = schema.cells(pd.DataFrame({"code": values}))
        assert_array_equal(np.where(schema.gaps(cells), NAN, cells), [[1], [2], [NAN]])


def test_lists_strings_and_masked_arrays_keep_their_numbers():
    rows = [[1.5, "a"], [NAN, "b"]] * 3
    assert_array_equal(prepare(rows).cells, [[1.5, 0], [NAN, 1]] * 3)
    assert_array_equal(prepare(np.array(rows)).cells, [[1.5, 0], [NAN, 1]] * 3)
    assert_array_equal(prepare(np.ma.masked_equal([[1], [-9]], -9)).cells, [[1], [NAN]])


def test_a_stray_word_among_numbers_is_pointed_out():
    with pytest.warns(UserWarning, match="'x' holds numbers.*'n/a'"):
        prepare(pd.DataFrame({"x": [*range(20), "n/a"]}))


def test_target_means_equal_scikit_learns_encoder():
    rng = np.random.default_rng(0)
    codes, y = rng.integers(20, size=300), rng.normal(size=300)
    expected = TargetEncoder().fit(codes[:, None], y + codes).encodings_[0]
    assert_allclose(target_means(codes, 20, (y + codes)[:, None], np.ones(300))[:, 0], expected)


def test_a_row_never_sees_its_own_target_in_its_encoding():
    rng = np.random.default_rng(0)
    y = rng.normal(size=2000)
    data = prepare(pd.DataFrame({"id": [f"id{row // 4}" for row in range(2000)]}), y)
    assert abs(np.corrcoef(data.matrix[:, 0], y)[0, 1]) < 0.1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"X": np.ones(3)}, "2-dimensional"),
        ({"X": np.ones((0, 2))}, "no rows"),
        ({"X": [[1, 2], [3]]}, "equal length"),
        ({"X": pd.DataFrame({"a": [1, np.inf]})}, "'a' holds infinity in row 1"),
        ({"X": pd.DataFrame({"a": [1, -np.inf], "b": ["x", "y"]})}, "'a' holds infinity"),
        ({"X": pd.DataFrame([[1, 2]], columns=["a", "a"])}, r"duplicate column names: \['a'\]"),
        ({"X": pa.table([[1], [2]], names=["a", "a"])}, "duplicate column names"),
        ({"X": sparse.eye(10**5), "y": np.ones(10**5)}, r"sparse.*80\.0 GB"),
        ({"X": pl.LazyFrame({"a": [1]}), "y": [1]}, "lazy"),
        ({"X": pd.DataFrame({"a": [[1], [2]]})}, "'a' holds a list"),
        ({"y": [1, NAN]}, "NaN.*row 1"),
        ({"y": pd.Series([1, None], dtype="Int64")}, "missing value"),
        ({"y": [1, np.inf]}, "infinity in row 1"),
        ({"y": [1, 2, 3]}, "2 rows but y"),
        ({"y": ["a", "b"]}, "use a classifier"),
        ({"y": ["a", "a"], "kind": Classification}, "one class"),
        ({"y": ["a", None], "kind": Classification}, "missing value"),
        ({"y": ["a", NAN], "kind": Classification}, "missing value"),
        ({"y": ["a", 1], "kind": Classification}, "several types"),
        ({"y": [0.5, 1.5], "kind": Classification}, "Use a regressor"),
        ({"X": np.ones((1001, 1)), "kind": Classification}, "limit is 1,000"),
        ({"weight": [1, -1]}, "negative"),
        ({"weight": [0, 0]}, "zero"),
        ({"categorical": ["nope"]}, "'nope', which is not a column"),
    ],
)
def test_bad_training_input_names_its_cause(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        prepare(**{"X": np.eye(2)} | arguments)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (pd.DataFrame({"a": [1]}), r"lacks the columns \['b'\]"),
        (pd.DataFrame({"a": [1], "b": [1], "c": [1]}), r"not seen in training, \['c'\]"),
        (np.ones((1, 3)), "3 features, but softforest is expecting 2"),
        (pd.DataFrame({"a": ["tall"], "b": [1]}), "'a' holds 'tall', which is not a number"),
        (pd.DataFrame({"a": [dt.datetime(2020, 1, 1)], "b": [1]}), "'a' holds dates"),
        (pd.DataFrame({"b": [np.inf], "a": [1]}), "'b' holds infinity"),
    ],
)
def test_bad_prediction_input_names_its_cause(table, message):
    schema = prepare(pd.DataFrame({"a": [1, 2], "b": [3, 4]})).schema
    with pytest.raises(ValueError, match=message):
        schema.cells(table)
