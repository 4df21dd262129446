"""Reading each library's models. A library is imported only when given one of its models."""

from collections.abc import Callable
from functools import partial
from typing import Any

from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline

from softforest.adoption.libraries.catboost import read_catboost
from softforest.adoption.libraries.lightgbm import read_lightgbm
from softforest.adoption.libraries.scikit_learn import read_scikit_learn
from softforest.adoption.libraries.xgboost import read_xgboost
from softforest.adoption.original import Original
from softforest.adoption.pipelines.folding import read_pipeline

#: Each takes the model and its training table. scikit-learn is last: the others build on it.
_READERS: dict[str, Callable[[Any, Any], Original]] = {
    "lightgbm": read_lightgbm,
    "xgboost": read_xgboost,
    "catboost": read_catboost,
    "sklearn": read_scikit_learn,
}


def package_of(model: Any) -> str | None:
    """Tell the library from the model's class."""
    packages = {ancestor.__module__.partition(".")[0] for ancestor in type(model).__mro__}
    return next((package for package in _READERS if package in packages), None)


def read_original(fitted: Any, X: Any, missing: float | None = None) -> Original:
    """Read a fitted model. What it does not record of its categories comes from ``X``."""
    if isinstance(fitted, FrozenEstimator):
        return read_original(fitted.estimator, X, missing)
    if hasattr(fitted, "best_estimator_"):
        return read_original(fitted.best_estimator_, X, missing)
    if isinstance(fitted, Pipeline):
        original = read_pipeline(fitted, X, partial(read_original, missing=missing))
    elif missing is None or missing != missing:
        original = _READERS[package_of(fitted) or "sklearn"](fitted, X)
    elif package_of(fitted) == "xgboost":
        original = read_xgboost(fitted, X, missing)
    else:
        raise ValueError(
            f"missing= is for XGBoost. A {type(fitted).__name__} reads {missing} as a number, and "
            "so does its copy. Leave the argument out."
        )
    has_labels = hasattr(fitted, "predict_proba")
    return original._replace(predict_labels=fitted.predict if has_labels else None)
