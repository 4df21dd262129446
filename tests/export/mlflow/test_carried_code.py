"""The code inside a logged model: what it needs, what it leaves alone, and older models."""

import ast
import io
import json
import os
import pickle
import shutil
import subprocess
import sys
import zipfile
from importlib.metadata import packages_distributions

import cloudpickle
import mlflow
import numpy as np
import pandas as pd
import pytest
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import softforest_export.mlflow as flavor
from softforest_export.mlflow.carried_code import write_package
from softforest_export.mlflow.entry import PACKAGES
from tests.saved_models import FOLDER, mixed_table

X = mixed_table()[0].head(5)

#: Imported only by features that serving does not use.
OPTIONAL = {
    "catboost",
    "pyarrow",
    "xgboost",
    "dask",
    "distributed",
    "matplotlib",
    "onnx",
    "onnxruntime",
    "shap",
    "skl2onnx",
    "treelite",
}

IN_ANOTHER_RELEASE = """
import json, pickle, sys
import mlflow, pandas as pd

rows = pd.read_pickle("rows.pickle").to_numpy()
answers = [pickle.load(open(name, "rb"))(rows).tolist() for name in sys.argv[1:]]
answers += [mlflow.pyfunc.load_model(name).predict(rows).tolist() for name in ("full", "pipeline")]
assert not [name for name in sys.modules if name.partition(".")[0] in PACKAGES]
import prtree, softforest, softforest_export
assert prtree.mark == softforest.mark == softforest_export.mark == "another release"
print(json.dumps(answers))
"""


def output_of(code, *arguments, folder, **environment):
    finished = subprocess.run(
        [sys.executable, "-c", code, *arguments],
        cwd=folder,
        env=os.environ | environment,
        capture_output=True,
        text=True,
    )
    assert finished.returncode == 0, finished.stderr
    return json.loads(finished.stdout)


@pytest.mark.filterwarnings("ignore:X does not have valid feature names")
@pytest.mark.slow
def test_models_and_their_pickles_work_beside_another_release(small_model, tmp_path):
    model = small_model("booster")
    flavor.save_model(model, tmp_path / "full")
    flavor.save_model(model, tmp_path / "lean", lean=True)
    unchanged = FunctionTransformer(lambda frame: frame).fit(X)
    flavor.save_model(make_pipeline(unchanged, model), tmp_path / "pipeline")
    pickles = {"full": cloudpickle, "lean": pickle, "pipeline": pickle}
    for name, pickler in pickles.items():
        served = mlflow.pyfunc.load_model(str(shutil.copytree(tmp_path / name, tmp_path / "gone")))
        shutil.rmtree(tmp_path / "gone")
        (tmp_path / f"{name}.pickle").write_bytes(pickler.dumps(served.predict))
    X.to_pickle(tmp_path / "rows.pickle")
    for package in PACKAGES:
        (tmp_path / "other" / package).mkdir(parents=True)
        (tmp_path / "other" / package / "__init__.py").write_text("mark = 'another release'")
    answers = output_of(
        f"PACKAGES = {PACKAGES}{IN_ANOTHER_RELEASE}",
        *(f"{name}.pickle" for name in pickles),
        folder=tmp_path,
        PYTHONPATH=str(tmp_path / "other"),
    )
    np.testing.assert_allclose(answers, [model.predict(X)] * 5, atol=1e-8)


def test_a_second_model_pickles_its_code_after_the_first_ones_folder_is_gone(small_model, tmp_path):
    for name in ("first", "second"):
        flavor.save_model(small_model("tree"), tmp_path / name)
    for name in [name for name in sys.modules if name.startswith("softforest_full_")]:
        del sys.modules[name]
    mlflow.pyfunc.load_model(str(tmp_path / "first"))
    shutil.rmtree(tmp_path / "first")
    served = mlflow.pyfunc.load_model(str(tmp_path / "second"))
    _, (_, _, code, _) = served.predict.func.reduce()
    assert "softforest/__init__.py" in zipfile.ZipFile(io.BytesIO(code)).namelist()


def test_the_installed_code_serves_if_it_is_the_same(small_model, tmp_path):
    flavor.save_model(small_model("tree"), tmp_path)
    served = mlflow.pyfunc.load_model(str(tmp_path))
    assert type(served.get_raw_model()) is type(small_model("tree"))


@pytest.mark.parametrize("lean", [False, True], ids=["full", "lean"])
def test_the_requirements_cover_every_import(lean, tmp_path):
    package = write_package(tmp_path, lean)
    imported = set()
    for path in package.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Import):
                imported |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and not node.level:
                imported.add(node.module)
    for module in (name for name in imported if name.startswith(package.name)):
        path = tmp_path.joinpath(*module.split("."))
        assert path.is_dir() or path.with_suffix(".py").exists(), module
    others = {name.partition(".")[0] for name in imported} - {
        *sys.stdlib_module_names,
        package.name,
    }
    assert others.isdisjoint(PACKAGES)
    required = {line.partition("==")[0] for line in flavor.get_default_pip_requirements(lean)}
    providers = packages_distributions()
    needed = others - {"requests"} - (set() if lean else OPTIONAL)  # MLflow requires requests.
    assert not [name for name in needed if required.isdisjoint(providers[name])]


def model_of_the_first_release(kind, folder):
    """The fixtures leave out model.onnx. The full model's copy of softforest is a file apart."""
    zipfile.ZipFile(FOLDER / "0.1.0" / "mlflow" / f"{kind}.zip").extractall(folder)
    saved = json.loads((FOLDER / "0.1.0" / "booster.json").read_text())
    return pd.DataFrame(saved["rows"]), saved["expected"]["predict"]


@pytest.mark.parametrize("kind", ["full", "lean"])
def test_a_model_of_the_first_release(kind, tmp_path, monkeypatch):
    # Its lean loader patches the class.
    monkeypatch.setattr(mlflow.pyfunc.PyFuncModel, "predict", mlflow.pyfunc.PyFuncModel.predict)
    rows, expected = model_of_the_first_release(kind, tmp_path)
    np.testing.assert_allclose(flavor.load_model(tmp_path).predict(rows), expected, atol=1e-7)
    served = mlflow.pyfunc.load_model(str(tmp_path))
    if kind == "full":
        served = pickle.loads(pickle.dumps(served))
    np.testing.assert_allclose(served.predict(rows.to_numpy()), expected, atol=1e-7)


WITH_ITS_OWN_CODE = """
import json, mlflow, pandas as pd
answers = mlflow.pyfunc.load_model("old").predict(pd.read_pickle("rows.pickle")).tolist()
import prtree
print(json.dumps([prtree.__version__, prtree.__file__, answers]))
"""


@pytest.mark.slow
def test_a_model_of_the_first_release_runs_the_code_that_it_carries(tmp_path):
    rows, expected = model_of_the_first_release("full", tmp_path / "old")
    # The three packages as commit 1621bc5 has them, which is what it copied into a model.
    zipfile.ZipFile(FOLDER / "0.1.0" / "mlflow" / "full_code.zip").extractall(tmp_path / "old")
    rows.to_pickle(tmp_path / "rows.pickle")
    version, source, answers = output_of(WITH_ITS_OWN_CODE, folder=tmp_path)
    assert version == "0.1.0"
    assert (tmp_path / source).is_relative_to(tmp_path / "old" / "code")
    np.testing.assert_allclose(answers, expected, atol=1e-7)


@pytest.mark.slow
def test_an_old_models_code_is_not_mixed_with_the_imported_core(tmp_path):
    rows, expected = model_of_the_first_release("full", tmp_path / "old")
    for package in PACKAGES:
        (tmp_path / "old/code" / package).mkdir(parents=True)
        (tmp_path / "old/code" / package / "__init__.py").write_text("raise SystemExit('mixed')")
    rows.to_pickle(tmp_path / "rows.pickle")
    code = (
        "import prtree, mlflow, pandas as pd\n"
        "print(mlflow.pyfunc.load_model('old').predict(pd.read_pickle('rows.pickle')).tolist())"
    )
    np.testing.assert_allclose(output_of(code, folder=tmp_path), expected, atol=1e-7)


def test_the_cores_finder_leaves_other_packages_alone():
    (finder,) = [each for each in sys.meta_path if type(each).__module__ == "prtree.moved"]
    assert finder.find_spec("softforest").origin == sys.modules["softforest"].__file__
    assert not any(finder.find_spec(name) for name in ("numpy", "json", "softforest_cli"))
