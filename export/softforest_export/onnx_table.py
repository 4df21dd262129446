"""Running an exported graph on a table, from the graph's metadata alone.

This file imports only NumPy and ONNX Runtime, because it is shipped alone with lean MLflow models.
It therefore repeats the rules of ``prtree.table``, and a test holds the two together.
"""

import datetime as dt
import json
import os
from collections import Counter
from collections.abc import Iterable, Mapping
from decimal import Decimal
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import onnxruntime

METADATA_PREFIX = "softforest."

_EPOCH = dt.datetime(1970, 1, 1, tzinfo=dt.UTC)
_EXPECTED = {"datetime": "an ISO date", "boolean": "a boolean"}


class OnnxModel:
    """A graph made by ``to_onnx``, fed from a table.

    A table is a pandas or polars frame, a dict of columns, or an array. Named columns may come in
    any order.

    Parameters
    ----------
    source : path or bytes
        The ``.onnx`` file, or its contents.
    n_threads : int, optional
        By default ONNX Runtime chooses.

    Attributes
    ----------
    columns : list of (name, kind)
        In training order. A kind is "number", "boolean", "datetime", "text" or "code".
    named : bool
        Whether the training table had column names.
    classes : ndarray or None
    categories : dict
        The known categories of each "text" and "code" column.
    """

    def __init__(self, source: str | os.PathLike | bytes, n_threads: int | None = None) -> None:
        self._session = _open(source, n_threads)
        stored = self._session.get_modelmeta().custom_metadata_map
        if METADATA_PREFIX + "columns" not in stored:
            raise ValueError(
                "This ONNX graph does not describe its columns, so softforest's to_onnx did not "
                "make it. Run it with onnxruntime.InferenceSession."
            )

        def read(key: str) -> Any:
            return json.loads(stored.get(METADATA_PREFIX + key, "null"))

        self._described = read("columns")
        self.columns = [(column["name"], column["kind"]) for column in self._described]
        self.named = bool(read("named"))
        self.categories = {c["name"]: c["categories"] for c in self._described if "categories" in c}
        classes = read("classes")
        self.classes = None if classes is None else _labels(classes, read("class_dtype"))
        is_double = self._session.get_outputs()[-1].type == "tensor(double)"
        self._dtype = np.float64 if is_double else np.float32

    def predict(self, table: Any) -> np.ndarray:
        """Return the predictions, shape (rows,) or (rows, targets), or the labels (rows,)."""
        if self.classes is not None:
            return self.classes[self.predict_proba(table).argmax(axis=1)]
        values = self._session.run(["variable"], self.feeds(table))[0]
        return values[:, 0] if values.shape[1] == 1 else values

    def predict_proba(self, table: Any) -> np.ndarray:
        """Return the probabilities, shape (rows, classes), in the order of ``classes``."""
        if self.classes is None:
            raise ValueError("This model is a regressor and has no probabilities. Call predict.")
        return self._session.run(["probabilities"], self.feeds(table))[0]

    def run(self, table: Any) -> dict[str, np.ndarray]:
        """Return every output of the graph by name."""
        names = [output.name for output in self._session.get_outputs()]
        return dict(zip(names, self._session.run(names, self.feeds(table)), strict=True))

    def feeds(self, table: Any) -> dict[str, np.ndarray]:
        """Return the graph's inputs for a table, by name."""
        columns = [
            _convert(column, values, self._dtype)
            for column, values in zip(self._described, self._match(table), strict=True)
        ]
        if len({len(values) for values in columns}) > 1:
            raise ValueError("The columns differ in length. Give each one value for every row.")
        if any(kind == "text" for _, kind in self.columns):
            names = (name for name, _ in self.columns)
            feeds = {name: values[:, None] for name, values in zip(names, columns, strict=True)}
        else:
            feeds = {"X": np.column_stack(columns)}
        if len(self._session.get_inputs()) > len(feeds):
            feeds["missing_mask"] = np.zeros((len(columns[0]), len(columns)), bool)
        return feeds

    def _match(self, table: Any) -> list[Any]:
        """Return the columns in training order: by name where both sides have names."""
        names = [name for name, _ in self.columns]
        labels, columns = _split(table)
        is_named = [isinstance(label, str) for label in labels]
        if any(is_named) and not all(is_named):
            raise TypeError("X has both string and other column names. Make them all strings.")
        keyed = isinstance(table, Mapping) and set(labels) == set(names)
        if keyed or (any(is_named) and self.named):
            _check_names(labels, names)
            by_name = dict(zip(labels, columns, strict=True))
            return [by_name[name] for name in names]
        if len(columns) != len(names):
            raise ValueError(
                f"X has {len(columns)} features, but softforest is expecting {len(names)} "
                "features as input. Pass the columns used in training."
            )
        return columns


def _open(source: str | os.PathLike | bytes, n_threads: int | None) -> Any:
    contents = source if isinstance(source, bytes) else Path(source).read_bytes()
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = n_threads or 0
    try:
        return onnxruntime.InferenceSession(contents, options, providers=["CPUExecutionProvider"])
    except Exception as error:  # ONNX Runtime's errors have no closer common base.
        name = "The graph" if isinstance(source, bytes) else os.fspath(source)
        raise ValueError(f"{name} is not an ONNX model that can be loaded: {error}") from error


def _labels(classes: list[Any], dtype: str) -> np.ndarray:
    if np.dtype(dtype).kind == "S":
        classes = [label.encode("latin-1") for label in classes]
    elif np.dtype(dtype).kind == "m":  # Such as "3 days".
        classes = [int(label.split()[0]) for label in classes]
    return np.array(classes, dtype)


def _split(table: Any) -> tuple[list[Any], list[Any]]:
    """Return a table's labels, if it has any, and its columns."""
    if isinstance(table, Mapping):
        return list(table), list(table.values())
    if hasattr(type(table), "column_names"):
        return list(table.column_names), [column.to_pylist() for column in table.columns]
    if hasattr(type(table), "columns"):
        labels = list(table.columns)
        repeated = [label for label, count in Counter(labels).items() if count > 1]
        if repeated:
            raise ValueError(f"X has duplicate column names: {repeated}. Rename or drop them.")
        return labels, [table[label] for label in labels]
    if np.ma.isMaskedArray(table):
        table = table.tolist()  # None where masked
    array = np.array(table, object) if isinstance(table, list | tuple) else np.asarray(table)
    if array.ndim != 2:
        raise ValueError(
            f"X must be 2-dimensional, with rows of equal length; got shape {array.shape}."
        )
    return [], list(array.T)


def _check_names(labels: list[str], names: list[str]) -> None:
    absent, unseen = sorted(set(names) - set(labels)), sorted(set(labels) - set(names))
    problems = [f"X lacks the columns {absent[:8]}: add them, as NaN if unknown."] * bool(absent)
    if unseen:
        problems.append(f"X has columns not seen in training, {unseen[:8]}: drop them.")
    if problems:
        raise ValueError(" ".join(problems))


def _convert(column: dict[str, Any], values: Any, dtype: type) -> np.ndarray:
    """Return a column (rows,) as strings with "" for a gap, or as numbers with NaN."""
    cells = _cells(values)
    if cells.ndim != 1:
        raise ValueError(f"Column {column['name']!r} must hold one value for each row.")
    if column["kind"] == "text":
        distinct, codes = _distinct(column, cells)
        return np.array(_words(column, distinct), object)[codes]
    if cells.dtype.kind in "fiub":
        numbers = cells.astype(np.float64)
    else:
        distinct, codes = _distinct(column, cells)
        numbers = np.array([_number(column, value) for value in distinct], np.float64)[codes]
    if column["kind"] == "code":  # An unknown code must not round to a known one.
        numbers[~np.isin(numbers, column["categories"])] = np.nan
    with np.errstate(over="ignore"):
        rounded: np.ndarray = numbers.astype(dtype)
    for row in np.flatnonzero(np.isinf(rounded))[:1]:
        if np.isinf(numbers[row]):
            fault = f"infinity in row {row}. Replace it with a finite number, or NaN if missing."
        else:
            fault = f"{numbers[row]:g} in row {row}, which is beyond float32. Export in float64."
        raise ValueError(f"Column {column['name']!r} holds {fault}")
    return rounded


def _cells(values: Any) -> np.ndarray:
    if isinstance(values, str) or not isinstance(values, Iterable):
        return np.array(values)
    if not isinstance(values, np.ndarray):
        if isinstance(getattr(values, "dtype", None), np.dtype):
            return np.asarray(values)
        return np.fromiter(values.to_list() if hasattr(values, "to_list") else values, object)
    if values.dtype.kind not in "SU":
        return values
    words = values.astype(str)
    try:  # NumPy writes numbers as strings when they share an array with text.
        return np.where(words == "", "nan", words).astype(np.float64)
    except ValueError:
        return np.where(words == "nan", "", words)


def _distinct(column: dict[str, Any], cells: np.ndarray) -> tuple[list[Any], np.ndarray]:
    positions: dict[Any, int] = {}
    try:
        codes = np.fromiter((positions.setdefault(c, len(positions)) for c in cells), np.int64)
    except TypeError:
        raise _unreadable(column, next(cell for cell in cells if not cell.__hash__)) from None
    return list(positions), codes


def _is_gap(value: Any) -> bool:
    if isinstance(value, str):
        return not value
    return value is None or type(value).__name__ == "NAType" or bool(value != value)


def _words(column: dict[str, Any], values: list[Any]) -> list[str]:
    """Spell categories, so that 3, 3.0 and "3" are one value."""
    present = [value for value in values if not _is_gap(value)]
    has_text = any(isinstance(value, str) for value in present)
    if not has_text and not all(isinstance(value, bool | np.bool_) for value in present):
        values = [_number(column, value) for value in values]
    whole = (int(v) if isinstance(v, float | np.floating) and v.is_integer() else v for v in values)
    return ["" if _is_gap(value) else str(value) for value in whole]


def _number(column: dict[str, Any], value: Any) -> float:
    if _is_gap(value):
        return np.nan
    if isinstance(value, str):
        return np.nan if column.get("unused") else _parse(column, str(value))
    if isinstance(value, dt.date | np.datetime64):
        if column["kind"] != "datetime" and not column.get("unused"):
            raise ValueError(f"Column {column['name']!r} holds dates, but in training it did not.")
        return _seconds(value)
    if isinstance(value, dt.timedelta | np.timedelta64):
        return float(value / np.timedelta64(1, "s"))
    if isinstance(value, Real | Decimal | np.bool_):
        return float(value)
    raise _unreadable(column, value)


def _parse(column: dict[str, Any], text: str) -> float:
    try:
        if column["kind"] == "datetime":
            return _seconds(dt.datetime.fromisoformat(text))
        if column["kind"] == "boolean" and text.lower() in ("true", "false"):
            return float(text.lower() == "true")
        return float(text)
    except ValueError:
        raise ValueError(
            f"Column {column['name']!r} holds {text!r}, which is not "
            f"{_EXPECTED.get(column['kind'], 'a number')} as in training. Correct the cell, or "
            "make it None or NaN if it is missing."
        ) from None


def _seconds(moment: dt.date | np.datetime64) -> float:
    if isinstance(moment, np.datetime64):
        return float(moment.astype("datetime64[us]").astype(np.int64) / 1e6)
    if not isinstance(moment, dt.datetime):
        moment = dt.datetime.combine(moment, dt.time())
    return (moment.replace(tzinfo=moment.tzinfo or dt.UTC) - _EPOCH).total_seconds()


def _unreadable(column: dict[str, Any], value: Any) -> TypeError:
    return TypeError(
        f"Column {column['name']!r} holds a {type(value).__name__}, but each cell must be a "
        "string, a number, a boolean or a date. Convert the column or drop it."
    )
