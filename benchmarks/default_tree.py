"""The default tree's RMSE ÷ that of scikit-learn's tree of 15 leaves, on every regression table.

``python -m benchmarks.default_tree``. The peer gets a text column as codes.
"""

import warnings

import numpy as np
import pandas as pd
from sklearn.tree import DecisionTreeRegressor

from benchmarks.pages import markdown_table, write_section
from benchmarks.protocol import (
    LARGER_REGRESSION,
    REGRESSION,
    geometric_mean,
    pooled,
    read_table,
    row_losses,
    table_folds,
)
from prtree import LargeWeightsWarning, PRTreeRegressor

SEARCHES = ("auto", "proxy")


def with_gaps(X):
    """Return the table with two fifths of every other column emptied."""
    emptied = np.random.RandomState(0).rand(*X.shape) < 0.4
    emptied[:, 1::2] = False
    return X.mask(emptied)


def as_codes(X):
    text = X.columns.difference(X.select_dtypes("number").columns)
    codes = {name: X[name].astype("category").cat.codes.where(X[name].notna()) for name in text}
    return X.assign(**codes)


def rmse(model, table, X, y):
    losses = [
        row_losses(model.fit(rows, targets), test, truth)
        for rows, targets, test, _, truth in table_folds(table, X, y)
    ]
    return pooled(table, losses)


def measure(table):
    X, y = read_table(table)
    for gaps, rows in (("as they are", X), ("with cells emptied", with_gaps(X))):
        peer = DecisionTreeRegressor(max_leaf_nodes=15, random_state=0)
        theirs = rmse(peer, table, as_codes(rows), y)
        for search in SEARCHES:
            ours = rmse(PRTreeRegressor(search=search, random_state=0), table, rows, y)
            result = table, gaps, search, ours / theirs
            print(*result, flush=True)
            yield result


def summary(results):
    rows = []
    for (search, gaps), part in results.groupby(["search", "gaps"]):
        ratio = part.set_index("table")["ratio"]
        means = (geometric_mean(ratio[list(names)]) for names in (REGRESSION, LARGER_REGRESSION))
        figures = (f"{mean:.3f}" for mean in (geometric_mean(ratio), *means))
        rows.append([f'`"{search}"`', gaps, *figures, f"{ratio.max():.2f} ({ratio.idxmax()})"])
    return markdown_table(["`search`", "Tables", "All 28", "17 small", "11 larger", "Worst"], rows)


def main():
    warnings.simplefilter("ignore", LargeWeightsWarning)
    results = [row for name in REGRESSION + LARGER_REGRESSION for row in measure(name)]
    results = pd.DataFrame(results, columns=["table", "gaps", "search", "ratio"])
    write_section("default-tree", summary(results))


if __name__ == "__main__":
    main()
