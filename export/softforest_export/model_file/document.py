"""An estimator's state as a JSON document and the arrays that it refers to.

A value that JSON cannot represent becomes an object ``{"$": tag, "value": …}``.
"""

import math
from typing import Any

import numpy as np

from softforest_export.model_file.container import ARRAY_KINDS
from softforest_export.model_file.estimators import SAVABLE
from softforest_export.model_file.placeholder import UnsavedCode, name_of_code
from softforest_export.model_file.scalars import SCALARS, type_name

_COLLECTIONS = {"tuple": tuple, "set": set, "frozenset": frozenset}


class _NotDataError(TypeError):
    pass


def to_document(estimator: Any) -> tuple[Any, dict[str, np.ndarray]]:
    """Return the document, and the arrays by their names in the file."""
    writer = _Writer()
    return writer.estimator(estimator, ""), writer.arrays


def from_document(document: Any, arrays: dict[str, np.ndarray], format_version: int) -> Any:
    """Rebuild a fitted estimator from a document that may be untrusted."""
    try:
        estimator = _Reader(arrays, format_version).estimator(document)
    except (ArithmeticError, AttributeError, LookupError, RecursionError, TypeError) as error:
        raise ValueError(f"Its description of the estimator is malformed ({error!r}).") from error
    if not estimator.__sklearn_is_fitted__():
        raise ValueError("It holds no fitted model.")
    return estimator


def _is_fitted_attribute(name: str) -> bool:
    return name.endswith("_") and not name.startswith("_")


def _as_list(value: Any) -> Any:
    is_listed = isinstance(value, range) or type_name(value).endswith(("Index", "Series"))
    return list(value) if is_listed else value


def _tagged(tag: str, value: Any) -> dict[str, Any]:
    return {"$": tag, "value": value}


class _Writer:
    def __init__(self) -> None:
        self.arrays: dict[str, np.ndarray] = {}

    def estimator(self, estimator: Any, path: str) -> dict[str, Any]:
        state = estimator.__getstate__()
        parameters = {
            name: self._parameter(name, value, f"{path}parameters/{name}")
            for name, value in state["parameters"].items()
        }
        fitted = {k: v for k, v in state["attributes"].items() if _is_fitted_attribute(k)}
        return {
            "class": type(estimator).__name__,
            "parameters": parameters,
            "attributes": self._value(fitted, f"{path}attributes"),
            "model": self._value(state["model"], f"{path}model"),
        }

    def _parameter(self, name: str, value: Any, path: str) -> Any:
        if isinstance(value, UnsavedCode):
            return _tagged("code", [name, value.name])
        value = _as_list(value)
        if type(value) in (list, tuple):  # Its items may be lists of columns too.
            value = type(value)(map(_as_list, value))
        before = dict(self.arrays)
        try:
            return self._value(value, path)
        except _NotDataError:
            self.arrays = before
            return _tagged("code", [name, name_of_code(value)])

    def _value(self, value: Any, path: str) -> Any:
        if isinstance(value, np.generic):
            if value.dtype.kind in "Mm":
                return _tagged("scalar", self._value(np.asarray(value), path))
            value = float(value) if value.dtype.kind == "f" else value.item()
        if value is None or isinstance(value, str | int):
            return value
        if isinstance(value, float) and math.isfinite(value):
            return value
        if isinstance(value, np.ndarray):
            return self._array(value, path)
        if isinstance(value, dict):
            if all(isinstance(key, str) and key != "$" for key in value):
                return {key: self._value(item, f"{path}/{key}") for key, item in value.items()}
            return _tagged("dict", self._items(map(list, value.items()), path))
        if isinstance(value, list):
            return self._items(value, path)
        for tag, kind in _COLLECTIONS.items():
            if isinstance(value, kind):
                return _tagged(tag, self._items(value, path))
        if type(value) in SAVABLE.values():
            return _tagged("estimator", self.estimator(value, f"{path}/"))
        if (tag := type_name(value)) in SCALARS:
            return _tagged(tag, self._items(SCALARS[tag].parts(value), path))
        raise _NotDataError(
            f"Cannot save {path}: a {type(value).__name__} cannot be rebuilt without its code. "
            "Use strings, numbers or dates in its place, or save with pickle."
        )

    def _items(self, items: Any, path: str) -> list[Any]:
        return [self._value(item, f"{path}/{at}") for at, item in enumerate(items)]

    def _array(self, values: np.ndarray, path: str) -> dict[str, Any]:
        if values.dtype.kind not in ARRAY_KINDS:
            return _tagged("objects", [list(values.shape), self._items(values.flat, path)])
        # A dict's key can be any text, which must not become a path when the file is unzipped.
        stem = "".join(c if c.isascii() and (c.isalnum() or c == "/") else "_" for c in path[:200])
        name = f"{stem}.npy" if f"{stem}.npy" not in self.arrays else f"{len(self.arrays)}.npy"
        self.arrays[name] = values
        return _tagged("array", name)


class _Reader:
    def __init__(self, arrays: dict[str, np.ndarray], format_version: int) -> None:
        self._arrays, self._format_version = arrays, format_version

    def estimator(self, document: Any) -> Any:
        kind = SAVABLE.get(document["class"])
        if kind is None:
            raise ValueError(
                f"It holds a {document['class']!r}, which this release of softforest does not have."
            )
        state = {
            part: self._value(document[part]) for part in ("parameters", "attributes", "model")
        }
        if not all(map(_is_fitted_attribute, state["attributes"].keys())):
            raise ValueError("It holds an attribute that is not a result of fitting.")
        estimator = object.__new__(kind)
        estimator.__setstate__({"format_version": self._format_version, **state})
        return estimator

    def _value(self, node: Any) -> Any:
        if isinstance(node, list):
            return [self._value(item) for item in node]
        if not isinstance(node, dict):
            return node
        if "$" not in node:
            return {key: self._value(item) for key, item in node.items()}
        if node["$"] == "estimator":
            return self.estimator(node["value"])
        return self._build(node["$"], self._value(node["value"]))

    def _build(self, tag: str, value: Any) -> Any:
        if tag == "array":
            return self._arrays.pop(value)  # Once only, or a small file could fill memory.
        if tag == "scalar":
            return value[()]
        if not isinstance(value, list):
            raise ValueError(f"Its {tag!r} is malformed.")
        if tag == "objects":
            shape, items = value
            return np.fromiter(items, object).reshape(shape)
        if tag == "code":
            return UnsavedCode(*map(str, value))
        if tag == "dict":
            return dict(value)
        if tag in _COLLECTIONS:
            return _COLLECTIONS[tag](value)
        return SCALARS[tag].build(*value)
