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

from benchmarks.pages import markdown_table, write_section
from benchmarks.protocol import SHARED, geometric_mean, read_table
from prtree import LargeWeightsWarning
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
    rows, speed_ups = [], []
    for name, recorded in reference["tables"].items():
        times = recorded["prtree_fill2"]["fit_cpu_s"]
        theirs, (ours, *others) = scale * np.mean(times), paper_fit_seconds(name, len(times))
        speed_ups.append(theirs / ours)
        milliseconds = f"{1e3 * theirs:,.0f}", f"{1e3 * ours:.1f}"
        rows.append([name, *milliseconds, f"{theirs / ours:.0f}×", f"{max(others) / ours:.2f}"])
    rows.append(["geometric mean", "", "", f"{geometric_mean(speed_ups):.0f}×", ""])
    header = ["Table", "R, scaled (ms)", "softforest (ms)", "Speed-up", "Slowest kernel ÷ Gaussian"]
    write_section("paper-tree", markdown_table(header, rows))


if __name__ == "__main__":
    warnings.simplefilter("ignore", LargeWeightsWarning)
    with threadpool_limits(1):
        compare_with_r(json.loads((SHARED / "reference" / "r_study.json").read_text()))
