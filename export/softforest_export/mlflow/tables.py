"""From what a client sends to the frame that a signature describes.

Lean models carry this file.
"""

import re
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from mlflow.exceptions import MlflowException
from mlflow.types import DataType

from prtree.table.reading import ColumnReader, Source, TableReader
from prtree.table.reading.column_reader import Fault
from prtree.table.reading.dates import DURATION
from prtree.table.reading.messages import warn_of_input
from prtree.table.reading.names import ANY_COLUMNS, match_names
from prtree.table.reading.table_reader import report_faults
from prtree.table.reading.values import values_of
from prtree.table.reading.words import as_word

_THREE_DECIMALS = re.compile(r"-?[1-9]\d{0,2}\.\d{3}")


def refusal(message: str) -> MlflowException:
    """Return the error whose message MLflow's server passes on, with status 400."""
    return MlflowException.invalid_parameter_value(message)


def request_kinds(reader: TableReader) -> dict[str, str]:
    """Return what a request holds in each column that a model reads."""
    columns = (reader.columns[at] for at in reader.wanted)
    return {column.name: _request_kind(column, reader.on_unreadable) for column in columns}


def _request_kind(column: ColumnReader, on_unreadable: str) -> str:
    """Call numbers "text" if they may come as such, which MLflow would refuse for a double."""
    notation = column.notation
    if notation.unit == DURATION:
        return "duration"
    is_text = notation.is_text or notation.unit or notation.style == "," or on_unreadable == "gap"
    return "text" if is_text and column.kind != "datetime" else column.kind


def named_frame(
    data: Any, names: list[str], optional: Collection[str], reader: TableReader
) -> pd.DataFrame:
    """Name a table's columns, and add each ``optional`` one that it omits as missing."""
    frame = _as_frame(data, len(names))
    given = list(frame.columns)
    if given == names:
        return frame
    labels = _as_in_training(given, reader)
    if len(set(labels)) < len(labels):
        raise refusal("The input has duplicate column names. Rename or drop them.")
    # Names such as x1, x2, x3 only happen to overlap those that we gave an array's columns.
    has_own_names = not reader.named and len(labels) == len(names)
    has_own_names &= set(names) <= set(reader.names) and not set(labels) <= set(reader.names)
    if has_own_names or (labels and set(labels).isdisjoint([*names, *reader.names])):
        if reader.named and not _are_positions(given):
            if reader.string_names and all(isinstance(label, str) for label in given):
                raise refusal(f"The input has none of the model's columns, such as {names[:8]}.")
            warn_of_input(
                "The input has none of the model's columns; they are matched by position."
            )
        return _by_position(frame, names, reader)
    frame = frame.set_axis(labels, axis=1)
    if omitted := [name for name in names if name not in frame.columns and name in optional]:
        warn_of_input(f"The input omits the columns {omitted}; they count as missing.")
        return frame.reindex(columns=[*labels, *omitted])
    return frame


def _as_in_training(labels: list[Any], reader: TableReader) -> list[Any]:
    """Respell the labels that mean a column of the model. JSON makes "2019" of 2019."""
    if labels == list(range(len(labels))):
        return labels
    words = list(map(as_word, labels))
    if not reader.named and set(labels) == set(map(str, range(len(reader.names)))):
        return [reader.names[int(word)] for word in words]
    try:
        found = match_names(
            reader.names, words, ANY_COLUMNS._replace(spare=reader.spare_names), "The input"
        )
    except ValueError as error:
        raise refusal(str(error)) from error
    for name, at in zip(reader.names, found, strict=True):
        if at is not None:
            words[at] = name
    return words


def _by_position(frame: pd.DataFrame, names: list[str], reader: TableReader) -> pd.DataFrame:
    for layout in (names, list(reader.names)):  # without the ignored columns, or with them
        if len(layout) == frame.shape[1] and set(names) <= set(layout):
            return frame.set_axis(layout, axis=1)[names]
    raise refusal(
        f"The input has {frame.shape[1]} columns, but the model has {len(names)}. Send them all in "
        "training order, or name them."
    )


def _are_positions(labels: list[Any]) -> bool:
    """Tell no names, or the feature_1, feature_2, … that ``mlflow.models.evaluate`` makes up."""
    if labels == list(range(len(labels))):
        return True
    matches = [re.fullmatch(r"feature_(\d+)", str(label)) for label in labels]
    numbers = [int(match[1]) for match in matches if match]
    return numbers in (list(range(len(labels))), list(range(1, len(labels) + 1)))


def _as_frame(data: Any, n_columns: int) -> pd.DataFrame:
    if isinstance(data, pd.DataFrame):
        return data
    if hasattr(type(data), "to_pandas"):
        # As floats, long integers beside a null would lose their last digits.
        is_arrow = type(data).__module__.startswith(("polars", "pyarrow"))
        return data.to_pandas(integer_object_nulls=True) if is_arrow else data.to_pandas()
    try:
        if hasattr(type(data), "toarray"):
            data = Source(data).numbers(0, data.shape[0])
        if isinstance(data, Mapping):
            is_row = all(np.ndim(cell) == 0 for cell in data.values())
            if is_row:
                return _as_frame([data], n_columns)
            return pd.DataFrame({name: _unwrapped(cells) for name, cells in data.items()})
        if isinstance(data, list | tuple):
            if all(isinstance(row, Mapping) for row in data):
                return pd.DataFrame([{k: _scalar(v) for k, v in row.items()} for row in data])
            data = np.array(data, dtype=object)  # pandas would pad a short row with NaN.
        if np.ndim(data) != 2 and (np.ndim(data), n_columns) != (1, 1):
            raise ValueError("it must be 2-dimensional, with rows of equal length")
        frame = pd.DataFrame(data)
    except ValueError as error:
        raise refusal(f"The input is not a table: {error}.") from error
    # NumPy turns a missing value into a string when it shares an array with text.
    is_text = isinstance(data, np.ndarray) and data.dtype.kind == "U"
    return frame.mask(frame.isin(["nan", "None"])) if is_text else frame


def _scalar(cell: Any) -> Any:
    """MLflow wraps a cell in an array if the signature does not have its key."""
    return cell[()] if isinstance(cell, np.ndarray) else cell


def _unwrapped(cells: object) -> object:
    """In ``instances``, the cells of a column that has a null stay wrapped."""
    if isinstance(cells, np.ndarray) and cells.dtype == object and cells.ndim == 1:
        return np.fromiter(map(_scalar, cells), object, len(cells))
    return cells


def fit_to_signature(data: Any, schema: Any, reader: TableReader) -> Any:
    """Return a table with the names and dtypes that MLflow's check will accept."""
    if schema is None or schema.is_tensor_spec() or not schema.has_input_names():
        return data
    frame = named_frame(data, schema.input_names(), set(schema.optional_input_names()), reader)
    types = dict(zip(schema.input_names(), schema.input_types(), strict=True))
    known = dict(zip(reader.names, reader.columns, strict=True))
    columns, faults = {}, dict[str, Fault]()
    try:
        for name, cells in frame.reset_index(drop=True).items():
            column = known.get(name) or ColumnReader(name)
            if types.get(name) == DataType.string:
                cells = cells.astype(object)
                if column.notation.style == "," and isinstance(data, Mapping | list):
                    _refuse_respelled_numbers(cells)
            elif types.get(name) == DataType.double and cells.dtype != np.float64:
                column = column if column.kind == "boolean" else replace(column, kind="number")
                cells, fault, _ = column.read(values_of(cells, name))
                faults |= {name: fault} if fault else {}
            columns[name] = cells
        report_faults(faults, reader.on_unreadable)
    except (TypeError, ValueError) as error:
        raise refusal(str(error)) from error
    return pd.DataFrame(columns)


def _refuse_respelled_numbers(cells: pd.Series) -> None:
    """In ``inputs`` and ``instances``, MLflow turns the number 1.234 into the text "1.234"."""
    for cell in cells:
        if isinstance(cell, str) and _THREE_DECIMALS.fullmatch(cell):
            raise ValueError(
                f"Column {cells.name!r} had decimal commas in training, so '{cell}' has two "
                "readings. Send dataframe_records or dataframe_split, which keep numbers and text "
                "apart."
            )
