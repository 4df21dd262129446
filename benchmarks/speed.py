"""Time to fit and to predict, beside CatBoost, a tuned LightGBM and scikit-learn's forest.

    python -m benchmarks.speed [--tables mine.csv ...]

On a CPU with AVX-512, ``NUMBA_CPU_NAME=haswell NUMBA_CPU_FEATURES=`` shows one without it.
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from benchmarks import onnx_runtime, peers
from benchmarks.pages import markdown_table, write_section
from benchmarks.protocol import (
    LARGER_REGRESSION,
    NUMERIC_REGRESSION,
    blank,
    folds,
    geometric_mean,
    read_table,
)
from softforest import InputWarning, SoftBoostRegressor, SoftForestRegressor

BATCH_ROWS = 10_000
THREAD_TURNS = 3


def seconds(work, *arguments, repeats=1, **options):
    """Return the best wall time of some calls."""
    best = np.inf
    for _ in range(repeats):
        start = time.perf_counter()
        work(*arguments, **options)
        best = min(best, time.perf_counter() - start)
    return best


def catboost():
    return peers.CatBoost(classify=False).model


def first_fold(name):
    """Return the training rows: as an array, unless some column is text."""
    X, y, *_ = next(folds(*read_table(name)))
    has_text = len(X.select_dtypes("number").columns) < X.shape[1]
    return X if has_text else X.to_numpy(float), y.to_numpy(float)


def sample(X, n_rows):
    return X.take(np.random.default_rng(0).integers(len(X), size=n_rows), axis=0)


def fit_beside(ours, peer, X, y):
    """Return the ratio of the times to fit, and what prepares rows for the peer's model."""
    is_array = isinstance(X, np.ndarray)
    ratio = seconds(ours.fit, X, y) / seconds(peer.model.fit if is_array else peer.fit, X, y)
    return ratio, np.asarray if is_array else peer.prepare


def against_catboost(booster, X, y):
    """Return the ratios, and the fitted CatBoost. Its own preparation of text is not timed."""
    peer, rows = peers.CatBoost(classify=False), sample(X, BATCH_ROWS)
    fit_ratio, prepare = fit_beside(booster, peer, X, y)
    blanked = blank(pd.DataFrame(rows), 0)
    ratios = {"booster fit ÷ CatBoost": fit_ratio}
    for name, part, repeats in (
        ("10,000 rows", rows, 2),
        ("10,000 blanked rows", blanked.to_numpy() if isinstance(X, np.ndarray) else blanked, 2),
        ("one row", rows[:1], 100),
    ):
        theirs = seconds(peer.model.predict, prepare(part), thread_count=1, repeats=2 * repeats)
        ratios[f"booster, {name} ÷ CatBoost"] = (
            seconds(booster.predict, part, repeats=repeats) / theirs
        )
    return ratios, peer.model


def against_random_forest(X, y):
    forest, peer = SoftForestRegressor(n_jobs=1, random_state=0), peers.RandomForest(False)
    (fit_ratio, prepare), rows = fit_beside(forest, peer, X, y), sample(X, BATCH_ROWS)
    theirs = seconds(peer.model.predict, prepare(rows), repeats=2)
    return {
        "forest fit ÷ random forest": fit_ratio,
        "forest, 10,000 rows ÷ random forest": seconds(forest.predict, rows, repeats=2) / theirs,
    }


def against_the_rest(booster, cat, X, y):
    """Return the ratios that need an array, since CatBoost exports no categories."""
    rows, tuned = sample(X, BATCH_ROWS), peers.TunedLightGBM(classify=False)
    tuned.fit_prepared(X, y)
    ours, theirs = (seconds(model.predict, rows, repeats=2) for model in (booster, tuned.model))
    in_onnx = onnx_runtime.compare(booster, cat, pd.DataFrame(X))
    return {
        "booster, 10,000 rows ÷ tuned LightGBM": ours / theirs,
        "booster in ONNX Runtime, 10,000 rows ÷ CatBoost's export": in_onnx["batch"],
        "booster in ONNX Runtime, one row ÷ CatBoost's export": in_onnx["one row"],
    }


def measure(name, with_the_rest):
    (X, y), booster = first_fold(name), SoftBoostRegressor(n_jobs=1, random_state=0)
    ratios, cat = against_catboost(booster, X, y)
    if with_the_rest and isinstance(X, np.ndarray):
        ratios |= against_the_rest(booster, cat, X, y)
    ratios |= against_random_forest(X, y)
    print(name, booster.n_splits_, np.round(list(ratios.values()), 2).tolist(), flush=True)
    return ratios


def ratio_table(tables, with_the_rest=True):
    with threadpool_limits(1):
        ratios = pd.DataFrame({name: measure(name, with_the_rest) for name in tables}).T
    rows = [
        [name, f"{geometric_mean(values.dropna()):.2f}", f"{values.max():.2f} ({values.idxmax()})"]
        for name, values in ratios.items()
    ]
    return markdown_table(["Time ratio", "Geometric mean", "Worst table"], rows)


def thread_table():
    X, y = first_fold("california")
    rows, table = sample(X, BATCH_ROWS), []
    for kind in (SoftBoostRegressor, SoftForestRegressor):
        models = [kind(n_jobs=n_jobs, random_state=0) for n_jobs in (1, 2)]
        # The two take turns, so that a busy moment of the machine does not slow only one.
        times = [
            [(seconds(m.fit, X, y), seconds(m.predict, rows, repeats=2)) for m in models]
            for _ in range(THREAD_TURNS)
        ]
        one_thread, two_threads = np.min(times, axis=0)
        fit, predict = (f"{gain:.2f}" for gain in one_thread / two_threads)
        table.append(
            [f"`{kind.__name__}`", fit if kind is SoftForestRegressor else "below", predict]
        )
    return markdown_table(["Speed-up on two threads", "Fit", "Predict"], table)


def warm_up():
    warnings.simplefilter("ignore", InputWarning)
    X, y = np.random.default_rng(0).normal(size=(2, 1000, 3))
    X[0, 0] = np.nan
    for kind in (SoftBoostRegressor, SoftForestRegressor):
        kind().fit(X, np.sin(3 * X[:, 1]) + y[:, 0]).predict(X[:1])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", nargs="+", metavar="CSV", help="with a numeric last column")
    tables = parser.parse_args().tables
    warm_up()
    if tables:
        print(ratio_table(tables))
        return
    write_section("speed", ratio_table(NUMERIC_REGRESSION))
    write_section("speed-larger", ratio_table(LARGER_REGRESSION, with_the_rest=False))
    write_section("threads", thread_table())


if __name__ == "__main__":
    main()
