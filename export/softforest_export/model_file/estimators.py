"""The estimators that a model file can hold."""

from typing import Any

from sklearn.utils.validation import check_is_fitted

import softforest
from prtree.base.estimator import ModelEstimator
from prtree.base.table_estimator import TableEstimator
from softforest_export.one_model import as_one_model

#: A file names one of these. It can never name a module or any other class.
SAVABLE: dict[str, type[Any]] = {
    name: kind
    for name, kind in vars(softforest).items()
    if isinstance(kind, type) and issubclass(kind, TableEstimator)
}
#: Those that predict a target.
ESTIMATORS = {name: kind for name, kind in SAVABLE.items() if issubclass(kind, ModelEstimator)}


def savable(model: Any) -> Any:
    """Return the estimator to save for a model, or say why there is none and what to do."""
    model = as_one_model(model)
    name = type(model).__name__
    if type(model) in SAVABLE.values():
        check_is_fitted(model)
        return model
    if isinstance(model, TableEstimator):
        raise TypeError(
            f"Cannot save a {name}: a model file holds no code, so it would lose what this "
            "subclass adds. Use pickle or joblib."
        )
    raise TypeError(
        f"Cannot save a {name}: expected a fitted {', '.join(SAVABLE)}. For a search, pass its "
        "best_estimator_. For a Pipeline, use joblib or softforest_export.mlflow. For another "
        "library's trees, call softforest.from_model."
    )
