"""The target's mean for each category of the whole table, cross-fitted, from its parts' sums."""

from dataclasses import replace
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
import pandas as pd

from prtree.base.training import LabelledRows, TrainingSet
from prtree.features import Features
from prtree.features.derived import NAME, Derived, Steps, edges_around
from prtree.features.encoding import columns_with_means
from prtree.jit.arrays import Floats, Integers
from prtree.table.rare import MIN_ROWS
from softforest.training.sample import Sample

#: A row's group, modulo these, is its fold and its bucket. A group's rows lie in several parts, so
#: buckets are counted in place of groups. A category is common from the last number of them.
N_FOLDS, _N_BUCKETS, _COMMON = 5, 30, 10
_GAUSSIAN_KURTOSIS = 3.0


class Means(NamedTuple):
    """Features whose target means come from all the parts."""

    whole: Features
    of_folds: tuple[Features, ...] = ()  # each without the targets of one fold
    n_groups: pd.Series | None = None  # by column and value; exact only in telling one from more

    def matrix(self, rows: LabelledRows, groups: Integers) -> Floats:
        """Return (rows, features), in which no row of a rare category sees its group's targets."""
        if not self.of_folds:
            return self.whole.matrix_for_growers(rows.cells)
        matrix = np.empty((len(rows), len(self.whole)))
        for fold, features in enumerate(self.of_folds):
            chosen = groups % N_FOLDS == fold
            matrix[chosen] = features.matrix_for_growers(rows.cells[chosen])
        return matrix

    def values_seen(self, column: int, min_groups: int) -> Floats:
        """Return a column's values (values,) that at least so many groups have."""
        assert self.n_groups is not None
        index = self.n_groups.index[self.n_groups >= min_groups]
        return index.get_level_values("value")[
            index.get_level_values("column") == column
        ].to_numpy()


def learn_means(sample: Sample, groups: Integers, rng: np.random.Generator) -> Means:
    """Fit the features to a sample, whose rows have these groups (rows,), but for their means."""
    names = [each.column for each in sample.features.derived if each.kind == NAME]
    net = sample.net_of_offset()
    centre, scale = net.target_mean, net.target_scale
    columns = columns_with_means(sample.encoding) + names
    of_parts = sample.map_parts(
        partial(_sums, columns=columns, centre=centre, scale=scale, power=sample.tweedie_power)
    )
    sums = reduce(partial(pd.DataFrame.add, fill_value=0), of_parts)
    by_value = sums.groupby(["column", "value"])
    totals, n_groups = by_value.sum(), by_value.size()
    # Under a rare class, a long tail or uneven weights, a few rows make most of a mean.
    fourths = np.average(((net.working_targets - centre) / scale) ** 4, 0, net.weight)
    worth = (
        totals["mass", 0] ** 2 / totals["mass", 1] / max(np.median(fourths) / _GAUSSIAN_KURTOSIS, 1)
    )
    whole = _shrunken_means(totals, names)
    common = whole[np.minimum(n_groups, worth)[whole.index] >= _COMMON]

    def features(rows: Integers, means: pd.DataFrame) -> Features:
        own = TrainingSet.refitted_on(sample, rows, rng).features
        return _with_means(own, columns_with_means(sample.encoding), means * scale + centre, centre)

    of_folds, folds = [], sums.index.get_level_values("bucket") % N_FOLDS
    for fold in range(N_FOLDS):
        means = _shrunken_means(sums[folds != fold].groupby(["column", "value"]).sum(), names)
        means.update(common)
        of_folds.append(features(np.flatnonzero(groups % N_FOLDS != fold), means))
    return Means(features(np.arange(len(sample)), whole), tuple(of_folds), n_groups)


def _sums(
    rows: LabelledRows, columns: list[int], centre: Floats, scale: Floats, power: float
) -> pd.DataFrame:
    """Return Σw, Σw², the count, and each scaled target's Σwy and Σwy², by value and bucket."""
    rows = replace(rows, tweedie_power=power).net_of_offset()
    assert rows.groups is not None
    weight, targets = rows.weight[:, None], (rows.working_targets - centre) / scale
    terms = {"mass": weight ** [1, 2, 0], "first": weight * targets, "second": weight * targets**2}
    frame = pd.concat({name: pd.DataFrame(each) for name, each in terms.items()}, axis=1)
    values, buckets = np.floor(rows.cells[:, columns] + 0.5).T, rows.groups % _N_BUCKETS
    sums = [frame.groupby([each, buckets]).sum() for each in values]
    return pd.concat(sums, keys=columns, names=["column", "value", "bucket"])


def _shrunken_means(sums: pd.DataFrame, names: list[int]) -> pd.DataFrame:
    """Return what ``target_means`` gives on the rows, with one column for each target.

    As on one machine, a rare number in one of the columns ``names`` gets no mean.
    """
    sums = sums[(sums["mass", 2] >= MIN_ROWS) | ~sums.index.isin(names, level="column")]

    def moments(of: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
        mean, square = (of[name].div(of["mass", 0], axis=0) for name in ("first", "second"))
        return mean, (square - mean**2).clip(lower=0)

    (mean, within), (overall, variance) = map(
        moments, [sums, sums.groupby("column").transform("sum")]
    )
    evidence = variance.mul(sums["mass", 0], axis=0)
    return overall + (evidence / (evidence + within)).fillna(0) * (mean - overall)


def _with_means(
    features: Features, columns: list[int], means: pd.DataFrame, overall: Floats
) -> Features:
    """Replace the means of some categorical columns, and of all target-encoded whole numbers."""
    by_column = {at: each.droplevel("column") for at, each in means.groupby("column")}
    tables = [None if table is None else table.copy() for table in features.tables]
    for at in by_column.keys() & columns:
        table = tables[at]
        assert table is not None
        table[:, : len(overall)] = overall
        table[by_column[at].index.astype(int), : len(overall)] = by_column[at]
    derived = (
        _name_with_means(each, by_column[each.column][each.output])
        if each.kind == NAME and each.column in by_column
        else each
        for each in features.derived
    )
    return replace(features, tables=tuple(tables), derived=tuple(derived))


def _name_with_means(name: Derived, means: pd.Series) -> Derived:
    """Give each number its mean. An absent one keeps what the sample's neighbours suggest."""
    numbers, levels = means.index.to_numpy(), np.empty(2 * len(means) + 1)
    levels[0::2] = name.steps.levels[0::2][name.seen_numbers.searchsorted([*numbers, np.inf])]
    levels[1::2] = means
    return replace(name, steps=Steps(edges_around(numbers), levels))
