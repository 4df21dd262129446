"""An estimator as versioned plain data, which does not depend on our classes.

The model file, pickle, joblib, ``copy`` and skops all carry this one state.
"""

import inspect
import warnings
from dataclasses import replace
from typing import Any

from sklearn.base import is_classifier

from prtree.model import Model
from prtree.model.invariants import check_model
from prtree.model.state import is_format_1, model_from_state, model_to_state
from prtree.version import __version__

#: Raise it when an older release would misread the state, and keep reading every earlier one.
FORMAT_VERSION = 4


def attributes_to_state(kind: type, attributes: dict[str, Any]) -> dict[str, Any]:
    """Sort an estimator's attributes into parameters, the model and the rest."""
    names = [name for name in _default_parameters(kind) if name in attributes]
    parameters = {name: attributes.pop(name) for name in names}
    model = attributes.pop("model_", None)
    attributes.pop("_monitor", None)
    return {
        "format_version": FORMAT_VERSION,
        "release": __version__,
        "parameters": parameters,
        "attributes": attributes,
        "model": None if model is None else model_to_state(model),
    }


def attributes_from_state(estimator: Any, state: dict[str, Any]) -> dict[str, Any]:
    """Return an estimator's attributes, once its model has been checked."""
    check_format_version(state.get("format_version"), state.get("release"))
    restored = _restore_parameters(type(estimator), state["parameters"]) | state["attributes"]
    restored.pop("model_", None)
    if (of_model := state["model"]) is not None:
        if (intervals := restored.pop("interval_calibration_", None)) is not None:
            of_model = of_model | {"intervals": intervals}  # Formats 1 and 2 kept them beside it.
        model = restored["model_"] = model_from_state(of_model)
        if is_classifier(estimator) != (model.classes is not None):
            raise ValueError(f"Invalid model: its classes do not suit {type(estimator).__name__}.")
        if is_format_1(of_model) and "table_habits_" in restored:
            restored["model_"] = _with_format_1_layout(model, restored["table_habits_"])
    return restored


def _with_format_1_layout(model: Model, layout: Any) -> Model:
    """Move into the schema what the command kept beside it in format 1."""
    try:
        reader = model.schema.reader.with_format_1_layout(layout)
    except (AttributeError, TypeError) as error:
        raise ValueError(f"Invalid model: its table_habits_ are malformed ({error!r}).") from error
    notations = {column.name: column.notation for column in reader.columns}
    model = replace(model, schema=model.schema.written_as(notations, reader.spare_names))
    check_model(model)
    return model


def check_format_version(version: Any, release: Any) -> None:
    """Refuse a state that this release cannot read."""
    if type(version) is not int or version < 1:
        raise ValueError(f"Invalid model: {version!r} is not a format version.")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"The model is in a newer format, version {version}, written by softforest {release}. "
            f"softforest {__version__} reads up to version {FORMAT_VERSION}: upgrade it."
        )


def _default_parameters(kind: type) -> dict[str, Any]:
    """Return the constructors' parameters, also those that a subclass does not pass on."""
    defaults = {}
    for ancestor in reversed(kind.__mro__[:-1]):
        if constructor := vars(ancestor).get("__init__"):
            for parameter in list(inspect.signature(constructor).parameters.values())[1:]:
                if parameter.kind not in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
                    defaults[parameter.name] = parameter.default
    return defaults


def _restore_parameters(kind: type, saved: dict[str, Any]) -> dict[str, Any]:
    """Give a default to each parameter added since, and drop those that this release lacks."""
    defaults = _default_parameters(kind)
    if unknown := [name for name in saved if name not in defaults]:
        warnings.warn(
            f"{kind.__name__} has no parameters {unknown} in softforest {__version__}. The model "
            "predicts as it did, but a refit will ignore them.",
            stacklevel=4,
        )
    restored = {name: saved.get(name, default) for name, default in defaults.items()}
    return {name: value for name, value in restored.items() if value is not inspect.Parameter.empty}
