"""Giving a request's column the type that a Pipeline was trained on.

The core's reader says what each cell means. This only writes that meaning in training's type.
"""

import datetime as dt
from contextlib import suppress
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionDtype

from prtree.table.reading import ColumnReader
from prtree.table.reading.values import MIN_INEXACT_INTEGER, has_inexact_integers, values_of
from prtree.table.reading.words import exact_number

Dtype: TypeAlias = np.dtype | ExtensionDtype

UNKNOWN = "unknown"
#: Converted to objects, these give Python's own integers and booleans beside a missing value.
_NULLABLE = {"integer": pd.Int64Dtype(), "boolean": pd.BooleanDtype()}


@dataclass(frozen=True)
class TypedColumn:
    """One column of a Pipeline's input."""

    reader: ColumnReader
    holds: str = UNKNOWN  # what its cells were, as pandas' ``infer_dtype`` names it
    dtype: Dtype | None = None
    known: tuple[object, ...] = ()  # the cells that ``reader.categories`` spells
    zone: dt.tzinfo | None = None
    gap: object = np.nan  # among objects, where scikit-learn tells None from NaN

    def convert(self, cells: pd.Series) -> pd.Series:
        """Return a request's cells (rows,) as training would have held them."""
        if self.dtype is not None:
            cells = self._from_words(cells) if self.reader.kind == "text" else self._read(cells)
            cells = _cast(cells, self.dtype)
        if cells.hasnans and (cells.dtype == object or (self.gap is None and self.dtype is None)):
            filled = np.where(cells.isna(), np.array(self.gap), cells.astype(object))
            return pd.Series(filled, cells.index, object)
        return cells

    def _read(self, cells: pd.Series) -> pd.Series:
        """Read numbers, booleans, dates or times, which the reader gives as floats."""
        numbers, fault, _ = self.reader.read(values_of(cells, self.reader.name))
        if fault is not None:
            raise ValueError(f"Column {cells.name!r} holds {fault.held} in row {fault.row}.")
        if self.holds == "integer" and has_inexact_integers(numbers):
            raise ValueError(
                f"Column {cells.name!r} holds an integer above 2⁵³, whose last digits were lost as "
                "a double. Log the Pipeline with an input_example that has such an integer."
            )
        if self.reader.kind != "datetime" and not self.reader.notation.unit:
            read = pd.Series(numbers, cells.index)
            is_boxed = self.dtype == np.dtype(object) and self.holds in _NULLABLE
            return _cast(read, _NULLABLE[self.holds]) if is_boxed else read
        elapsed = pd.Series(np.round(numbers * 1e6).astype("m8[us]"), cells.index)
        if self.holds in ("timedelta", "timedelta64"):
            return elapsed
        moments = elapsed + np.datetime64(0, "us")
        if self.holds == "time":
            return moments.dt.time
        moments = moments.dt.tz_localize("UTC").dt.tz_convert(self.zone)
        return moments.dt.date if self.holds == "date" else moments

    def _from_words(self, cells: pd.Series) -> pd.Series:
        """Read text, categories of any type, and integers that need every digit."""
        if not self.known and self.holds not in ("string", "integer"):
            return cells.astype(object)
        values = values_of(cells, self.reader.name).as_text(self.reader.name)
        try:
            distinct = [*map(self._cell_of, values.words), None]
        except ValueError as error:
            raise ValueError(f"Column {cells.name!r} holds {str(error).rstrip(',')}.") from error
        positions = np.nan_to_num(values.numbers, nan=-1).astype(np.intp)
        read = np.fromiter(distinct, object, len(distinct))[positions]
        if values.is_empty is not None and self.holds != "integer":
            read[values.is_empty] = ""
        return pd.Series(read, cells.index, object)

    def _cell_of(self, word: str) -> object:
        cell = getattr(word, "cell", word)
        if (position := self.reader.category_of(word)) >= 0:
            category = self.known[int(position)]
            # Text that came as text is not respelled, since the Pipeline would not respell it.
            if not (isinstance(category, str) and isinstance(cell, str)):
                return category
        if self.holds != "integer":
            return str(word) if self.holds == "string" else cell
        if isinstance(cell, float) and abs(cell) >= MIN_INEXACT_INTEGER:
            raise ValueError(
                f"{cell:g}, a float that has lost an integer's last digits, as happens to JSON's "
                "numbers beside a null. Send text"
            )
        number, exact = ColumnReader(self.reader.name).number_of(word), exact_number(word.strip())
        return int(exact) if exact is not None and number.is_integer() else number


def _cast(cells: pd.Series, dtype: Dtype) -> pd.Series:
    """Convert cells, unless a type of integers or booleans would change one, such as 2.5 or NaN."""
    if isinstance(dtype, pd.CategoricalDtype):
        return _as_categorical(cells, dtype)
    if dtype.kind not in "iub":
        return cells.astype(dtype)
    with suppress(OverflowError, TypeError, ValueError), np.errstate(invalid="ignore"):
        typed = cells.astype(dtype)
        if typed.dropna().tolist() == cells.dropna().tolist():
            return typed
    return cells


def _as_categorical(cells: pd.Series, dtype: pd.CategoricalDtype) -> pd.Series:
    """Keep training's codes. A new category comes after them, or is missing if they are ordered."""
    present = pd.Index(_cast(cells.dropna(), dtype.categories.dtype))
    new = present[~present.isin(dtype.categories)].unique()
    if len(new) and not dtype.ordered:
        dtype = pd.CategoricalDtype(dtype.categories.append(new))
    codes = np.full(len(cells), -1)
    codes[cells.notna().to_numpy()] = dtype.categories.get_indexer(present)
    return pd.Series(pd.Categorical.from_codes(codes, dtype=dtype), cells.index)
