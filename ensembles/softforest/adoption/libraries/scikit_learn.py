"""scikit-learn's forests, extra trees and gradient boosters."""

from copy import copy
from typing import Any

import numpy as np
from sklearn import ensemble
from sklearn.base import is_classifier
from sklearn.utils.validation import check_is_fitted

from prtree.jit.arrays import Table
from prtree.model.links import Link
from softforest.adoption.libraries.treelite import Parsed, parse
from softforest.adoption.original import (
    CannotAdoptError,
    Original,
    own_classes,
    own_predictions,
)

_HISTOGRAM = (ensemble.HistGradientBoostingRegressor, ensemble.HistGradientBoostingClassifier)
_BOOSTERS = (ensemble.GradientBoostingRegressor, ensemble.GradientBoostingClassifier)
_FORESTS = (
    *(ensemble.RandomForestRegressor, ensemble.RandomForestClassifier),
    *(ensemble.ExtraTreesRegressor, ensemble.ExtraTreesClassifier),
)
#: A forest's tied vote goes to the first class. This keeps rounding from deciding ours.
_TIE_BREAK = 1e-13


def read_scikit_learn(fitted: Any, X: Table) -> Original:
    """Read a model, or raise if it is not of a supported type."""
    if not isinstance(fitted, (*_HISTOGRAM, *_BOOSTERS, *_FORESTS)):
        raise TypeError(
            f"Cannot adopt a {type(fitted).__name__}. Pass a fitted model of LightGBM, XGBoost or "
            "CatBoost, or scikit-learn's random forest, extra trees or gradient boosting. It may "
            "end a Pipeline, or be the best_estimator_ of a search."
        )
    check_is_fitted(fitted)
    if is_classifier(fitted) and getattr(fitted, "n_outputs_", 1) > 1:
        raise CannotAdoptError("it has several labels for each row")
    categories: dict[int, Any] = {}
    if isinstance(fitted, _HISTOGRAM):
        parsed, categories = _read_histogram_booster(fitted)
    else:
        twin = copy(fitted)
        twin.n_estimators = len(fitted.estimators_)  # treelite overlooks an early stop.
        parsed = _parse(twin, rounds_to_float32=True)
    if getattr(fitted, "loss", None) == "exponential":  # Its raw value is half the log-odds.
        parsed = parsed.scaled(2.0)
    if parsed.link.is_learned:
        handicap = np.linspace(_TIE_BREAK, 0, len(parsed.base))[::-1]
        parsed = parsed._replace(base=parsed.base - handicap)
    # This one alone gives an exact tie to the second class.
    is_eager = isinstance(fitted, ensemble.GradientBoostingClassifier) and fitted.n_classes_ == 2
    return Original(
        *parsed,
        own_classes(fitted),
        fitted.n_features_in_,
        tuple(getattr(fitted, "feature_names_in_", ())),
        categories,
        own_predictions(fitted),
        _loss_of(fitted),
        takes_infinity=isinstance(fitted, _HISTOGRAM),
        threshold=0.5 if is_eager else None,
    )


def _loss_of(model: Any) -> str:
    return str(getattr(model, "loss", getattr(model, "criterion", "")))


def _parse(model: Any, rounds_to_float32: bool) -> Parsed:
    loss = _loss_of(model)
    return parse(lambda treelite: treelite.sklearn.import_model(model), loss, rounds_to_float32)


def _read_histogram_booster(fitted: Any) -> tuple[Parsed, dict[int, Any]]:
    """Read the trees behind the encoder, since treelite takes only integers for categories.

    Only the private ``_preprocessor`` has those categories. It puts their columns first.
    """
    twin = copy(fitted)
    twin._preprocessor, twin.loss = None, "squared_error"
    nodes, base, link = _parse(twin, rounds_to_float32=False)
    link = Link("exp") if fitted.loss in ("poisson", "gamma") else link
    if fitted.is_categorical_ is None:
        return Parsed(nodes, base, link), {}
    order = np.argsort(~fitted.is_categorical_, kind="stable")
    lists = fitted._preprocessor.named_transformers_["encoder"].categories_
    # If training had missing values, they are the encoder's last category.
    known = ([each for each in labels if each is not None and each == each] for labels in lists)
    categories = dict(zip(order.tolist(), known, strict=False))
    return Parsed(nodes._replace(column=order[nodes.column]), base, link), categories
