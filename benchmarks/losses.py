"""One model's losses on one table: clean, blanked, and with a column lost."""

import json
import time
import warnings
from collections import defaultdict
from functools import partial
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import softforest
from benchmarks import peers
from benchmarks.protocol import (
    is_classification,
    pooled,
    read_table,
    row_losses,
    table_folds,
)

COVERAGE = 0.9
_N_FIFTHS = 5


def ours(family, classify, **parameters):
    kind = getattr(softforest, f"Soft{family}{'Classifier' if classify else 'Regressor'}")
    return kind(n_jobs=1, random_state=0, **parameters)


#: Each takes whether to classify. A peer's name is its key in the reference files.
MODELS = {
    "booster": partial(ours, "Boost"),
    "forest": partial(ours, "Forest"),
    "additive": partial(ours, "Boost", interaction_cst="no_interactions"),
    "ebm": peers.AdditiveEBM,
    "catboost": peers.CatBoost,
    "random_forest": peers.RandomForest,
    "tuned_lightgbm": peers.TunedLightGBM,
}


def measure(model_name, table, protocol, folder):
    """Return the figures of one of ``PROTOCOLS``, which are kept so that a run can be resumed."""
    path = Path(folder) / f"{model_name}-{protocol}-{Path(table).stem}.json"
    if not path.exists():
        arguments = [partial(MODELS[model_name], is_classification(table)), table]
        if protocol == "retrained":
            arguments.append(measure(model_name, table, "given", folder)["lost column"])
        with threadpool_limits(1), warnings.catch_warnings(action="ignore", category=UserWarning):
            figures = PROTOCOLS[protocol](*arguments)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(figures))
        print(model_name, table, {name: float(f"{x:.4g}") for name, x in figures.items()})
    return json.loads(path.read_text())


def as_given(make, table):
    losses, intervals, figures = defaultdict(list), defaultdict(list), defaultdict(float)
    for X, y, clean, blanked, truth in table_folds(table, *read_table(table)):
        began = time.process_time()
        model = make().fit(X, y)
        figures["fit seconds"] += time.process_time() - began
        for state, rows in (("clean", clean), ("blanked", blanked)):
            row_losses(model, rows[:1], truth[:1])  # The first call plans the prediction.
            began = time.process_time()
            losses[state].append(row_losses(model, rows, truth))
            figures[f"{state} seconds"] += time.process_time() - began
            if hasattr(model, "predict_interval"):
                ends = model.predict_interval(rows, COVERAGE)
                intervals[state].append(np.column_stack([ends, model.predict(rows), truth]))
        if hasattr(model, "model_") and "outage" not in figures:
            figures |= _outage(model, table, clean, truth) | {"splits": model.n_splits_}
    figures |= {state: pooled(table, parts) for state, parts in losses.items()}
    for state, parts in intervals.items():
        figures |= {f"{state} {name}": x for name, x in _judge(*np.vstack(parts).T).items()}
    return dict(figures)


def _outage(model, table, rows, truth):
    position = int(model.feature_importances_.argmax())
    lost = rows.columns[position]
    declared = model.without_columns([lost]) if hasattr(model, "without_columns") else model
    emptied = rows.mask(np.tile(rows.columns == lost, (len(rows), 1)))
    return {
        "lost column": position,
        "outage": pooled(table, [row_losses(declared, emptied, truth)]),
    }


def _judge(low, high, predicted, truth):
    inside = (low <= truth) & (truth <= high)
    fifths = np.array_split(inside[predicted.argsort()], _N_FIFTHS)
    missed_by = np.maximum(low - truth, 0) + np.maximum(truth - high, 0)
    return {
        "coverage": inside.mean(),
        "worst fifth": min(fifth.mean() for fifth in fifths),
        "interval score": np.mean(high - low + 2 * missed_by / (1 - COVERAGE)),
    }


def retrained(make, table, lost_position):
    X, y, clean, _, truth = next(table_folds(table, *read_table(table)))
    kept = X.columns.delete(lost_position)
    return {"retrained": pooled(table, [row_losses(make().fit(X[kept], y), clean[kept], truth)])}


def first_fold(make, table):
    X, y, clean, _, truth = next(table_folds(table, *read_table(table)))
    MODELS["booster"](is_classification(table), n_estimators=2).fit(X, y)  # It loads our kernels.
    began = time.process_time()
    model = make().fit(X, y)
    seconds = time.process_time() - began
    return {"loss": pooled(table, [row_losses(model, clean, truth)]), "seconds": seconds}


PROTOCOLS = {
    "first fold": first_fold,
    "given": as_given,
    "retrained": retrained,
}
