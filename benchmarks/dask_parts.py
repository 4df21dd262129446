"""What averaging parts loses against one fit on all rows, with the rows sorted by the target."""

import dask.dataframe as dd
import pandas as pd
from distributed import Client
from sklearn.base import is_classifier

import softforest.dask
from benchmarks.generated import generate
from benchmarks.pages import markdown_table, write_section
from benchmarks.protocol import folds, overall_loss, read_table, row_losses
from softforest import (
    SoftBoostClassifier,
    SoftBoostRegressor,
    SoftForestClassifier,
    SoftForestRegressor,
)

PARTS = (2, 4, 8)


def tables():
    regressors = SoftBoostRegressor, SoftForestRegressor
    X, y = generate(100_000, 10)
    yield "california", read_table("california"), regressors
    yield "adult", read_table("adult"), (SoftBoostClassifier, SoftForestClassifier)
    yield "generated", (pd.DataFrame(X).add_prefix("x"), pd.Series(y, name="target")), regressors


def main():
    rows = []
    with Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None):
        for name, table, kinds in tables():
            X, y, test, _, truth = next(folds(*table))
            frame = dd.from_pandas(X.assign(target=y).sort_values("target", ignore_index=True), 8)
            for label, kind in zip(("booster", "forest"), kinds, strict=True):
                models = [kind(random_state=0).fit(X, y)] + [
                    softforest.dask.fit(kind(random_state=0), frame, "target", n_parts=n_parts)
                    for n_parts in PARTS
                ]
                whole, *parts = (
                    overall_loss(row_losses(model, test, truth), is_classifier(model))
                    for model in models
                )
                rows.append(
                    [f"{name}, {len(X):,} rows", label, *(f"{p / whole:.3f}" for p in parts)]
                )
    header = ["Table", "Model", *(f"{n_parts} parts" for n_parts in PARTS)]
    write_section("dask", markdown_table(header, rows))


if __name__ == "__main__":
    main()
