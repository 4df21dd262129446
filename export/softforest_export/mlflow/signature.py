"""A model's MLflow signature, from the schema that it learned in training."""

from typing import Any

import numpy as np
from mlflow.models import ModelSignature
from mlflow.types import ColSpec, ParamSchema, ParamSpec, Schema, TensorSpec

from prtree.model import Model
from prtree.table.column import Column
from softforest_export.model_file.estimators import check_savable


def infer_signature(model: Any) -> ModelSignature:
    """Return the signature that ``save_model`` gives a fitted estimator by default.

    Every column is optional, and either a double or a string: MLflow's other types refuse a gap
    in some format of request, or read the text "false" as true.

    Parameters
    ----------
    model : estimator

    Returns
    -------
    mlflow.models.ModelSignature
    """
    check_savable(model)
    columns = model.model_.schema.columns
    inputs = Schema([ColSpec(_type_of(column), column.name, required=False) for column in columns])
    params = [ParamSpec("predict_method", "string", "predict")]
    if hasattr(model, "predict_interval"):
        params.append(ParamSpec("coverage", "double", 0.9))
    return ModelSignature(inputs, Schema([_output_of(model.model_)]), ParamSchema(params))


def _type_of(column: Column) -> Any:
    return "string" if column.kind in ("text", "datetime") else "double"


def _output_of(model: Model) -> ColSpec | TensorSpec:
    if model.classes is not None:
        types: dict[str, Any] = {"b": "boolean", "i": "long", "u": "long", "f": "double"}
        return ColSpec(types.get(model.classes.dtype.kind, "string"), "label")
    if model.n_outputs == 1:
        return ColSpec("double", "prediction")
    return TensorSpec(np.dtype(np.float64), (-1, model.n_outputs))
