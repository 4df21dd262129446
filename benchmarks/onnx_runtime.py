"""The default booster in ONNX Runtime beside CatBoost's own export, on one thread.

Run ``python -m benchmarks.onnx_runtime [TABLE ...]``.
"""

import os

os.environ["ORT_DISABLE_TELEMETRY"] = "1"

import multiprocessing
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import onnxruntime
import pandas as pd
from catboost import CatBoostRegressor

from benchmarks.protocol import NUMERIC_REGRESSION, geometric_mean, read_table
from softforest import SoftBoostRegressor
from softforest_export import to_onnx

BATCH_ROWS = 10_000
SINGLE_ROWS = 300
MEMORY_ROWS = 1_000_000


def open_session(graph):
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    # CatBoost's graph would log a warning about its output's shape on every call.
    options.log_severity_level = 3
    return onnxruntime.InferenceSession(graph, options)


def catboost_graph(peer):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "peer.onnx")
        peer.save_model(str(path), format="onnx")
        return path.read_bytes()


def microseconds_per_row(sessions, batches, repeats):
    """Return each session's best time over the batches. They take turns, to share any noise."""
    best = np.full(len(sessions), np.inf)
    for _ in range(repeats):
        for at, session in enumerate(sessions):
            feeds = [{session.get_inputs()[0].name: batch} for batch in batches]
            start = time.process_time()
            for feed in feeds:
                session.run(None, feed)
            best[at] = min(best[at], time.process_time() - start)
    return 1e6 * best / sum(map(len, batches))


def sample_rows(X, n_rows):
    """Draw rows of a table, gaps included."""
    return X.to_numpy(np.float32)[np.random.default_rng(0).integers(len(X), size=n_rows)]


def compare(model, peer, X):
    """Time a fitted booster and a fitted CatBoost on rows of ``X``."""
    start = time.process_time()
    graph = to_onnx(model).SerializeToString()
    figures = {"splits": model.model_.trees.n_splits, "export s": time.process_time() - start}
    sessions = open_session(graph), open_session(catboost_graph(peer))
    for name, batches, repeats in (
        ("batch", [sample_rows(X, BATCH_ROWS)], 3),
        ("one row", list(sample_rows(X, SINGLE_ROWS)[:, None]), 9),
        ("same row", [sample_rows(X, 1)] * SINGLE_ROWS, 9),
    ):
        ours, theirs = microseconds_per_row(sessions, batches, repeats)
        figures |= {f"{name} µs": ours, f"{name} CatBoost µs": theirs, name: ours / theirs}
    return figures


def _peak_megabytes():
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def _run_large_batch(graph, X):
    session, rows = open_session(graph), sample_rows(X, MEMORY_ROWS)
    before = _peak_megabytes()
    session.run(None, {"X": rows})
    return _peak_megabytes() - before


def extra_megabytes(model, X):
    """Return how far a million rows raise the peak memory of a new process, output included."""
    # A forkserver's child does not inherit this process's peak.
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
        return pool.submit(_run_large_batch, to_onnx(model).SerializeToString(), X).result()


def ratios(names=NUMERIC_REGRESSION):
    """Return a frame of each table's figures, and a dict of the headline ones."""
    rows, megabytes = {}, None
    for name in names:
        X, y = read_table(name)
        model = SoftBoostRegressor(random_state=0, n_jobs=1).fit(X, y)
        peer = CatBoostRegressor(thread_count=1, verbose=0, allow_writing_files=False).fit(X, y)
        rows[name] = compare(model, peer, X)
        if megabytes is None:
            megabytes = extra_megabytes(model, X)
    table = pd.DataFrame.from_dict(rows, orient="index")
    return table, {
        "10,000 rows ÷ CatBoost": geometric_mean(table["batch"]),
        "one row ÷ CatBoost": geometric_mean(table["one row"]),
        "one row, always the same, ÷ CatBoost": geometric_mean(table["same row"]),
        "slowest export, s": float(table["export s"].max()),
        f"1,000,000 rows of {names[0]}, MB": megabytes,
    }


def main():
    table, headline = ratios(sys.argv[1:] or NUMERIC_REGRESSION)
    print(table.round(2).to_string())
    for name, value in headline.items():
        print(f"{name}: {value:.3g}")


if __name__ == "__main__":
    main()
