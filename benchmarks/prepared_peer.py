"""Loss beside a CatBoost that was trained on blanked copies of its rows.

Run ``python -m benchmarks.prepared_peer``. The peer's losses are on record.
"""

import json
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from threadpoolctl import threadpool_limits

from benchmarks import peers
from benchmarks.losses import MODELS
from benchmarks.pages import markdown_table, write_section
from benchmarks.protocol import (
    SHARED,
    blank,
    geometric_mean,
    is_classification,
    pooled,
    read_table,
    row_losses,
)
from softforest import from_model

_MAX_ROWS, _TRAINING_SHARE, _COPIES, _HIGH_SHARE = 5000, 0.7, 3, 0.4
_RANGE_ROWS, _ROUNDING = 400, 1e-9
STATES = {"clean": "Clean", "random": "Random", "high": "High values", "outage": "Outage"}
NAMES = {"booster": "Booster", "forest": "Forest", "adopted": "Adopted LightGBM"}


def reference():
    return json.loads((SHARED / "reference" / "peers_gaps.json").read_text())


def split(table):
    """Return the training rows and targets, then the test rows and targets."""
    X, y = read_table(table)
    rows = np.random.RandomState(0).permutation(len(X))[:_MAX_ROWS]
    train, test = np.split(rows, [int(_TRAINING_SHARE * len(rows))])
    return X.iloc[train], y.iloc[train], X.iloc[test], y.iloc[test]


def without_high_values(X):
    numbers = X.select_dtypes("number")
    is_lost = np.random.RandomState(1).rand(*numbers.shape) < _HIGH_SHARE
    return X.assign(**numbers.mask(is_lost & (numbers > numbers.median())))


def losses_of(model, table, X, y, lost):
    """Return a fitted model's loss in each of ``STATES``."""
    copies, truths = pd.concat([X] * _COPIES, ignore_index=True), pd.concat([y] * _COPIES)
    trials = {
        "clean": (model, X, y),
        "random": (model, blank(copies, 100), truths),
        "high": (model, without_high_values(copies), truths),
        "outage": (model.without_columns(lost), X, y),
    }
    return {state: pooled(table, [row_losses(*trial)]) for state, trial in trials.items()}


def range_coverage(model, X):
    """Return how often ``gap_range`` of a blanked row holds the prediction before blanking."""
    X = X[:_RANGE_ROWS]
    blanked = blank(X, 100)
    changed = (blanked.isna() & X.notna()).any(axis=1)
    low, high = np.moveaxis(model.gap_range(blanked[changed]), -1, 0)
    whole = getattr(model, "predict_proba", model.predict)(X[changed])
    return np.mean((low - _ROUNDING <= whole) & (whole <= high + _ROUNDING))


def fitted(name, table, X, y):
    if name != "adopted":
        return MODELS[name](is_classification(table)).fit(X, y)
    original = peers.LightGBM(is_classification(table)).model
    X = X.astype(dict.fromkeys(X.select_dtypes(exclude=["number", "bool"]), "category"))
    return from_model(original.fit(X, y), X)


def ratios(name, table):
    X, y, X_test, truth = split(table)
    recorded = reference()[table]
    with threadpool_limits(1), warnings.catch_warnings(action="ignore", category=UserWarning):
        model = fitted(name, table, X, y)
        losses = losses_of(model, table, X_test, truth, recorded["lost"])
        covered = range_coverage(model, X_test)
    peer = recorded["prepared_catboost"]
    return {state: loss / peer[state] for state, loss in losses.items()} | {"covered": covered}


def main():
    tables, rows, ranges = list(reference()), [], []
    for name, title in NAMES.items():
        measured = pd.DataFrame(Parallel(-1)(delayed(ratios)(name, t) for t in tables), tables)
        print(title, measured.round(3).to_string(), sep="\n")
        degraded, covered = measured[["random", "high", "outage"]].stack(), measured["covered"]
        worst = f"{degraded.max():.2f} ({', '.join(degraded.idxmax())})"
        rows.append([title, *(f"{geometric_mean(measured[s]):.3f}" for s in STATES), worst])
        ranges.append([title, *(f"{x:.0%}" for x in covered.agg(["mean", "min", "max"]))])
    header = ["Loss ÷ the prepared peer's", *STATES.values(), "Worst with cells lost"]
    write_section("prepared", markdown_table(header, rows))
    header = ["Coverage of `gap_range`", "Mean", "Lowest table", "Highest table"]
    write_section("gap-range", markdown_table(header, ranges))


if __name__ == "__main__":
    main()
