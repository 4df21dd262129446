"""An ONNX Runtime session, and the columns that its graph's metadata describes."""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np
import onnxruntime

from .cells import convert_column
from .matching import match_columns

METADATA_PREFIX = "softforest."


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
        columns_given = match_columns(table, [name for name, _ in self.columns], self.named)
        columns = [
            convert_column(column, values, self._dtype)
            for column, values in zip(self._described, columns_given, strict=True)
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
