"""The estimators that a model file can hold."""

from typing import Any

from sklearn.utils.validation import check_is_fitted

import softforest
from prtree.estimator import ModelEstimator
from prtree.tree import PRTreeRegressor

_ENSEMBLES = "SoftForestRegressor SoftForestClassifier SoftBoostRegressor SoftBoostClassifier"
#: A file names one of these. It can never name a module or any other class.
ESTIMATORS: dict[str, type[Any]] = {"PRTreeRegressor": PRTreeRegressor} | {
    name: getattr(softforest, name) for name in _ENSEMBLES.split() if hasattr(softforest, name)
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
            "its best_estimator_. For a Pipeline, use joblib or mlflow.sklearn."
        )
