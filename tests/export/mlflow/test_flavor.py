import subprocess
import sys

import mlflow
import numpy as np
import pandas as pd
import pytest
import skops.io
from mlflow.exceptions import MlflowException
from mlflow.models import Model, infer_signature
from mlflow.types.schema import Array
from sklearn.metrics import accuracy_score, root_mean_squared_error
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import softforest_export.mlflow as flavor
from softforest import PRTreeRegressor, SoftBoostClassifier, SoftBoostRegressor, SoftForestRegressor
from softforest_export import to_onnx
from tests.saved_models import KINDS, answers, mixed_table

X, y = mixed_table()


@pytest.mark.parametrize("kind", KINDS)
def test_one_model_has_three_flavors(kind, small_model, experiment):
    model = small_model(kind)
    uri = flavor.log_model(model, name="model").model_uri
    np.testing.assert_equal(answers(flavor.load_model(uri), X), answers(model, X))
    np.testing.assert_array_equal(mlflow.pyfunc.load_model(uri).predict(X), model.predict(X))
    assert mlflow.onnx.load_model(uri) == to_onnx(model)


def test_each_form_of_uri(small_model, experiment):
    model = small_model("tree")
    with mlflow.start_run() as run:
        info = flavor.log_model(model, name="model", registered_model_name="each form")
    mlflow.MlflowClient().set_registered_model_alias("each form", "best", 1)
    names = (f"models:/each form{end}" for end in ("/1", "/1/", "/latest", "@best"))
    for uri in (*names, info.model_uri, f"runs:/{run.info.run_id}/model"):
        np.testing.assert_array_equal(flavor.load_model(uri).predict(X), model.predict(X))


def test_the_usual_arguments(small_model, experiment, tmp_path, caplog):
    (tmp_path / "helper.py").touch()
    (tmp_path / "more.txt").write_text("requests\n")
    with mlflow.start_run() as run:
        info = flavor.log_model(
            small_model("booster"),
            name="model",
            registered_model_name="usual",
            await_registration_for=5,
            input_example=X.head(3),
            code_paths=[tmp_path / "helper.py"],
            extra_pip_requirements=str(tmp_path / "more.txt"),
            extra_files=[tmp_path / "more.txt"],
            metadata={"owner": "us"},
            params={"a": 1},
            tags={"b": "2"},
            model_type="regressor",
            step=3,
            onnx_options={"dtype": np.float64},
        )
    assert "Failed" not in caplog.text
    logged = mlflow.get_logged_model(info.model_id)
    assert (logged.params["a"], logged.tags["b"], info.run_id) == ("1", "2", run.info.run_id)
    folder = tmp_path / "copy"
    folder.mkdir()
    flavor.load_model(f"models:/usual/{info.registered_model_version}", str(folder))
    assert Model.load(folder).metadata == {"owner": "us"}
    assert (folder / "code/helper.py").exists()
    assert (folder / "extra_files/more.txt").exists()
    assert not list(folder.rglob("*.nbc"))
    requirements = (folder / "requirements.txt").read_text().split()
    assert set(requirements) == {*flavor.get_default_pip_requirements(), "requests"}
    assert not any("softforest" in line or "prtree" in line for line in requirements)
    assert mlflow.onnx.load_model(str(folder)) == to_onnx(small_model("booster"), np.float64)
    served = mlflow.pyfunc.load_model(str(folder))
    np.testing.assert_allclose(
        served.predict(served.input_example), small_model("booster").predict(X.head(3))
    )


@pytest.mark.filterwarnings("ignore:Hint")
@pytest.mark.parametrize("inferred", [True, False])
def test_the_users_signature_or_none(inferred, titanic, tmp_path):
    X, y = titanic
    model = SoftBoostClassifier(n_estimators=3, n_jobs=1).fit(X, y)
    flavor.save_model(model, tmp_path, signature=inferred and infer_signature(X))
    served = mlflow.pyfunc.load_model(str(tmp_path))
    np.testing.assert_array_equal(served.predict(X.iloc[:, ::-1]), model.predict(X))
    assert (served.metadata.signature is not None) == inferred
    if inferred:
        probabilities = served.predict(X, {"predict_method": "predict_proba"})
        np.testing.assert_array_equal(probabilities, model.predict_proba(X))


def test_refusals(small_model, experiment, tmp_path):
    with pytest.raises(TypeError, match="Cannot save a StandardScaler"):
        flavor.log_model(StandardScaler(), name="model")
    with pytest.raises(ValueError, match="neither lean"):
        flavor.log_model(make_pipeline(small_model("tree")), name="model", lean=True)
    assert mlflow.search_logged_models([experiment]).empty
    with pytest.raises(ValueError, match="only one of"):
        flavor.save_model(small_model("tree"), "m", pip_requirements=[], extra_pip_requirements=[])
    flavor.save_model(small_model("tree"), "m")
    with pytest.raises(MlflowException, match="already exists"):
        flavor.save_model(small_model("tree"), "m")
    Model().add_flavor("other").save(tmp_path / "m" / "MLmodel")
    with pytest.raises(MlflowException, match="no softforest flavor"):
        flavor.load_model("m")


def test_a_model_that_onnx_cannot_hold_keeps_its_other_flavors(tmp_path):
    model = PRTreeRegressor(smoothing=1).fit(X.rename(columns={"town": "variable"}), y)
    with pytest.warns(UserWarning, match="without the onnx flavor.*'variable'"):
        flavor.save_model(model, tmp_path)
    assert set(Model.load(tmp_path).flavors) == {"softforest", "python_function"}


def test_a_pipeline_through_the_sklearn_flavor(ozone, experiment):
    X, y = ozone
    booster = SoftBoostRegressor(n_estimators=2, estimator=PRTreeRegressor(3, smoothing=1), cv=2)
    pipeline = make_pipeline(StandardScaler(), booster.set_params(n_jobs=1)).fit(X, y)
    info = mlflow.sklearn.log_model(
        pipeline,
        name="pipeline",
        skops_trusted_types=flavor.SKOPS_TRUSTED_TYPES,
        code_paths=flavor.get_code_paths(),
        pip_requirements=[*flavor.get_default_pip_requirements(), "skops"],
    )
    assert info.flavors["sklearn"]["serialization_format"] == "skops"
    loaded = mlflow.sklearn.load_model(info.model_uri)
    np.testing.assert_array_equal(loaded.predict(X), pipeline.predict(X))


@pytest.mark.parametrize("kind", KINDS)
def test_skops_needs_only_the_listed_types(kind, small_model):
    model = small_model(kind)
    other = skops.io.loads(skops.io.dumps(model), trusted=flavor.SKOPS_TRUSTED_TYPES)
    np.testing.assert_equal(answers(other, X), answers(model, X))


@pytest.mark.parametrize(
    ("kind", "task", "target", "score"),
    [
        ("booster", "regressor", y, root_mean_squared_error),
        ("forest_classifier", "classifier", y > y.median(), accuracy_score),
    ],
)
def test_evaluate(kind, task, target, score, small_model, experiment):
    model = small_model(kind)
    with mlflow.start_run():
        result = mlflow.models.evaluate(
            flavor.log_model(model, name="model").model_uri,
            X.assign(target=target),
            targets="target",
            model_type=task,
            evaluator_config={"log_model_explainability": False},
        )
    assert result.metrics[score.__name__] == pytest.approx(score(target, model.predict(X)))


@pytest.mark.parametrize("form", ["array", "frame"])
def test_evaluate_a_model_fitted_from_an_array(form, experiment):
    array = X[["size", "rooms"]].to_numpy(float)
    model = SoftBoostRegressor(n_estimators=3, n_jobs=1).fit(array, y)
    data, targets = {
        "array": (array, y.to_numpy()),
        "frame": (pd.DataFrame(array).assign(target=y), "target"),
    }[form]
    with mlflow.start_run():
        result = mlflow.models.evaluate(
            flavor.log_model(model, name="model").model_uri,
            data,
            targets=targets,
            model_type="regressor",
            evaluator_config={"log_model_explainability": False},
        )
    expected = root_mean_squared_error(y, model.predict(array))
    assert result.metrics["root_mean_squared_error"] == pytest.approx(expected)


@pytest.mark.slow
def test_a_docker_build_context_is_complete(small_model, tmp_path):
    flavor.save_model(small_model("tree"), tmp_path / "model")
    command = [sys.executable, "-m", "mlflow", "models", "generate-dockerfile"]
    subprocess.run([*command, "-m", "model", "-d", "context"], cwd=tmp_path, check=True)
    lines = (tmp_path / "context/Dockerfile").read_text().splitlines()
    (copied,) = [line.split()[1] for line in lines if line.startswith("COPY")]

    def files(folder):
        paths = (path for path in folder.rglob("*") if path.is_file())
        return {path.relative_to(folder).as_posix(): path.read_bytes() for path in paths}

    context = files(tmp_path / "context" / copied)
    assert context == files(tmp_path / "model")
    package = Model.load(tmp_path / "model").flavors["python_function"]["loader_module"]
    needed = "requirements.txt", "model.softforest", f"code/{package}/softforest/__init__.py"
    assert set(needed) <= context.keys()


def test_the_graph_is_float64_where_float32_is_too_coarse(tmp_path):
    moments = pd.DataFrame({"at": pd.date_range("2024-05-01", periods=300, freq="5s")})
    model = SoftBoostRegressor(5, n_jobs=1, random_state=0).fit(moments, np.sin(np.arange(300) / 9))
    with pytest.warns(UserWarning, match="float32 is too coarse"):
        flavor.save_model(model, tmp_path / "chosen")
    assert mlflow.onnx.load_model(str(tmp_path / "chosen")) == to_onnx(model, np.float64)
    flavor.save_model(model, tmp_path / "asked", onnx_options={"dtype": np.float32})
    assert mlflow.onnx.load_model(str(tmp_path / "asked")) == to_onnx(model, np.float32)


@pytest.mark.filterwarnings("ignore:Hint")
@pytest.mark.parametrize("has_signature", [True, False])
def test_params_are_merged_with_the_users(has_signature, tmp_path):
    rows = X[["size", "rooms"]].astype(float)
    model = SoftBoostRegressor(3, cv=2, n_jobs=1).fit(rows, y)
    defaults = {"predict_method": "predict_interval", "coverage": 0.5}
    signature = infer_signature(rows, params={"trace": False}) if has_signature else None
    flavor.save_model(model, tmp_path, signature=signature, input_example=(rows[:2], defaults))
    served = mlflow.pyfunc.load_model(str(tmp_path))
    names = {spec.name for spec in served.metadata.get_params_schema()}
    assert names == {*defaults, "quantiles", *["trace"] * has_signature}
    np.testing.assert_array_equal(served.predict(rows), model.predict_interval(rows, 0.5))
    found = served.predict(rows, {"predict_method": "predict"})
    np.testing.assert_array_equal(found, model.predict(rows))


def test_a_pipeline_takes_its_columns_from_an_example_with_params(tmp_path):
    rows = X[["size", "rooms"]].astype(float)
    booster = SoftBoostClassifier(3, n_jobs=1)
    pipeline = make_pipeline(StandardScaler(), booster).fit(rows, y > y.median())
    example = rows[:2], {"predict_method": "predict_proba"}
    flavor.save_model(pipeline, tmp_path, input_example=example)
    served = mlflow.pyfunc.load_model(str(tmp_path))
    assert served.metadata.get_input_schema().input_names() == list(rows)
    np.testing.assert_array_equal(served.predict(rows), pipeline.predict_proba(rows))


def test_several_targets_are_an_array_in_each_row():
    """Spark takes its type from this, and would read a tensor as an array of arrays."""
    model = SoftForestRegressor(2, n_jobs=1).fit(X[["size"]], np.column_stack([y, -y]))
    assert flavor.infer_signature(model).outputs.input_types() == [Array("double")]
