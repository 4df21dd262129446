"""Reading each library's models. A library is imported only when given one of its models."""

from collections.abc import Callable
from typing import Any

from softforest.adoption.libraries.catboost import read_catboost
from softforest.adoption.libraries.lightgbm import read_lightgbm
from softforest.adoption.libraries.scikit_learn import read_scikit_learn
from softforest.adoption.libraries.xgboost import read_xgboost
from softforest.adoption.original import Original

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


def read_original(fitted: Any, X: Any) -> Original:
    """Read a fitted model. What it does not record of its categories comes from ``X``."""
    return _READERS[package_of(fitted) or "sklearn"](fitted, X)
