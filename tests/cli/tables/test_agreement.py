"""A model from the command reads its training file again: itself, through pandas, or retyped."""

import io
import warnings
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from softforest import InputWarning
from softforest_export import load

FIT = "--output m --model forest --set n_estimators=3 --set n_jobs=1"
K = np.arange(40) % 4
Y = 10.5 * K


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def predicted(result):
    return pd.read_csv(io.StringIO(result.stdout))["prediction"]


def fit(run, columns, flags=""):
    pd.DataFrame(columns | {"y": Y}).to_csv("t.csv", index=False)
    return run(f"fit t.csv --target y {FIT} {flags}")


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("c", ["None", "a", "b", "c"]),
        ("c", [" a", "b ", "?", "#N/A"]),
        ("c", ["02100", "00501", "10115", "NA"]),
        ("c", ["TRUE", "FALSE", "", "true"]),
        ("c", ["1,200", "-200", "?", "15"]),
        ("c", ["1/2/24", "13/2/24", "", "1/3/24"]),
        ("", ["1", "2", "3", "4"]),
        ("2019", ["1", "2", "3", "4"]),
    ],
)
def test_pandas_on_the_training_file_gives_the_commands_answer(run, name, words):
    fit(run, {"id": [f"r{row}" for row in range(40)], name: np.array(words)[K]}, "--gap -200")
    result = run("predict m t.csv")
    assert not result.stderr
    with warnings.catch_warnings(action="error", category=InputWarning):
        assert_allclose(load("m").predict(pd.read_csv("t.csv")), predicted(result))


def test_pandas_on_a_training_file_without_a_header(run):
    pd.DataFrame([Y, [f"r{row}" for row in range(40)], K]).T.to_csv("t", header=False, index=False)
    run(f"fit t --target 1 {FIT}")
    table = pd.read_csv("t", header=None)
    for X in (table, table.drop(columns=0)):
        assert_allclose(load("m").predict(X), predicted(run("predict m t")))


def test_a_header_that_looks_like_a_row_is_still_the_header(run):
    fit(run, {"01": np.array(["01", "02", "03", "04"])[K]})
    assert len(predicted(run("predict m t.csv"))) == len(K)


def test_a_category_that_pandas_would_mix_with_gaps_is_named(run):
    assert "'c'" in fit(run, {"c": np.array(["NA", "", "b", "c"])[K]}).stderr
    result = run("predict m t.csv")
    assert not result.stderr
    with pytest.warns(InputWarning, match="'c' has missing values, which may have been 'NA'"):
        load("m").predict(pd.read_csv("t.csv"))
    kept = pd.read_csv("t.csv", keep_default_na=False)
    assert_allclose(load("m").predict(kept), predicted(result))


@pytest.mark.parametrize("trained_on", ["t.csv", "t.xlsx"])
def test_a_percentage_is_the_same_in_a_workbook(run, trained_on):
    pd.DataFrame({"rate": [f"{25 * k}%" for k in K], "y": Y}).to_csv("t.csv", index=False)
    book = openpyxl.Workbook()
    book.active.append(["rate", "y"])
    for row, k in enumerate(K.tolist(), 2):
        book.active.append([k / 4, 10.5 * k])
        book.active.cell(row, 1).number_format = "0%"
    book.save("t.xlsx")
    run(f"fit {trained_on} --target y {FIT}")
    answers = [predicted(run(f"predict m {name}")) for name in ("t.csv", "t.xlsx")]
    assert_allclose(*answers)
    assert answers[0].nunique() == 4


def test_a_formula_without_a_result_is_named(run):
    fit(run, {"area": K, "age": K})
    pd.DataFrame({"area": ["=2*3"], "age": [1]}).to_excel("new.xlsx", index=False)
    error = run("predict m new.xlsx", status=1).stderr
    assert "row 2, column 'area'" in error
    assert "formula" in error


def test_parquets_strings_of_digits_stay_text(run):
    pd.DataFrame({"zip": K.astype(str), "n": K, "y": Y}).to_parquet("t")
    run(f"fit t --target y {FIT}")
    assert [column.kind for column in load("m").model_.schema.columns] == ["text", "number"]


def test_bad_columns_are_reported_together_or_become_counted_gaps(run):
    usage, power = ([f"{row}{unit}" for row in range(0, 80, 2)] for unit in (".5 kmpl", " bhp"))
    usage[3], power[5], power[9] = "26 km/kg", "unknown", "unknown"
    pd.DataFrame({"usage": usage, "power": power, "y": Y}).to_csv("t.csv", index=False)
    error = run(f"fit t.csv --target y {FIT}", status=1).stderr
    assert "line 5, column 'usage'" in error
    assert "line 7, column 'power'" in error
    for line in (f"fit t.csv --target y {FIT} --on-unreadable gap", "predict m t.csv"):
        assert "2 values of 'power' that could not be parsed" in run(line).stderr


def test_predict_reads_a_file_with_a_row_of_totals(run):
    rows = "".join(f"2024-01-{k + 1:02},{k},{10.5 * k}\n" for k in K)
    Path("t.csv").write_text(f"day,n,y\n{rows}Total,60,630\n")
    run(f"fit t.csv --target y {FIT}")
    assert len(predicted(run("predict m t.csv"))) == len(K)


def test_parquets_periods_are_dates(run):
    months = pd.period_range("2015-01", periods=60, freq="M")
    table = pd.DataFrame({"month": months, "y": np.arange(60.0)})
    table.to_parquet("months.parquet")
    run("fit months.parquet --target y --output months.softforest --model tree")
    model = load("months.softforest")
    assert model.model_.schema.columns[0].kind == "datetime"
    assert model.score(table[["month"]], table["y"]) > 0.9
