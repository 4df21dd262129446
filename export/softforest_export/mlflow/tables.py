"""From what a client sends to the frame that a signature describes.

Lean models ship this file, so it imports nothing from softforest.
"""

import warnings
from collections.abc import Collection, Mapping
from functools import cache, wraps
from typing import Any

import numpy as np
import pandas as pd
from mlflow.exceptions import MlflowException
from mlflow.pyfunc import PyFuncModel
from mlflow.types import DataType


def refusal(message: str) -> MlflowException:
    """Return the error whose message MLflow's server passes on, with status 400."""
    return MlflowException.invalid_parameter_value(message)


@cache
def convert_before_enforcement(loader_module: str) -> None:
    """Make the models of one loader convert a table before MLflow checks it.

    MLflow refuses int64 for a double and drops an array's columns if the signature's are optional,
    and no signature avoids both. It has no hook ahead of that check, so this wraps its ``predict``.
    Every other model's input passes through untouched.
    """
    original = PyFuncModel.predict

    @wraps(original)
    def predict(self: PyFuncModel, data: Any, *args: Any, **kwargs: Any) -> Any:
        if self.loader_module == loader_module and not hasattr(type(data), "toPandas"):
            data = _fit_to_signature(data, self.metadata.get_input_schema())
        return original(self, data, *args, **kwargs)

    PyFuncModel.predict = predict  # type: ignore[method-assign]


def named_frame(data: Any, names: list[str], optional: Collection[str]) -> pd.DataFrame:
    """Name a table's columns, and add each ``optional`` one that it omits as gaps."""
    frame = _as_frame(data, len(names))
    labels = list(frame.columns)
    if not frame.columns.is_unique:
        raise refusal("The input has duplicate column names. Rename or drop them.")
    if labels and set(labels).isdisjoint(names):
        trained_on_array = names == [f"x{position}" for position in range(len(names))]
        if any(isinstance(label, str) for label in labels) and not trained_on_array:
            raise refusal(f"The input has none of the model's columns, such as {names[:8]}.")
        if len(labels) != len(names):
            raise refusal(
                f"The input has {len(labels)} columns, but the model has {len(names)}. Send them "
                "all in training order, or name them."
            )
        return frame.set_axis(names, axis=1)
    if omitted := [name for name in names if name not in frame.columns and name in optional]:
        warnings.warn(f"The input omits the columns {omitted}; they count as gaps.", stacklevel=4)
        return frame.reindex(columns=[*labels, *omitted])
    return frame


def _as_frame(data: Any, n_columns: int) -> pd.DataFrame:
    if isinstance(data, pd.DataFrame):
        return data
    if hasattr(type(data), "to_pandas"):
        return data.to_pandas()
    try:
        if isinstance(data, Mapping):
            return pd.DataFrame([data] if all(np.ndim(v) == 0 for v in data.values()) else data)
        if isinstance(data, list | tuple):
            if all(isinstance(row, Mapping) for row in data):
                return pd.DataFrame(list(data))
            data = np.array(data, dtype=object)  # pandas would pad a short row with gaps.
        if np.ndim(data) != 2 and (np.ndim(data), n_columns) != (1, 1):
            raise ValueError("it must be 2-dimensional, with rows of equal length")
        frame = pd.DataFrame(data)
    except ValueError as error:
        raise refusal(f"The input is not a table: {error}.") from error
    # NumPy spells a gap out when it shares an array with text.
    is_text = isinstance(data, np.ndarray) and data.dtype.kind == "U"
    return frame.mask(frame.isin(["nan", "None"])) if is_text else frame


def _fit_to_signature(data: Any, schema: Any) -> Any:
    if schema is None or schema.is_tensor_spec() or not schema.has_input_names():
        return data
    frame = named_frame(data, schema.input_names(), set(schema.optional_input_names()))
    types = dict(zip(schema.input_names(), schema.input_types(), strict=True))
    frame = frame.reset_index(drop=True)
    return pd.DataFrame({name: _cast(cells, types.get(name)) for name, cells in frame.items()})


def _cast(cells: pd.Series, wanted: Any) -> pd.Series:
    if wanted == DataType.string:
        return cells.astype(object)
    if wanted != DataType.double or cells.dtype == np.float64:
        return cells
    if cells.dtype.kind == "m":
        return cells.dt.total_seconds().astype(np.float64)
    if cells.dtype.kind in "fiub":
        return pd.Series(cells.to_numpy(np.float64, na_value=np.nan))
    return pd.Series([_number(cell, cells.name) for cell in cells], dtype=np.float64)


def _number(cell: Any, column: str) -> float:
    if pd.isna(cell) is True or (isinstance(cell, str) and not cell):
        return np.nan
    try:
        return cell.total_seconds() if hasattr(cell, "total_seconds") else float(cell)
    except (TypeError, ValueError):
        raise refusal(
            f"Column {column!r} holds {cell!r}, which is not a number as in training. Correct the "
            "cell, or make it null if it is missing."
        ) from None
