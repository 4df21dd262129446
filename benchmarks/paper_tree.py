"""Time the paper's fit against R's recorded times: ``python -m benchmarks.paper_tree``.

R's seconds were taken on another machine. They are scaled by the ratio of the two machines' times
for one yardstick, a random forest on the concrete table.
"""

import json
import time
import warnings

import numpy as np
from sklearn.ensemble import RandomForestRegressor
from threadpoolctl import threadpool_limits

from benchmarks.protocol import SHARED, geometric_mean, read_table
from prtree import LargeWeightsWarning, PRTreeRegressor
from softforest.study.protocol import KERNELS, N_FOLDS, Configuration, paper_tree


def cpu_seconds(estimator, X, y, repeats):
    times = []
    for _ in range(repeats):
        start = time.process_time()
        estimator.fit(X, y)
        times.append(time.process_time() - start)
    return min(times)


def paper_fit_seconds(name, n_folds):
    """Return each kernel's mean time. Kernels take turns, so that they meet the same machine."""
    X, y = (part.to_numpy(float) for part in read_table(name))
    seconds = np.empty((n_folds, len(KERNELS)))
    for fold in range(n_folds):
        train = np.arange(len(y)) % N_FOLDS != fold
        for at, kernel in enumerate(KERNELS):
            tree = paper_tree(Configuration(2, "both", *kernel), X[train].shape, N_FOLDS, fold)
            seconds[fold, at] = cpu_seconds(tree, X[train], y[train], repeats=2)
    return seconds.mean(axis=0)


def compare_with_r(reference):
    yardstick = cpu_seconds(RandomForestRegressor(random_state=0), *read_table("concrete"), 7)
    scale = yardstick / reference["yardstick_cpu_s"]
    print(f"R's times are scaled by {scale:.2f}, the yardstick's ratio.\n")
    print("| Table | R, scaled (ms) | softforest (ms) | Speed-up | Slowest kernel ÷ Gaussian |")
    print("|---|---:|---:|---:|---:|")
    speed_ups = []
    for name, recorded in reference["tables"].items():
        times = recorded["prtree_fill2"]["fit_cpu_s"]
        theirs, (ours, *others) = scale * np.mean(times), paper_fit_seconds(name, len(times))
        speed_ups.append(theirs / ours)
        print(
            f"| {name} | {1e3 * theirs:,.0f} | {1e3 * ours:.1f} | {theirs / ours:.0f}× "
            f"| {max(others) / ours:.2f} |"
        )
    print(f"| geometric mean | | | **{geometric_mean(speed_ups):.0f}×** | |\n")


def time_other_sizes():
    rng = np.random.default_rng(0)
    print("| Rows × columns | Gaps | One σ (ms) | Default: nine σ and a refit (ms) |")
    print("|---|---:|---:|---:|")
    for n_rows, gaps in ((500, 0), (10_000, 0), (10_000, 0.1), (100_000, 0), (100_000, 0.1)):
        X = rng.normal(size=(n_rows, 10))
        y = np.sin(X[:, 0]) + X[:, 1] * X[:, 2] + X[:, 3] + rng.normal(size=n_rows)
        X[rng.random(X.shape) < gaps] = np.nan
        one, nine = (
            cpu_seconds(PRTreeRegressor(smoothing=given, random_state=0), X, y, 1 + 9999 // n_rows)
            for given in (0.5, "auto")
        )
        print(f"| {n_rows:,} × 10 | {gaps:.0%} | {1e3 * one:,.1f} | {1e3 * nine:,.0f} |")


if __name__ == "__main__":
    warnings.simplefilter("ignore", LargeWeightsWarning)
    with threadpool_limits(1):
        compare_with_r(json.loads((SHARED / "reference" / "r_study.json").read_text()))
        time_other_sizes()
