"""How time and memory grow with generated tables, on one thread."""

import multiprocessing
import resource
import sys
import tracemalloc
from concurrent.futures import ProcessPoolExecutor

import numpy as np

from benchmarks.generated import generate
from benchmarks.pages import markdown_table, write_section
from benchmarks.speed import catboost, seconds
from softforest import SoftBoostRegressor, SoftForestRegressor

SHAPES = [(10**4, 20), (10**5, 20), (10**6, 20), (10**4, 10), (10**4, 100), (10**4, 1000)]


def time_per_tree():
    rows = []
    for n_rows, n_columns in SHAPES:
        X, y = generate(n_rows, n_columns)
        row = [f"{n_rows:,} × {n_columns:,}"]
        for kind, n_trees in ((SoftBoostRegressor, 100), (SoftForestRegressor, 6)):
            kind(2).fit(X[:99], y[:99])
            # The difference leaves out what a fit does once, such as binning.
            few, more = (seconds(kind(n, n_jobs=1).fit, X, y) for n in (2, 2 + n_trees))
            each = (more - few) / n_trees
            row += [f"{each * 1e3:.1f}", f"{each * 1e9 / X.size:.1f}"]
        rows.append(row)
    header = ["Rows × columns", "Booster, ms a tree", "ns a cell", "Forest, ms a tree", "ns a cell"]
    return markdown_table(header, rows)


def fit_a_million(ours):
    X, y = generate(10**6, 20)
    model = SoftBoostRegressor(n_jobs=1, random_state=0) if ours else catboost()
    taken = seconds(model.fit, X, y)
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
    new, truth = generate(50_000, 20, seed=1)
    error = np.sqrt(np.mean((model.predict(new) - truth) ** 2))
    return [
        "booster" if ours else "CatBoost",
        f"{taken:.0f} s",
        f"{peak / 1e9:.2f} GB",
        f"{error:.4f}",
    ]


def million_rows():
    rows = []
    for ours in (True, False):
        with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
            rows.append(pool.submit(fit_a_million, ours).result())
    return markdown_table(
        ["1,000,000 × 20", "Fit", "Peak memory of the process", "Test RMSE"], rows
    )


def prediction_memory():
    model, extra = SoftBoostRegressor(50, n_jobs=1).fit(*generate(2000, 20)), []
    for n_rows in (10**5, 10**6):
        X = generate(n_rows, 20)[0].astype(np.float32)
        tracemalloc.start()
        predicted = model.predict(X)
        extra.append((tracemalloc.get_traced_memory()[1] - predicted.nbytes) / 1e6)
        tracemalloc.stop()
    return (
        f"Beyond its input and output, `predict` takes {extra[0]:.1f} MB for 100,000 float32 rows "
        f"and {extra[1]:.1f} MB for 1,000,000."
    )


if __name__ == "__main__":
    write_section("growth", time_per_tree())
    write_section("million", million_rows() + "\n\n" + prediction_memory())
