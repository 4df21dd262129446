"""--weight, --group, --time, --offset and --exposure, and the scores in the summary."""

import io
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import mean_poisson_deviance

from softforest import SoftBoostRegressor, SoftForestRegressor
from softforest_export import load, save

QUICK = "fit - --target y --output m --set n_estimators=8 --set n_jobs=1"
rng = np.random.default_rng(0)
SHOP = np.arange(100) % 20
TABLE = pd.DataFrame(
    {
        "x": rng.normal(size=20)[SHOP].round(3),
        "w": rng.integers(0, 4, 100),
        "shop": [f"s{shop}" for shop in SHOP],
        "day": pd.date_range("2024-01-01", periods=100)[rng.permutation(100)],
        "y": rng.normal(size=20)[SHOP].round(3),
    }
)


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def csv(*names, **changes):
    table = TABLE.assign(**changes)[[*names, "y"]]
    return table.to_csv(index=False, date_format="%d/%m/%Y")


def figure(result, name):
    return float(re.search(rf"{name} (-?[\d.]+)", result.stdout)[1])


def test_weights_and_groups_reach_the_fit_and_are_no_features(run):
    result = run(f"{QUICK} --model forest --weight w --group shop", csv("x", "w", "shop"))
    twin = SoftForestRegressor(n_estimators=8, n_jobs=1, random_state=0)
    twin.fit(TABLE[["x"]], TABLE.y, TABLE.w, groups=TABLE.shop)
    np.testing.assert_allclose(load("m").predict(TABLE[["x"]]), twin.predict(TABLE[["x"]]))
    assert figure(result, "R²") == pytest.approx(twin.oob_score_, abs=1e-3)
    assert "out of bag, by group" in result.stdout


def test_a_trial_fit_holds_out_whole_groups(run):
    line = "fit - -t y -o m --set n_estimators=40"
    assert figure(run(line, csv("x")), "R²") > 0.3
    assert figure(run(f"{line} --group shop", csv("x", "shop")), "R²") < 0.2
    run("fit - -t y -o m --model tree --group shop", csv("x", "shop"))
    assert "GroupKFold" in repr(load("m").cv)


def test_time_holds_out_the_latest_rows_in_any_order_of_the_file(run):
    late = TABLE.day > TABLE.day.sort_values().iloc[79]
    result = run(f"{QUICK} --time day --drop day", csv("x", "day", y=np.where(late, 9.5, 0.5)))
    assert "on the last 20 rows" in result.stdout
    assert figure(result, "RMSE") == pytest.approx(9)
    assert "TimeSeriesSplit" in repr(load("m").cv)


@pytest.mark.parametrize("flags", ["", "--set cv=2", "--model forest"])
def test_a_classifier_gets_auc_and_accuracy(run, flags):
    result = run(f"{QUICK} {flags}", csv("x", y=np.where(TABLE.x > TABLE.x.median(), "a", "b")))
    assert figure(result, "AUC") > 0.9
    assert figure(result, "accuracy") > 0.8


@pytest.mark.parametrize(
    ("flags", "changes", "message"),
    [
        ("--weight w", {"w": -1}, "line 2, column 'w': '-1' is not a weight"),
        ("--weight shop", {}, "'s0' is not a weight"),
        ("--group shop", {"shop": ""}, "'' is not a group"),
        ("--time shop", {}, "'s0' is not a date or a number"),
        ("--time day --group shop", {}, "Keep the one"),
        ("--weight y", {}, "both --target and --weight"),
        ("--set num_leaves=31", {}, "Ours is 'max_depth'"),
    ],
)
def test_a_mistake_is_named(run, flags, changes, message):
    assert message in run(f"{QUICK} {flags}", csv("x", "w", "shop", "day", **changes), 1).stderr


def written(result):
    return pd.read_csv(io.StringIO(result.stdout))


@pytest.mark.parametrize("role", ["offset", "exposure"])
def test_an_offset_or_exposure_travels_in_the_model(run, role):
    exposure = np.geomspace(0.01, 30, 100)
    years = exposure if role == "exposure" else np.log(exposure)
    table = TABLE[["x"]].assign(years=years, y=np.random.default_rng(1).poisson(3 * exposure))
    table.to_csv("t.csv", index=False)
    table.rename(columns={"years": "span"}).to_csv("renamed.csv", index=False)
    fitted = run(f"fit t.csv -t y -o m --{role} years --set loss=poisson --task regression")
    assert getattr(load("m"), f"{role}_column") == "years"
    rate = table["y"].sum() / exposure.sum()
    baseline = mean_poisson_deviance(table["y"], rate * exposure)
    assert f"Poisson deviance {baseline:.4g} (always the overall rate)" in fitted.stdout
    run("export m t.csv --onnx m.onnx --quantile 0.1 --quantile 0.9")
    run("check m t.csv")
    expected = load("m").predict_interval(table, 0.8)
    for model in ("m", "m.onnx"):
        for rows in ("t.csv", f"t.csv --{role} years", f"renamed.csv --{role} span"):
            found = written(run(f"predict {model} {rows} --interval 0.8 --quantile 0.9"))
            assert np.allclose(found["prediction"], 3 * exposure, rtol=0.25)
            assert np.allclose(found[["lower", "quantile_0.9"]], expected, atol=1e-3)
    assert "'years'" in run("predict m renamed.csv", status=1).stderr
    table.assign(years=table["years"].mask(table.index == 7)).to_csv("u.csv", index=False)
    assert "line 9" in run("predict m u.csv", status=1).stderr
    assert "booster" in run(f"fit t.csv -t y -o f --{role} years --model forest", status=1).stderr


def test_an_offset_that_is_a_feature_too_is_found_by_its_stored_name(run):
    run(f"{QUICK} --offset w --number w", csv("x", "w", y=TABLE.y + TABLE.w))
    expected = load("m").predict(TABLE[["x", "w"]], offset=TABLE.w)
    np.testing.assert_allclose(written(run("predict m -", csv("x", "w"))).prediction, expected)


@pytest.mark.parametrize("loss", ["squared_error", "poisson"])
def test_a_model_fitted_with_an_array_needs_its_offset_as_in_python(run, loss):
    model = SoftBoostRegressor(3, loss=loss).fit(TABLE[["x"]], TABLE.w + 1, offset=TABLE.w / 3)
    save(model, "m")
    table = csv("x", "w")
    found = written(run("predict m - --offset w", table)).prediction
    np.testing.assert_allclose(found, model.predict(TABLE[["x"]], offset=TABLE.w))
    assert "--offset" in run("predict m -", table, status=int(loss != "poisson")).stderr
    assert "--offset" in run("recalibrate m - -t y -o new", table, status=1).stderr


def test_one_column_is_no_offset_for_several_outputs(run):
    save(SoftBoostRegressor(3).fit(TABLE[["x"]], TABLE[["y", "w"]], offset=0.5), "m")
    assert "2 raw outputs" in run("predict m - --offset w", csv("x", "w"), status=1).stderr


def test_recalibrate_and_report_use_the_weights_of_the_fit(run):
    run(f"{QUICK} --weight w --set cv=2", csv("x", "w"))
    moved, model = TABLE.y + 4 * TABLE.w, load("m")
    recent = csv("x", "w", y=moved)
    expected = model.recalibrated(TABLE[["x"]], moved, TABLE.w).predict(TABLE[["x"]])
    loss = np.average((moved - model.predict(TABLE[["x"]])) ** 2, weights=TABLE.w) ** 0.5
    for flag, table in (("", recent), ("--weight n", recent.replace("w", "n"))):
        result = run(f"recalibrate m - -o new {flag}", table)
        np.testing.assert_allclose(load("new").predict(TABLE[["x"]]), expected)
        assert figure(result, "RMSE") == pytest.approx(loss, rel=1e-3)
    run("report m - -o page.html", recent)
    assert f">{loss:.3g}<" in Path("page.html").read_text(encoding="utf-8")
    for command in ("recalibrate", "report"):
        assert "weights 'w'" in run(f"{command} m - -o other", csv("x"), status=1).stderr


def test_no_rare_text_reaches_the_model_file(run):
    notes = ["NULL", "secret", "secret", *["None", "", "b", "c"] * 24, "c"]
    run(f"{QUICK} --group shop", csv("x", "note", "shop", note=notes))
    stored = repr((load("m").model_.schema, load("m").table_habits_))
    assert "'None'" in stored
    assert not re.search("NULL|secret|s19", stored)


def test_a_model_does_without_a_column(run):
    TABLE.drop(columns="day").to_csv("t.csv", index=False)
    TABLE[["w", "shop"]].to_csv("down.csv", index=False)
    run("fit t.csv -t y -o m --set n_estimators=8")
    expected = load("m").without_columns("x").predict(TABLE[["w", "shop"]])
    run("export m down.csv --onnx m.onnx --without x")
    for command in ("m down.csv --without x", "m t.csv --without x", "m.onnx down.csv"):
        found = pd.read_csv(io.StringIO(run(f"predict {command}").stdout))
        assert np.allclose(found["prediction"], expected, atol=1e-4)
    assert "'shop'" in run("predict m t.csv --without shops", status=1).stderr


@pytest.mark.parametrize("flags", ["--set cv=2", "--model forest"])
def test_time_becomes_the_models_time_column(run, flags):
    late = TABLE.day > TABLE.day.sort_values().iloc[74]
    result = run(f"{QUICK} --time day {flags}", csv("x", "day", y=np.where(late, 9.5, 0.5)))
    assert load("m").time_column_ == "day"
    assert "on the last 25 rows, from earlier ones" in result.stdout
    assert figure(result, "RMSE") == pytest.approx(9, abs=0.5)


@pytest.mark.parametrize("kind", ["boost", "forest"])
def test_the_summary_names_a_time_column_that_was_found(run, kind):
    result = run(f"{QUICK} --model {kind}", csv("x", "day", day=np.sort(TABLE.day)))
    assert re.search(r"Time +day", result.stdout)
    assert "on the last" in result.stdout
    assert "Time" not in run(f"{QUICK} --model {kind}", csv("x", "day")).stdout


def test_time_works_with_a_tree_and_an_unnamed_column(run):
    run(
        "fit - -t y -o m --model tree --time first",
        TABLE.set_index(TABLE.day.to_numpy())[["y"]].to_csv(),
    )
    assert "TimeSeriesSplit" in repr(load("m").cv)


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_a_files_dates_keep_their_clock(run, suffix):
    at = pd.date_range("2024-03-20", periods=400, freq="h", tz="Europe/Berlin")
    table = pd.DataFrame({"at": at, "y": 9.5 * (at.hour == 9)})
    getattr(table, f"to_{suffix}")(f"t.{suffix}", index=False)
    run(f"fit t.{suffix} -t y -o m --task regression --model forest --set n_estimators=5")
    winter = pd.date_range("2025-01-01", periods=24, freq="h", tz="Europe/Berlin")
    assert load("m").predict({"at": winter}).argmax() == 9


def test_recalibrate_moves_the_level_and_reads_the_offset(run):
    run(f"{QUICK} --offset w --set cv=2", csv("x", "w", y=TABLE.y + TABLE.w))
    result = run("recalibrate m - -o new --onnx new.onnx", csv("x", "w", y=TABLE.y + TABLE.w + 7))
    moved = load("new").predict(TABLE[["x", "w"]]) - load("m").predict(TABLE[["x", "w"]])
    np.testing.assert_allclose(moved, 7, atol=0.3)
    assert re.search(r"cover 9\d% of them now, and 0% before", result.stdout)
    assert figure(result, "RMSE") == pytest.approx(7, abs=0.3)


def test_offset_gives_the_array_of_a_model_that_also_has_a_column(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 3)), columns=["x", "base", "o"])
    X, model = table[["x", "base"]], SoftBoostRegressor(3, offset_column="base", n_jobs=1)
    save(model.fit(X, table.sum(axis=1), offset=table["o"]), "both.softforest")
    table.to_csv("both.csv", index=False)
    written = pd.read_csv(io.StringIO(run("predict both.softforest both.csv --offset o").stdout))
    np.testing.assert_allclose(written["prediction"], model.predict(X, offset=table["o"]))
