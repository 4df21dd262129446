"""The first fit after installing, and a served model's first answer, in new environments."""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.pages import ROOT, markdown_table, write_section

KINDS = [
    "softforest.SoftBoostRegressor",
    "softforest.SoftBoostClassifier",
    "softforest.SoftForestRegressor",
    "softforest.SoftForestClassifier",
    "softforest.PRTreeRegressor",
]
PEER = "lightgbm.LGBMRegressor"

_TABLE = f"""
import time, pandas as pd
X = pd.read_csv({str(ROOT / "examples" / "data" / "ozone.csv")!r})
y = X.pop("target")
"""
_FIT = """
import lightgbm, softforest
model, start = {}(), time.perf_counter()
model.fit(X, y > y.median() if hasattr(model, "predict_proba") else y).predict(X)
model.explain(X) if hasattr(model, "explain") else model.predict(X, pred_contrib=True)
print(time.perf_counter() - start)
"""
_LOG = """
import softforest, softforest_export.mlflow as flavor
flavor.save_model(softforest.SoftBoostRegressor().fit(X, y), "model")
"""
# A server's environment has no softforest, so the import of the model's copy is part of the time.
_SERVE = """
import mlflow.pyfunc, numba, sklearn.model_selection
start = time.perf_counter()
mlflow.pyfunc.load_model("model").predict(X.head(1))
print(time.perf_counter() - start)
"""


def install(folder, *requirements):
    uv = sys.executable, "-m", "uv", "--quiet"
    subprocess.run([*uv, "venv", "--python", sys.executable, folder], check=True)
    install = [*uv, "pip", "install", "--compile-bytecode", "--python", folder, *requirements]
    subprocess.run(install, check=True)
    return folder / "bin" / "python"


def last_line(python, code, folder):
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"NUMBA_CACHE_DIR": cache, "PYTHONDONTWRITEBYTECODE": "1"}
        options = {"cwd": folder, "env": environment, "capture_output": True, "text": True}
        printed = subprocess.run([python, "-c", _TABLE + code], check=True, **options).stdout
    return printed.strip().rpartition("\n")[2]


def table():
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        subprocess.run([sys.executable, "-m", "uv", "build", "-q", "-o", folder, ROOT], check=True)
        wheel = next(folder.glob("*.whl"))
        python = install(folder / "trainer", f"softforest[mlflow] @ {wheel.as_uri()}", "lightgbm")
        last_line(python, _LOG, folder)
        server = install(folder / "server", "-r", folder / "model" / "requirements.txt")
        jobs = {f"`{kind.partition('.')[2]}`": (python, _FIT.format(kind)) for kind in KINDS}
        jobs["LightGBM"] = python, _FIT.format(PEER)
        jobs["A served booster: loading, and one row"] = server, _SERVE

        def seconds():
            return [f"{float(last_line(*job, folder)):.1f} s" for job in jobs.values()]

        shipped = seconds()
        for machine_code in list(folder.glob("**/prtree/jit/machine_code")):
            shutil.rmtree(machine_code)
        rows = list(zip(jobs, shipped, seconds(), strict=True))
    header = ["First fit, prediction and explanation on ozone", "From a wheel", "Compiling"]
    return markdown_table(header, rows)


if __name__ == "__main__":
    write_section("startup", table())
