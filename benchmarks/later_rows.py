"""Loss, the fit's own estimate of it, and coverage, on rows later than training's.

Run ``python -m benchmarks.later_rows``. The peer's losses are on record.
"""

import json
import time
import warnings
from itertools import pairwise

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from threadpoolctl import threadpool_limits

from benchmarks.losses import MODELS
from benchmarks.pages import markdown_table, write_section
from benchmarks.protocol import SHARED, geometric_mean, overall_loss, row_losses

FOLDER = SHARED / "data" / "temporal"
_MAX_ROWS, _TRAINING_SHARE, _N_PARTS = 11_000, 0.75, 6


def tasks():
    return json.loads((FOLDER / "tasks.json").read_text())


def split(table):
    """Return the training rows and targets, then the test rows and targets in time order."""
    task, rows = tasks()[table], pd.read_csv(FOLDER / f"{table}.csv")
    rows = rows[:: 1 + len(rows) // _MAX_ROWS]
    dates = pd.to_datetime(rows[task["date"]], format=task["format"])
    is_training = dates <= dates.quantile(_TRAINING_SHARE)
    training, test = (
        rows[is_training],
        rows.loc[dates[~is_training].sort_values(kind="stable").index],
    )
    return training.iloc[:, :-1], training["target"], test.iloc[:, :-1], test["target"]


def is_covered(model, X, y):
    low, high = model.predict_interval(X).T
    return (low <= y) & (y <= high)


def recalibrated_coverage(model, X, y):
    """Score each part of the rows after recalibrating on the part before it."""
    parts = [(X.iloc[rows], y.iloc[rows]) for rows in np.array_split(np.arange(len(X)), _N_PARTS)]
    covered = [is_covered(model.recalibrated(*past), *now) for past, now in pairwise(parts)]
    return np.concatenate(covered).mean()


def timed_fit(model, X, y):
    start = time.process_time()
    model.fit(X, y)
    return time.process_time() - start


def measure(name, table):
    X, y, X_test, truth = split(table)
    classify = tasks()[table]["task"] == "classification"
    peer = json.loads((SHARED / "reference" / "peers_later.json").read_text())[table]
    model, plain = MODELS[name](classify), MODELS[name](classify).set_params(time_column=None)
    with threadpool_limits(1), warnings.catch_warnings(action="ignore", category=UserWarning):
        MODELS[name](classify).fit(X[:300], y[:300])  # This loads the compiled code.
        seconds = timed_fit(model, X, y) / timed_fit(plain, X, y)
        loss = overall_loss(row_losses(model, X_test, truth), classify)
        measured = {
            "peer": loss / peer["calendar_catboost"],
            "estimate": loss / model.validation_loss_,
            "time": seconds,
        }
        if not classify:
            measured["covered"] = is_covered(model, X_test, truth).mean()
            measured["recalibrated"] = recalibrated_coverage(model, X_test, truth)
    return measured


def summary(measured):
    def ratio(values):
        return f"{geometric_mean(values):.2f} ({values.min():.2f} to {values.max():.2f})"

    def share(values):
        return f"{values.mean():.1%} (lowest {values.min():.0%})"

    return {
        "Loss ÷ that of CatBoost with calendar columns": ratio(measured["peer"]),
        "Loss ÷ the model's `validation_loss_`": ratio(measured["estimate"]),
        "Coverage of 90% intervals": share(measured["covered"]),
        "The same, recalibrated as labels arrive": share(measured["recalibrated"]),
        "Time to fit ÷ that with `time_column=None`": ratio(measured["time"]),
    }


def main():
    tables, columns = list(tasks()), {}
    for name in ("booster", "forest"):
        measured = pd.DataFrame(Parallel(-1)(delayed(measure)(name, t) for t in tables), tables)
        print(name, measured.round(3).to_string(), sep="\n")
        columns[name.capitalize()] = summary(measured)
    rows = pd.DataFrame(columns).reset_index().to_numpy().tolist()
    write_section("later-rows", markdown_table(["On later rows", *columns], rows))


if __name__ == "__main__":
    main()
