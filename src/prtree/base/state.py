"""An estimator as versioned plain data, which does not depend on our classes.

The model file, pickle, joblib, ``copy`` and skops all carry this one state.
"""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from prtree.model import Model
from prtree.model.invariants import State, require
from prtree.model.migrations import migrated
from prtree.model.state import versioned_state
from prtree.version import __version__


def attributes_to_state(kind: type, attributes: State, write: Callable[[Any], State]) -> State:
    """Sort an estimator's attributes into parameters, the model and the rest."""
    names = [name for name in _default_parameters(kind) if name in attributes]
    parameters = {name: attributes.pop(name) for name in names}
    model = attributes.pop("model_", None)
    attributes.pop("_monitor", None)
    return versioned_state(None if model is None else write(model), parameters, attributes)


def attributes_from_state(kind: type, state: State, read: Callable[[State, State], Any]) -> State:
    """Return an estimator's attributes. ``read`` takes the model's state, and the others."""
    state = migrated(state)
    restored = _restore_parameters(kind, state["parameters"]) | state["attributes"]
    restored.pop("model_", None)
    if state["model"] is not None:
        restored["model_"] = read(state["model"], restored)
    return restored


def check_attributes(attributes: State, model: Model) -> None:
    """Refuse the fitted attributes that later calls act on, unless they suit the model."""
    columns = model.schema.columns
    times = [column.name for column in columns if not column.is_categorical]
    time_column = attributes.get("time_column_")
    require(
        time_column is None or (isinstance(time_column, str) and time_column in times),
        "time_column_ is not one of its columns of dates or numbers",
    )
    shapes = {"monotonic_cst_": (len(columns),), "target_bounds_": (2, model.n_outputs)}
    for name, shape in shapes.items():
        value = attributes.get(name)
        require(value is None or np.shape(value) == shape, f"{name} has the wrong shape")
    if (ends := attributes.get("stage_ends_")) is not None:
        require(
            isinstance(ends, np.ndarray)
            and ends.dtype.kind == "i"
            and ends.ndim == 1
            and (np.diff(ends, prepend=0) >= 0).all()
            and ends.max(initial=0) == len(model.trees),
            "stage_ends_ does not count its trees",
        )


def _default_parameters(kind: type) -> State:
    """Return the constructors' parameters, also those that a subclass does not pass on."""
    defaults = {}
    for ancestor in reversed(kind.__mro__[:-1]):
        if constructor := vars(ancestor).get("__init__"):
            for parameter in list(inspect.signature(constructor).parameters.values())[1:]:
                if parameter.kind not in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
                    defaults[parameter.name] = parameter.default
    return defaults


def _restore_parameters(kind: type, saved: State) -> State:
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
