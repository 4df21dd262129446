"""A model's MLflow signature, from the schema that it learned in training."""

from collections.abc import Iterable
from typing import Any

import mlflow
import numpy as np
from mlflow.models import ModelSignature
from mlflow.types import ColSpec, ParamSchema, ParamSpec, Schema
from mlflow.types.schema import Array

from prtree.answers import COMPLETIONS, LABELS, PREDICTED, REASONS, Answer
from prtree.base.estimator import ModelEstimator
from prtree.model import Model
from softforest_export.mlflow.pipeline_columns import UNKNOWN
from softforest_export.mlflow.serving import with_offset_columns
from softforest_export.mlflow.tables import request_kinds
from softforest_export.model_file.estimators import savable
from softforest_export.one_model import answers_of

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

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from softforest import SoftBoostRegressor
    >>> X, y = load_diabetes(return_X_y=True, as_frame=True)
    >>> model = SoftBoostRegressor(n_estimators=20).fit(X[:300], y[:300])
    >>> infer_signature(model).inputs.input_names()[:3]
    ['age', 'sex', 'bmi']
    """
    model = savable(model)
    return signature_of(model, kinds_of(model.model_), {})


def kinds_of(model: Model) -> dict[str, str]:
    """Return what a request holds in each column, with those of an offset that the model needs."""
    return request_kinds(with_offset_columns(model.schema.reader, model.needed_offset_width))


def signature_of(model: Any, kinds: dict[str, str], defaults: dict[str, Any]) -> ModelSignature:
    """Return a final estimator's signature. ``defaults`` are the params of an input example."""
    inputs = Schema(_columns_of(kinds)) if kinds and UNKNOWN not in kinds.values() else None
    answers = answers_of(model)
    params = [ParamSpec("predict_method", "string", answers.default)]
    for answer in answers:
        if answer.parameter:
            shape = (-1,) if isinstance(answer.default, list) else None
            params.append(ParamSpec(answer.parameter, "double", answer.default, shape))
    of_example = mlflow.models.infer_signature(params=defaults).params if defaults else None
    method = defaults.get("predict_method", answers.default)
    if method not in answers.by_name:
        raise ValueError(f"predict_method is {method!r}, but this model has {[*answers.by_name]}.")
    outputs: list[Any] = _outputs_of(model, answers.by_name[method])
    return ModelSignature(inputs, Schema(outputs), _merged_params(params, of_example))


def _columns_of(kinds: dict[str, str]) -> list[Any]:
    return [
        ColSpec("string" if kind in _SENT_AS_TEXT else "double", name, required=False)
        for name, kind in kinds.items()
    ]


def merged_signature(
    given: ModelSignature, model: Any, kinds: dict[str, str], defaults: dict[str, Any]
) -> ModelSignature:
    """Complete a user's signature. What it only repeats of ``infer_signature`` was not a choice."""
    plain, wanted = signature_of(model, kinds, {}), signature_of(model, kinds, defaults)
    chosen = [spec for spec in given.params or () if spec not in list(plain.params or ())]
    method = defaults.get("predict_method")
    for spec in chosen:
        if spec.name == "predict_method" and method not in (None, spec.default):
            raise ValueError(
                f"The signature's default predict_method is {spec.default!r}, but "
                f"pyfunc_predict_fn or the input example asks for {method!r}. Give only one."
            )
    outputs = wanted.outputs if given.outputs == plain.outputs else given.outputs
    return ModelSignature(given.inputs, outputs, _merged_params(wanted.params, chosen))


def _merged_params(ours: Any, theirs: Iterable[ParamSpec] | None) -> ParamSchema:
    """Add a user's params to ours, which MLflow drops from a request unless they are declared."""
    return ParamSchema(list({spec.name: spec for spec in [*ours, *(theirs or ())]}.values()))


def _outputs_of(model: Any, answer: Answer) -> list[ColSpec]:
    """Describe one row's result by the default method. ``spark_udf`` takes its type from this."""
    if answer == COMPLETIONS:
        return _columns_of(kinds_of(model.model_))
    if answer == LABELS:
        types: dict[str, Any] = {"b": "boolean", "i": "long", "u": "long", "f": "double"}
        return [ColSpec(types.get(np.asarray(model.classes_).dtype.kind, "string"), "label")]
    is_ours = isinstance(model, ModelEstimator)
    width = 1
    if is_ours:
        width = (
            len(model.model_.task.explained_names)
            if answer == REASONS
            else model.model_.n_predicted
        )
    if answer == REASONS and is_ours and width == 1:
        return [ColSpec("double", name) for name in model.model_.schema.names]
    kind: Any = "double"
    for axis in answer.axes:
        if axis != PREDICTED or width > 1:
            kind = Array(kind)
    return [ColSpec(kind, "prediction")]
