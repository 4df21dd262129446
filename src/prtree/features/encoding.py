"""Turning categories into features: indicators for a few, the target's mean for many."""

from typing import NamedTuple, TypeAlias

import numpy as np

from prtree.features.features import Features
from prtree.features.interactions import Interaction
from prtree.jit.arrays import Floats, Integers
from prtree.table.column import Column
from prtree.table.schema import Schema

MAX_INDICATORS = 12
_FOLDS = 5
#: With fewer groups, a row's means would come from too small a part of the table.
_MIN_GROUPS = 3


class Coding(NamedTuple):
    """A categorical column's features: its target means, its interaction, then the fixed ones."""

    fixed: Floats  # (categories, features) that read no target
    takes_means: bool = False
    interaction: Interaction | None = None


#: For each column; None for a number.
Encoding: TypeAlias = tuple[Coding | None, ...]


def plain_encoding(schema: Schema) -> Encoding:
    """Return the encoding of the paper's tree, whose features a reader can follow."""
    return tuple(map(_plain_coding, schema.columns))


def _plain_coding(column: Column) -> Coding | None:
    count = len(column.categories)
    if not column.is_categorical:
        return None
    if count > MAX_INDICATORS:
        return Coding(np.empty((count, 0)), takes_means=True)
    # One indicator is enough for two categories.
    return Coding(np.eye(count) if count > 2 else np.arange(count, dtype=np.float64)[:, None])


def columns_with_means(encoding: Encoding) -> list[int]:
    """Return the columns whose features depend on the targets that they were fitted on."""
    return [at for at, coding in enumerate(encoding) if coding and coding.takes_means]


def fit_features(
    encoding: Encoding,
    cells: Floats,  # (rows, columns)
    targets: Floats,  # (rows, outputs)
    weight: Floats,  # (rows,)
    groups: Integers | None,  # (rows,)
    rng: np.random.Generator,
) -> tuple[Features, Floats]:
    """Learn each categorical column's table. Return the features and the training matrix.

    In the matrix (rows, features), what reads the target is cross-fitted, so that no row sees its
    own target or that of its group.
    """
    if not any(encoding):
        return Features((None,) * len(encoding)), cells
    fold = _draw_folds(len(cells), groups, rng)
    tables, blocks = [], []
    for coding, values in zip(encoding, cells.T, strict=True):
        table, block = None, values[:, None]
        if coding is not None:
            known = values >= 0
            codes = values[known].astype(np.int64)
            table, rows = coding.fixed, coding.fixed[codes]
            if coding.takes_means:
                partners = coding.interaction and coding.interaction.values(cells)[known]
                known_rows = _Rows(codes, targets[known], weight[known], partners)
                learned, cross_fitted = _cross_fit(coding, known_rows, fold[known])
                table, rows = np.hstack([learned, table]), np.hstack([cross_fitted, rows])
            block = np.full((len(cells), table.shape[1]), np.nan)
            block[known] = rows
        tables.append(table)
        blocks.append(block)
    return Features(tuple(tables)), np.hstack(blocks)


def _draw_folds(n_rows: int, groups: Integers | None, rng: np.random.Generator) -> Integers:
    if groups is not None:
        distinct, group = np.unique(groups, return_inverse=True)
        if len(distinct) >= _MIN_GROUPS:
            return rng.permutation(len(distinct))[group] % _FOLDS
    return rng.permutation(n_rows) % _FOLDS


class _Rows(NamedTuple):
    """The rows that have a category."""

    codes: Integers  # (rows,)
    targets: Floats  # (rows, outputs)
    weight: Floats  # (rows,)
    partners: Floats | None  # (rows, partners)

    def take(self, chosen: Integers) -> "_Rows":
        return _Rows._make(None if part is None else part[chosen] for part in self)


def _cross_fit(coding: Coding, rows: _Rows, fold: Integers) -> tuple[Floats, Floats]:
    """Return the table (categories, features) and the training rows (rows, features)."""
    count = len(coding.fixed)
    # The last category has no rows. One that a fold lacks gets its values, whichever the fold.
    table = _learn(coding, rows, count + 1)
    cross_fitted = np.empty((len(fold), table.shape[1]))
    for number in range(_FOLDS):
        rest, held_out = rows.take(np.flatnonzero(fold != number)), fold == number
        of_rest = _learn(coding, rest, count)
        of_rest[np.bincount(rest.codes, minlength=count) == 0] = table[-1]
        cross_fitted[held_out] = of_rest[rows.codes[held_out]]
    return table[:-1], cross_fitted


def _learn(coding: Coding, rows: _Rows, count: int) -> Floats:
    means = target_means(rows.codes, count, rows.targets, rows.weight)
    if coding.interaction is None or rows.partners is None:
        return means
    target = rows.targets[:, coding.interaction.output]
    slopes = coding.interaction.slopes(rows.codes, count, rows.partners, target, rows.weight)
    rest = target - (slopes[rows.codes] * rows.partners).sum(axis=1)
    return np.hstack([means, target_means(rows.codes, count, rest[:, None], rows.weight), slopes])


def target_means(codes: Integers, count: int, targets: Floats, weight: Floats) -> Floats:
    """Return each category's shrunken mean of ``targets`` (rows, outputs), as (count, outputs).

    This is scikit-learn's ``TargetEncoder(smooth="auto")``, which takes no sample weights.
    """
    if not len(codes):
        return np.zeros((count, targets.shape[1]))
    weight = weight / weight.mean()
    mass = np.bincount(codes, weight, count)
    divisor = np.where(mass > 0, mass, 1.0)
    means = np.empty((count, targets.shape[1]))
    for output, target in enumerate(targets.T):
        overall = np.average(target, weights=weight)
        centred = target - overall
        shift = np.bincount(codes, weight * centred, count) / divisor
        within = np.bincount(codes, weight * (centred - shift[codes]) ** 2, count) / divisor
        evidence = mass * np.average(centred**2, weights=weight)
        reliability = np.divide(
            evidence, evidence + within, out=np.zeros(count), where=evidence > 0
        )
        means[:, output] = overall + reliability * shift
    return means
