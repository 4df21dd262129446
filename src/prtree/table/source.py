"""One view of arrays, lists of rows, and pandas, polars and pyarrow frames."""

from collections import Counter
from functools import cached_property
from typing import Any

import narwhals as nw
import numpy as np
from scipy import sparse

from prtree.jit.arrays import Floats, Table
from prtree.table.values import Values, values_of_array, values_of_series


class Source:
    """A user's table, read by position and never changed."""

    names: tuple[str, ...] | None = None  # None unless every column is named by a string
    n_rows: int
    n_columns: int

    def __init__(self, X: Table) -> None:
        self._array: Any = None
        self._frame: Any = None
        if not isinstance(X, np.ndarray) and nw.dependencies.is_into_dataframe(X):
            self._open_frame(X)
        else:
            self._array = _as_array(X)
            self.n_rows, self.n_columns = self._array.shape

    def _open_frame(self, X: Table) -> None:
        labels = list(X.column_names if hasattr(type(X), "column_names") else X.columns)
        if len(set(labels)) < len(labels):
            repeated = [label for label, count in Counter(labels).items() if count > 1]
            raise ValueError(f"X has duplicate column names: {repeated}. Rename or drop them.")
        named = [isinstance(label, str) for label in labels]
        if any(named) and not all(named):
            raise TypeError(
                "X has both string and other column names. Make them all strings, for example "
                "with X.columns = X.columns.astype(str)."
            )
        self.names = tuple(map(str, labels)) if any(named) else None
        self.n_rows, self.n_columns = len(X), len(labels)
        self._frame, self._labels = X, labels

    @cached_property
    def _any_frame(self) -> Any:
        return nw.from_native(self._frame, eager_only=True)

    def numbers(self, start: int, stop: int) -> Floats | None:
        """Return some rows as (rows, columns) in one step, if all columns are plain numbers."""
        if self._array is not None:
            if self._array.dtype.kind not in "fiub":
                return None
            return np.asarray(self._array[start:stop], dtype=np.float64)
        if nw.dependencies.is_pandas_dataframe(self._frame) and all(
            isinstance(dtype, np.dtype) and dtype.kind in "fiu" for dtype in self._frame.dtypes
        ):
            whole = start == 0 and stop >= self.n_rows
            return (self._frame if whole else self._frame.iloc[start:stop]).to_numpy(np.float64)
        return None

    def column(self, position: int, start: int, stop: int) -> Values:
        """Return some rows of one column."""
        if self._array is not None:
            return values_of_array(self._array[start:stop, position], f"x{position}")
        label = self._labels[position]
        series = self._any_frame.get_column(label)
        whole = start == 0 and stop >= self.n_rows
        return values_of_series(series if whole else series[start:stop], str(label))


def _as_array(X: Table) -> Any:
    if type(X) is not np.ndarray:
        if sparse.issparse(X):
            raise TypeError(
                "Sparse input is not supported: an absent entry could mean zero or missing. "
                "Pass X.toarray(), with NaN for what is missing."
            )
        if hasattr(type(X), "collect") or hasattr(type(X), "compute"):
            raise TypeError("X is lazy. Collect it first, or use softforest.dask for a Dask frame.")
        if np.ma.isMaskedArray(X):
            X = np.where(np.ma.getmaskarray(X), np.array(None), np.ma.getdata(X))
        # As objects, so that one string does not turn a row's numbers into text.
        X = np.array(X, dtype=object) if isinstance(X, list | tuple) else np.asarray(X)
    if X.dtype.kind == "c":
        raise ValueError("Complex data not supported. Pass the real and imaginary parts apart.")
    if X.ndim != 2:
        raise ValueError(
            f"X must be 2-dimensional, with rows of equal length; got shape {X.shape}. Reshape "
            "your data with X.reshape(-1, 1) for one column, or X.reshape(1, -1) for one row."
        )
    return X
