"""Tables of any size: Friedman's first function of five columns, with noise and 10% gaps."""

import numpy as np
from sklearn.datasets import make_friedman1


def generate(n_rows, n_columns, seed=0):
    X, y = make_friedman1(n_rows, n_columns, noise=1.0, random_state=seed)
    rng = np.random.default_rng(seed)
    for column in X.T:
        column[rng.random(n_rows) < 0.1] = np.nan
    return X, y
