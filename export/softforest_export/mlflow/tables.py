"""From what a client sends to the frame that a signature describes.

Lean models carry this file.
"""

import re
import warnings
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd
from mlflow.exceptions import MlflowException
from mlflow.types import DataType


def refusal(message: str) -> MlflowException:
    """Return the error whose message MLflow's server passes on, with status 400."""
    return MlflowException.invalid_parameter_value(message)


def named_frame(data: Any, names: list[str], optional: Collection[str]) -> pd.DataFrame:
    """Name a table's columns, and add each ``optional`` one that it omits as gaps."""
    frame = _as_frame(data, len(names))
    labels = list(frame.columns)
    if not frame.columns.is_unique:
        raise refusal("The input has duplicate column names. Rename or drop them.")
    trained_on_array = names == [f"x{position}" for position in range(len(names))]
    # Names such as x1, x2, x3 only happen to overlap those that we gave an array's columns.
    has_own_names = trained_on_array and len(labels) == len(names) and set(labels) != set(names)
    if has_own_names or (labels and set(labels).isdisjoint(names)):
        if not trained_on_array and not _are_positions(labels):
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


def _are_positions(labels: list[Any]) -> bool:
    """Tell no names, or the feature_1, feature_2, … that ``mlflow.models.evaluate`` makes up."""
    if not any(isinstance(label, str) for label in labels):
        return True
    matches = [re.fullmatch(r"feature_(\d+)", str(label)) for label in labels]
    numbers = [int(match[1]) for match in matches if match]
    return numbers in (list(range(len(labels))), list(range(1, len(labels) + 1)))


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


def fit_to_signature(data: Any, schema: Any) -> Any:
    """Return a table with the names and dtypes that MLflow's check will accept."""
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
