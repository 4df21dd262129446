"""The fitted step between a table's cells and the trees."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from prtree.features.derived import PAIR_KINDS, Derived, Pairs
from prtree.features.gaps import GapModel
from prtree.features.gaps.warp import Segments, Warp, flat_warp
from prtree.jit.arrays import Booleans, Floats, Indices, Integers, Records, read_only
from prtree.trees.gate import WarpedGates

#: A derived feature is imputed from four points: its column and its partner so many sd from their
#: means. Their variance gains the second number, so that it is never 0.
POINTS, MIN_DERIVED_VARIANCE = ((-1, -1), (-1, 1), (1, -1), (1, 1)), 1e-3
#: Its imputation's weight falls to 0 between these variances. The feature's own variance is 1.
FADING_VARIANCES = 0.5, 1.0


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
        """Write the derived features' imputations, from those of their columns.

        A gap is as unexpected, and has as much weight, as the least of its columns' gaps.
        """
        if not self.derived:
            return
        own, read = imputations[:, self.first_derived :], self.derived_reads
        is_gap = np.isnan(matrix[:, read])  # (rows, 2, derived)
        for name in ("unexpected", "weight"):
            least = np.where(is_gap, imputations[name][:, read], 1.0).min(axis=1)
            own[name] = least * is_gap.any(axis=1)
        own["weight"] *= self.is_imputed
        rows = np.flatnonzero(own["weight"].any(axis=1))
        if len(rows):
            mean, variance = self._derived_moments(matrix[rows], imputations[rows])
            is_weighted = own["weight"][rows] > 0
            own["mean"][rows], own["variance"][rows] = mean * is_weighted, variance * is_weighted
            own["weight"][rows] *= np.interp(variance, FADING_VARIANCES, (1.0, 0.0))

    def _derived_moments(self, matrix: Floats, imputations: Records) -> tuple[Floats, Floats]:
        """Return the derived features' warped means and variances, each (rows, derived)."""
        features, place = self.distinct_reads
        cells, mean = matrix[:, features], imputations["mean"][:, features]
        sd, (inverse, warp) = np.sqrt(imputations["variance"][:, features]), self.warps_of_points
        ends = {
            sign: np.where(np.isnan(cells), inverse.apply(mean + sign * sd), cells)
            for sign in (-1, 1)
        }
        own, other = (
            np.vstack([ends[signs[side]][:, place[side]] for signs in POINTS]) for side in range(2)
        )
        points = warp.apply(self._derived_values(own, other)).reshape(len(POINTS), len(matrix), -1)
        return points.mean(axis=0), points.var(axis=0) + MIN_DERIVED_VARIANCE

    @cached_property
    def derived_reads(self) -> Integers:
        """The two features that each derived one is computed from, shape (2, derived)."""
        return self.first_feature[self.columns_of_feature[:, self.first_derived :]]

    @cached_property
    def distinct_reads(self) -> tuple[Integers, Integers]:
        """Those features, each once, and the places (2, derived) of ``derived_reads`` in them."""
        features = np.unique(self.derived_reads)
        return features, features.searchsorted(self.derived_reads)

    @cached_property
    def is_imputed(self) -> Booleans:
        """Which derived features are, shape (derived,)."""
        return np.array([each.warp is not None for each in self.derived], np.bool_)

    @cached_property
    def warp(self) -> Warp:
        """Every feature's scale of imputation. It is flat for one that is not imputed."""
        assert self.gap_model is not None
        warps = [self.gap_model.warp.take(self.gap_model.source_feature)]
        warps += [each.warp or flat_warp(1) for each in self.derived]
        return Warp._make(map(np.vstack, zip(*warps, strict=True)))

    @cached_property
    def warps_of_points(self) -> tuple[Segments, Segments]:
        """The way back from the warped scale for ``distinct_reads``, and the derived ones' way on."""
        of_derived = self.warp.take(np.arange(self.first_derived, len(self)))
        return self.warp.take(self.distinct_reads[0]).inverse().segments(), of_derived.segments()

    def warp_gates(
        self, feature: Indices | Integers, threshold: Floats, sigma: Floats
    ) -> WarpedGates:
        """Put some gates on the imputations' scale. Each array has shape (gates,)."""
        is_no_copy = self.source_feature[feature] == feature
        return self.warp.gates(feature, threshold, sigma, is_no_copy)

    @cached_property
    def pairs(self) -> Pairs:
        """The derived features' arithmetic."""
        return Pairs.of(self.derived)

    def _with_derived(self, matrix: Floats) -> Floats:
        if not self.derived:
            return matrix
        own, other = (matrix[:, features] for features in self.derived_reads)
        return np.hstack([matrix, self._derived_values(own, other)])

    def _derived_values(self, own: Floats, other: Floats) -> Floats:
        """Return (rows, derived), from the cells (rows, derived) of their columns and partners."""
        values = self.pairs.values(own, other)
        for at, each in enumerate(self.derived):
            if each.kind not in PAIR_KINDS:
                values[:, at] = each.stepped_values(own[:, at])
        return values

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
