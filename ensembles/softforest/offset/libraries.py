"""How each boosting library takes a starting point, and gives its raw output."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from prtree.jit.arrays import Floats, Table
from softforest.boosting.booster import SoftBooster


class Library(NamedTuple):
    """One library's spelling."""

    offset_argument: str  # of ``fit``
    raw: Callable[[Any, Table], Floats]
    #: The raw output of a model that was fitted on an offset, with that offset in it.
    raw_on_offset: Callable[[Any, Table, Floats], Floats]


def _leaves_offset_out(argument: str, raw: Callable[[Any, Table], Floats]) -> Library:
    return Library(argument, raw, lambda model, X, offset: offset + raw(model, X))


_OURS = _leaves_offset_out("offset", lambda model, X: model.predict_raw(X))
_LIBRARIES = {
    "lightgbm": _leaves_offset_out("init_score", lambda model, X: model.predict(X, raw_score=True)),
    "catboost": _leaves_offset_out(
        "baseline", lambda model, X: model.predict(X, prediction_type="RawFormulaVal")
    ),
    # Without ``base_margin``, XGBoost adds its own intercept, which the fit never used.
    "xgboost": Library(
        "base_margin",
        lambda model, X: model.predict(X, output_margin=True).astype(np.float64),
        lambda model, X, offset: model.predict(X, output_margin=True, base_margin=offset),
    ),
}


def library_of(model: Any) -> Library:
    """Tell the library from the model's class, so that none of them is imported."""
    if isinstance(model, SoftBooster):
        return _OURS
    for ancestor in type(model).__mro__:
        package = ancestor.__module__.partition(".")[0]
        if package in _LIBRARIES and hasattr(model, "fit"):
            return _LIBRARIES[package]
    raise ValueError(
        f"A {type(model).__name__} cannot be a part of this pair. Use a softforest booster, or "
        "the scikit-learn estimator of LightGBM, XGBoost or CatBoost."
    )
