"""What the cells of one column are: numbers, booleans, moments or text."""

import datetime as dt
from decimal import Decimal
from numbers import Real
from typing import Any, Literal, NamedTuple, TypeAlias

import narwhals as nw
import numpy as np

from prtree.jit.arrays import Floats

#: ``"code"`` is a category written as a number. A ``"datetime"`` is seconds since 1970, in UTC.
Kind: TypeAlias = Literal["number", "boolean", "datetime", "text", "code"]

_EPOCH = dt.datetime(1970, 1, 1, tzinfo=dt.UTC)


class Values(NamedTuple):
    """A column as numbers. Those of a text column are positions in ``words``."""

    kind: Kind
    numbers: Floats  # (rows,), NaN for a gap
    words: tuple[str, ...] = ()


def values_of_series(series: Any, name: str) -> Values:
    """Read a narwhals series."""
    dtype = series.dtype
    if dtype.is_numeric() or dtype == nw.Boolean:
        numbers = series.cast(nw.Float64).to_numpy()
        return Values("boolean" if dtype == nw.Boolean else "number", np.asarray(numbers, float))
    if dtype == nw.Datetime:
        micros = series.dt.timestamp("us").cast(nw.Float64).to_numpy()
        return Values("datetime", np.where(series.is_null().to_numpy(), np.nan, micros / 1e6))
    values = _values_of_objects(series.to_list(), name)
    declared = dtype in (nw.Categorical, nw.Enum) or "dictionary" in _arrow_type(series)
    return values._replace(kind="code") if declared and values.kind == "number" else values


def values_of_array(array: Any, name: str) -> Values:
    """Read a NumPy array of shape (rows,)."""
    if array.dtype.kind in "fiub":
        return Values("boolean" if array.dtype.kind == "b" else "number", array.astype(np.float64))
    if array.dtype.kind in "SU":
        array = array.astype(str)
        try:  # NumPy writes numbers as strings when they share an array with text.
            return Values("number", np.where(array == "", "nan", array).astype(np.float64))
        except ValueError:
            return _values_of_objects(np.where(array == "nan", "", array).tolist(), name)
    return _values_of_objects(list(array), name)


def as_word(value: Any) -> str:
    """Spell a category, so that 3, 3.0 and "3" are one value."""
    if isinstance(value, float | np.floating) and value.is_integer():
        return str(int(value))
    return str(value)


def is_gap(value: Any) -> bool:
    """Tell None, NaN, NaT, ``pd.NA`` and the empty string from a value."""
    if isinstance(value, str):
        return not value
    return value is None or type(value).__name__ == "NAType" or bool(value != value)


def seconds_since_epoch(moment: dt.date) -> float:
    """Convert a date or a moment; one without a time zone is taken as UTC."""
    if not isinstance(moment, dt.datetime):
        moment = dt.datetime.combine(moment, dt.time())
    return (moment.replace(tzinfo=moment.tzinfo or dt.UTC) - _EPOCH).total_seconds()


def _arrow_type(series: Any) -> str:
    return (
        str(getattr(series.to_native(), "type", "")) if series.implementation.is_pyarrow() else ""
    )


def _values_of_objects(cells: list[Any], name: str) -> Values:
    positions: dict[Any, int] = {}
    try:
        codes = np.array([positions.setdefault(cell, len(positions)) for cell in cells], np.int64)
    except TypeError:
        raise _unreadable(next(cell for cell in cells if not cell.__hash__), name) from None
    present = {at: value for value, at in positions.items() if not is_gap(value)}
    read = {at: _read_cell(value, name) for at, value in present.items()}
    kinds = {kind for kind, _ in read.values()}
    lookup = np.full(len(positions), np.nan)
    if "text" in kinds:
        lookup[list(present)] = range(len(present))
        return Values("text", lookup[codes], tuple(map(as_word, present.values())))
    if "datetime" in kinds and len(kinds) > 1:
        raise ValueError(f"Column {name!r} mixes dates and numbers. Convert it to one of the two.")
    lookup[list(read)] = [number for _, number in read.values()]
    return Values(kinds.pop() if len(kinds) == 1 else "number", lookup[codes])


def _read_cell(value: Any, name: str) -> tuple[Kind, float]:
    if isinstance(value, str):
        return "text", np.nan
    if isinstance(value, bool | np.bool_):
        return "boolean", float(value)
    if isinstance(value, np.datetime64):
        return "datetime", value.astype("datetime64[us]").astype(np.int64) / 1e6
    if isinstance(value, dt.date):
        return "datetime", seconds_since_epoch(value)
    if isinstance(value, dt.timedelta | np.timedelta64):
        return "number", float(value / np.timedelta64(1, "s"))
    if isinstance(value, Real | Decimal):
        return "number", float(value)
    raise _unreadable(value, name)


def _unreadable(value: Any, name: str) -> TypeError:
    return TypeError(
        f"Column {name!r} holds a {type(value).__name__}, but each argument must be a string, a "
        "number, a boolean or a date. Convert the column or drop it."
    )
