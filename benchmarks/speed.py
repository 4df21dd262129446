"""Time to fit and to predict, beside CatBoost and scikit-learn's forest, all at their defaults.

Run it again with ``NUMBA_CPU_NAME=haswell NUMBA_CPU_FEATURES=`` for a CPU without AVX-512.
"""

import os
import time

import numpy as np
import pandas as pd
from catboost import CatBoostRegressor
from matplotlib.figure import Figure
from sklearn.ensemble import RandomForestRegressor
from threadpoolctl import threadpool_limits

from benchmarks import onnx_runtime, startup
from benchmarks.pages import IMAGES, markdown_table, write_section
from benchmarks.protocol import NUMERIC_REGRESSION, folds, geometric_mean, read_table
from softforest import SoftBoostRegressor, SoftForestRegressor

#: Each ratio's target.
TARGETS = {
    "booster fit ÷ CatBoost": 0.5,
    "forest fit ÷ random forest": 1,
    "booster predict, 10,000 rows ÷ CatBoost": 5,
    "forest predict, 10,000 rows ÷ random forest": 3,
    "booster predict, one row ÷ CatBoost": 0.5,
    "booster in ONNX Runtime, 10,000 rows ÷ CatBoost's export": 1,
    "booster in ONNX Runtime, one row ÷ CatBoost's export": 2,
}


def seconds(work, *arguments, repeats=1, **options):
    """Return the best wall time of some calls."""
    best = np.inf
    for _ in range(repeats):
        start = time.perf_counter()
        work(*arguments, **options)
        best = min(best, time.perf_counter() - start)
    return best


def catboost():
    return CatBoostRegressor(thread_count=1, verbose=0, allow_writing_files=False)


def first_fold(name):
    X, y, *_ = next(folds(*read_table(name)))
    return X.to_numpy(float), y.to_numpy(float)


def sample(X, n_rows):
    return X[np.random.default_rng(0).integers(len(X), size=n_rows)]


def measure(name, with_onnx):
    X, y = first_fold(name)
    rows = sample(X, 10_000)
    booster, forest = (
        k(n_jobs=1, random_state=0) for k in (SoftBoostRegressor, SoftForestRegressor)
    )
    cat, random_forest = catboost(), RandomForestRegressor(random_state=0)
    ratios = [
        seconds(booster.fit, X, y) / seconds(cat.fit, X, y),
        seconds(forest.fit, X, y) / seconds(random_forest.fit, X, y),
        seconds(booster.predict, rows, repeats=5)
        / seconds(cat.predict, rows, thread_count=1, repeats=5),
        seconds(forest.predict, rows, repeats=3) / seconds(random_forest.predict, rows, repeats=3),
        seconds(booster.predict, rows[:1], repeats=200)
        / seconds(cat.predict, rows[:1], thread_count=1, repeats=200),
    ]
    if with_onnx:
        figures = onnx_runtime.compare(booster, cat, pd.DataFrame(X))
        ratios += [figures[size] for size in ("batch", "one row")]
    print(name, booster.n_splits_, np.round(ratios, 2), flush=True)
    return dict(zip(TARGETS, ratios, strict=False))


def ratio_table(ratios):
    rows = [
        [
            name,
            f"{geometric_mean(values):.2f}",
            f"{values.max():.2f} ({values.idxmax()})",
            f"≤ {TARGETS[name]}",
        ]
        for name, values in ratios.items()
    ]
    return markdown_table(["Time ratio", "Geometric mean", "Worst table", "Target"], rows)


def thread_table():
    X, y = first_fold("california")
    rows, table = sample(X, 50_000), []
    for kind in (SoftBoostRegressor, SoftForestRegressor):
        times = []
        for model in (kind(n_jobs=n_jobs, random_state=0) for n_jobs in (1, 2)):
            times.append(
                [seconds(model.fit, X, y, repeats=3), seconds(model.predict, rows, repeats=2)]
            )
        table.append(
            [f"`{kind.__name__}`", *(f"{gain:.2f}" for gain in np.divide(*times)), "≥ 1.7"]
        )
    return markdown_table(["Speed-up on two threads", "Fit", "Predict", "Target"], table)


def draw(ratios):
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    ax = figure.subplots()
    for height, (name, values) in enumerate(ratios.items()):
        first = height == 0
        ax.plot(values, [height] * len(values), "o", c="C0", alpha=0.35, label="one table" * first)
        ax.plot(geometric_mean(values), height, "D", c="k", label="geometric mean" * first)
        ax.plot(TARGETS[name], height, "|", c="C3", ms=20, mew=2, label="target" * first)
    ax.axvline(1, c="0.8", zorder=0)
    ax.set(xscale="log", xlabel="our time ÷ the peer's (lower is faster)")
    ax.xaxis.set_major_formatter("{x:g}")
    ax.set_yticks(range(ratios.shape[1]), ratios.columns)
    ax.invert_yaxis()
    figure.legend(loc="outside upper right", ncols=3, frameon=False)
    figure.savefig(IMAGES / "speed.png", dpi=110)


def main():
    other_cpu = os.environ.get("NUMBA_CPU_NAME")
    for kind in (SoftBoostRegressor, SoftForestRegressor):
        kind().fit(*first_fold("ozone"))  # Compile.
    with threadpool_limits(1):
        ratios = pd.DataFrame({name: measure(name, not other_cpu) for name in NUMERIC_REGRESSION}).T
    if other_cpu:
        write_section(other_cpu, ratio_table(ratios))
        return
    write_section("speed", ratio_table(ratios))
    draw(ratios)
    write_section("threads", thread_table())
    write_section("startup", startup.table())


if __name__ == "__main__":
    main()
