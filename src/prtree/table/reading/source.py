"""One view of arrays, sparse matrices, rows, dicts, and pandas, polars and pyarrow frames."""

import re
from collections import Counter
from collections.abc import Collection, Mapping
from numbers import Integral
from typing import Any

import numpy as np

from .values import Floats, Values, values_of
from .words import as_word

#: The most cells of a sparse matrix that are made dense at once: 2 GB of float64.
MAX_DENSE_CELLS = 250_000_000


class _SparseRows:
    """A SciPy matrix whose rows are made dense as they are read, with 0 for an absent entry."""

    def __init__(self, matrix: Any) -> None:
        self._matrix, self.dtype = matrix.tocsr(), matrix.dtype
        self._last: tuple[slice, Any] = (slice(0), None)  # Columns are read one by one.

    def __getitem__(self, rows: slice) -> np.ndarray:
        if rows != self._last[0] or self._last[1] is None:
            part = self._matrix[rows]
            n_rows, n_columns = part.shape
            if n_rows * n_columns > MAX_DENSE_CELLS:
                raise ValueError(
                    f"X is sparse, and its {n_rows:,} rows of {n_columns:,} columns would take "
                    f"{8e-9 * n_rows * n_columns:,.1f} GB when made dense. Pass categories as they "
                    "are, without one-hot encoding, or use fewer columns or rows."
                )
            self._last = rows, part.toarray()
        return self._last[1]


class Source:
    """A user's table, read by position and never changed."""

    names: tuple[str, ...] | None = None  # None without labels, or with just 0, 1, 2, …
    has_labels = False
    has_string_names = False
    is_keyed = False  # made of dicts, whose order means nothing
    n_rows: int
    n_columns: int

    def __init__(self, X: Any) -> None:
        self._array: Any = None  # (rows, columns)
        self.frame: Any = None  # whatever gives a column for a label
        if type(X) is np.ndarray:
            self._open_array(X)
        elif hasattr(type(X), "to_native"):  # narwhals
            Source.__init__(self, X.to_native())
        elif hasattr(type(X), "toarray"):
            self._open_array(X)
            self._array = _SparseRows(X)
        elif hasattr(type(X), "collect") or hasattr(type(X), "compute"):
            raise TypeError("X is lazy. Collect it first, or use softforest.dask for a Dask frame.")
        elif hasattr(type(X), "column_names"):
            self._open_frame(X, list(X.column_names), len(X))
        elif hasattr(type(X), "columns"):
            self._open_frame(X, list(X.columns), len(X))
        elif isinstance(X, Mapping) and any(map(_is_sequence, X.values())):
            self._open_columns(X)
        elif _is_record(X):
            self._open_records([X])
        elif isinstance(X, list | tuple) and X and all(map(_is_record, X)):
            self._open_records(X)
        elif np.ma.isMaskedArray(X):
            self._open_array(np.where(np.ma.getmaskarray(X), np.array(None), np.ma.getdata(X)))
        else:
            # As objects, so that one string does not turn a row's numbers into text.
            self._open_array(np.array(X, object) if isinstance(X, list | tuple) else np.asarray(X))

    def _open_array(self, array: np.ndarray) -> None:
        if array.dtype.kind == "c":
            raise ValueError("Complex data not supported. Pass the real and imaginary parts apart.")
        if array.ndim != 2:
            raise ValueError(
                f"X must be 2-dimensional, with rows of equal length; got shape {array.shape}. "
                "Reshape your data with X.reshape(-1, 1) for one column, or X.reshape(1, -1) for "
                "one row."
            )
        self._array = array
        self.n_rows, self.n_columns = array.shape

    def _open_frame(self, frame: Any, labels: list[Any], n_rows: int) -> None:
        self.frame, self.labels = frame, labels
        self.has_labels, self.n_rows, self.n_columns = True, n_rows, len(labels)
        self.has_string_names = all(isinstance(label, str) for label in labels)
        if all(isinstance(label, Integral) and label == at for at, label in enumerate(labels)):
            return
        self.names = tuple(map(str if self.has_string_names else as_word, labels))
        if len(set(self.names)) < len(labels):
            _refuse_duplicates(self.names)

    def _open_columns(self, columns: Mapping[Any, Any]) -> None:
        for label, column in columns.items():
            if not _is_sequence(column) or getattr(column, "ndim", 1) != 1:
                raise ValueError(f"Column {label!r} must hold one value for each row.")
        lengths = set(map(len, columns.values()))
        if len(lengths) > 1:
            raise ValueError("The columns differ in length. Give each one value for every row.")
        frame = {
            label: column if hasattr(column, "dtype") or hasattr(column, "type") else list(column)
            for label, column in columns.items()
        }
        self._open_frame(frame, list(frame), lengths.pop())
        self.is_keyed = True

    def _open_records(self, records: Any) -> None:
        rows = [dict(record.items()) for record in records]
        if len(rows[0]) < len(records[0]):
            _refuse_duplicates(tuple(map(as_word, records[0].keys())))
        labels = list(dict.fromkeys(label for row in rows for label in row))
        columns = {label: [row.get(label) for row in rows] for label in labels}
        self._open_frame(columns, labels, len(rows))
        self.is_keyed = isinstance(records[0], Mapping)

    @property
    def is_string_array(self) -> bool:
        """Whether NumPy has written any numbers as strings, to share an array with text."""
        return self._array is not None and self._array.dtype.kind in "SU"

    def numbers(self, start: int, stop: int) -> Floats | None:
        """Return some rows as (rows, columns) in one step, if all columns are plain numbers."""
        if self._array is not None:
            if self._array.dtype.kind not in "fiub":
                return None
            return np.asarray(self._array[start:stop], dtype=np.float64)
        if hasattr(type(self.frame), "iloc") and all(
            isinstance(dtype, np.dtype) and dtype.kind in "fiu" for dtype in self.frame.dtypes
        ):
            return self._rows(self.frame, start, stop).to_numpy(np.float64)
        return None

    def column(self, position: int, start: int, stop: int) -> Values:
        """Return some rows of one column."""
        if self._array is not None:
            return values_of(self._array[start:stop][:, position], f"x{position}")
        label = self.labels[position]
        # pandas finds a string fastest by name, but reads more than a name into other labels.
        by_position = not self.has_string_names and hasattr(type(self.frame), "iloc")
        column = self.frame.iloc[:, position] if by_position else self.frame[label]
        return values_of(self._rows(column, start, stop), as_word(label))

    def _rows(self, data: Any, start: int, stop: int) -> Any:
        if start == 0 and stop >= self.n_rows:
            return data
        return getattr(data, "iloc", data)[start:stop]


def index_columns(names: list[str], schema: Any) -> list[str]:
    """Name the columns of a pyarrow or polars table that hold what was a pandas index."""
    declared = (getattr(schema, "pandas_metadata", None) or {}).get("index_columns", ())
    return [
        name for name in names if name in declared or re.fullmatch(r"__index_level_\d+__", name)
    ]


def without_index(X: Any, wanted: Collection[str] = ()) -> Any:
    """Return a table without a pandas index that has become columns, but for those ``wanted``."""
    X = X.to_native() if hasattr(type(X), "to_native") else X  # narwhals
    if not all(hasattr(type(X), name) for name in ("select", "schema", "__len__")):
        return X
    names = list(X.column_names if hasattr(type(X), "column_names") else X.columns)
    unwanted = set(index_columns(names, X.schema)).difference(wanted)
    return X.select([name for name in names if name not in unwanted]) if unwanted else X


def _is_sequence(value: Any) -> bool:
    is_sized = hasattr(value, "__len__") and getattr(value, "ndim", 1) > 0
    return is_sized and not isinstance(value, str | bytes | Mapping)


def _is_record(value: Any) -> bool:
    """Tell a dict or a pandas Series."""
    return isinstance(value, Mapping) or (hasattr(value, "iloc") and value.ndim == 1)


def _refuse_duplicates(names: tuple[str, ...]) -> None:
    repeated = [name for name, count in Counter(names).items() if count > 1]
    raise ValueError(f"X has duplicate column names: {repeated}. Rename or drop them.")
