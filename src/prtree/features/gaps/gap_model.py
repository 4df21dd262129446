"""Imputing a missing value: a mean, a variance, and the probability that it is unexpected."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from prtree.features.gaps.latent_classes import MIN_VARIANCE, LatentClasses
from prtree.features.gaps.mixture import Mixture, expectation, fill_posterior
from prtree.features.gaps.neighbours import Neighbours, Regressions, regress
from prtree.features.gaps.patterns import GapPatterns
from prtree.features.gaps.warp import Segments, Warp, warp_value
from prtree.jit.arrays import Array2D, Booleans, Floats, Indices, Integers, Records, read_only
from prtree.jit.compilation import compiled, inlined
from prtree.trees.gate import IMPUTATION, Imputations

#: Trees were trained on a copy's imputed means, so an expected gap adds only this much variance.
COPY_VARIANCE = 0.1
_BATCH_VALUES = 1 << 20


class ImputationTables(NamedTuple):
    """A gap model, precomputed for compiled code and for ONNX."""

    segments: Segments
    classes: Mixture
    regressions: Regressions
    missingness: Mixture
    column_of_feature: Indices  # (features,) without the copies
    shrinkage: Floats  # (columns,)
    copied: Indices  # (copies,)


@dataclass(frozen=True, eq=False)
class GapModel:
    """Imputes the missing values of a matrix, whose last features are copies of some others.

    Growers see a copy with the mean in place of each gap, beside the feature with its gaps.
    """

    column_of_feature: Integers  # (features,) here and below, without the copies
    warp: Warp
    classes: LatentClasses
    neighbours: Neighbours
    patterns: GapPatterns
    copied: Indices  # (copies,) the feature behind each
    shrinkage: Floats  # (columns,) of an uncertain imputation towards a split's missing share
    tempering: Floats  # (columns,) what an unexpected gap of variance 1 adds to temperature²
    informs: Booleans  # (features,) false for a monotone one, which must not affect imputations

    def __reduce__(self) -> tuple[Any, ...]:
        return GapModel, tuple(getattr(self, item.name) for item in fields(self))

    @cached_property
    def source_feature(self) -> Integers:
        """Each feature itself, then the feature behind each copy."""
        return np.concatenate([np.arange(len(self.column_of_feature)), self.copied])

    def impute(self, cells: Floats, matrix: Floats) -> Records:
        """Return ``IMPUTATION`` (rows, features and copies), which is all 0 for a present value."""
        imputations = np.zeros(matrix.shape, IMPUTATION)
        cells, matrix = read_only(cells, np.float64), read_only(matrix, np.float64)
        _impute_rows(self._padded_tables, cells, matrix, imputations)
        return imputations

    def fill_copies(self, cells: Floats, matrix: Floats) -> None:
        """Write the imputed means into the gaps of the matrix's copies."""
        n_features = len(self.column_of_feature)
        incomplete = np.flatnonzero(np.isnan(matrix[:, n_features:]).any(axis=1))
        step = _BATCH_VALUES // matrix.shape[1] + 1
        for rows in (incomplete[at : at + step] for at in range(0, len(incomplete), step)):
            means = self.impute(cells[rows], matrix[rows])["mean"]
            for copy, feature in enumerate(self.copied, n_features):
                gaps = np.isnan(matrix[rows, copy])
                matrix[rows[gaps], copy] = self.warp.invert(feature, means[gaps, copy])

    def column_means(self, values: Floats) -> Floats:
        """Average (rows, features and copies) over each column's features, as (rows, columns)."""
        widths = np.bincount(self.column_of_feature)
        originals = values[:, : len(self.column_of_feature)]
        if len(widths) == len(self.column_of_feature):
            return originals
        return np.add.reduceat(originals, np.cumsum(widths) - widths, axis=1) / widths

    def logit_variance(self, imputations: Records) -> Floats:
        """Return what each cell adds to the square of its row's temperature, (rows, columns)."""
        variance = imputations["unexpected"] * imputations["variance"]
        return self.column_means(variance) * self.tempering

    @cached_property
    def tables(self) -> ImputationTables:
        """The arrays that imputations are computed from."""
        return ImputationTables(
            self.warp.segments(),
            self.classes.mixture(self.informs[:, None]),
            self.neighbours.regressions(),
            self.patterns.mixture(),
            self.column_of_feature.astype(np.int32),
            np.array(self.shrinkage),
            np.array(self.copied),
        )

    @cached_property
    def _padded_tables(self) -> ImputationTables:
        tables = self.tables
        return tables._replace(
            classes=tables.classes.padded(), missingness=tables.missingness.padded()
        )


@compiled
def _impute_rows(
    tables: ImputationTables,
    cells: Array2D[Floats],
    matrix: Array2D[Floats],
    imputations: Imputations,
) -> None:
    n_features, n_columns = len(tables.column_of_feature), cells.shape[1]
    warped, values, marks = np.empty(n_features), np.empty(3 * n_features), np.empty(2 * n_columns)
    of_classes = np.empty(len(tables.classes.prior))
    of_patterns, missingness = np.empty(len(tables.missingness.prior)), np.empty(n_columns)
    marks[:] = -1.0
    for row in range(len(matrix)):
        if not _has_gap(matrix[row, :n_features]):
            continue
        if _mark_gaps(tables, cells[row], matrix[row], marks):
            fill_posterior(tables.missingness, marks, of_patterns)
            for column in range(n_columns):
                if marks[column] and not marks[n_columns + column]:
                    missingness[column] = expectation(tables.missingness, column, of_patterns)
        for feature in range(n_features):
            x = matrix[row, feature]
            value = warp_value(tables.segments, feature, x) if x == x else 0.0
            warped[feature], values[feature] = (value, 1.0) if x == x else (x, 0.0)
            values[n_features + feature], values[2 * n_features + feature] = value, value * value
        fill_posterior(tables.classes, values, of_classes)
        for feature in range(n_features):
            column, imputation = tables.column_of_feature[feature], imputations[row, feature]
            if marks[column]:
                mean, variance = _moments(tables, feature, warped, of_classes)
                imputation["mean"], imputation["variance"] = mean, variance
                imputation["unexpected"] = 1.0 if marks[n_columns + column] else missingness[column]
                shrunk_by = min(tables.shrinkage[column] * variance, 1.0)
                imputation["weight"] = imputation["unexpected"] * (1.0 - shrunk_by)
        for copy in range(len(tables.copied)):
            source = imputations[row, tables.copied[copy]]
            imputation = imputations[row, n_features + copy]
            if source["variance"] > 0.0:
                imputation["mean"], unexpected = source["mean"], source["unexpected"]
                kept = COPY_VARIANCE + (1.0 - COPY_VARIANCE) * unexpected
                imputation["variance"] = kept * source["variance"]
                imputation["weight"] = 1.0 - unexpected + source["weight"]


@inlined
def _has_gap(row: Floats) -> bool:
    found = False
    for x in row:
        found |= x != x
    return found


@inlined
def _mark_gaps(tables: ImputationTables, cells: Floats, row: Floats, marks: Floats) -> bool:
    """Write the evidence for ``GapPatterns.mixture``, and tell whether that changed it."""
    changed = False
    for feature in range(len(tables.column_of_feature)):
        column, missing = tables.column_of_feature[feature], row[feature] != row[feature]
        # A cell that is there, but gives no features, holds a category that training never saw.
        unseen = missing and cells[column] == cells[column]
        changed |= marks[column] != missing or marks[len(cells) + column] != unseen
        marks[column], marks[len(cells) + column] = missing, unseen
    return changed


@inlined
def _moments(
    tables: ImputationTables, feature: int, warped: Floats, posterior: Floats
) -> tuple[float, float]:
    """Mix the classes' Gaussian with the regression's, each weighted by its precision."""
    class_mean = expectation(tables.classes, feature, posterior)
    mean_square = expectation(tables.classes, len(warped) + feature, posterior)
    class_variance = max(mean_square - class_mean * class_mean, MIN_VARIANCE)
    line_mean, line_variance = regress(tables.regressions, feature, warped)
    weight, apart = line_variance / (class_variance + line_variance), class_mean - line_mean
    variance = weight * (2.0 * class_variance + (1.0 - weight) * apart * apart)
    return line_mean + weight * apart, variance
