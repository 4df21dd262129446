"""An ONNX Runtime session, and the columns that its graph's metadata describes."""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np
import onnxruntime
from numpy.typing import ArrayLike

from prtree.answers import (
    BY_OUTPUT,
    INCIDENCES,
    PROBABILITIES,
    QUANTILES,
    SURVIVAL_CURVES,
    Answer,
    Answers,
)
from prtree.table.reading import ColumnReader, TableReader
from prtree.table.reading.table_reader import ON_UNREADABLE

METADATA_PREFIX = "softforest."
#: ONNX Runtime calls ``str`` on each cell of a text input, which makes these of a null.
NULL_WORDS = ("None", "nan", "NaN", "<NA>", "NaT")
_LOG_ERRORS_ONLY = 3


class OnnxModel:
    """A graph made by ``to_onnx``, fed from a table.

    It takes the tables that ``predict`` takes, and reads them with the same code.

    Parameters
    ----------
    source : path or bytes
        The ``.onnx`` file, or its contents.
    n_threads : int, optional
        By default ONNX Runtime chooses.
    on_unreadable : "error" or "gap", optional
        By default as in the estimator.

    Attributes
    ----------
    columns : list of (name, kind)
        In training order. A kind is "number", "boolean", "datetime", "text" or "code".
    named : bool
        Whether the training table had column names.
    answers : Answers
        Those of its task that the graph has outputs for.
    classes : ndarray or None
    threshold : float or None
        What ``with_threshold`` set.
    categories : dict
        The known categories of each "text" and "code" column.
    quantiles : list of float
        The quantile levels that the graph was exported with.
    times : list of float
        Likewise, the times of a survival model's curves.
    dtype : np.float32 or np.float64
        The type of the numbers that go in and come out.
    takes_offset : bool
        Whether the graph has the input ``offset``.
    needs_offset : bool
        Whether a prediction is refused without ``offset=``, as the estimator's is.
    reader : TableReader
        Converts a table to an array with one number for each cell.
    metadata : dict
        The graph's metadata, as text.

    Examples
    --------
    >>> import onnx
    >>> from sklearn.datasets import load_diabetes
    >>> from softforest import SoftBoostRegressor
    >>> from softforest_export import to_onnx
    >>> X, y = load_diabetes(return_X_y=True, as_frame=True)
    >>> model = SoftBoostRegressor(n_estimators=20).fit(X[:300], y[:300])
    >>> onnx.save(to_onnx(model), "diabetes.onnx")
    >>> OnnxModel("diabetes.onnx").predict(X[300:]).shape
    (142,)
    """

    def __init__(
        self,
        source: str | os.PathLike | bytes,
        n_threads: int | None = None,
        on_unreadable: str | None = None,
    ) -> None:
        if on_unreadable not in (None, *ON_UNREADABLE):
            raise ValueError(f"on_unreadable must be 'error' or 'gap'; got {on_unreadable!r}.")
        self._session = _open(source, n_threads)
        self.metadata: dict[str, str] = self._session.get_modelmeta().custom_metadata_map
        if METADATA_PREFIX + "columns" not in self.metadata:
            raise ValueError(
                "This ONNX graph does not describe its columns, so softforest's to_onnx did not "
                "make it. Run it with onnxruntime.InferenceSession."
            )

        def read(key: str) -> Any:
            return json.loads(self.metadata.get(METADATA_PREFIX + key, "null"))

        self.reader = TableReader(
            columns=tuple(map(ColumnReader.from_data, read("columns"))),
            named=bool(read("named")),
            string_names=read("string_names") is not False,
            spare_names=tuple(read("spare_names") or ()),
            on_unreadable=on_unreadable or read("on_unreadable") or "error",
        )
        if read("on_unreadable") is None and read("table_habits"):  # a graph of release 0.1
            self.reader = self.reader.with_format_1_layout(read("table_habits"))
        columns = self.reader.columns
        self.columns = [(column.name, column.kind) for column in columns]
        self.named = self.reader.named
        self.categories = {c.name: list(c.categories) for c in columns if c.is_categorical}
        self._choices = {c.name: _choices(c) for c in columns if c.is_categorical}
        self.answers = _answers_in([output.name for output in self._session.get_outputs()])
        classes = read("classes")
        self.classes = None if classes is None else _labels(classes, read("class_dtype"))
        self.threshold: float | None = read("threshold")
        declared = self._session.get_inputs()
        self._takes_mask = any(item.type == "tensor(bool)" for item in declared)
        self.quantiles: list[float] = read("quantiles") or []
        self.times: list[float] = read("times") or []
        self._n_causes = read("n_causes")
        self._offset_width = read("offset_width") or 0
        self.takes_offset = bool(self._offset_width)
        self.needs_offset = bool(read("needs_offset"))
        is_double = self._session.get_outputs()[-1].type == "tensor(double)"
        self.dtype = np.float64 if is_double else np.float32

    def predict(self, table: Any, *, offset: Any = None) -> np.ndarray:
        """Return the predictions, shape (rows,) or (rows, targets), or the labels (rows,)."""
        if self.classes is not None:
            shares = self.predict_proba(table, offset=offset)
            if self.threshold is None:
                return self.classes[shares.argmax(axis=1)]
            return self.classes[(shares[:, 1] >= self.threshold).astype(np.intp)]
        values = self._answer(self.answers.scored, table, offset)
        return values[:, 0] if values.shape[1:] == (1,) else values

    def predict_proba(self, table: Any, *, offset: Any = None) -> np.ndarray:
        """Return the probabilities, shape (rows, classes), in the order of ``classes``."""
        return self._answer(PROBABILITIES, table, offset)

    def predict_quantiles(self, table: Any, quantiles: Any, *, offset: Any = None) -> np.ndarray:
        """Return some of the exported quantiles, in the last axis."""
        chosen = _places(quantiles, self.quantiles, "quantiles")
        return self._answer(QUANTILES, table, offset)[..., chosen]

    def predict_survival_function(self, table: Any, times: ArrayLike) -> np.ndarray:
        """Return the survival curves (rows, times) at some of the exported times."""
        chosen = _places(times, self.times, "times")
        return self._answer(SURVIVAL_CURVES, table, None)[:, chosen]

    def predict_cumulative_incidence(self, table: Any, times: ArrayLike) -> np.ndarray:
        """Return (rows, 1 + causes, times), survival first, at some of the exported times."""
        if self._n_causes == 1:
            survival = self.predict_survival_function(table, times)
            return np.stack([survival, 1 - survival], axis=1)
        chosen = _places(times, self.times, "times")
        return self._answer(INCIDENCES, table, None)[..., chosen]

    def predict_interval(
        self, table: Any, coverage: float = 0.9, *, offset: Any = None
    ) -> np.ndarray:
        """Return the ends of an interval, if both are among the exported quantiles."""
        return self.predict_quantiles(
            table, [(1 - coverage) / 2, (1 + coverage) / 2], offset=offset
        )

    def _answer(self, answer: Answer, table: Any, offset: Any) -> np.ndarray:
        if answer not in self.answers:
            raise ValueError(
                f"This model is a {self.answers.noun} and has no {answer.noun}. Call predict."
            )
        return self._session.run([answer.output], self.feeds(table, offset=offset))[0]

    def run(self, table: Any, *, offset: Any = None) -> dict[str, np.ndarray]:
        """Return every output of the graph by name."""
        return self.run_feeds(self.feeds(table, offset=offset))

    def run_feeds(self, feeds: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Return every output for the graph's own inputs, by name."""
        names = [output.name for output in self._session.get_outputs()]
        return dict(zip(names, self._session.run(names, feeds), strict=True))

    def feeds(self, table: Any, *, offset: Any = None) -> dict[str, np.ndarray]:
        """Return the graph's inputs for a table, by name."""
        return self.feeds_of_cells(self.reader.cells(table), offset)

    def feeds_of_cells(self, cells: np.ndarray, offset: Any = None) -> dict[str, np.ndarray]:
        """Return the graph's inputs for a table that has been read, shape (rows, columns)."""
        columns = list(map(self._input_of, self.reader.columns, cells.T))
        if any(kind == "text" for _, kind in self.columns):
            names = (name for name, _ in self.columns)
            feeds = {name: values[:, None] for name, values in zip(names, columns, strict=True)}
        else:
            feeds = {"X": np.column_stack(columns)}
        if self._takes_mask:
            feeds["missing_mask"] = np.zeros((len(columns[0]), len(columns)), bool)
        if self.takes_offset:
            feeds["offset"] = self._offset_of(offset, (len(cells), self._offset_width))
        elif offset is not None:
            raise ValueError("This graph has no input for an offset. Export it with offset=True.")
        return feeds

    def _offset_of(self, offset: Any, shape: tuple[int, int]) -> np.ndarray:
        if offset is None and self.needs_offset:
            raise ValueError(
                "This model was fitted with an offset, and needs these rows' offset too. Pass "
                "offset=, which may be 0, or fit with offset_column, so that it travels in X."
            )
        given = np.ma.filled(np.ma.asarray(0 if offset is None else offset, self.dtype), np.nan)
        if given.ndim == 0:
            given = np.full(shape, given)
        given = given[:, None] if given.ndim == 1 else given
        if given.shape != shape or not np.isfinite(given).all():
            raise ValueError(f"offset must be finite, of shape {shape}; got {given.shape}.")
        return given

    def _input_of(self, column: ColumnReader, cells: np.ndarray) -> np.ndarray:
        """Return cells (rows,) as strings with "" for a missing value, or as numbers with NaN."""
        if column.is_categorical:
            positions = np.fmin(cells, len(column.categories)).astype(np.intp)
            cells = self._choices[column.name][positions]
            if column.kind == "text":
                return cells
        with np.errstate(over="ignore"):
            rounded: np.ndarray = cells.astype(self.dtype)
        for row in np.flatnonzero(np.isinf(rounded) & np.isfinite(cells))[:1]:
            raise ValueError(
                f"Column {column.name!r} holds {cells[row]:g} in row {row}, which is beyond "
                "float32. Export in float64."
            )
        # The graph would take a number that rounds to a missing-value code for that code.
        for code in as_sent(column.gap_numbers, rounded.dtype):
            rounded[rounded == code] = np.nextafter(self.dtype(code), np.inf)
        return rounded


def as_sent(numbers: Any, dtype: np.dtype) -> np.ndarray:
    """Return numbers in float64, rounded as they are on their way through an input of a type."""
    with np.errstate(over="ignore"):
        return np.array(numbers, dtype if dtype.kind == "f" else np.float64).astype(np.float64)


def _choices(column: ColumnReader) -> np.ndarray:
    """Return the categories, a missing value, and at ``UNSEEN`` (-1) an unknown category."""
    known = column.categories
    if column.kind == "text":
        # An adopted model may have the empty string as a category.
        missing = next((word for word in ("", *NULL_WORDS) if word not in known), "")
        return np.array([*known, missing, max(known, default="") + "?"], object)
    free = np.setdiff1d(np.arange(len(known) + 1), as_sent(known, np.dtype(np.float32)))
    return np.array([*known, np.nan, free[0]])


def _open(source: str | os.PathLike | bytes, n_threads: int | None) -> Any:
    contents = source if isinstance(source, bytes) else Path(source).read_bytes()
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = n_threads or 0
    options.log_severity_level = _LOG_ERRORS_ONLY  # It warns of each input that may be left out.
    try:
        return onnxruntime.InferenceSession(contents, options, providers=["CPUExecutionProvider"])
    except Exception as error:  # ONNX Runtime's errors have no closer common base.
        name = "The graph" if isinstance(source, bytes) else os.fspath(source)
        raise ValueError(f"{name} is not an ONNX model that can be loaded: {error}") from error


def _places(wanted: ArrayLike, exported: list[float], name: str) -> np.ndarray:
    """Return where some quantiles or times are among those of the graph."""
    wanted = np.atleast_1d(np.asarray(wanted, np.float64))
    matches = np.isclose(wanted[:, None], exported, rtol=0, atol=1e-9)
    if not (len(wanted) and matches.any(axis=1).all()):
        raise ValueError(
            f"This graph has the {name} {exported}, and was asked for "
            f"{wanted.round(9).tolist()}. Ask for those, or export it with {name}=[...]."
        )
    return matches.argmax(axis=1)


def _answers_in(outputs: list[str]) -> Answers:
    if "survival" in outputs:  # A single cause's incidence follows from it.
        outputs = [*outputs, "incidence"]
    for name in outputs:
        if name in BY_OUTPUT:
            return BY_OUTPUT[name].where(lambda answer: answer.output in outputs)
    raise ValueError(f"This release knows no model with the outputs {outputs}. Upgrade it.")


def _labels(classes: list[Any], dtype: str) -> np.ndarray:
    if np.dtype(dtype).kind == "S":
        classes = [label.encode("latin-1") for label in classes]
    elif np.dtype(dtype).kind == "m":  # Such as "3 days".
        classes = [int(label.split()[0]) for label in classes]
    return np.array(classes, dtype)
