"""One column of a fitted model: how its cells are read, and what training saw in it."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from prtree.jit.arrays import Floats, read_only
from prtree.table.reading import UNSEEN as UNSEEN
from prtree.table.reading import ColumnReader, Notation
from prtree.table.reading.column_reader import Role
from prtree.table.reading.values import Kind
from prtree.table.zones import unsure_periods

#: The levels of ``Column.quantiles``: the middles of 20 equally likely slices.
QUANTILE_LEVELS = (np.arange(20) + 0.5) / 20
#: The category that stands for all the text that too few training rows held.
RARE = "(rare)"


def _nothing() -> Floats:
    return np.empty(0)


@dataclass(frozen=True, eq=False)
class Column:
    """A column. A category's cell is its position in ``categories``, or ``UNSEEN``."""

    name: str
    kind: Kind = "number"
    gap_share: float = 0.0  # of the training rows
    quantiles: Floats = field(default_factory=_nothing)  # (20,); empty if categorical or all NaN
    categories: tuple[Any, ...] = ()  # sorted: strings for "text", floats for "code"
    frequencies: Floats = field(default_factory=_nothing)  # (categories,) shares of present cells
    notation: Notation = field(default_factory=Notation)
    ignored: bool = False  # It may be absent or hold anything, and its cells are NaN.
    role: Role = "feature"
    has_calendar: bool = False  # The trees split on its calendar. ``Model`` sets this.
    rare_share: float = 0.0  # of new present cells that should be unknown; 0 if it has no ``RARE``
    is_open: bool = False  # Much of its text was rare, so unknown text is ``RARE`` and not missing.
    ranks: tuple[int, ...] = ()  # (categories,) their order, if the column declared one
    #: (outputs,) what a gap adds to the raw prediction: empty if too little, None if not measured.
    gap_effect: tuple[float, ...] | None = None
    outage_shift: tuple[float, ...] = ()  # (outputs,) or empty: added to the base if it is lost
    panel_shift: tuple[float, ...] = ()  # likewise, once all of its panel is lost

    def __post_init__(self) -> None:
        for name in ("quantiles", "frequencies"):
            object.__setattr__(self, name, read_only(getattr(self, name), np.float64))

    @property
    def is_categorical(self) -> bool:
        """Whether cells are positions in ``categories``."""
        return self.kind in ("text", "code")

    @cached_property
    def rare_cell(self) -> float:
        """The position of ``RARE``, or ``UNSEEN`` if training had no rare text."""
        return self.categories.index(RARE) if self.rare_share else UNSEEN

    @cached_property
    def reader(self) -> ColumnReader:
        """What turns a table's column into cells."""
        dates = tuple(self.quantiles.tolist()) if self.kind == "datetime" else ()
        return ColumnReader(
            name=self.name,
            kind=self.kind,
            categories=self.categories,
            notation=self.notation,
            span=(dates[0], dates[-1]) if dates else (),
            unused=bool(self.gap_share == 1),
            ignored=self.ignored,
            role=self.role,
            has_calendar=self.has_calendar,
            unsure=unsure_periods(self.notation.zone, dates) if self.has_calendar else (),
        )
