"""Tables of any size: Friedman's first function of five columns, with noise and 10% gaps."""

import numpy as np
from sklearn.datasets import make_friedman1


def generate(n_rows, n_columns, seed=0):
    X, y = make_friedman1(n_rows, n_columns, noise=1.0, random_state=seed)
    rng = np.random.default_rng(seed)
    for column in X.T:
        column[rng.random(n_rows) < 0.1] = np.nan
    return X, y


def interactions(n_rows, seed=3):
    """Return 20 sharp interactions among 24 columns with 3% gaps, and 50,000 more rows to test."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(max(n_rows, 800_000) + 50_000, 24)).astype("f4")
    terms = zip(rng.integers(16, size=(20, 3)), rng.normal(size=20), strict=True)
    y = sum(np.cos(2 * X[:, a] - X[:, b]) * (X[:, c] > d) for (a, b, c), d in terms)
    y = y + rng.normal(size=len(X))
    X = np.where(rng.random(X.shape) < 0.03, np.nan, X)
    return X[:n_rows], y[:n_rows], X[-50_000:], y[-50_000:]
