"""The first fit after installing, and the first prediction of a later process."""

import os
import subprocess
import sys
import tempfile
import time

from benchmarks.pages import markdown_table

_TABLE = "import numpy as np; X = np.random.default_rng(0).normal(size=(200, 4)); "
_IMPORT = "import softforest, softforest_export as e; "
_FIT = _IMPORT + "e.save(softforest.{}().fit(X, np.sin(X).sum(axis=1)), 'model')"
_PREDICT = _IMPORT + "e.load('model').predict(X)"


def run(code, folder):
    environment = os.environ | {"NUMBA_CACHE_DIR": folder}
    start = time.perf_counter()
    subprocess.run([sys.executable, "-c", _TABLE + code], cwd=folder, env=environment, check=True)
    return time.perf_counter() - start


def table():
    rows = []
    for kind in ("SoftBoostRegressor", "SoftForestRegressor", "PRTreeRegressor"):
        with tempfile.TemporaryDirectory() as folder:
            first_fit = run(_FIT.format(kind), folder)
            later = min(run(_PREDICT, folder) for _ in range(4))
            imports = min(run("import sklearn, numba", folder) for _ in range(3))
        rows.append([f"`{kind}`", f"{first_fit:.0f} s", f"{later - imports:.2f} s"])
    header = [
        "A new process",
        "First fit, compiling",
        "Import, load and predict, beyond importing scikit-learn and numba",
    ]
    return markdown_table(header, rows)


if __name__ == "__main__":
    print(table())
