"""Seconds to explain 1,000 rows of a default model on one thread, beside the peers' TreeSHAP.

Run ``python -m benchmarks.explain``.

A booster's peer is CatBoost's own SHAP values. A forest's is shap on scikit-learn's random forest,
timed on 50 rows and scaled. Peers get text as category codes.
"""

import time

import catboost
import numpy as np
import shap
from sklearn import ensemble

import softforest
from benchmarks.pages import markdown_table, write_section
from benchmarks.protocol import CLASSIFICATION, read_table

TABLES = ("ozone", "concrete", "crime")
ROWS, FOREST_PEER_ROWS = 1000, 50


def seconds(method, X):
    method(X[:2])  # Compiling is not timed.
    start = time.process_time()
    method(X)
    return time.process_time() - start


def peer_seconds(kind, task, X, y, rows):
    codes = X.apply(lambda c: c if c.dtype.kind in "fiub" else c.factorize()[0]).to_numpy(float)
    if kind == "Forest":
        forest = getattr(ensemble, f"RandomForest{task}")(random_state=0).fit(codes, y)
        explain = shap.TreeExplainer(forest).shap_values
        return seconds(explain, codes[rows[:FOREST_PEER_ROWS]]) * ROWS / FOREST_PEER_ROWS
    quiet = {"verbose": 0, "thread_count": 1, "allow_writing_files": False}
    booster = getattr(catboost, f"CatBoost{task}")(**quiet).fit(codes, y)
    return seconds(
        lambda part: booster.get_feature_importance(
            catboost.Pool(part), type="ShapValues", thread_count=1
        ),
        codes[rows],
    )


def timings():
    for name in TABLES:
        X, y = read_table(name)
        task = "Classifier" if name in CLASSIFICATION else "Regressor"
        rows = np.random.default_rng(0).integers(len(X), size=ROWS)
        for kind in ("Boost", "Forest"):
            model = getattr(softforest, f"Soft{kind}{task}")(n_jobs=1, random_state=0).fit(X, y)
            methods = model.explain, model.gradient, model.gap_effects
            explain, gradient, gaps = (seconds(method, X.iloc[rows]) for method in methods)
            peer = peer_seconds(kind, task, X, y, rows)
            figures = (f"{value:.2f}" for value in (explain, peer, explain / peer, gradient, gaps))
            yield [name, kind.lower(), f"{model.n_splits_:,}", *figures]


if __name__ == "__main__":
    header = ["Table", "Model", "Splits", "`explain`", "Peer", "Ratio"]
    write_section("explain", markdown_table([*header, "`gradient`", "`gap_effects`"], timings()))
