"""Inferring the types of a Pipeline's input columns, which scikit-learn does not record."""

from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from prtree.base.estimator import ModelEstimator
from softforest_export.mlflow.served_pipeline import AS_SENT, NAN, NONE, first_step
from softforest_export.mlflow.tables import request_kinds

UNKNOWN = "unknown"

_KIND_OF_DTYPE = {
    "f": "number",
    "i": "integer",
    "u": "integer",
    "b": "boolean",
    "M": "datetime",
    "m": "duration",
}


def input_kinds(pipeline: Any, estimators: list[Any], example: Any) -> dict[str, str]:
    """Return each input column's kind, from the example, or else from our own estimators."""
    first = first_step(pipeline)
    if isinstance(first, ModelEstimator):
        return request_kinds(first.model_.schema.reader)
    positions = [f"x{position}" for position in range(getattr(first, "n_features_in_", 0))]
    names = list(getattr(first, "feature_names_in_", positions))
    if isinstance(example, np.ndarray) and example.ndim == 2:
        example = pd.DataFrame(example).infer_objects()
    if isinstance(example, pd.DataFrame):
        if len(example.columns) == len(names) and set(example.columns).isdisjoint(names):
            example = example.set_axis(names, axis=1)
        if set(names) <= set(example.columns):
            return {name: _kind_of(example[name].dtype) for name in names}
    # A ColumnTransformer passes a column on as "step__name".
    times = {
        name.rpartition("__")[2]: kind
        for estimator in estimators
        if isinstance(estimator, ModelEstimator) and hasattr(estimator, "model_")
        for name, kind in request_kinds(estimator.model_.schema.reader).items()
        if kind in ("datetime", "duration")
    }
    return {name: times.get(name, UNKNOWN) for name in names}


def gap_spellings(names: list[str], estimators: list[Any]) -> dict[str, str]:
    """Tell, for each column, whether the steps expect its missing values as None or as NaN."""
    with_none, is_traced = set(), True
    for step in estimators:
        expects = [None in list(known) for known in getattr(step, "categories_", ())]
        if getattr(step, "missing_values", NAN) is None and not isinstance(step, ModelEstimator):
            expects = [True] * getattr(step, "n_features_in_", 0)
        seen = getattr(step, "feature_names_in_", [None] * len(expects))
        for name in compress(seen, expects):
            with_none.add(name)
            is_traced &= name in names
    return {name: NONE if name in with_none else NAN if is_traced else AS_SENT for name in names}


def _kind_of(dtype: Any) -> str:
    if isinstance(dtype, pd.CategoricalDtype):
        dtype = dtype.categories.dtype
    return _KIND_OF_DTYPE.get(dtype.kind, "text")
