"""How each boosting library takes a starting point, labels and columns, and gives raw output."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import clone

from prtree.jit.arrays import Floats, Table
from softforest.adoption.libraries import package_of
from softforest.estimators.boosters import SoftBooster


class Library(NamedTuple):
    """One library's spelling."""

    offset_argument: str  # of ``fit``
    raw: Callable[[Any, Table], Floats]
    #: The raw output of a model that was fitted on an offset, if not the sum of the two.
    raw_on_offset: Callable[[Any, Table, Floats], Floats] | None = None
    #: What a fitted model calls its columns.
    column_names: Callable[[Any], Sequence[str]] = lambda fit: getattr(fit, "feature_names_in_", ())
    #: Whether a model takes the user's labels, and not only the numbers from 0.
    takes_labels: Callable[[Any], bool] = lambda model: True
    #: The labels in the order that an unfitted model is set to keep, if it is.
    class_order: Callable[[Any], Sequence[Any]] = lambda model: ()


def _catboost_class_order(model: Any) -> Sequence[Any]:
    parameters = model.get_params()
    weights = parameters.get("class_weights")
    return list(parameters.get("class_names", weights if isinstance(weights, dict) else ()))


def _xgboost_on_offset(model: Any, X: Table, offset: Floats) -> Floats:
    """Replace XGBoost's intercept, which the fit never used, by the offset.

    The estimator's own ``predict`` gets that wrong for dart, where it adds the offset to each tree.
    """
    from xgboost import DMatrix

    reading = {name: getattr(model, name) for name in ("missing", "feature_types")}
    rows = DMatrix(X, base_margin=offset, enable_categorical=True, **reading)
    rounds = 0, getattr(model, "best_iteration", -1) + 1
    return model.get_booster().predict(rows, output_margin=True, iteration_range=rounds)


_OURS = Library("offset", lambda model, X: model.predict_raw(X))
_LIBRARIES: dict[str | None, Library] = {
    "lightgbm": Library(
        "init_score",
        lambda model, X: model.predict(X, raw_score=True),
        column_names=lambda model: model.feature_name_,
    ),
    "catboost": Library(
        "baseline",
        lambda model, X: model.predict(X, prediction_type="RawFormulaVal"),
        column_names=lambda model: model.feature_names_,
        takes_labels=lambda model: "CrossEntropy" not in map(str, model.get_params().values()),
        class_order=_catboost_class_order,
    ),
    "xgboost": Library(
        "base_margin",
        lambda model, X: model.predict(X, output_margin=True).astype(np.float64),
        _xgboost_on_offset,
        takes_labels=lambda model: False,
    ),
}


def library_of(model: Any) -> Library:
    """Tell the library from the model's class, so that none of them is imported."""
    if isinstance(model, SoftBooster):
        return _OURS
    package = package_of(model)
    if package not in _LIBRARIES or not hasattr(model, "fit"):
        raise ValueError(
            f"A {type(model).__name__} cannot be a part of this pair. Use a softforest booster, or "
            "the scikit-learn estimator of LightGBM, XGBoost or CatBoost."
        )
    return _LIBRARIES[package]


def clone_booster(model: Any) -> Any:
    """Clone as scikit-learn does. It refuses CatBoost, which copies lists such as cat_features."""
    if package_of(model) == "catboost" and hasattr(model, "predict"):
        return type(model)().set_params(**model.get_params())
    return clone(model, safe=False)
