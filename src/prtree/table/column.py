"""One column of a fitted model: how its cells are read, and what training saw in it."""

import datetime as dt
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from prtree.jit.arrays import Floats, read_only
from prtree.table.values import Kind, Values, as_word, seconds_since_epoch

#: The levels of ``Column.quantiles``: the middles of 20 equally likely slices.
QUANTILE_LEVELS = (np.arange(20) + 0.5) / 20
#: The cell of a category that training never saw.
UNSEEN = -1.0


def _nothing() -> Floats:
    return np.empty(0)


@dataclass(frozen=True, eq=False)
class Column:
    """A column. A category's cell is its position in ``categories``, or ``UNSEEN``."""

    name: str
    kind: Kind = "number"
    gap_share: float = 0.0  # of the training rows
    quantiles: Floats = field(default_factory=_nothing)  # (20,); empty if categorical or all gaps
    categories: tuple[Any, ...] = ()  # sorted: strings for "text", floats for "code"
    frequencies: Floats = field(default_factory=_nothing)  # (categories,) shares of present cells

    def __post_init__(self) -> None:
        for name in ("quantiles", "frequencies"):
            object.__setattr__(self, name, read_only(getattr(self, name), np.float64))

    @property
    def is_categorical(self) -> bool:
        """Whether cells are positions in ``categories``."""
        return self.kind in ("text", "code")

    def cells_of(self, values: Values) -> Floats:
        """Return (rows,) numbers, or positions in ``categories``, with NaN for a gap."""
        if values.kind == "datetime" and self.kind != "datetime" and self.gap_share < 1:
            if not np.isnan(values.numbers).all():
                raise ValueError(f"Column {self.name!r} holds dates, but in training it did not.")
            return values.numbers
        if values.kind != "text" and not self.is_categorical:
            return values.numbers
        present = ~np.isnan(values.numbers)
        distinct: Any
        if values.kind == "text":
            distinct, codes = values.words, values.numbers[present].astype(np.int64)
        else:
            distinct, codes = np.unique(values.numbers[present], return_inverse=True)
            distinct = distinct.astype(bool) if values.kind == "boolean" else distinct
        cells = np.full(len(present), np.nan)
        cells[present] = np.array([self._cell_of(value) for value in distinct], float)[codes]
        return cells

    @cached_property
    def _positions(self) -> dict[str, int]:
        return {as_word(category): at for at, category in enumerate(self.categories)}

    def _cell_of(self, value: Any) -> float:
        if self.kind == "text":
            return self._positions.get(as_word(value), UNSEEN)
        if self.gap_share == 1:  # No split reads a column that was all gaps, whatever it now holds.
            return np.nan
        try:
            if self.kind == "code":
                return self._positions.get(as_word(float(value)), UNSEEN)
            if self.kind == "datetime":
                return seconds_since_epoch(dt.datetime.fromisoformat(value))
            if self.kind == "boolean" and value.lower() in ("true", "false"):
                return float(value.lower() == "true")
            return float(value)
        except ValueError:
            expected = {"datetime": "an ISO date", "boolean": "a boolean"}.get(
                self.kind, "a number"
            )
            raise ValueError(
                f"Column {self.name!r} holds {value!r}, which is not {expected} as in training. "
                "Correct the cell, or make it None or NaN if it is missing."
            ) from None
