"""The fitted step between a table's cells and the trees."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from prtree.features.derived import PAIR_KINDS, Derived, pairs_of
from prtree.features.derived_gaps import DerivedTables, impute_derived
from prtree.features.gaps import GapModel
from prtree.features.gaps.warp import Warp, flat_warp
from prtree.features.pairs import Pairs, fill_pairs
from prtree.jit.arrays import Booleans, Floats, Indices, Integers, Records, read_only
from prtree.trees.gate import WarpedGates


@dataclass(frozen=True, eq=False)
class Features:
    """Turns cells (rows, columns) into the matrix (rows, features), with NaN where missing.

    A number is one feature. A category becomes its row of the column's table. A gap model imputes
    missing values, and may add copies of some features after the others. Derived features come
    last.
    """

    tables: tuple[Floats | None, ...]  # for each column: (categories, features), None for a number
    gap_model: GapModel | None = None
    derived: tuple[Derived, ...] = ()

    def __post_init__(self) -> None:
        tables = (None if table is None else read_only(table, np.float64) for table in self.tables)
        object.__setattr__(self, "tables", tuple(tables))

    def __len__(self) -> int:
        return self.first_derived + len(self.derived)

    @cached_property
    def first_derived(self) -> int:
        """Where the derived features start."""
        # Makes no array: a damaged file may declare any width.
        return int(self._widths.sum()) + (len(self.gap_model.copied) if self.gap_model else 0)

    @cached_property
    def columns_of_feature(self) -> Integers:
        """The columns behind each feature, (2, features). Only a pair's two differ."""
        column = np.repeat(np.arange(len(self.tables)), self._widths)
        column = column[self.source_feature[: self.first_derived]]
        pairs = np.array([(each.column, each.partner) for each in self.derived], np.int64)
        return np.hstack([[column, column], pairs.reshape(-1, 2).T])

    @cached_property
    def column_of_feature(self) -> Integers:
        """The first of those, shape (features,)."""
        return self.columns_of_feature[0].copy()

    @cached_property
    def source_feature(self) -> Integers:
        """The feature behind each copy, and otherwise the feature itself, shape (features,)."""
        source = np.arange(len(self))
        if self.gap_model is not None:
            source[: self.first_derived] = self.gap_model.source_feature
        return source

    def reading(self, column: int) -> Booleans:
        """Tell which features (features,) are missing when a column is."""
        return np.asarray((self.columns_of_feature == column).any(axis=0))

    @cached_property
    def first_feature(self) -> Integers:
        """Where each column's features start, shape (columns,)."""
        return np.cumsum(self._widths) - self._widths

    @cached_property
    def _widths(self) -> Integers:
        return np.array([1 if table is None else table.shape[1] for table in self.tables], np.int64)

    @cached_property
    def _has_tables(self) -> bool:
        return any(table is not None for table in self.tables)

    @cached_property
    def ids(self) -> dict[int, Derived]:
        """By column, the target-encoded whole numbers whose unseen values are less certain."""
        return {each.column: each for each in self.derived if each.unseen_variance}

    @cached_property
    def unseen_variance(self) -> Floats:
        """The ``unseen_variance`` of those, and 0 for the other columns, shape (columns,)."""
        variance = np.zeros(len(self.tables))
        variance[list(self.ids)] = [each.unseen_variance for each in self.ids.values()]
        return variance

    def unseen_numbers(self, cells: Floats) -> Booleans:
        """Tell which cells (rows, columns) hold an ID that training never saw."""
        unseen = np.zeros(cells.shape, np.bool_)
        for at, name in self.ids.items():
            unseen[:, at] = ~np.isin(cells[:, at], name.seen_numbers) & ~np.isnan(cells[:, at])
        return unseen

    def matrix(self, cells: Floats) -> Floats:
        """Return the matrix, which may be ``cells`` itself."""
        return self._with_derived(self._with_copies(self._encode(cells)))

    def matrix_for_growers(self, cells: Floats, encoded: Floats | None = None) -> Floats:
        """Return the matrix with the missing values of the copied features imputed.

        ``encoded`` (rows, the columns' own features) replaces what the tables would give.
        """
        matrix = self._with_copies(self._encode(cells) if encoded is None else encoded)
        if self.gap_model is not None:
            self.gap_model.fill_copies(cells, matrix)
        return self._with_derived(matrix)

    def impute(self, cells: Floats, matrix: Floats) -> Records:
        """Return ``IMPUTATION`` (rows, features), by the gap model."""
        assert self.gap_model is not None
        imputations = self.gap_model.impute(cells, matrix)
        self.impute_derived(matrix, imputations)
        return imputations

    def impute_derived(self, matrix: Floats, imputations: Records) -> None:
        """Write the derived features' imputations, from those of their columns."""
        if self.derived:
            impute_derived(self.derived, self.derived_tables, matrix, imputations)

    @cached_property
    def derived_tables(self) -> DerivedTables:
        """What those are computed from."""
        is_imputed = np.array([each.warp is not None for each in self.derived])
        own = self.warp.take(np.arange(self.first_derived, len(self)))
        return DerivedTables(self.pairs, is_imputed, self.warp.inverse().segments(), own.segments())

    @cached_property
    def warp(self) -> Warp:
        """Every feature's scale of imputation. It is flat for one that is not imputed."""
        assert self.gap_model is not None
        warps = [self.gap_model.warp.take(self.gap_model.source_feature)]
        warps += [each.warp or flat_warp(1) for each in self.derived]
        return Warp._make(map(np.vstack, zip(*warps, strict=True)))

    def warp_gates(
        self, feature: Indices | Integers, threshold: Floats, sigma: Floats
    ) -> WarpedGates:
        """Put some gates on the imputations' scale. Each array has shape (gates,)."""
        is_no_copy = self.source_feature[feature] == feature
        return self.warp.gates(feature, threshold, sigma, is_no_copy)

    @cached_property
    def pairs(self) -> Pairs:
        """The derived features' arithmetic."""
        columns = self.columns_of_feature[:, self.first_derived :]
        return pairs_of(self.derived, self.first_feature[columns])

    def _with_derived(self, matrix: Floats) -> Floats:
        if not self.derived:
            return matrix
        whole = np.empty((len(matrix), len(self)))
        whole[:, : self.first_derived] = matrix
        fill_pairs(self.pairs, read_only(matrix, np.float64), whole)
        for feature, each in enumerate(self.derived, self.first_derived):
            if each.kind not in PAIR_KINDS:
                whole[:, feature] = each.stepped_values(whole[:, feature])
        return whole

    def _with_copies(self, encoded: Floats) -> Floats:
        if self.gap_model is None or not len(self.gap_model.copied):
            return encoded
        return encoded.take(self.gap_model.source_feature, axis=1)

    def _encode(self, cells: Floats) -> Floats:
        if not self._has_tables:
            return cells
        matrix = np.full((len(cells), self._widths.sum()), np.nan)
        for table, first, values in zip(self.tables, self.first_feature, cells.T, strict=True):
            if table is None:
                matrix[:, first] = values
            else:
                known = np.flatnonzero(values >= 0)
                matrix[known, first : first + table.shape[1]] = table[values[known].astype(int)]
        return matrix
