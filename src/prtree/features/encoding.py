"""Turning categories into features: indicators for a few, the target's mean for many."""

from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import ndimage, special

from prtree.features.derived import Derived, Steps, edges_around
from prtree.features.features import Features
from prtree.features.interactions import Interaction
from prtree.jit.arrays import Booleans, Floats, Integers
from prtree.table.column import Column
from prtree.table.rare import MIN_ROWS
from prtree.table.schema import Schema

MAX_INDICATORS = 12
_FOLDS = 5
#: With fewer groups, a row's means would come from too small a part of the table.
_MIN_GROUPS = 3
#: A whole number that training never saw is judged by this many values on each side of it.
_NEIGHBOURS = 3
#: Their error is measured by the size that this share of the errors stay within.
_LEVEL = 0.9
#: A category is common from this many groups, or rows of a Gaussian target.
_COMMON, _GAUSSIAN_KURTOSIS, _TINY = 10, 3.0, 1e-300


class Coding(NamedTuple):
    """A categorical column's features: its target means, its interaction, then the fixed ones."""

    fixed: Floats  # (categories, features) that read no target
    takes_means: bool = False
    interaction: Interaction | None = None
    keeps_common: bool = False  # whether a common category is left out of the cross-fitting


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

    In the matrix (rows, features), what reads the target is cross-fitted, so that a rare
    category's row sees neither its own target nor that of its group.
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
                if coding.keeps_common:
                    is_common = _is_common(known_rows, None if groups is None else groups[known])
                    cross_fitted[is_common] = learned[codes[is_common]]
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


def _is_common(rows: _Rows, groups: Integers | None) -> Booleans:
    """Tell the rows (rows,) whose category has so many groups that no one of them sways its mean.

    Cross-fitting would give such a category a mean for each fold, which trees would tell apart.
    """
    n_rows = len(rows.codes)
    if not n_rows:
        return np.zeros(0, np.bool_)
    group = np.arange(n_rows) if groups is None else np.unique(groups, return_inverse=True)[1]
    n_groups = np.bincount(np.unique(rows.codes * n_rows + group) // n_rows)
    # Under a rare class, a long tail or uneven weights, a few rows make most of a mean.
    centred = (rows.targets - rows.targets.mean(axis=0)) * (rows.weight / rows.weight.max())[
        :, None
    ]
    squares = (centred / (np.abs(centred).max(axis=0) + _TINY)) ** 2
    kurtosis = np.median((squares**2).mean(axis=0) / (squares.mean(axis=0) ** 2 + _TINY))
    worth = np.bincount(rows.codes) * _GAUSSIAN_KURTOSIS / max(kurtosis, _GAUSSIAN_KURTOSIS)
    return (np.minimum(n_groups, worth) >= _COMMON)[rows.codes]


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


def fit_name(
    name: Derived,
    cells: Floats,  # (rows, columns)
    targets: Floats,  # (rows, outputs)
    weight: Floats,  # (rows,)
    groups: Integers | None,  # (rows,)
    rng: np.random.Generator,
) -> tuple[Derived, Floats]:
    """Learn a whole number's means. Also return its training values (rows,), cross-fitted."""
    numbers, target = cells[:, name.column], targets[:, [name.output]]
    fold, known = _draw_folds(len(cells), groups, rng), numbers == numbers
    codes = np.unique(numbers, return_inverse=True)[1]

    def learned_from(rows: Booleans) -> Derived:
        # A rare number may be a person's ID, and its mean would be that person's target.
        rows = rows & (np.bincount(codes, rows)[codes] >= MIN_ROWS)
        if not rows.any():
            overall = np.average(target, axis=0, weights=weight)
            return replace(name, steps=Steps(levels=overall), unseen_variance=0.0)
        return _with_means(name, numbers[rows], target[rows], weight[rows])

    values = np.empty(len(cells))
    for number in range(_FOLDS):
        held_out = fold == number
        values[held_out] = learned_from(known & ~held_out).values(cells[held_out])
    whole = learned_from(known)
    is_common = _is_common(_Rows(codes, target, weight, None), groups)
    return whole, np.where(is_common, whole.values(cells), values)


def _with_means(name: Derived, numbers: Floats, target: Floats, weight: Floats) -> Derived:
    """Give each whole number its mean, and those that are absent what their neighbours suggest."""
    distinct, codes = np.unique(np.floor(numbers + 0.5), return_inverse=True)
    means = target_means(codes, len(distinct), target, weight)[:, 0]
    overall = np.average(target[:, 0], weights=weight)
    window = np.ones(2 * _NEIGHBOURS)
    nearby = np.convolve(means, window) / np.convolve(np.ones_like(means), window)
    nearby = nearby[_NEIGHBOURS - 1 :][: len(distinct) + 1]
    slope, unexplained = _judge_neighbours(means - overall, codes, target[:, 0] - overall, weight)
    levels = np.empty(2 * len(distinct) + 1)
    levels[0::2], levels[1::2] = overall + slope * (nearby - overall), means
    return replace(name, steps=Steps(edges_around(distinct), levels), unseen_variance=unexplained)


def _judge_neighbours(
    means: Floats,  # (numbers,) less the overall mean, like the target
    codes: Integers,  # (rows,)
    target: Floats,  # (rows,)
    weight: Floats,  # (rows,)
) -> tuple[float, float]:
    """Regress each number's mean on that of its neighbours, which tells an ID from a measurement.

    Return the slope, and the share of the means' true variance that is left. Both are from 0 to 1.
    """
    if len(means) < 2 or not means.any():
        return 0.0, 1.0
    size, weight = np.abs(target).max(), weight / weight.sum()
    means, target, mass = means / size, target / size, np.bincount(codes, weight)
    window = np.insert(np.ones(2 * _NEIGHBOURS), _NEIGHBOURS, 0.0)
    nearby = ndimage.convolve1d(means, window, mode="constant")
    nearby /= ndimage.convolve1d(np.ones_like(means), window, mode="constant")
    # An unseen number is more like a rare one than like a 0 that half of the rows have.
    say = np.minimum(mass, mass.mean())
    slope = np.clip((say * means * nearby).sum() / ((say * nearby**2).sum() + _TINY), 0, 1)
    # A quantile ignores a measurement's few special values, such as the age of retirement.
    errors = means - slope * nearby
    sizes = np.abs(errors - np.median(errors))
    reach = np.quantile(sizes, _LEVEL, weights=say, method="inverted_cdf")
    left, whole = (reach / special.ndtri((1 + _LEVEL) / 2)) ** 2, (mass * means**2).sum()
    # A mean of few rows differs from its neighbours by chance, which says nothing of the number.
    within = (weight * (target - means[codes]) ** 2).sum()
    chance = within * (np.bincount(codes, weight**2) / (mass + _TINY)).sum()
    if whole <= chance:
        return float(slope), 1.0
    return float(slope), float(np.clip((left - chance) / (whole - chance), 0, 1))
