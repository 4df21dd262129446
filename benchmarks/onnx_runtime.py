"""A booster's time in ONNX Runtime beside CatBoost's own export, on one thread, for ``speed``."""

import os

os.environ["ORT_DISABLE_TELEMETRY"] = "1"

import tempfile
import time
from pathlib import Path

import numpy as np
import onnxruntime

from softforest_export import to_onnx

BATCH_ROWS = 10_000
SINGLE_ROWS = 300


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
    """Return a fitted booster's times ÷ a fitted CatBoost's, on rows of ``X``."""
    graph, ratios = to_onnx(model).SerializeToString(), {}
    sessions = open_session(graph), open_session(catboost_graph(peer))
    for name, batches, repeats in (
        ("batch", [sample_rows(X, BATCH_ROWS)], 3),
        ("one row", list(sample_rows(X, SINGLE_ROWS)[:, None]), 9),
    ):
        ours, theirs = microseconds_per_row(sessions, batches, repeats)
        ratios[name] = ours / theirs
    return ratios
