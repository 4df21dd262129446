"""The sample that a fit prepares, validates and finishes on, and how the parts follow it."""

from collections.abc import Callable, Iterator
from concurrent.futures import Future
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from prtree.base.training import LabelledRows, TrainingSet
from prtree.features.derived import Steps
from prtree.features.encoding import columns_with_means
from prtree.jit.arrays import Floats, Integers
from softforest.dask.rows import KEY, WEIGHT, cells_of, classes_of, labelled
from softforest.dask.survey import Survey
from softforest.training.means import N_FOLDS, Means, learn_means
from softforest.training.sample import Result, Sample
from softforest.training.time_order import TimeOrder

#: With groups in fewer folds, a row's means would come from too small a part of the table.
_MIN_FOLDS = 3


class PartReader(NamedTuple):
    """Which of a part's rows train, with what weights and groups. Rows are (rows, numbers)."""

    survey: Survey
    factors: Floats  # (classes,) on the weights, for class_weight and a mean of 1
    grouped_by: int | Steps  # KEY, GROUP, or the block of each time
    time_column: int | None
    left_out: Floats = np.empty(0)  # keys and groups
    until: float = np.inf  # the first time that is left out
    crosses_groups: bool = True  # whether target means are cross-fitted by group, or else by row

    def times(self, rows: Floats) -> Floats:
        """Return (rows,). Rows with no time come first."""
        if self.time_column is None:
            return np.zeros(len(rows))
        return np.nan_to_num(cells_of(rows, self.survey)[:, self.time_column], nan=-np.inf)

    def groups(self, rows: Floats) -> Floats:
        """Return (rows,)."""
        if not isinstance(self.grouped_by, Steps):
            return rows[:, self.grouped_by]
        blocks = self.grouped_by(self.times(rows))
        return np.where(np.isnan(blocks), rows[:, KEY], blocks)

    def without(self, others: Floats, kept: Floats) -> Self:
        """Leave out some of the sample's rows, and each group of which none is kept."""
        if (first := self.times(others).min(initial=np.inf)) > self.times(kept).max():
            return self._replace(until=min(first, self.until))
        groups = np.setdiff1d(self.groups(others), self.groups(kept))
        return self._replace(left_out=np.unique(np.hstack([self.left_out, others[:, KEY], groups])))

    def read(self, rows: Floats, n_rows: int | None = None, seed: int = 0) -> LabelledRows:
        """Return the rows that train, or up to ``n_rows`` random ones of those."""
        is_out = np.isin(rows[:, KEY], self.left_out) | np.isin(self.groups(rows), self.left_out)
        chosen = np.flatnonzero(~is_out & (self.times(rows) < self.until))
        rows = rows[np.random.default_rng(seed).permutation(chosen)[:n_rows]]
        weight = np.maximum(rows[:, WEIGHT] * self.factors[classes_of(rows, self.survey)], 1e-12)
        return replace(labelled(rows, self.survey), weight=weight, groups=self.crossed(rows))

    def crossed(self, rows: Floats) -> Integers:
        """Return what target means are cross-fitted by, shape (rows,)."""
        return (self.groups(rows) if self.crosses_groups else rows[:, KEY]).astype(np.int64)


def block_of_time(time: TimeOrder, times: Floats) -> Steps:
    """Extend a sample's blocks to any time. One that is too crowded for one block has NaN."""
    moments, moment = np.unique(np.nan_to_num(times, nan=-np.inf), return_inverse=True)
    blocks = np.empty(len(moments))
    blocks[moment] = time.blocks
    blocks[moment[blocks[moment] != time.blocks]] = np.nan
    starts = np.flatnonzero(np.append(True, blocks[1:] != blocks[:-1]))
    return Steps(moments[starts[1:]], blocks[starts])


@dataclass(frozen=True, eq=False, kw_only=True)
class DaskSample(Sample):
    """A sample of a frame whose parts are on Dask's workers."""

    numbers: Floats  # (rows, numbers) its own rows, as the parts hold them
    of_parts: list[Future[Floats]]  # each part's
    reader: PartReader
    means: Means

    def with_whole_means(self, rng: np.random.Generator) -> Self:
        """Learn the target means from all the rows that are not left out."""
        if not self.reads_targets:
            return self
        n_folds = len(np.unique(self.reader.groups(self.numbers) % N_FOLDS))
        sample = replace(self, reader=self.reader._replace(crosses_groups=n_folds >= _MIN_FOLDS))
        groups = sample.reader.crossed(self.numbers)
        means = learn_means(sample, groups, rng)
        return replace(sample, means=means, features=means.whole, matrix=means.matrix(self, groups))

    def refitted_on(self, rows: Integers, rng: np.random.Generator) -> Self:
        """Return some rows, as a sample of the table without the others."""
        sample = replace(self.take(rows), numbers=self.numbers[rows], reader=self._reader_of(rows))
        return sample.with_whole_means(rng)

    def hide_new_categories(self, seen: Integers, cells: Floats, matrix: Floats) -> None:
        """Blank the categories that no part has, or that one tree's draw lacks."""
        if len(seen) < len(self):  # A tree's draw from the sample is as large as that from a part.
            super().hide_new_categories(seen, cells, matrix)
        for at in columns_with_means(self.encoding):
            is_new = ~np.isin(cells[:, at], self.means.values_seen(at, 1)) & ~np.isnan(cells[:, at])
            matrix[np.ix_(is_new, self.features.column_of_feature == at)] = np.nan

    def held_out_cells(self, rows: Integers) -> Floats:
        """Count a value as new only if no other group of the whole table has it."""
        cells, own = super().held_out_cells(rows), self.cells[rows]
        for at in [*columns_with_means(self.encoding), *self.features.ids]:
            is_known = np.isin(own[:, at], self.means.values_seen(at, 2))
            cells[is_known, at] = own[is_known, at]
        return cells

    def map_parts(self, function: Callable[[LabelledRows], Result]) -> Iterator[Result]:
        """See ``Sample``."""
        task = partial(_read_part, read=self.reader.read, function=function)
        kept = [self.parts.keep(part, task, rows) for part, rows in enumerate(self.of_parts)]
        return map(self.parts.fetch, kept)

    def keep(self, part: int, function: Callable[[TrainingSet], Result]) -> Future[Result]:
        """See ``Sample``."""
        return self._keep(part, function, self.reader.read)

    def keep_draw(
        self,
        part: int,
        function: Callable[[TrainingSet], Result],
        seen: Integers,
        n_rows: int,
        seed: int,
    ) -> Future[Result]:
        """See ``Sample``."""
        read = partial(self._reader_of(seen).read, n_rows=n_rows, seed=seed)
        return self._keep(part, function, read)

    def _keep(
        self,
        part: int,
        function: Callable[[TrainingSet], Result],
        read: Callable[[Floats], LabelledRows],
    ) -> Future[Result]:
        encode = partial(_encode_part, means=self.means._replace(n_groups=None), function=function)
        task = partial(_read_part, read=read, function=encode)
        return self.parts.keep(part, task, self.of_parts[part])

    def _reader_of(self, rows: Integers) -> PartReader:
        return self.reader.without(np.delete(self.numbers, rows, axis=0), self.numbers[rows])


def _read_part(
    rows: Floats, read: Callable[[Floats], LabelledRows], function: Callable[[LabelledRows], Result]
) -> Result:
    return function(read(rows))


def _encode_part(
    rows: LabelledRows, means: Means, function: Callable[[TrainingSet], Result]
) -> Result:
    assert rows.groups is not None
    return function(rows.with_matrix(means.whole, means.matrix(rows, rows.groups)))
