"""Tables of any size."""

from itertools import count

import numpy as np
import pandas as pd
from sklearn.datasets import make_friedman1

ROWS, BLOCK_ROWS = 800_000, 50_000


def generate(n_rows, n_columns, seed=0):
    """Return Friedman's first function of five columns, with noise and 10% gaps."""
    X, y = make_friedman1(n_rows, n_columns, noise=1.0, random_state=seed)
    rng = np.random.default_rng(seed)
    for column in X.T:
        column[rng.random(n_rows) < 0.1] = np.nan
    return X, y


def interactions():
    """Yield test rows, then endless blocks of training rows: 20 interactions, and noise of sd 1."""
    rng = np.random.default_rng(3)
    X = rng.normal(size=(ROWS + BLOCK_ROWS, 24)).astype("f4")
    terms = list(zip(rng.integers(16, size=(20, 3)), rng.normal(size=20), strict=True))

    def labelled(X):
        y = sum(np.cos(2 * X[:, a] - X[:, b]) * (X[:, c] > d) for (a, b, c), d in terms)
        y = y + rng.normal(size=len(X))
        X = np.where(rng.random(X.shape) < 0.03, np.nan, X)
        return pd.DataFrame(X, dtype=np.float64).add_prefix("x").assign(y=y)

    table = labelled(X)
    yield table[ROWS:]
    for start in count(0, BLOCK_ROWS):
        if start < ROWS:
            yield table[start : start + BLOCK_ROWS]
        else:
            yield labelled(rng.normal(size=(BLOCK_ROWS, 24)).astype("f4"))
