"""What the input checks add to ``predict``, and what they say of the benchmark tables.

Usage: python -m benchmarks.checks cost | alarms

``cost`` times a default booster on one thread, with and without the checks, in turns. ``alarms``
lists every warning that ``fit`` gives on a whole table, and that ``predict`` gives on a test fold,
as it is and with a fifth of its cells blanked. The checks need no trees, so those models are tiny.
"""

import sys
import time
import warnings
from contextlib import nullcontext
from unittest import mock

import numpy as np

import softforest
from benchmarks.pages import markdown_table, write_section
from benchmarks.protocol import (
    CLASSIFICATION,
    LARGER,
    REGRESSION,
    folds,
    is_classification,
    read_table,
)
from prtree.checks.monitor import InputMonitor

COST_TABLES = {"concrete": "array", "crime": "array", "titanic": "frame"}
SIZES = (1, 10, 100, 1000, 100_000)
TURNS, SECONDS_A_TURN = 15, 0.02


def nothing(*arguments):
    """Stand in for a check. A mock would cost more than the check does."""


def seconds(model, batches, checked):
    unchecked = mock.patch.object(InputMonitor, "look", nothing)
    unsampled = mock.patch("prtree.model.model.sample_of", nothing)
    with nullcontext() if checked else unchecked, nullcontext() if checked else unsampled:
        start = time.process_time()
        for batch in batches:
            model.predict(batch)
        return (time.process_time() - start) / len(batches)


def cost():
    rng, added = np.random.default_rng(0), {}
    for name, form in COST_TABLES.items():
        X, y = read_table(name)
        task = "Classifier" if is_classification(name) else "Regressor"
        rows = X.to_numpy(float) if form == "array" else X.iloc
        model = getattr(softforest, f"SoftBoost{task}")(n_jobs=1, random_state=0).fit(rows[:], y)
        for size in SIZES:
            batches = [rows[rng.integers(len(X), size=size)]]
            once = min(seconds(model, batches, True) for _ in range(2))
            # One row's cost includes its share of the look at 200 such calls together.
            n_batches = 200 if size == 1 else int(SECONDS_A_TURN / once)
            batches += [rows[rng.integers(len(X), size=size)] for _ in range(n_batches - 1)]
            turns = [[seconds(model, batches, on) for on in (False, True)] for _ in range(TURNS)]
            without, checked = np.transpose(turns)
            label = f"{name}, {X.shape[1]} columns"
            added.setdefault(label, [label]).append(f"{np.median(checked / without) - 1:.0%}")
    header = ["Time added, by rows in the batch", *(f"{size:,}" for size in SIZES)]
    write_section("checks-cost", markdown_table(header, added.values()))


def warnings_of(call, *arguments):
    with warnings.catch_warnings(record=True, action="always") as caught:
        call(*arguments)
    return [str(each.message) for each in caught if each.category is softforest.InputWarning]


def alarms():
    names = REGRESSION + CLASSIFICATION + LARGER
    n_batches = n_alarms = 0
    for name in names:
        X, y = read_table(name)
        kind = "Classifier" if is_classification(name) else "Regressor"
        model = getattr(softforest, f"SoftBoost{kind}")(n_estimators=1, n_jobs=1)
        on_whole = warnings_of(model.fit, X, y)
        said = dict.fromkeys(on_whole, "fit")
        for fold, (X_train, y_train, X_test, blanked, _) in enumerate(folds(X, y)):
            on_fold = warnings_of(model.fit, X_train, y_train)
            if len(on_fold) > len(on_whole):
                said |= dict.fromkeys(on_fold, f"fit on fold {fold}")
            for batch in X_test, blanked:
                messages = warnings_of(model.predict, batch)
                said |= dict.fromkeys(messages, f"predict on fold {fold}")
                n_batches, n_alarms = n_batches + 1, n_alarms + bool(messages)
        for message, where in said.items():
            print(f"{name}, {where}: {message}", flush=True)
    print(f"predict warned of {n_alarms} of {n_batches} batches from {len(names)} tables.")


if __name__ == "__main__":
    {"cost": cost, "alarms": alarms}[sys.argv[1]]()
