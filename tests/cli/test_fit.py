import re

import numpy as np
import onnx
import pandas as pd
import pytest

from softforest import PRTreeRegressor, SoftBoostRegressor
from softforest_export import load
from tests.prerequisites import shared_path

QUICK = "--target price --output m.softforest --set n_estimators=5"


def figure(summary, heading):
    return float(re.search(rf"{heading} +\D+ ([\d.]+)", summary)[1])


def test_the_summary_says_what_was_done(folder, houses):
    summary = (folder / "houses.txt").read_text(encoding="utf-8")
    for line in [
        r"80 rows used",
        r"Target +price: regression",
        rf"Numbers +area \({houses.area.isna().sum()} missing\)",
        r"Text +zone \(3 values\), region \(3 values, missing is read as 'NA'\)",
        r"Dates +sold \(day first\)",
        r"Booleans +garden",
        r"Left out +ref \(looks like an ID\)",
        r"Model .*houses.softforest \(SoftForestRegressor\)",
    ]:
        assert re.search(line, summary), line
    loss = load("houses.softforest").validation_loss_
    assert figure(summary, "Held out") == pytest.approx(loss, rel=1e-3)
    assert figure(summary, "Baseline") == pytest.approx(houses.price.std(ddof=0), rel=1e-3)
    labels = (folder / "labels.txt").read_text(encoding="utf-8")
    assert figure(labels, "Baseline") == pytest.approx(np.log(2), rel=1e-3)


@pytest.mark.parametrize(
    ("flags", "twin"),
    [
        ("--set n_estimators=50", SoftBoostRegressor(50, random_state=0)),
        ("--model tree --set smoothing=0.2 --seed 3", PRTreeRegressor(smoothing=0.2)),
    ],
)
def test_the_saved_model_has_seen_every_row_and_the_score_has_not(run, folder, houses, flags, twin):
    summary = run(f"fit houses.csv --target PRICE --output m.softforest {flags}").stdout
    X, y = houses.drop(columns=["ref", "price"]), houses.price
    predicted = load("m.softforest").predict(X)
    np.testing.assert_array_equal(predicted, twin.fit(X, y).predict(X))
    assert "on 16 rows" in summary
    assert np.std(predicted - y) < figure(summary, "Held out") < figure(summary, "Baseline")


def test_the_same_command_gives_the_same_file_from_a_pipe(run, folder):
    run(f"fit houses.csv {QUICK}")
    first = (folder / "m.softforest").read_bytes()
    run(f"fit - {QUICK}", (folder / "houses.csv").read_bytes())
    assert (folder / "m.softforest").read_bytes() == first


def test_rows_without_a_target_are_counted_and_a_lone_class_is_kept(run, folder, houses):
    houses.assign(price=["", "", "rare", *"ab" * 38, "a"]).to_csv("t.csv", index=False)
    assert "78 rows used, 2 dropped for a missing target" in run(f"fit t.csv {QUICK}").stdout
    assert load("m.softforest").classes_.tolist() == ["a", "b", "rare"]


def test_settings_reach_the_base_tree(run, folder):
    run(f"fit houses.csv {QUICK} --set estimator__smoothing=0.3 --set loss=absolute_error")
    model = load("m.softforest")
    assert (model.estimator.smoothing, model.loss, model.n_estimators) == (0.3, "absolute_error", 5)


@pytest.mark.parametrize(
    ("name", "target"),
    [("auto-mpg.data", "1"), ("imports-85.data", "26"), ("garments_worker_productivity.csv", "15")],
)
def test_published_files_train_and_predict(run, folder, name, target):
    content = shared_path(f"data/raw/{name}").read_bytes()
    summary = run(f"fit - -t {target} -o m --set n_estimators=30", content).stdout
    assert figure(summary, "Held out") < 0.9 * figure(summary, "Baseline")
    whole = run("predict m -", content).stdout.splitlines()
    top = run("predict m -", b"".join(content.splitlines(True)[:60])).stdout.splitlines()
    assert len(top) >= 60
    assert top == whole[: len(top)]


def test_a_graph_that_float32_would_spoil_is_float64(run, folder):
    offsets = np.arange(60.0)
    table = pd.DataFrame({"clock": 1.7e9 + 3 * offsets, "price": offsets / 2})
    table.to_csv("t.csv", index=False)
    assert "float32 is too coarse" in run(f"fit t.csv {QUICK} --onnx m.onnx").stderr
    assert onnx.load("m.onnx").graph.input[0].type.tensor_type.elem_type == onnx.TensorProto.DOUBLE
    refused = run("export m.softforest --onnx n.onnx --onnx-dtype float32", status=1)
    assert "--onnx-dtype float64" in refused.stderr
    assert not (folder / "n.onnx").exists()


@pytest.mark.parametrize("name", ["houses", "labels"])
@pytest.mark.parametrize(("table", "n_rows"), [("", 256), ("houses.csv", 336)])
def test_export_checks_and_writes_the_graph_that_fit_does(run, folder, name, table, n_rows):
    assert f"on {n_rows} rows" in run(f"export {name}.softforest {table} --onnx m.onnx").stdout
    assert (folder / "m.onnx").read_bytes() == (folder / f"{name}.onnx").read_bytes()


def test_report_scores_a_table(run, folder):
    run("report labels.softforest labels.csv --output page.html")
    page = (folder / "page.html").read_text(encoding="utf-8")
    assert "<title>labels.softforest" in page
    assert "accuracy" in page.lower()


def test_a_registered_model_predicts_from_its_uri(run, folder):
    import mlflow

    earlier = mlflow.get_tracking_uri()
    mlflow.set_tracking_uri(f"sqlite:///{folder}/mlflow.db")
    try:
        assert "models:/houses/1" in run(f"fit houses.csv {QUICK} --register houses").stdout
        by_uri = run("predict models:/houses/1 houses.csv").stdout
        absent = run("predict models:/huts/1 houses.csv", status=1).stderr
        run_id = mlflow.MlflowClient().get_model_version("houses", "1").run_id
        assert {"held_out_rmse", "baseline_rmse"} <= set(mlflow.get_run(run_id).data.metrics)
    finally:
        mlflow.set_tracking_uri(earlier)
    assert by_uri == run("predict m.softforest houses.csv").stdout
    assert re.fullmatch(r"Error: MLflow could not load models:/huts/1: .*\n", absent)
