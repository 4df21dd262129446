"""A batch of rows, and whether it is a what-if sweep of one row, a subgroup, or neither."""

import math
from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np

from prtree.checks.baseline import Baseline
from prtree.checks.evidence import MIN_ROWS, distance
from prtree.jit.arrays import Floats
from prtree.table.column import UNSEEN
from prtree.table.reading import MatchedTable
from prtree.table.reading.values import Values

#: A column is held constant if chance would do that less than once in a thousand batches.
_MIN_CONSTANT_SURPRISE = math.log(1e3)
_MAX_SWEPT_COLUMNS = 2
#: Rows that agree in this many varying measurements are copies, and not a coincidence.
_MIN_MATCHING_COLUMNS = 3
#: A random sample of the training rows is mistaken for a subgroup less often than this.
_SUBGROUP_LEVEL = 0.1
#: No subgroup is as far from training as this: such a column is broken itself.
_DISJOINT = 0.95
#: Training was a sample too, so its distribution is only known this well.
_SAMPLING_SLACK = 0.03


class Batch:
    """Cells to be judged against the columns' baselines."""

    def __init__(
        self,
        baselines: Sequence[Baseline],
        cells: Floats,  # (rows, columns)
        table: MatchedTable,  # the original values, for messages
        faulty: frozenset[int] = frozenset(),  # columns that are no sign of a subgroup
    ) -> None:
        self.baselines, self.cells, self._table = baselines, cells, table
        self.faulty = faulty
        self._n_present = (cells == cells).sum(axis=0)  # (columns,)
        self._sorted = np.sort(cells.T)  # (columns, rows), with NaN last

    def __len__(self) -> int:
        return len(self.cells)

    def without_copies(self) -> "Batch":
        """Drop duplicate rows, which are no further evidence."""
        if sum(self.baselines[at].is_measurement for at in self.varying) < _MIN_MATCHING_COLUMNS:
            return self
        rows = list({row.tobytes(): at for at, row in enumerate(self.cells)}.values())
        if len(rows) == len(self):
            return self
        return Batch(self.baselines, self.cells[rows], self._table)

    def with_faulty(self, columns: Iterable[int]) -> "Batch":
        """Return the batch in which these columns excuse no other."""
        return Batch(self.baselines, self.cells, self._table, frozenset(columns))

    def values(self, at: int) -> Floats:
        """Return a column's non-missing values, sorted."""
        return self._sorted[at, : self._n_present[at]]

    def frequencies(self, at: int) -> Floats:
        """Return the shares (categories,) of a column's cells that hold known or rare text."""
        column, values = self.baselines[at].column, self.values(at)
        values = np.where(values == UNSEEN, column.rare_cell, values)
        known = values[values != UNSEEN].astype(np.intp)
        counts = np.bincount(known, minlength=len(column.categories))
        return counts / max(len(known), 1)

    def distance(self, at: int) -> float:
        """Return how far a column's distribution is from training's, from 0 to 1."""
        column = self.baselines[at].column
        if not column.is_categorical:
            return distance(self.values(at), column.quantiles)
        shares = self.frequencies(at)
        return float(np.abs(shares - column.frequencies).max()) if shares.any() else 0.0

    def original(self, at: int) -> Values:
        """Return the first values of a column as the user gave them."""
        position = self._table.positions[at]
        assert position is not None
        return self._table.column(position, 0, 4 * len(self))

    def is_monotone(self, at: int) -> bool:
        """Tell whether a column is sorted, in either direction."""
        steps = np.diff(self.cells[:, at])
        return bool((steps >= 0).all() or (steps <= 0).all())

    @cached_property
    def judged(self) -> list[int]:
        """The columns that the model reads, and that have enough values to be judged."""
        enough = np.flatnonzero(self._n_present >= MIN_ROWS).tolist()
        return [at for at in enough if self.baselines[at].is_read]

    @cached_property
    def varying(self) -> list[int]:
        """Those of them that hold more than one value."""
        return [at for at in self.judged if self.values(at)[0] < self.values(at)[-1]]

    @cached_property
    def constants(self) -> dict[int, float]:
        """The columns that hold one value where training's would not, and that value."""
        constants = {}
        for at in set(self.judged).difference(self.varying):
            baseline, cell = self.baselines[at], float(self.values(at)[0])
            if not (baseline.column.is_categorical and cell == UNSEEN):
                surprise = (1 - self._n_present[at]) * math.log(baseline.share_of(cell))
                if surprise >= _MIN_CONSTANT_SURPRISE:
                    constants[at] = cell
        return constants

    @cached_property
    def _numeric(self) -> list[int]:
        return [at for at in self.judged if not self.baselines[at].column.is_categorical]

    @cached_property
    def is_frozen(self) -> bool:
        """Whether no number varies, although some measurement should."""
        is_still = set(self._numeric).isdisjoint(self.varying)
        return is_still and any(not self.baselines[at].may_group for at in self.constants)

    @cached_property
    def is_blank(self) -> bool:
        """Whether the feed has failed as a whole: most numbers are a constant zero or code."""
        numeric = self._numeric
        blank = [at for at in numeric if at not in self.varying and self._is_blank(at)]
        # Sparse columns are zero in most rows, so a few zeros prove nothing.
        n_surprising = len(self.constants.keys() & blank)
        return n_surprising > max(len(numeric) - len(blank), 1) and (
            len(blank) == len(numeric) or any(self.baselines[at].is_measurement for at in blank)
        )

    def _is_blank(self, at: int) -> bool:
        cell = float(self.values(at)[0])
        return cell == 0 or self.baselines[at].is_sentinel(cell)

    @cached_property
    def is_sweep(self) -> bool:
        """Whether this is one real row over and over, as it is or along a grid of values."""
        n_blank = sum(self.baselines[at].is_sentinel(cell) for at, cell in self.constants.items())
        held = [at for at in self.constants if not self._is_blank(at)]
        if len(held) <= n_blank or not self.varying:
            return len(held) > n_blank
        n_points = math.prod(len(np.unique(self.values(at))) for at in self.varying)
        is_grid = n_points <= len(self) or len(self.varying) <= _MAX_SWEPT_COLUMNS
        return is_grid and any(map(self._may_be_axis, self.varying))

    def _may_be_axis(self, at: int) -> bool:
        if self.baselines[at].column.is_categorical:  # Each category comes in one run.
            n_changes = int(np.count_nonzero(np.diff(self.cells[:, at])))
            return n_changes < len(np.unique(self.values(at)))
        return self.is_monotone(at) and not self.baselines[at].is_key

    @cached_property
    def selectors(self) -> set[int]:
        """The constant columns that the rows may have been filtered by: a region, a day."""
        return {at for at, cell in self.constants.items() if not self.baselines[at].is_filler(cell)}

    def is_subgroup(self, but_for: int, max_share: float = 1.0) -> bool:
        """Tell whether the other columns show that the rows are not a random sample.

        A fault changes its own column alone. Filtering by a column shifts those related to it.
        A constant column counts if its value had at most ``max_share`` of the training rows.
        """
        # Two stuck measurements must not pass for a subgroup, nor must a zeroed flag.
        groups = {
            at
            for at in self.selectors
            if self.baselines[at].may_group
            and self.baselines[at].share_of(self.constants[at]) <= max_share
            and (self.baselines[at].column.is_categorical or self.constants[at] != 0)
        }
        return bool((groups | self._shifted) - self.faulty - {but_for})

    @cached_property
    def _shifted(self) -> set[int]:
        # The Dvoretzky-Kiefer-Wolfowitz bound, for all the columns at once.
        reach = math.sqrt(math.log(2 * len(self.baselines) / _SUBGROUP_LEVEL) / 2)
        return {
            at
            for at in self.varying
            if not self.baselines[at].is_key  # A time or an ID drifts anyway.
            and _SAMPLING_SLACK + reach / math.sqrt(self._n_present[at])
            < self.distance(at)
            < _DISJOINT
        }
