"""Each way to install gives a package that works away from the checkout."""

import os
import subprocess
import sys

import pytest

from tests.prerequisites import ROOT, require, require_program

pytestmark = pytest.mark.slow
OZONE = ROOT / "examples" / "data" / "ozone.csv"

WITHOUT_EXTRAS = """
import importlib, pathlib, sys, softforest, softforest_export
assert pathlib.Path(softforest.__file__).is_relative_to(sys.prefix)
assert pathlib.Path(softforest.__file__).with_name("py.typed").exists()
for extra, use in {
    "onnx": lambda: softforest_export.to_onnx(softforest_export.load("model.softforest")),
    "mlflow": lambda: importlib.import_module("softforest_export.mlflow"),
    "plot": lambda: importlib.import_module("softforest.plots"),
    "dask": lambda: importlib.import_module("softforest.dask"),
}.items():
    try:
        use()
    except ImportError as error:
        assert f"'{extra}' extra" in str(error), error
    else:
        sys.exit(f"{extra} is installed")
"""

NO_CACHE = """
import numpy as np, prtree.predict.predictor, softforest
X = np.arange(100.0)[:, None]
assert softforest.SoftForestRegressor(5).fit(X, X[:, 0]).score(X, X[:, 0]) > 0.99
assert prtree.predict.predictor._run_many_rows.stats.cache_path is None
"""


def run(*command, **options):
    finished = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert finished.returncode == 0, finished.stderr[-3000:]
    return finished.stdout


def install(requirement, folder):
    uv = sys.executable, "-m", "uv"
    run(*uv, "venv", "--python", sys.executable, folder / "env")
    run(*uv, "pip", "install", "--python", folder / "env", requirement)
    return folder / "env" / "bin"


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    folder = tmp_path_factory.mktemp("dist")
    run(sys.executable, "-m", "uv", "build", "--out-dir", folder, ROOT)
    return {"wheel": next(folder.glob("*.whl")), "sdist": next(folder.glob("*.tar.gz"))}


@pytest.mark.parametrize("source", ["wheel", "sdist", "git"])
def test_the_main_job_runs_from_a_new_install(source, built, tmp_path):
    if source == "git":
        require_program("git")
        require((ROOT / ".git").exists(), "this is not a git checkout")
    url = f"git+{ROOT.as_uri()}" if source == "git" else built[source].as_uri()
    command = install(f"softforest[mlflow] @ {url}", tmp_path) / "softforest"
    fit = "fit", OZONE, "--target", "target", "--output", "model.softforest", "--onnx", "model.onnx"
    run(command, *fit, "--register", "ozone", cwd=tmp_path)
    models = "model.softforest", "model.onnx", "models:/ozone/1"
    native, *others = (
        [float(line) for line in run(command, "predict", model, OZONE, cwd=tmp_path).split()[1:]]
        for model in models
    )
    assert len(native) == 361
    assert others == [pytest.approx(native, abs=1e-3)] * 2


def test_a_plain_install_works_and_names_the_extras_it_lacks(built, tmp_path):
    programs = install(built["wheel"], tmp_path)
    fit = "fit", OZONE, "--target", "target", "--output", "model.softforest", "--model", "forest"
    run(programs / "softforest", *fit, cwd=tmp_path)
    printed = run(programs / "softforest", "predict", "model.softforest", OZONE, cwd=tmp_path)
    assert len(printed.splitlines()) == 362
    run(programs / "python", "-c", WITHOUT_EXTRAS, cwd=tmp_path)


def test_it_works_where_no_cache_can_be_written(built, tmp_path):
    programs = install(built["wheel"], tmp_path)
    # A file in a folder's place stops even root, whom permissions would not.
    for package in tmp_path.glob("env/lib/*/site-packages/prtree/**/__init__.py"):
        (package.parent / "__pycache__").touch()
    (tmp_path / "home").touch()
    nowhere = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(tmp_path / "home"))
    run(programs / "python", "-c", NO_CACHE, cwd=tmp_path, env=os.environ | nowhere)
