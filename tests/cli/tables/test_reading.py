import codecs
import gzip
import re
import warnings
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from prtree.table.reading.dates import read_date
from prtree.table.reading.numbers import read_number
from prtree.table.reading.words import GAP_WORDS
from softforest_cli.errors import UserError
from softforest_cli.options import ReadOptions
from softforest_cli.tables.file_layout import FileLayout
from softforest_cli.tables.file_reader import plain_numbers
from softforest_cli.tables.files import open_table
from softforest_cli.tables.training import read_training_table
from tests.prerequisites import shared_path

pytestmark = pytest.mark.filterwarnings("error", "ignore:.*pandas would take")

CLEAN = """\
when,size,town,price
2024-01-15,1234.5,Köln,3.5
2024-02-03,2.25,NA,4
2024-03-20,,Köln,5.25
2024-11-05,-0.125,None,1
"""
FEATURES = pd.DataFrame(
    {
        "when": np.array(["2024-01-15", "2024-02-03", "2024-03-20", "2024-11-05"], "M8[us]"),
        "size": [1234.5, 2.25, np.nan, -0.125],
        "town": pd.Series(["Köln", "NA", "Köln", "None"], dtype=object).astype("category"),
    }
)
PRICES = [3.5, 4, 5.25, 1]
GAPS = ["NA", "N/A", "?", "NaN", "null", "#N/A", ".", "None"]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
LINES = CLEAN.splitlines()


@pytest.fixture
def read(tmp_path):
    def read(content, target="price", task=None, **options):
        path = tmp_path / "t.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_training_table(path, ReadOptions(target=target, **options), task)

    return read


def column(cells, separator=","):
    rows = [f"{cell}{separator}{row % 7 * 20}\n" for row, cell in enumerate(cells)]
    return f"x{separator}price\n" + "".join(rows)


def dates_as(spelling):
    return re.sub(r"(\d{4})-(\d\d)-(\d\d)", spelling, CLEAN)


def with_row_labels(heading):
    return "\n".join([heading + LINES[0], *(f'"{n}",{row}' for n, row in enumerate(LINES[1:]))])


def assert_clean(table):
    pd.testing.assert_frame_equal(table.X, FEATURES)
    assert table.y.tolist() == PRICES


SAME = {
    "clean": CLEAN,
    "bom": codecs.BOM_UTF8 + CLEAN.encode(),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "gzip": gzip.compress(CLEAN.encode()),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",,", ",?,").replace(",", "   "),
    "decimal commas": GERMAN,
    "thousands points": GERMAN.replace("1234", "1.234"),
    "thousands spaces": GERMAN.replace("1234", "1\u00a0234"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"'),
    "currency": CLEAN.replace(",1234", ",$1234").replace(",2.", ",$2.").replace("-0.", "-$0."),
    "sep line": "sep=;\n" + GERMAN,
    "blank rows": "\n" + CLEAN.replace(",4\n", ",4\n\n,,,\n  \n") + ",,,\n\n",
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "write.csv": with_row_labels('"",'),
    "stray spaces": CLEAN.replace(",", " , "),
    "spaces before quotes": re.sub("[^,\n]+", r'"\g<0>"', CLEAN).replace(",", ", "),
    "trailing separator below the header": CLEAN.replace("\n", ",\n").replace("price,", "price"),
    "decomposed accent": CLEAN.replace("ö", "o\u0308", 1),
    "day first": dates_as(r"\3/\2/\1"),
    "month first": dates_as(r"\2/\3/\1"),
    "short years": dates_as(r"\3/\2/24"),
    "dotted dates": dates_as(r"\3.\2.\1"),
    **{gap: CLEAN.replace(",,", f",{gap},") for gap in GAPS},
}


@pytest.mark.parametrize("name", SAME)
def test_a_variant_gives_the_clean_table(read, name):
    assert_clean(read(SAME[name]))


@pytest.mark.parametrize(
    ("content", "notice"),
    [
        (CLEAN.encode("cp1252"), "is not UTF-8.*--encoding"),
        ("House prices, 2024\n\n" + CLEAN, "skipped 1 line above the header, which is line 3"),
        ("Prices,,,\nExported,2024-12-01,,\n" + CLEAN, "skipped 2 lines"),
        ("House prices, 2024\n\n" + GERMAN, "skipped 1 line"),
        ("House prices\n" + SAME["spaces"], "skipped 1 line"),
        (with_row_labels(""), "the first column is read as row labels"),
        (CLEAN + ",1236.625,Total,13.75\n", "line 6 is a row of totals"),
    ],
)
def test_a_variant_gives_the_clean_table_with_a_notice(read, content, notice):
    with pytest.warns(UserWarning, match=notice):
        assert_clean(read(content))


@pytest.mark.parametrize("writer", ["to_parquet", "to_excel"])
def test_typed_formats_give_the_clean_table(read, tmp_path, writer):
    path = tmp_path / "t.xlsx"  # The content tells the format, not the name.
    getattr(FEATURES.assign(price=PRICES).set_axis([7, 3, 9, 4]), writer)(path)
    assert_clean(read(path.read_bytes()))
    frame = pd.DataFrame({"x": [1.234, 15.125], "ok": [True, False], "price": [0.5, 1.5]})
    getattr(frame, writer)(path, index=False)
    assert read(path.read_bytes()).X.to_dict("list") == {"x": [1.234, 15.125], "ok": [True, False]}
    getattr(frame.assign(x=["1.234", "15"]), writer)(path, index=False)
    if writer == "to_parquet":  # Its strings are read as a frame's are.
        with pytest.warns(UserWarning, match=r"'1\.234' has two readings"):
            assert read(path.read_bytes()).X["x"].tolist() == ["1.234", "15"]
    else:
        with pytest.raises(UserError, match=r"'1\.234' is ambiguous"):
            read(path.read_bytes())


def test_parquet_types_keep_their_values(read, tmp_path):
    moments = pd.to_datetime(["2024-06-01 12:00:00.5", None]).tz_localize("Europe/Paris")
    columns = {
        "decimal": [Decimal("1.234"), None],
        "single": np.array([0.1, np.nan], np.float32),
        "moment": moments,
        "duration": pd.to_timedelta(["90s", None]),
        "code": pd.Categorical(["7", None]),
        "price": [0.5, 1.5],
    }
    pd.DataFrame(columns).to_parquet(tmp_path / "t.parquet")
    X = read((tmp_path / "t.parquet").read_bytes()).X
    utc = pd.Timestamp("2024-06-01 10:00:00.5Z")
    assert X.iloc[0].tolist() == [1.234, float(np.float32(0.1)), utc, 90, "7"]
    assert X.iloc[1].isna().all()


def test_each_level_of_a_pandas_index_in_parquet_is_left_out(read, tmp_path):
    index = pd.MultiIndex.from_arrays([[4, 1, 1, 2], [7, 7, 8, 9]], names=["shop", None])
    FEATURES.assign(price=PRICES).set_axis(index).to_parquet(tmp_path / "t.parquet")
    content = (tmp_path / "t.parquet").read_bytes()
    assert read(content).left_out == {"shop": "row labels", "__index_level_1__": "row labels"}
    assert list(read(content, number=["shop"]).X) == [*FEATURES, "shop"]


def test_the_sheet_with_the_target_is_read(read, tmp_path):
    with pd.ExcelWriter(tmp_path / "t.xlsx") as book:
        pd.DataFrame({"About": ["Prices"]}).to_excel(book, sheet_name="Notes")
        FEATURES.assign(price=PRICES).to_excel(book, sheet_name="Data", index=False)
    content = (tmp_path / "t.xlsx").read_bytes()
    with pytest.warns(UserWarning, match="read 'Data'"):
        assert_clean(read(content))
    assert_clean(read(content, sheet="Data"))
    with pytest.raises(UserError, match="Did you mean 'Data'"):
        read(content, sheet="Dta")


def test_a_table_without_a_header_keeps_its_first_row(read):
    table = read("\n".join(LINES[1:]), target="last")
    assert list(table.X) == ["column1", "column2", "column3"]
    assert table.y.tolist() == PRICES
    assert len(read("a,x,yes\nb,x,no\na,y,yes\n", target="3").y) == 3


def test_a_header_is_found_when_it_resembles_the_data(read):
    assert list(read("2019,2020,price\n1,2,3.5\n4,5,6.5\n").X) == ["2019", "2020"]
    assert read(",x,spam\n1,0.5,ham\n2,0.7,spam\n", target="spam").y.tolist() == ["ham", "spam"]
    assert read("a,vote\nn,vote\ny,stay\nn,vote\n", target="vote").X["a"].tolist() == list("nyn")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        (LINES[0], "no rows"),
        (CLEAN.replace("price", "prize"), "no column 'price' for --target. Did you mean 'prize'"),
        (CLEAN.replace("town", "size"), "columns 2 and 3 are both called 'size'"),
        (
            CLEAN.replace("2.25", "two"),
            "line 3, column 'size' holds 'two', which is not a n.*--text",
        ),
        (CLEAN.replace(",4\n", ",four\n"), "column 'price' holds 'four'.*not a number.*--task"),
        (CLEAN.replace("2.25", "inf"), "line 3, column 'size' holds infinity"),
        (CLEAN.replace("2.25", '"2,25"'), "'2,25'.*like the others.*--decimal"),
        (CLEAN.replace("02-03", "02-30"), "'2024-02-30', which is not an ISO date"),
        (CLEAN.replace("NA", "Bonn, old"), "line 3 has 5 cells"),
        (CLEAN[:-8], "line 5 has 2 cells"),
        (CLEAN.replace(",4\n", ',"4\n'), "line 3: a quoted cell does not end"),
        (CLEAN.replace("NA", '"NA').replace("None", '"None"'), "line 3: a quoted cell does not"),
        (GERMAN.replace(";NA", ""), "line 3 has 3 cells"),
        (CLEAN.replace(",", ":"), "read as one column, so pass --separator"),
        (column(["Köln"] * 10_000).encode() + b"K\xf6ln,1\n", "not valid utf-8.*--encoding"),
        (column(["01/02/2024", "03/04/2024"]), "--date-order 'dmy' or --date-order 'mdy'"),
        (column(["24-01-15"]), "--date-order 'dmy' or --date-order 'ymd'"),
        (column(["1.234", "12"], ";"), "line 2, column 'x': '1.234' is ambiguous.*--decimal"),
        (column([*range(0, 40, 2), *["unknown"] * 30]), "'unknown', which is not a number"),
        (gzip.compress(CLEAN.encode())[:-12], "damaged gzip"),
        (b"PK\x03\x04 and no more", "not a readable xlsx"),
        (b"PAR1\x15 and no more", "not a readable Parquet"),
        (b'[{"price": 1}]', "is JSON"),
        (bytes(range(256)), "is not a table"),
    ],
    ids=lambda value: "" if len(value) > 40 or isinstance(value, bytes) else None,
)
def test_a_fault_is_named(read, content, message):
    with pytest.raises(ValueError, match=r"t\.csv.*" + message):
        read(content)


@pytest.fixture
def rows_of(tmp_path):
    def rows_of(content, expected=(), **layout):
        """Return the names, and each row's cells by its line."""
        path = tmp_path / "t.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        with open_table(path, ReadOptions(), expected, FileLayout(**layout)) as table:
            block = table.all_rows()
        rows = zip(*(column.to_pylist() for column in block.columns), strict=True)
        return table.names, dict(zip(block.lines.tolist(), rows, strict=True))

    return rows_of


@pytest.mark.parametrize("name", ["at", "created at", ""])
@pytest.mark.parametrize("moment", ["2024-04-01 10:00:00", "3 Feb 2024", "3/2/2024 1:30 PM"])
def test_one_column_of_timestamps_is_a_table(rows_of, name, moment):
    assert rows_of(f"{name}\n{moment}\n{moment}\n") == (
        [name or "column1"],
        {2: (moment,), 3: (moment,)},
    )


def test_one_column_is_not_cut_at_its_spaces_or_decimal_commas(rows_of):
    assert rows_of("town\nNew York\nSan Jose\n", ["town"])[1][3] == ("San Jose",)
    assert rows_of("x\n1,5\n2,5\n", ["x"], separator=";")[1][3] == ("2,5",)
    assert rows_of("1,5;2\n3,5;4\n")[1][2] == ("3,5", "4")


@pytest.mark.parametrize("mark", ";|")
def test_a_mark_in_a_cell_of_a_small_table_is_no_separator(rows_of, mark):
    assert rows_of(f"note\na\nb{mark}c\n", ["note"])[1] == {2: ("a",), 3: (f"b{mark}c",)}
    spaced = f"x note y\n1 a{mark}b 2.5\n2 c{mark}d 3.5\n"
    assert rows_of(spaced, ["y"])[1][3] == ("2", f"c{mark}d", "3.5")
    assert rows_of(f"1 a 2.5\n2 c{mark}d 3.5\n")[1][2] == ("2", f"c{mark}d", "3.5")


def test_lines_are_counted_through_quotes_and_blocks(rows_of, monkeypatch):
    monkeypatch.setattr("softforest_cli.tables.cells._BLOCK_CELLS", 20)
    content = 'x,note\n1,5" nail\n\n2,"a\n\n""b"", c"\n3, "d, e"\n4,f\n'
    expected = {2: ("1", '5" nail'), 4: ("2", 'a\n\n"b", c'), 7: ("3", "d, e"), 8: ("4", "f")}
    assert rows_of(content)[1] == expected


@pytest.mark.parametrize("row", ["1,2", "1,2,3,4"])
def test_a_ragged_row_far_down_is_named(rows_of, row):
    with pytest.raises(UserError, match=r"line 30002 has \d cells, but the table has 3"):
        rows_of("a,b,c\n" + "1,2,3\n" * 30_000 + f"{row}\n1,2,3\n")


def test_the_first_accent_may_be_far_down(rows_of):
    content = column(["Bonn"] * 20_000 + ["Köln"])
    assert rows_of(content)[1][20_002][0] == "Köln"
    with pytest.warns(UserWarning, match="Windows-1252"):
        assert rows_of(content.encode("cp1252"))[1][20_002][0] == "Köln"


@pytest.mark.parametrize("encoding", ["cp1251", "utf-8"])
def test_the_flags_of_training_are_defaults(rows_of, encoding):
    layout = {"names": ["x", "town"], "separator": ":", "encoding": "cp1251"}
    assert rows_of("x:town\n1,5:Тверь\n".encode(encoding), **layout)[1] == {2: ("1,5", "Тверь")}
    assert rows_of("x;town\n1,5;Тверь\n".encode(encoding), **layout)[1] == {2: ("1,5", "Тверь")}


def test_the_layout_of_training_settles_what_the_file_cannot(rows_of):
    layout = {"names": ["2020", "y"], "features": [0], "separator": " "}
    assert rows_of("2020 y\n1 2\n", ["2020"], **layout)[0] == ["2020", "y"]
    assert rows_of(" 1,5   2\n10,5  30\n", ["2020"], **layout)[1][2] == ("10,5", "30")


def test_flags_settle_what_the_file_cannot(read):
    assert read(column(["1.234", "12"], ";"), decimal=",").X["x"].tolist() == [1234, 12]
    assert read(column(["1.234", "12"], ";"), decimal=".").X["x"].tolist() == [1.234, 12]
    assert read(column(["01/02/2024"]), date_order="dmy").X["x"][0] == pd.Timestamp("2024-02-01")
    assert_clean(read(CLEAN.replace(",,", ",-999,"), gaps=("-999",)))
    assert read(column(["Тверь"]).encode("cp1251"), encoding="cp1251").X["x"][0] == "Тверь"
    assert_clean(read("a,b,c,price\n" + CLEAN, header_line=2))
    table = read(CLEAN.replace("2.25", "two"), drop=["WHEN"], text=["size"])
    assert list(table.X) == ["size", "town"]
    assert table.X["size"].tolist() == ["1234.5", "two", np.nan, "-0.125"]


def test_another_column_settles_the_decimal_mark(read):
    assert read("x;price\n1.234;0,5\n12;1,5\n").X["x"].tolist() == [1234, 12]


def test_codes_keep_their_zeros(read):
    assert read(column(["01", "02", "10"])).X["x"].tolist() == ["01", "02", "10"]
    assert read(column(["05", *range(100, 300, 7)])).X["x"][0] == 5


def test_a_mixed_column_becomes_categories_with_a_notice(read):
    with pytest.warns(UserWarning, match="read as categories because of '5more'"):
        assert read(column(["2", "3", "4", "5more"] * 5)).X["x"].nunique() == 4


def test_an_identifier_is_left_out_unless_asked_for(read):
    content = "id,x,price\n" + "".join(f"A{n},{n % 3},{n / 2}\n" for n in range(30))
    with pytest.warns(UserWarning, match="'id' looks like an ID"):
        assert list(read(content).X) == ["x"]
    assert list(read(content, text=["id"]).X) == ["id", "x"]


@pytest.mark.parametrize(
    ("labels", "flag", "task", "values"),
    [
        (["b", "a", ""], None, "classification", ["b", "a"]),
        (["0.0", "1.0", "NA"], None, "classification", [0, 1]),
        (["1", "2", "3"], None, "classification", [1, 2, 3]),
        (["1", "2", "3"], "regression", "regression", [1, 2, 3]),
        (["10", "25", "31"], None, "regression", [10, 25, 31]),
        (["10", "25", "31"], "classification", "classification", [10, 25, 31]),
        (["01", "02", "?"], None, "classification", ["01", "02"]),
    ],
)
def test_the_target_decides_the_task(read, labels, flag, task, values):
    table = read(column(labels * 4), target="x", task=flag)
    assert (table.task, table.y.tolist()) == (task, values * 4)
    assert table.n_dropped == 12 - len(table.X) == 12 - 4 * len(values)


@pytest.mark.parametrize(
    ("word", "value"),
    [("1e-3", 0.001), ("−7", -7), ("(1,200.5)", -1200.5), ("7-", -7), ("1,23,456", 123456)],
)
def test_spellings_of_numbers(word, value):
    assert read_number(word, ".") == value


@given(st.text("0123456789.,eE+-nafix ", max_size=6) | st.floats().map(repr))
def test_the_bulk_reader_agrees_with_the_careful_one(word):
    bulk = plain_numbers(pa.array([word, "NA", "-9"]), ["-9"])
    if bulk is not None:
        word = word.strip()
        careful = np.nan if word.lower() in {*GAP_WORDS, "-9"} else read_number(word, ".")
        np.testing.assert_array_equal(bulk, [careful, np.nan, np.nan])


@pytest.mark.parametrize("word", ["1_000", "1,23", "0,123", "1.2.3", "0x1f", "-", "1 2"])
def test_words_that_are_not_numbers(word):
    with pytest.raises(ValueError, match=re.escape(word)):
        read_number(word, ".")


@pytest.mark.parametrize(
    ("word", "moment"),
    [
        *((word, "2024-02-03") for word in ["3 Feb 2024", "03-Feb-24", "February 3rd, 2024"]),
        *((word, "2024-02-03") for word in ["2024/2/3", "3/2/24", "Sat, 3 Feb 2024", "03FEB2024"]),
        ("Feb 2024", "2024-02-01"),
        ("3/2/2024 1:30 PM", "2024-02-03 13:30"),
        ("2024-02-03T13:30:00+01:00", "2024-02-03 12:30"),
        ("2024-02-03 13:30:00 UTC", "2024-02-03 13:30"),
        ("3-Feb-70", "1970-02-03"),
    ],
)
def test_spellings_of_dates(word, moment):
    assert read_date(word, "dmy") == pd.Timestamp(moment).timestamp()


@pytest.mark.parametrize(
    ("name", "target", "shape", "n_gaps"),
    [
        ("auto-mpg.data", "1", (398, 7), 6),
        ("imports-85.data", "last", (201, 25), 51),
        ("garments_worker_productivity.csv", "actual_productivity", (1197, 14), 506),
    ],
)
def test_published_files(name, target, shape, n_gaps):
    with warnings.catch_warnings(action="ignore"):
        table = read_training_table(shared_path(f"data/raw/{name}"), ReadOptions(target=target))
    assert (table.task, table.X.shape, table.X.isna().sum().sum()) == ("regression", shape, n_gaps)
