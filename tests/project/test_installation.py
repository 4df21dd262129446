"""Each way to install gives a package that works away from the checkout."""

import os
import platform
import shutil
import subprocess
import sys
import zipfile
from collections import Counter
from pathlib import Path

import pytest

from prtree.jit import targets
from prtree.precompilation import all_signatures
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
import contextlib, io, numpy as np, softforest
X = np.arange(100.0)[:, None]
with contextlib.redirect_stderr(io.StringIO()) as said:
    assert softforest.SoftForestRegressor(5).fit(X, X[:, 0]).score(X, X[:, 0]) > 0.99
print(said.getvalue(), end="")
"""

SERVE = """
import importlib.util, pickle, sys, mlflow, numpy as np
assert importlib.util.find_spec("prtree") is None
rows, expected = pickle.load(open("request.pickle", "rb"))
served = mlflow.pyfunc.load_model(sys.argv[1])
for n_rows in (1, len(rows)):
    np.testing.assert_allclose(served.predict(rows[:n_rows]), expected[:n_rows], atol=1e-8)
"""


def run(*command, **options):
    finished = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert finished.returncode == 0, finished.stderr[-3000:]
    return finished.stdout


def install(requirement, folder):
    uv = sys.executable, "-m", "uv"
    run(*uv, "venv", "--python", sys.executable, folder / "env")
    requirements = requirement if isinstance(requirement, list) else [requirement]
    run(*uv, "pip", "install", "--python", folder / "env", *requirements)
    return folder / "env" / "bin"


def run_without_compiling(*command, folder):
    """Run a program with an empty cache, and fail if it compiles any of our code."""
    cache = folder / "empty cache"
    printed = run(*command, cwd=folder, env=os.environ | {"NUMBA_CACHE_DIR": str(cache)})
    assert not list(cache.rglob("*.bin"))
    return printed


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    folder = tmp_path_factory.mktemp("dist")
    # numba's settings at the build must not reach the wheel.
    make = require_program("make"), "wheel", f"DIST={folder}", f"VENV={sys.prefix}"
    run(*make, cwd=ROOT, env=os.environ | {"NUMBA_BOUNDSCHECK": "1"})
    return {"wheel": next(folder.glob("*.whl")), "sdist": next(folder.glob("*.tar.gz"))}


def test_the_wheel_holds_every_signature_for_each_level_under_honest_tags(built):
    wheel, is_x86 = built["wheel"], platform.machine() == "x86_64"
    files = [Path(name) for name in zipfile.ZipFile(wheel).namelist() if name.endswith(".bin")]
    levels = [targets.AVX2, targets.AVX512] if is_x86 else [targets.host_level()]
    expected = {level.name: len(all_signatures()) for level in levels}
    assert Counter(file.parent.name for file in files) == expected
    assert wheel.stat().st_size < 10_000_000
    assert "-cp{0}{1}-cp{0}{1}-".format(*sys.version_info) in wheel.name
    assert wheel.stem.endswith(platform.machine())


def test_no_public_feature_compiles_from_the_wheel(built, tmp_path):
    programs = install(f"softforest[all] @ {built['wheel'].as_uri()}", tmp_path)
    tour = ROOT / "tests" / "project" / "every_feature.py"
    run_without_compiling(programs / "python", tour, OZONE.parent, folder=tmp_path)
    printed = run_without_compiling(programs / "softforest", "compile", folder=tmp_path)
    assert printed == "Nothing needs compiling.\n"

    # The tour logged these. The second is scikit-learn's flavor with get_code_paths().
    server = install(["-r", tmp_path / "logged" / "requirements.txt"], tmp_path / "server")
    for model in ("logged", "wrapped"):
        run_without_compiling(server / "python", "-c", SERVE, model, folder=tmp_path)


@pytest.mark.parametrize("source", ["sdist", "git"])
def test_the_main_job_runs_from_a_new_install(source, built, tmp_path, monkeypatch):
    if source == "git":
        require_program("git")
        require((ROOT / ".git").exists(), "this is not a git checkout")
    else:
        monkeypatch.setenv("SOFTFOREST_PRECOMPILE", "0")
    url = f"git+{ROOT.as_uri()}" if source == "git" else built[source].as_uri()
    command = install(f"softforest[mlflow] @ {url}", tmp_path) / "softforest"
    levels = [path.name for path in tmp_path.glob("env/lib/*/*/prtree/jit/machine_code/*/*")]
    assert levels == ([targets.host_level().name] if source == "git" else [])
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
    options = {"cwd": tmp_path, "env": os.environ | nowhere}
    assert run(programs / "python", "-c", NO_CACHE, **options) == ""
    next(tmp_path.glob("env/lib/*/*/prtree/jit/machine_code")).rename(tmp_path / "removed")
    assert "No cache folder can be written" in run(programs / "python", "-c", NO_CACHE, **options)
    refused = subprocess.run([programs / "softforest", "compile"], capture_output=True, **options)
    assert refused.returncode == 1
    assert b"Set NUMBA_CACHE_DIR" in refused.stderr


def test_a_failure_to_compile_leaves_a_pure_wheel(built, tmp_path):
    shutil.unpack_archive(built["sdist"], tmp_path)
    (project,) = tmp_path.iterdir()
    (project / "src" / "prtree" / "crashes.py").write_text("import os; os.abort()")
    run(sys.executable, "-m", "uv", "build", "--wheel", "--out-dir", tmp_path, project)
    assert [path.name.endswith("-py3-none-any.whl") for path in tmp_path.glob("*.whl")] == [True]
