"""Writing imputed cells into a copy of the user's table, which keeps its kind and its dtypes."""

import datetime as dt
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from decimal import Decimal
from typing import TYPE_CHECKING, Any, NamedTuple

import narwhals as nw
import numpy as np
import pandas as pd

from prtree.jit.arrays import Floats, Integers, Table
from prtree.table.column import Column
from prtree.table.reading import MatchedTable
from prtree.table.reading.local_time import NO_ZONE
from prtree.table.reading.values import values_of
from prtree.table.reading.words import as_word
from prtree.table.zones import as_moments
from softforest.imputing.spelling import Spelling

if TYPE_CHECKING:
    import pyarrow as pa


class Fill(NamedTuple):
    """The imputed cells of one column."""

    column: Column
    spelling: Spelling
    rows: Integers  # (missing cells,)
    cells: Floats  # (missing cells,)


def with_rare_text(
    fill: Fill,
    source: MatchedTable,
    cells: Floats,  # (rows,) the column's own, before it is filled
    at: int,
    rng: np.random.Generator,
) -> Fill:
    """Give each cell that was drawn as rare the text of some row that has such text."""
    column, position = fill.column, source.positions[at]
    assert position is not None
    text = source.column(position, 0, source.n_rows).as_text(column.name)
    is_rare = fill.cells == column.rare_cell
    donors = rng.choice(text.numbers[cells == column.rare_cell], is_rare.sum())
    words, places = np.unique(donors.astype(np.int64), return_inverse=True)
    drawn = fill.cells.copy()
    drawn[is_rare] = len(column.categories) + places
    categories = (*column.categories, *(str(text.words[word]) for word in words))
    return fill._replace(column=replace(column, categories=categories), cells=drawn)


def completed(X: Table, source: MatchedTable, fills: Mapping[int, Fill]) -> Table:
    """Return a copy of a table, with its columns in training's order. So are the ``fills``."""
    positions = [at for at in source.positions if at is not None]
    if isinstance(X, nw.DataFrame):
        return nw.from_native(completed(X.to_native(), source, fills))
    if isinstance(X, pd.DataFrame):
        return _filled_frame(X.iloc[:, positions].copy(), fills)
    if hasattr(type(X), "toarray"):
        return type(X)(completed(X.toarray(), source, fills))
    if not source.has_labels:
        array = np.array(X, object) if isinstance(X, list | tuple) else np.asanyarray(X)
        return _filled_array(array, fills)
    labels = [source.labels[at] for at in positions]
    if hasattr(type(X), "schema"):
        return _filled_arrow(nw.from_native(X, eager_only=True), labels, fills)
    is_record = not isinstance(X, list | tuple) and not np.ndim(X[labels[0]])
    columns = {label: pd.Series(source.frame[label]).reset_index(drop=True) for label in labels}
    frame = _filled_frame(pd.DataFrame(columns), fills)
    if is_record:
        record = frame.to_dict("records")[0]
        return pd.Series(record, name=X.name) if isinstance(X, pd.Series) else record
    return frame.to_dict("list" if isinstance(X, Mapping) else "records")


def _filled_frame(frame: pd.DataFrame, fills: Mapping[int, Fill]) -> pd.DataFrame:
    for at, fill in fills.items():
        frame.isetitem(at, _filled(frame.iloc[:, at], fill))
    return frame


def _filled_array(array: np.ndarray, fills: Mapping[int, Fill]) -> np.ndarray:
    if np.ma.isMaskedArray(array):
        array = np.where(np.ma.getmaskarray(array), np.array(None), array)
    if array.dtype.kind in "SU":
        array = array.astype(str).astype(object)
    frame = _filled_frame(pd.DataFrame(array, dtype=array.dtype, copy=True), fills)
    return (frame.infer_objects() if array.dtype == object else frame).to_numpy(copy=True)


def _filled_arrow(frame: nw.DataFrame[Any], labels: list[str], fills: Mapping[int, Fill]) -> Table:
    """Fill a polars or pyarrow frame, one column at a time. Any former index stays, at the end."""
    import pyarrow as pa  # A logged model may run without it.

    frame = frame.select(*labels, *(name for name in frame.columns if name not in labels))
    for at, fill in fills.items():
        column = frame[labels[at]]
        filled = filled_arrow_column(column.to_arrow(), fill)
        new = nw.from_arrow(pa.table({column.name: filled}), backend=frame.implementation)
        if column.dtype == nw.Enum and frame.implementation.is_polars():
            new = new.select(nw.all().cast(nw.Enum(filled.dictionary.to_pylist())))
        frame = frame.with_columns(new[column.name])
    return frame.to_native()


def filled_arrow_column(cells: "pa.Array", fill: Fill) -> "pa.Array":
    """Return a column (rows,) with its missing cells filled, in its own type if that holds them."""
    import pyarrow as pa

    series = cells.to_pandas(integer_object_nulls=True)
    filled = pa.array(_filled(series, fill), from_pandas=True)
    with suppress(pa.ArrowException):  # A fraction makes floats of integers.
        return filled.cast(cells.type)
    return filled


def _filled(series: pd.Series, fill: Fill) -> pd.Series:
    """Return a column with its missing cells filled, in its own dtype if that can hold them."""
    values = _values_for(series, fill)
    if isinstance(series.dtype, pd.CategoricalDtype):
        new = [value for value in dict.fromkeys(values) if value not in series.cat.categories]
        series = series.cat.add_categories(new) if new else series.copy()
        series.iloc[fill.rows] = values
        return series
    cells = series.to_numpy(object, copy=True)
    cells[fill.rows] = np.fromiter(values, object, len(values))
    filled = pd.Series(cells, series.index, object, series.name)
    are_numbers = np.asarray(values[0]).dtype.kind in "fiu"
    if series.dtype.kind in "iu" and are_numbers and not _hold(series.dtype, values):
        return filled.astype(np.float64 if isinstance(series.dtype, np.dtype) else "Float64")
    if _is_blank(series, fill) or (series.dtype.kind in "fiu" and not are_numbers):
        return filled.infer_objects()
    return filled.astype(series.dtype)


def _hold(integers: Any, values: list[Any]) -> bool:
    """Tell whether a dtype of integers holds some numbers."""
    limits = np.iinfo(getattr(integers, "numpy_dtype", integers))
    return all(value % 1 == 0 and limits.min <= value <= limits.max for value in values)


def _is_blank(series: pd.Series, fill: Fill) -> bool:
    """Tell a column that has only missing cells, in a dtype that a library gives to nothing."""
    return len(fill.rows) == len(series) and series.dtype in (float, object)


def _values_for(series: pd.Series, fill: Fill) -> list[Any]:
    """Return the imputed cells as objects like those that the column has, or had in training."""
    column, spelling, rows, cells = fill
    present = series.iloc[np.delete(np.arange(len(series)), rows)]
    example = present.iloc[0] if len(present) else None
    has_text_dtype = series.dtype != object and pd.api.types.is_string_dtype(series.dtype)
    is_text = isinstance(example, str) or has_text_dtype
    if column.is_categorical:
        return _labels_for(series, present, fill, is_text)
    if is_text or (spelling.patterns and _is_blank(series, fill)):
        return spelling.words(column, cells)
    values = spelling.values(column, cells)
    held = spelling.objects if _is_blank(series, fill) else type(example).__name__
    if held == "Decimal":
        return list(map(Decimal, Spelling(decimals=spelling.precision).words(Column(""), cells)))
    if held == "date":
        return [value.date() for value in values]
    if held == "int" and not (cells % 1).any():
        return list(map(int, cells))
    if series.dtype.kind in "fiu" and not _is_blank(series, fill):  # even for a date or a boolean
        return cells.tolist()
    if series.dtype.kind == "M":  # This column's zone may not be training's.
        moments = as_moments(cells, NO_ZONE)
        zone = getattr(series.dtype, "tz", None)
        return (moments.tz_localize(dt.UTC).tz_convert(zone) if zone else moments).tolist()
    return values


def _labels_for(series: pd.Series, present: pd.Series, fill: Fill, is_text: bool) -> list[Any]:
    column = fill.column
    labels: dict[float, Any] = dict(enumerate(column.categories))
    if column.kind == "code":
        labels = {at: int(code) if code % 1 == 0 else code for at, code in labels.items()}
    if fill.spelling.objects == "int":
        labels = {
            at: int(word) if word.lstrip("-").isdecimal() else word for at, word in labels.items()
        }
    if is_text:
        labels = {at: as_word(label) for at, label in labels.items()}
    # A category is stored as a word, so an Enum, an interval or a long integer is looked up.
    if isinstance(series.dtype, pd.CategoricalDtype):
        own = series.cat.categories.tolist()
    else:
        own = [] if is_text else [each for each in present.unique() if not isinstance(each, str)]
    found = column.reader.read(values_of(own, column.name)).cells.tolist() if own else []
    for at, label in zip(found, own, strict=True):
        if at in labels and labels[at] not in own:
            labels[at] = label
    return [labels[cell] for cell in fill.cells.tolist()]
