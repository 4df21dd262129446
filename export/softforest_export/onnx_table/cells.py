"""Turning one column's cells into a graph's input."""

import datetime as dt
from collections.abc import Iterable
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np

_EPOCH = dt.datetime(1970, 1, 1, tzinfo=dt.UTC)
_EXPECTED = {"datetime": "an ISO date", "boolean": "a boolean"}


def convert_column(column: dict[str, Any], values: Any, dtype: type) -> np.ndarray:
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
