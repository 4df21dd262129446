"""A model's MLflow signature, from the schema that it learned in training."""

from typing import Any

import numpy as np
from mlflow.models import ModelSignature
from mlflow.types import ColSpec, ParamSchema, ParamSpec, Schema, TensorSpec

from prtree.base.estimator import ModelEstimator
from softforest_export.mlflow.pipeline_columns import UNKNOWN
from softforest_export.mlflow.serving import ARGUMENTS
from softforest_export.mlflow.tables import request_kinds
from softforest_export.model_file.estimators import savable

_SENT_AS_TEXT = ("text", "datetime", "duration")


def infer_signature(model: Any) -> ModelSignature:
    """Return the signature that ``save_model`` gives a fitted estimator by default.

    Every column is optional, and either a double or a string: MLflow's other types refuse a
    missing value in some request format, or read the text "false" as true.

    Parameters
    ----------
    model : estimator

    Returns
    -------
    mlflow.models.ModelSignature
    """
    model = savable(model)
    return signature_of(model, request_kinds(model.model_.schema.reader))


def signature_of(model: Any, kinds: dict[str, str]) -> ModelSignature:
    """Return the signature of a final estimator, with no inputs unless their kinds are known."""
    columns: list[Any] = [
        ColSpec("string" if kind in _SENT_AS_TEXT else "double", name, required=False)
        for name, kind in kinds.items()
    ]
    inputs = Schema(columns) if kinds and UNKNOWN not in kinds.values() else None
    params = [ParamSpec("predict_method", "string", "predict")]
    for method, (name, default) in ARGUMENTS.items():
        if hasattr(model, method):
            params.append(ParamSpec(name, "double", default, (-1,) if np.ndim(default) else None))
    return ModelSignature(inputs, Schema([_output_of(model)]), ParamSchema(params))


def _output_of(model: Any) -> ColSpec | TensorSpec:
    if hasattr(model, "classes_"):
        types: dict[str, Any] = {"b": "boolean", "i": "long", "u": "long", "f": "double"}
        return ColSpec(types.get(np.asarray(model.classes_).dtype.kind, "string"), "label")
    if isinstance(model, ModelEstimator) and model.model_.n_outputs > 1:
        return TensorSpec(np.dtype(np.float64), (-1, model.model_.n_outputs))
    return ColSpec("double", "prediction")
