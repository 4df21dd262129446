import io

import numpy as np
import pandas as pd
import pytest

from softforest import SoftForestRegressor
from softforest_cli.tables import cells
from softforest_export import load, save, to_onnx

HEADER = "area,zone,region,sold,garden\n"


@pytest.fixture
def expected(folder, houses):
    return load("houses.softforest").predict(houses.drop(columns=["ref", "price"]))


@pytest.fixture
def tiny_blocks(monkeypatch):
    monkeypatch.setattr(cells, "_BLOCK_CELLS", 20)


def frame(result):
    return pd.read_csv(io.StringIO(result.stdout), keep_default_na=False, engine="pyarrow")


def predict_row(**changes):
    row = {"area": 99.0, "zone": "01", "region": "NA", "sold": "2024-02-01", "garden": True}
    return load("houses.softforest").predict(pd.DataFrame([row | changes]))[0]


def test_blocks_of_two_rows_are_read_as_training_was(run, houses, expected, tiny_blocks):
    result = run("predict houses.softforest houses.csv --id ref")
    assert frame(result).to_dict("list") == {"ref": list(houses.ref), "prediction": list(expected)}
    assert result.stderr == ""


def test_a_graph_predicts_from_its_metadata_alone(run, folder, expected, tiny_blocks):
    (folder / "houses.softforest").unlink()
    (folder / "houses.onnx").rename("graph")
    np.testing.assert_allclose(frame(run("predict graph houses.csv")).prediction, expected, 1e-5)


@pytest.mark.parametrize(
    "write",
    [
        lambda table, file: table.to_parquet(file),
        lambda table, file: table.to_excel(file, startrow=2),
        lambda table, file: table.to_csv(file, sep=";", decimal=",", encoding="utf-16"),
        lambda table, file: (
            table.iloc[:, ::-1].rename(columns=lambda n: f"{n.upper()} ").to_csv(file)
        ),
        lambda table, file: table.to_csv(file, header=False, index=False, na_rep="?"),
        lambda table, file: table.drop(columns="price").to_csv(file, header=False, index=False),
        lambda table, file: table.assign(price="?!", region=table.region + " ").to_csv(file),
    ],
)
def test_any_spelling_of_the_table_gives_the_same_predictions(run, houses, expected, write):
    file = io.BytesIO()
    write(houses, file)
    result = run("predict houses.softforest -", file.getvalue())
    np.testing.assert_array_equal(frame(result).prediction, expected)


@pytest.mark.parametrize(
    ("rows", "flags", "sold"),
    [
        (["01/02/2024"], "", "2024-02-01"),
        (["01/02/2024", "01/13/2024"], "", "2024-01-02"),
        (["01/02/2024"], "--date-order mdy", "2024-01-02"),
    ],
)
def test_dates_follow_training_unless_told_otherwise(run, folder, rows, flags, sold):
    table = HEADER + "".join(f"99,01,NA,{row},true\n" for row in rows)
    result = run(f"predict houses.softforest - {flags}", table)
    assert frame(result).prediction[0] == predict_row(sold=sold)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (HEADER + "9,01,NA,01/02/2024,1\n" * 2 + "9,01,NA,01/13/2024,1\n", "--date-order"),
        ((HEADER + "9.5,01,NA,,1\n" * 2).replace(",", ";") + "9,5;01;NA;;1\n", "--decimal"),
    ],
)
def test_a_later_block_is_never_read_another_way(run, folder, tiny_blocks, table, message):
    (folder / "out.csv").write_text("old")
    error = run("predict houses.softforest - --output out.csv", table, status=1).stderr
    assert "line 4" in error
    assert message in error
    assert (folder / "out.csv").read_text() == "old"


def test_a_new_category_is_a_gap_with_one_warning(run, folder, tiny_blocks):
    result = run("predict houses.softforest -", HEADER + "99,01,Mars,2024-02-01,TRUE\n" * 5)
    assert frame(result).prediction.tolist() == [predict_row(region="Venus")] * 5
    assert result.stderr.count("\n") == 1
    assert "line 2, column 'region': 'Mars' was not seen" in result.stderr


@pytest.mark.parametrize(
    ("table", "flags", "n_rows"),
    [
        (HEADER, "", 0),
        (HEADER + "9,01,NA,,\n\n,,,,\n", "", 2),
        (HEADER + "9,01,NA,,\n,,,,\n", "--blank-rows skip", 1),
        ("ref," + HEADER + "a,,,,,\n,,,,,\n", "", 1),
    ],
)
def test_a_row_of_gaps_is_told_from_a_blank_row(run, folder, table, flags, n_rows):
    assert frame(run(f"predict houses.softforest - {flags}", table)).shape == (n_rows, 1)


def test_intervals_go_to_a_file(run, folder, houses):
    assert run("predict houses.softforest houses.csv --interval 0.8 -o out.csv").stdout == ""
    ends = load("houses.softforest").predict_interval(houses.drop(columns=["ref", "price"]), 0.8)
    np.testing.assert_allclose(pd.read_csv("out.csv")[["lower", "upper"]], ends)


@pytest.mark.parametrize("model", ["labels.softforest", "labels.onnx"])
def test_probabilities_and_labels_that_are_not_formulas(run, folder, houses, model):
    shares = load("labels.softforest").predict_proba(houses.drop(columns=["ref", "price"]))
    result = frame(run(f"predict {model} labels.csv --probabilities"))
    assert list(result) == ["prediction", "probability_=1+1", "probability_cheap"]
    np.testing.assert_allclose(result.iloc[:, 1:], shares, atol=1e-4)
    assert list(result.prediction) == list(np.where(shares[:, 0] > 0.5, "'=1+1", "cheap"))
    assert "=1+1" in set(frame(run(f"predict {model} labels.csv --verbatim")).prediction)


def test_identifiers_are_copied_as_written_but_never_run(run, folder):
    ids = ["007", "-3.5", "NA", "a,b", "x\ry", "@SUM(A1)", "-1+cmd", "+"]
    table = "=ref," + HEADER + "".join(f'"{each}",9,01,NA,,\n' for each in ids)
    copied = frame(run("predict houses.softforest - --id =ref", table.encode()))["'=ref"]
    assert list(copied) == [*ids[:5], "'@SUM(A1)", "'-1+cmd", "+"]


def test_a_model_fitted_on_arrays_takes_columns_in_order(run, folder):
    X = np.random.default_rng(0).normal(size=(40, 3))
    model = SoftForestRegressor(5, random_state=0).fit(X, X[:, :2] ** 2)
    save(model, "m.softforest")
    (folder / "m.onnx").write_bytes(to_onnx(model, dtype=np.float64).SerializeToString())
    table = pd.DataFrame(X, columns=list("abc"))
    for source, header in [("m.softforest", True), ("m.softforest", False), ("m.onnx", True)]:
        result = frame(run(f"predict {source} -", table.to_csv(index=False, header=header)))
        assert list(result) == ["prediction_1", "prediction_2"]
        np.testing.assert_allclose(result, model.predict(X), atol=1e-8)
    assert frame(run("predict m.softforest - --id b", table.to_csv())).b.equals(table.b)
    error = run("predict m.softforest -", table.assign(d=1).to_csv(index=False), status=1).stderr
    assert "4 columns, but the model takes 3" in error


def test_a_model_fitted_on_a_frame_keeps_its_own_spellings(run, folder):
    X = pd.DataFrame(
        {
            "2020": pd.Categorical([1, 2, 3, 1] * 10),
            "2021": ["a ", "a", "?", " b"] * 10,
            "2022": np.nan,
        }
    )
    model = SoftForestRegressor(5, random_state=0).fit(X, [0.0, 1, 2, 3] * 10)
    save(model, "m.softforest")
    result = run("predict m.softforest -", X.assign(**{"2022": "new"}).to_csv(index=False))
    np.testing.assert_array_equal(frame(result).prediction, model.predict(X))


def test_a_reason_shows_a_category_that_training_never_saw(run, folder):
    X = pd.DataFrame(
        {
            "lost": np.sin(np.arange(60)),
            "town": ["a", "b", "b", "c", "c"] * 12,
            "code": pd.Categorical([1, 1, 2] * 20),
        }
    )
    y = 3.0 * (X.town == "a") + (X.code == 2)
    save(SoftForestRegressor(5, random_state=0).fit(X, y), "m.softforest")
    table = "code,town\n7,Paris\n1,=1+1\n,\n2,a\n"
    for flag, formula in [("", "'=1+1"), ("--verbatim", "=1+1")]:
        output = run(f"predict m.softforest - --without lost --reasons 3 {flag}", table).stdout
        rows = pd.read_csv(io.StringIO(output), dtype=str, keep_default_na=False).to_dict("records")
        cells = [{row[f"reason_{n}"]: row[f"value_{n}"] for n in (1, 2, 3)} for row in rows]
        assert [row.get("town", "") for row in cells] == ["Paris", formula, "", "a"]
        assert [row.get("code", "") for row in cells] == ["7", "1", "", "2"]
