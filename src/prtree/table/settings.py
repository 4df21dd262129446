"""What an estimator's parameters say about reading its training table."""

import datetime as dt
from collections.abc import Mapping
from decimal import Decimal
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

from prtree.jit.arrays import Booleans
from prtree.table.reading.column_reader import Role
from prtree.table.reading.names import ANY_COLUMNS, match_names, nearest
from prtree.table.reading.words import as_word, is_gap, tidy


class ReadingSettings(NamedTuple):
    """The parameters, as the user gave them."""

    categorical_features: Any = None
    missing_values: Any = None
    on_unreadable: str = "error"
    offset_column: str | int | None = None
    exposure_column: str | int | None = None

    @classmethod
    def of(cls, estimator: Any) -> "ReadingSettings":
        """Return an estimator's settings. Only a booster has the last two."""
        return cls._make(getattr(estimator, *each) for each in cls._field_defaults.items())

    @property
    def has_offset(self) -> bool:
        """Whether a column holds an offset or an exposure."""
        return self.offset_column is not None or self.exposure_column is not None

    def roles(self, names: tuple[str, ...]) -> list[Role]:
        """Return each column's role."""
        roles: list[Role] = ["feature"] * len(names)
        if self.offset_column is not None:
            roles[_position(self.offset_column, names, "offset_column")] = "offset"
        if self.exposure_column is not None:
            at = _position(self.exposure_column, names, "exposure_column")
            if roles[at] == "offset":
                raise ValueError(
                    f"{names[at]!r} is both offset_column and exposure_column. Keep one."
                )
            roles[at] = "exposure"
        return roles

    def categorical_positions(self, names: tuple[str, ...]) -> set[int]:
        """Return the columns that ``categorical_features`` names."""
        chosen = [] if self.categorical_features is None else self.categorical_features
        return set(np.flatnonzero(select_columns(chosen, names, "categorical_features")).tolist())

    def gap_codes(self, names: tuple[str, ...]) -> list[tuple[str, ...]]:
        """Return each column's ``missing_values``, as words."""
        if not isinstance(self.missing_values, Mapping):
            return [_as_words(self.missing_values)] * len(names)
        codes: list[tuple[str, ...]] = [()] * len(names)
        for key, values in self.missing_values.items():
            codes[_position(key, names, "missing_values")] += _as_words(values)
        return codes


def select_columns(chosen: Any, names: tuple[str, ...], parameter: str) -> Booleans:
    """Return a mask (columns,) from a list of names, of positions or of booleans."""
    chosen, mask = list(chosen), np.zeros(len(names), bool)
    if len(chosen) == len(names) and all(isinstance(item, bool | np.bool_) for item in chosen):
        return np.array(chosen, bool)
    also = ", or one boolean for each column"
    for item in chosen:
        mask[item if _is_position(item, names) else _position(item, names, parameter, also)] = True
    return mask


def are_gap_codes(codes: Any) -> bool:
    """Tell whether ``missing_values`` is a value, a list of them, or a dict of either."""
    groups = codes.values() if isinstance(codes, Mapping) else [codes]
    kinds = str | Real | Decimal | dt.date | np.datetime64
    return all(
        isinstance(code, kinds) or (not np.iterable(code) and is_gap(code))
        for group in groups
        for code in _as_list(group)
    )


def _as_list(codes: Any) -> list[Any]:
    is_list = np.iterable(codes) and not isinstance(codes, str | bytes | Mapping)
    return list(codes) if is_list else [codes]


def _as_words(codes: Any) -> tuple[str, ...]:
    return tuple(sorted({tidy(as_word(code)) for code in _as_list(codes) if not is_gap(code)}))


def _is_position(item: Any, names: tuple[str, ...]) -> bool:
    return isinstance(item, Integral) and type(item) is not bool and int(item) in range(len(names))


def _position(item: Any, names: tuple[str, ...], parameter: str, also: str = "") -> int:
    word = as_word(item)
    if word in names:
        return names.index(word)
    if _is_position(item, names):
        return int(item)
    if (found := match_names([word], names, ANY_COLUMNS)[0]) is not None:
        return found
    fix = f"Give names, or positions below {len(names)}{also}."
    if isinstance(item, str) and (close := nearest(item, names)):
        fix = f"Did you mean {close!r}?"
    raise ValueError(f"{parameter} holds {item!r}, which is not a column of X. {fix}")
