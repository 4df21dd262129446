import csv

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from softforest_cli import main


@pytest.fixture
def table():
    rng = np.random.default_rng(0)
    z = rng.normal(size=120)
    days = pd.Timestamp("2024-03-20") + pd.to_timedelta((20 * z).round(), "D")
    X = pd.DataFrame({"price": (50 + 9 * z).round(2), "day": days, "n": (9 + z).round()})
    X = X.assign(side=np.where(z > 0, "=up", "down"), ok=pd.array(z > 0, "boolean"))
    X = X.mask(rng.random(X.shape) < 0.15).astype({"n": "Int64"})
    return X.assign(id=[f"{at:05}" for at in range(120)])


def impute(*arguments):
    return CliRunner().invoke(main, ["impute", *map(str, arguments)], catch_exceptions=False)


def cells_of(path, separator=","):
    with path.open(newline="", encoding="utf-8") as file:
        return pd.DataFrame(csv.reader(file, delimiter=separator))


def test_other_cells_keep_their_text_and_filled_ones_match_it(table, tmp_path):
    written = {"sep": ";", "decimal": ",", "date_format": "%d.%m.%Y", "float_format": "%.2f"}
    table.to_csv(tmp_path / "in.csv", **written)
    with (tmp_path / "in.csv").open("a") as file:
        file.write(";;;;;;\nTotal;6000;;;;;\n")
    result = impute(tmp_path / "in.csv", "--output", tmp_path / "out.csv")
    assert f"{table.isna().sum().sum()}  cells filled in all" in result.stdout
    assert "neither reads nor fills 'id'" in result.stderr
    before, after = (cells_of(tmp_path / name, ";") for name in ("in.csv", "out.csv"))
    assert after.where(before != "", "").equals(before)
    assert after[-2:].equals(before[-2:])
    patterns = r"\d+,\d\d", r"\d\d\.\d\d\.2024", r"\d+", "=up|down", "True|False"
    for at, pattern in enumerate(patterns, 1):
        assert after[at][1:-2].str.fullmatch(pattern).all()


def test_the_missing_values_of_r_in_text_are_not_left_in_silence(table, tmp_path):
    table.to_csv(tmp_path / "in.csv", na_rep="NA", index=False)
    arguments = tmp_path / "in.csv", "-o", tmp_path / "out.csv"
    assert "'NA' in column 'side' is read as a category" in impute(*arguments).stderr
    assert "is read as a category" not in impute(*arguments, "--gap", "NA").stderr
    assert pd.read_csv(tmp_path / "out.csv").notna().all(axis=None)


def test_parquet_keeps_its_types_and_its_index(table, tmp_path):
    table = table.astype({"side": "category"}).set_index("id")
    table.to_parquet(tmp_path / "in.parquet")
    impute(tmp_path / "in.parquet", "-o", tmp_path / "out.parquet")
    filled = pd.read_parquet(tmp_path / "out.parquet")
    assert filled.notna().all(axis=None)
    pd.testing.assert_frame_equal(filled.where(table.notna()), table)


def test_one_format_becomes_another(table, tmp_path):
    table.to_csv(tmp_path / "in.csv", index=False)
    impute(tmp_path / "in.csv", "-o", tmp_path / "out.parquet")
    filled = pd.read_parquet(tmp_path / "out.parquet")
    assert filled["price"].where(table["price"].notna()).equals(table["price"])
    assert filled["day"].dtype.kind == "M"
    table.to_parquet(tmp_path / "in.parquet")
    impute(tmp_path / "in.parquet", "-o", tmp_path / "out.csv")
    assert set(pd.read_csv(tmp_path / "out.csv")["side"]) == {"'=up", "down"}


def test_codes_are_filled_and_a_dropped_column_is_only_copied(table, tmp_path):
    table.fillna({"n": -99}).to_csv(tmp_path / "in.csv", index=False)
    impute(tmp_path / "in.csv", "-o", tmp_path / "out.csv", "--gap=-99", "--drop", "price")
    filled = pd.read_csv(tmp_path / "out.csv")
    assert filled["n"].min() > 0
    assert filled["price"].equals(table["price"])


@pytest.mark.parametrize(("name", "message"), [("in.csv", "is an input"), ("o.xlsx", ".parquet")])
def test_a_bad_output_is_refused(table, tmp_path, name, message):
    table.to_csv(tmp_path / "in.csv")
    assert message in impute(tmp_path / "in.csv", "-o", tmp_path / name).stderr
