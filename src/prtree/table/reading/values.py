"""What the cells of one column are, in any library's types: numbers, booleans, dates or text."""

import datetime as dt
import math
from decimal import Decimal
from enum import Enum
from numbers import Real
from typing import Any, Literal, NamedTuple, TypeAlias
from uuid import UUID

import numpy as np
from numpy.typing import NDArray

from .dates import DURATION, TIME_OF_DAY, seconds_since_epoch
from .words import as_word, is_gap

#: ``"code"`` is a category written as a number. A ``"datetime"`` is seconds since 1970, in UTC.
Kind: TypeAlias = Literal["number", "boolean", "datetime", "text", "code"]
Floats: TypeAlias = NDArray[np.float64]

#: From here on, one float64 stands for several integers.
MIN_INEXACT_INTEGER = 2.0**53

_PLAIN_TYPES = {float, int, type(None)}


class Typed(str):
    """The spelling of a cell that is not a string. It is never parsed."""

    cell: Any
    kind: Kind
    number: float  # NaN if the kind is "text"


class Values(NamedTuple):
    """A column as numbers. Those of a text column are positions in ``words``."""

    kind: Kind
    numbers: Floats  # (rows,), NaN where missing
    words: tuple[str, ...] = ()
    original: Any = None  # (rows,) the cells of a column that is not text, as they came
    unit: str = ""
    is_declared: bool = False  # whether its dtype is categorical
    order: Any = None  # the labels of an ordered one, from the lowest
    is_empty: Any = None  # (rows,) which missing cells are the empty string, if any is
    zone: Any = None  # the time zone of its dtype: a name or a tzinfo

    def as_text(self, name: str) -> "Values":
        """Return the column as words, with every digit of a large integer."""
        if self.kind == "text":
            return self
        cells = self.original
        if not isinstance(cells, list | np.ndarray):
            is_exact = self.kind == "number" and not has_inexact_integers(self.numbers)
            cells = self.numbers if is_exact else _as_list(cells)
        present = self.numbers == self.numbers
        if isinstance(cells, list):
            text = _text_of(cells, name)
            return text._replace(numbers=np.where(present, text.numbers, np.nan))
        distinct, codes = np.unique(cells[present], return_inverse=True)
        positions = np.full(len(present), np.nan)
        positions[present] = codes
        return Values("text", positions, tuple(_typed(cell, name) for cell in distinct))

    def labels_in_order(self, name: str) -> "Values":
        """Return ``order`` as a column."""
        return _of_objects(_as_list(self.order), name)._replace(is_declared=True)

    def for_rows(self, of_word: Any) -> Floats:
        """Spread a number for each word over the rows of a text column, shape (rows,)."""
        lookup = np.array([*of_word, np.nan], np.float64)
        return lookup[np.fmin(self.numbers, len(self.words)).astype(np.intp)]


def has_inexact_integers(numbers: Floats) -> bool:
    """Tell whether float64 may have rounded any of some integers, shape (rows,)."""
    return bool((np.abs(numbers) >= MIN_INEXACT_INTEGER).any())


def values_of(column: Any, name: str) -> Values:
    """Read a list, or one column of NumPy, pandas, polars or pyarrow."""
    if isinstance(column, list):
        return _of_objects(column, name)
    if isinstance(column, np.ndarray):
        return _of_array(column, name)
    if hasattr(column, "iloc"):
        return _of_pandas(column, name)
    dtype = column.type if hasattr(column, "to_pylist") else column.dtype
    type_name = str(dtype).lower()
    if type_name.startswith("extension<pandas."):  # Arrow itself knows a period only as a count.
        return _of_pandas(column.to_pandas(), name)
    if type_name.startswith(("dictionary", "categorical", "enum")):
        values = _of_objects(_as_list(column), name)
        return values._replace(is_declared=True, order=_order_of(column, type_name))
    # With a null among integers, NumPy gets floats. It has no type for the widest.
    if type_name.startswith(("int", "uint")) and not type_name.endswith("128"):
        return Values("number", np.asarray(column).astype(np.float64), original=column)
    if type_name.startswith(("float", "double", "date", "timestamp", "duration", "bool")):
        zone = getattr(dtype, "tz", getattr(dtype, "time_zone", None))
        return _of_array(np.asarray(column), name)._replace(zone=zone)
    return _of_objects(_as_list(column), name)


def _order_of(column: Any, type_name: str) -> Any:
    if type_name.startswith("enum"):
        return column.dtype.categories
    if not type_name.endswith("ordered=1>"):
        return None
    return (column.combine_chunks() if hasattr(column, "chunks") else column).dictionary


def _as_list(column: Any) -> list[Any]:
    return column.to_pylist() if hasattr(column, "to_pylist") else column.to_list()


def _of_pandas(series: Any, name: str) -> Values:
    dtype = series.dtype
    if hasattr(dtype, "pyarrow_dtype"):
        return values_of(series.array.__arrow_array__(), name)
    if isinstance(dtype, np.dtype):
        return _of_array(series.to_numpy(), name)
    if dtype.kind == "M":
        return _of_array(series.array.tz_convert(None).to_numpy(), name)._replace(zone=dtype.tz)
    if dtype.kind in "fiub":
        numbers = series.to_numpy(np.float64, na_value=np.nan)
        return Values("boolean" if dtype.kind == "b" else "number", numbers, original=series)
    if dtype.name != "category":
        return _of_objects(np.asarray(series.array, object).tolist(), name)
    used, codes = np.unique(series.array.codes, return_inverse=True)
    labels = dtype.categories.take(used[used >= 0]).to_list()
    distinct = [None] * (len(used) - len(labels)) + labels  # pandas codes NaN as -1.
    cells = np.fromiter(distinct, object, len(distinct))[codes].tolist()
    order = dtype.categories if dtype.ordered else None
    return _of_objects(cells, name)._replace(is_declared=True, order=order)


def _of_array(array: np.ndarray, name: str) -> Values:
    if np.ma.isMaskedArray(array):
        return _of_objects([None if cell is np.ma.masked else cell for cell in array], name)
    letter = array.dtype.kind
    if letter in "fiub":
        kind: Kind = "boolean" if letter == "b" else "number"
        return Values(kind, array.astype(np.float64), original=array)
    if letter == "M":
        return Values("datetime", _seconds(array), original=array)
    if letter == "m":
        return Values("number", _seconds(array), original=_seconds(array), unit=DURATION)
    if letter in "SU":  # NumPy spells NaN out when it shares an array with text.
        array = array.astype(str)
        array = np.where(array == "nan", "", array)
    return _of_objects(array.tolist(), name)


def _seconds(times: Any) -> Any:
    """Convert NumPy's datetimes or timedeltas to seconds."""
    if times.dtype.kind == "m":
        return times / np.timedelta64(1, "s")
    return np.where(np.isnat(times), np.nan, times.astype("M8[us]").astype(np.int64) / 1e6)


def _of_objects(cells: list[Any], name: str) -> Values:
    if all(type(cell) in _PLAIN_TYPES for cell in cells):
        return Values("number", np.array(cells, np.float64), original=cells)
    text = _text_of(cells, name)
    typed = [word for word in text.words if isinstance(word, Typed)]
    kinds = {word.kind for word in typed}
    if len(typed) < len(text.words) or "text" in kinds or kinds > {"datetime"}:
        return text
    units = {_unit_of(word.cell) for word in typed}
    return Values(
        kinds.pop() if len(kinds) == 1 else "number",
        text.for_rows(word.number for word in typed),
        original=cells,
        unit=units.pop() if len(units) == 1 else "",
    )


def _unit_of(cell: Any) -> str:
    if isinstance(cell, dt.timedelta | np.timedelta64):
        return DURATION
    return TIME_OF_DAY if isinstance(cell, dt.time) else ""


def _text_of(cells: list[Any], name: str) -> Values:
    try:
        positions: dict[Any, float] = dict.fromkeys(cells, math.nan)
    except TypeError:
        raise _wrong_type(next((c for c in cells if not c.__hash__), cells[0]), name) from None
    present = [cell for cell in positions if not is_gap(cell)]
    positions.update(zip(present, range(len(present)), strict=True))
    numbers = np.fromiter(map(positions.__getitem__, cells), np.float64, len(cells))
    words = (cell if type(cell) is str else _word_of(cell, name) for cell in present)
    is_empty = np.array([isinstance(c, str) and not c for c in cells]) if "" in positions else None
    return Values("text", numbers, tuple(words), is_empty=is_empty)


def _word_of(cell: Any, name: str) -> str:
    if isinstance(cell, bytes):
        return cell.decode(errors="backslashreplace")
    is_text = isinstance(cell, str) and not isinstance(cell, Enum)
    return str(cell) if is_text else _typed(cell, name)


def _typed(cell: Any, name: str) -> Typed:
    word = Typed(as_word(cell))
    word.cell = cell
    word.kind, word.number = _kind_and_number(cell, name)
    return word


def _kind_and_number(cell: Any, name: str) -> tuple[Kind, float]:
    if isinstance(cell, bool | np.bool_):
        return "boolean", float(cell)
    if isinstance(cell, np.datetime64 | np.timedelta64):
        return "datetime" if cell.dtype.kind == "M" else "number", float(_seconds(cell))
    if isinstance(cell, Real | Decimal):
        return "number", float(cell)
    if isinstance(cell, dt.date):
        return "datetime", seconds_since_epoch(cell)
    if isinstance(cell, dt.timedelta):
        return "number", cell.total_seconds()
    if isinstance(cell, dt.time):
        return "number", 3600 * cell.hour + 60 * cell.minute + cell.second + cell.microsecond / 1e6
    if type(cell).__name__ == "Period":
        return "datetime", seconds_since_epoch(cell.start_time)
    if isinstance(cell, Enum | UUID) or type(cell).__name__ == "Interval":
        return "text", math.nan
    raise _wrong_type(cell, name)


def _wrong_type(cell: Any, name: str) -> TypeError:
    return TypeError(
        f"Column {name!r} holds a {type(cell).__name__}, but each argument must be a string, a "
        "number, a boolean or a date. Convert the column or drop it."
    )
