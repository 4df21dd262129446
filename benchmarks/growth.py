"""How time and memory grow with generated tables, on one thread."""

import multiprocessing
import resource
import sys
import tracemalloc
from concurrent.futures import ProcessPoolExecutor
from itertools import product

import numpy as np
import pandas as pd
from lightgbm import LGBMRegressor

from benchmarks.generated import generate
from benchmarks.pages import markdown_table, write_section
from benchmarks.speed import catboost, seconds
from softforest import SoftBoostClassifier, SoftBoostRegressor, SoftForestClassifier

#: A table, and the same with ten times as much of each thing in turn.
BASE = {"rows": 5000, "columns": 20, "classes": 3, "categories": 20}


def classified_table(rows, columns, classes, categories):
    X, y = generate(rows, columns)
    shop = np.random.default_rng(0).integers(categories, size=rows)
    frame = pd.DataFrame(X).add_prefix("x").assign(shop=pd.Categorical(shop))
    return frame, pd.qcut(y + np.sin(shop), classes, labels=False)


def costs(make, sizes):
    """Return the seconds to fit and to predict, and the peak memory of NumPy's arrays."""
    (X, y), model = classified_table(**sizes), make()
    tracemalloc.start()
    times = seconds(model.fit, X, y), seconds(model.predict_proba, X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return np.array([*times, peak])


def tenfold():
    makers = (
        lambda: SoftBoostClassifier(100, n_jobs=1, random_state=0),
        lambda: SoftForestClassifier(10, n_jobs=1, random_state=0),
    )
    rows = {thing: [thing] for thing in BASE}
    for make in makers:
        costs(make, BASE)  # Compile.
        base = costs(make, BASE)
        for thing, row in rows.items():
            row += [f"{x:.1f}" for x in costs(make, BASE | {thing: 10 * BASE[thing]}) / base]
    measures = [
        f"{m} {cost}" for m in ("Booster", "Forest") for cost in ("fit", "predict", "memory")
    ]
    return markdown_table(["Ten times the", *measures], rows.values())


def fit_a_million(name, n_threads):
    X, y = generate(10**6, 20)
    if name == "booster":
        model = SoftBoostRegressor(n_jobs=n_threads, random_state=0)
    elif name == "CatBoost":
        model = catboost().set_params(thread_count=n_threads)
    else:
        model = LGBMRegressor(n_estimators=600, num_leaves=127, n_jobs=n_threads, verbose=-1)
    taken = seconds(model.fit, X, y)
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
    new, truth = generate(50_000, 20, seed=1)
    error = np.sqrt(np.mean((model.predict(new) - truth) ** 2))
    return f"{taken:.0f} s", f"{peak / 1e9:.2f} GB", f"{error:.4f}"


def million_rows():
    rows = []
    for name, n_threads in product(("booster", "CatBoost", "LightGBM"), (1, 2)):
        with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
            rows.append([name, n_threads, *pool.submit(fit_a_million, name, n_threads).result()])
    measures = ["Threads", "Fit", "Peak memory of the process", "Test RMSE"]
    return markdown_table(["1,000,000 × 20", *measures], rows)


if __name__ == "__main__":
    write_section("growth", tenfold())
    write_section("million", million_rows())
