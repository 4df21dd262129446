"""Small generated tables, and quick settings of each estimator."""

import numpy as np
import pandas as pd
from sklearn.base import is_classifier

from softforest import (
    PRTreeRegressor,
    SoftBoostClassifier,
    SoftBoostRegressor,
    SoftForestClassifier,
    SoftForestRegressor,
)

ENSEMBLE_REGRESSORS = [SoftBoostRegressor, SoftForestRegressor]
CLASSIFIERS = [SoftBoostClassifier, SoftForestClassifier]
ENSEMBLES = ENSEMBLE_REGRESSORS + CLASSIFIERS
REGRESSORS = [PRTreeRegressor, *ENSEMBLE_REGRESSORS]
ESTIMATORS = REGRESSORS + CLASSIFIERS


def quick(kind, **parameters):
    size = {} if kind is PRTreeRegressor else {"n_estimators": 20, "n_jobs": 1}
    return kind(**size | {"random_state": 0} | parameters)


def truth(X):
    return 2 * X[:, 0] + np.sin(2 * X[:, 1])


def regression(n_rows=300, seed=0, noise=0.3, gaps=0.0):
    """Only the first two of the four columns matter."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n_rows, 4))
    y = truth(X) + noise * rng.normal(size=n_rows)
    return np.where(rng.random(X.shape) < gaps, np.nan, X), y


def problem(estimator, **options):
    """A table that suits the estimator or its class."""
    X, y = regression(**options)
    estimator = estimator() if isinstance(estimator, type) else estimator
    return X, np.where(y > 0, "high", "low") if is_classifier(estimator) else y


def outputs(model, X):
    return getattr(model, "predict_proba", model.predict)(X)


def rmse(predicted, y):
    return np.sqrt(np.mean((predicted - y) ** 2))


def derived_problem():
    """Return hourly rows whose target needs the time of day, a name and a difference."""
    rng, n_rows = np.random.default_rng(0), 2000
    at = pd.date_range("2024-03-01", periods=n_rows, freq="h", tz="Europe/Berlin")
    due, short = rng.lognormal(6, 1, n_rows).round(), rng.random(n_rows) < 0.4
    shop, x = rng.integers(60, size=n_rows), rng.normal(size=n_rows)
    columns = {"at": at, "shop": shop, "due": due, "paid": due - 3 * short, "x": x}
    X = pd.DataFrame(columns | {"age": rng.integers(20, 70, n_rows)})
    y = 3 * ((at.hour >= 8) & (at.hour < 18)) + 1.5 * rng.normal(size=60)[shop] + 3 * short + x
    return X, y + 0.3 * rng.normal(size=n_rows)
