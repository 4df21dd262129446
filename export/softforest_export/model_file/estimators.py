"""The estimators that a model file can hold."""

from typing import Any

from sklearn.utils.validation import check_is_fitted

from prtree import PRTreeRegressor
from prtree.base.estimator import ModelEstimator
from softforest import (
    SoftBoostClassifier,
    SoftBoostRegressor,
    SoftForestClassifier,
    SoftForestRegressor,
)

#: A file names one of these. It can never name a module or any other class.
ESTIMATORS: dict[str, type[Any]] = {
    "PRTreeRegressor": PRTreeRegressor,
    "SoftForestRegressor": SoftForestRegressor,
    "SoftForestClassifier": SoftForestClassifier,
    "SoftBoostRegressor": SoftBoostRegressor,
    "SoftBoostClassifier": SoftBoostClassifier,
}


def check_savable(model: Any) -> None:
    """Raise an error that says why a model cannot be saved, and what to do instead."""
    name = type(model).__name__
    if type(model) in ESTIMATORS.values():
        check_is_fitted(model)
    elif isinstance(model, ModelEstimator):
        raise TypeError(
            f"Cannot save a {name}: a model file holds no code, so it would lose what this "
            "subclass adds. Use pickle or joblib."
        )
    elif name in ("OffsetRegressor", "OffsetClassifier"):
        raise TypeError(
            f"Cannot save an {name}: the other library's model is not soft trees. Export the two "
            "parts separately and add their raw outputs."
        )
    else:
        raise TypeError(
            f"Cannot save a {name}: expected a fitted {', '.join(ESTIMATORS)}. For a search, pass "
            "its best_estimator_. For a Pipeline, use joblib or softforest_export.mlflow."
        )
