"""A table with every kind of column, under names that are markup to TeX, matplotlib or HTML."""

import numpy as np
import pandas as pd

MATH, HIDDEN, SCRIPT = r"$\x_1$", "_hidden", "<script>alert(1)</script>"
LABELS = np.array([r"$\low$", "_middle", "<b>high</b>"])


def awkward_table(n_rows=150):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(
        {
            MATH: rng.normal(size=n_rows),
            HIDDEN: rng.choice([r"$\a$", "_b", "<i>c</i>", None], n_rows),
            SCRIPT: rng.random(n_rows) > 0.5,
            "when": pd.Timestamp("2020") + pd.to_timedelta(rng.integers(0, 900, n_rows), "D"),
            "价格\x00": rng.choice([f"kind {kind}" for kind in range(20)], n_rows),
            "empty": np.nan,
        }
    )
    y = 2 * X[MATH] + 3 * (X[HIDDEN] == "_b") + 3 * X[SCRIPT] + X["when"].dt.year - 2020
    X.loc[::5, MATH] = np.nan
    return X, y.to_numpy()


def labels_of(y, n_classes):
    return LABELS[pd.qcut(y, n_classes, labels=False)]
