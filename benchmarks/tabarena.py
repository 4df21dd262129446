"""The default booster on 25 tables of TabArena, beside the 64 published methods.

    python -m benchmarks.tabarena [--final]

Without ``--final`` only the 12 development tables run, and the docs are left as they are.
"""

import argparse
import json
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from sklearn.metrics import roc_auc_score
from threadpoolctl import threadpool_limits

from benchmarks.losses import MODELS
from benchmarks.pages import markdown_table, write_section
from benchmarks.protocol import SHARED, geometric_mean, overall_loss, row_losses

FOLDER = SHARED / "data" / "tabarena"
OURS, PEER = "softforest booster (default)", "CAT (default)"


def tasks():
    return json.loads((FOLDER / "tasks.json").read_text())


def split(table):
    """Return the training rows and targets, then the test rows and targets."""
    task = tasks()[table]
    rows = pd.read_csv(FOLDER / f"{table}.csv", keep_default_na=False, na_values=[""])
    X, y = rows.iloc[:, :-1].astype(dict.fromkeys(task["categorical"], "category")), rows["target"]
    is_test = np.isin(np.arange(len(rows)), task["test_rows"])
    return X[~is_test], y[~is_test], X[is_test], y[is_test]


def error_of(model, table, X, y):
    """Return TabArena's error: the RMSE, 1 − AUC or the log loss."""
    task = tasks()[table]["task"]
    if task == "binary":
        return 1 - roc_auc_score(y == model.classes_[1], model.predict_proba(X)[:, 1])
    return overall_loss(row_losses(model, X, y), task == "multiclass")


def measure(table):
    X, y, X_test, truth = split(table)
    with threadpool_limits(1), warnings.catch_warnings(action="ignore", category=UserWarning):
        model = MODELS["booster"](tasks()[table]["task"] != "regression").fit(X, y)
        return error_of(model, table, X_test, truth)


def standings(errors):
    """List the methods down to ours and the peers below it, by their mean rank."""
    ranks, ratios = errors.rank().mean(axis=1).sort_values(), errors / errors.loc[PEER]
    uses = pd.Series({table: tasks()[table]["use"] for table in errors})
    rows = []
    for place, (method, rank) in enumerate(ranks.items(), 1):
        if rank <= ranks[OURS] or method.startswith(("CAT", "GBM", "XGB")):
            parts = (uses.index, uses == "development", uses == "final")
            means = (f"{geometric_mean(ratios.loc[method][part]):.3f}" for part in parts)
            rows.append(
                [place, f"**{method}**" if method == OURS else method, f"{rank:.1f}", *means]
            )
    header = [f"Place of {len(errors)}", "Method", "Mean rank", "All 25", "Development", "Final"]
    return markdown_table(header, rows)


def by_table(errors):
    ratios, places = errors.loc[OURS] / errors.loc[PEER], errors.rank().loc[OURS]
    rows = [
        [
            table if task["split_confirmed"] else f"{table} †",
            task["use"],
            f"{errors.loc[OURS, table]:.4g}",
            f"{ratios[table]:.3f}",
            f"{places[table]:.0f}",
        ]
        for table, task in sorted(tasks().items(), key=lambda item: item[1]["use"])
        if table in errors
    ]
    return markdown_table(["Table", "Use", "Error", "÷ default CatBoost's", "Place"], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--final", action="store_true", help="Never tune on these tables.")
    with_final = parser.parse_args().final
    tables = [name for name, task in tasks().items() if with_final or task["use"] != "final"]
    errors = pd.read_csv(FOLDER / "published.csv", index_col="method")[tables]
    errors.loc[OURS] = Parallel(-1)(delayed(measure)(table) for table in tables)
    if with_final:
        write_section("tabarena", standings(errors))
        write_section("tabarena-tables", by_table(errors))
    else:
        print(by_table(errors), geometric_mean(errors.loc[OURS] / errors.loc[PEER]), sep="\n")


if __name__ == "__main__":
    main()
