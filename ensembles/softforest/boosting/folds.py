"""The rows that one sequence of trees trains on, and those that validate it."""

import copy
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import suppress
from functools import partial
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from prtree.base.training import TrainingSet
from prtree.growers.boosting.binning import Binned, assign_bins, bin_features
from prtree.growers.scaling import Scaling, fit_scaling, sort_features
from prtree.jit.arrays import Floats, Floats32, Indices, Integers
from softforest.boosting.losses import Loss
from softforest.training.sample import Parts, Sample
from softforest.training.time_order import TimeOrder

#: From this many rows on, a table gets finer bins.
MANY_ROWS = 8000
_FEW_BINS, _MANY_BINS = 64, 220
#: With these few rows one round of folds says too little, so the pilot draws a second.
_FEW_ROWS = range(100, 500)
_N_FOLDS = 5
#: The pilot's own folds stop at this many held-out rows in all, and hold no more than the second.
_ENOUGH_HELD_OUT = 3000
_MAX_HELD_OUT = 30_000


class Rows(NamedTuple):
    """A table ready to boost on."""

    data: TrainingSet
    offset: Floats  # (rows, outputs)


class Spread(NamedTuple):
    """A fold's training rows on the parts of a table, and the few rows that follow them here."""

    parts: Parts
    folds: list[Future["Fold"]]  # one on each part, with no held-out rows
    losses: list[Future[Loss]]  # a copy beside each, which spares every task from carrying one
    followed: slice  # of the rows here
    matrix: Floats | Floats32  # of those rows, (rows, features), or else as ``Binned.values``
    n_rows: int  # on all the parts


class Fold(NamedTuple):
    """Training rows in random order, followed by held-out rows."""

    n_training: int
    held_out: Integers  # (held-out rows,) their places in their own table
    origin: Floats  # (held-out rows, outputs) their raw predictions before any tree
    targets: Floats32  # (outputs, rows), from Loss.problem
    start: Floats32  # (outputs, rows)
    weight: Floats32  # (rows,)
    scaling: Scaling
    matrix: Floats | Binned  # (rows, features) for the paper's tree; binned for the built-in ones
    usable: Indices  # (features that vary or have missing values,)
    #: If the training rows are a ``Sample``: those, and then the same fold on the table's parts.
    sample: Rows | None = None
    spread: Spread | None = None


def jobs_for(n_rows: int, n_jobs: int | None) -> int | None:
    """Return the threads for work on each feature, which is too short to share on few rows."""
    return n_jobs if n_rows >= MANY_ROWS else 1


def make_fold_at_own_level(
    rows: Rows,
    training: Integers,
    held_out: Integers,
    loss: Loss,
    binned: bool,
    rng: np.random.Generator,
    n_jobs: int | None = 1,
) -> Fold:
    """Start a fold from its training rows' level, where that of all the rows would flatter it."""
    of_training = copy.copy(loss)
    with suppress(ValueError):  # Their counts may all be zero.
        of_training.fit(rows.data.take(training), rows.offset[training])
    rows = rows._replace(offset=rows.offset + of_training.base - loss.base)
    return make_fold(rows, training, rows, held_out, loss, binned, rng, n_jobs)


def make_later_fold(
    rows: Rows,
    time: TimeOrder,
    loss: Loss,
    binned: bool,
    rng: np.random.Generator,
    n_jobs: int | None,
) -> Fold:
    """Hold out the latest rows."""
    later = rng.permutation(time.later)[:_MAX_HELD_OUT]
    return make_fold_at_own_level(rows, time.earlier, later, loss, binned, rng, n_jobs)


def own_splits(
    data: TrainingSet, n_folds: int | None, rng: np.random.Generator
) -> Iterator[tuple[Integers, Integers]]:
    """Yield training and held-out rows. Without ``n_folds``, only as many as the pilot needs."""
    groups = np.arange(len(data)) if data.groups is None else data.groups
    _, first_row, size = np.unique(groups, return_index=True, return_counts=True)
    count = min(n_folds or _N_FOLDS, len(size))
    if count < 2:
        raise ValueError("groups has only one group, so no rows can be held out. Omit it.")
    label = np.zeros_like(size) if data.strata is None else data.strata[first_row]
    for _ in range(2 if n_folds is None and len(size) in _FEW_ROWS else 1):
        # Dealt in this order, the folds are alike in their classes and their sizes.
        order = rng.permutation(len(size))
        order = order[np.lexsort((-size[order], label[order]))]
        fold = (order.argsort() % count)[groups]
        for number in range(count):
            if n_folds is None and np.count_nonzero(fold < number) >= _ENOUGH_HELD_OUT:
                break
            held_out = rng.permutation(np.flatnonzero(fold == number))
            yield np.flatnonzero(fold != number), held_out[:_MAX_HELD_OUT]


def make_fold(
    source: Rows,
    training: Integers,
    validation: Rows,
    held_out: Integers,
    loss: Loss,
    binned: bool,
    rng: np.random.Generator,
    n_jobs: int | None = 1,
) -> Fold:
    """Gather ``training`` rows of ``source``, and ``held_out`` rows of ``validation``."""
    data, training = source.data, rng.permutation(training)
    fitted, order, is_sample = data, training, isinstance(data, Sample)
    if len(training) < len(data) and (data.reads_targets or is_sample):
        fitted, order = data.refitted_on(training, rng), np.arange(len(training))
    features, matrix = fitted.features, fitted.matrix
    rows = np.empty((len(training) + len(held_out), matrix.shape[1]))
    matrix.take(order, axis=0, out=rows[: len(training)], mode="clip")
    held_out_cells = validation.data.cells[held_out]
    rows[len(training) :] = features.matrix_for_growers(held_out_cells)
    fitted.hide_new_categories(order, held_out_cells, rows[len(training) :])

    def gather(ours: Floats, theirs: Floats) -> Floats:
        return np.concatenate([ours[training], theirs[held_out]])

    problem = loss.problem(
        gather(loss.targets_of(data), loss.targets_of(validation.data)),
        gather(source.offset, validation.offset),
    )
    weight = gather(data.weight, validation.data.weight).astype(np.float32)
    n_jobs = jobs_for(len(training), n_jobs)
    ordered = sort_features(rows[: len(training)], n_jobs)
    scaling = fit_scaling(ordered)
    common = len(training), held_out, validation.offset[held_out] + loss.base, *problem, weight
    sample = None
    if is_sample:
        sample = Rows(fitted, source.offset if fitted is data else source.offset[training])
    if not binned:
        return Fold(*common, scaling, rows, np.arange(len(features), dtype=np.int32), sample)
    max_bins = _FEW_BINS if len(training) < MANY_ROWS else _MANY_BINS
    bins = bin_features(scaling.standardise(rows, n_jobs), ordered, scaling, max_bins, n_jobs)
    usable = np.flatnonzero(bins.n_bins + np.isnan(ordered[:, -1]) > 1).astype(np.int32)
    return Fold(*common, scaling, bins, usable, sample)


def spread_over_parts(fold: Fold, loss: Loss, n_watched: int) -> Fold:
    """Give each part of a sample's table this fold's scaling and bins, which must be final.

    Trees are then added here only to the held-out rows, or else to the first ``n_watched``.
    """
    if fold.sample is None:
        return fold
    (sample, offset), bins = fold.sample, None
    assert isinstance(sample, Sample)
    followed = slice(fold.n_training, None) if len(fold.held_out) else slice(n_watched)
    matrix: Floats | Floats32
    if isinstance(fold.matrix, Binned):
        matrix = np.ascontiguousarray(fold.matrix.values[:, followed.start :])
        bins = fold.matrix._replace(values=fold.matrix.values[:, :0], bins=fold.matrix.bins[:, :0])
    else:
        matrix = fold.matrix[followed]
    level = offset[0] - sample.offset_or_zeros[0]
    of_part = partial(_fold_of_part, level, loss, fold.scaling, bins, fold.usable)
    folds = [sample.keep(part, of_part) for part in range(len(sample.parts))]
    losses = [sample.parts.keep(part, partial(copy.copy, loss)) for part in range(len(folds))]
    # This waits for the folds too, which would make the first trees seem slow.
    sizes = [
        sample.parts.keep(part, attrgetter("n_training"), kept) for part, kept in enumerate(folds)
    ]
    n_rows = sum(map(sample.parts.fetch, sizes))
    return fold._replace(spread=Spread(sample.parts, folds, losses, followed, matrix, n_rows))


def _fold_of_part(
    level: Floats,  # (outputs,) added to every offset
    loss: Loss,
    scaling: Scaling,
    bins: Binned | None,  # of no rows
    usable: Indices,
    data: TrainingSet,
) -> Fold:
    matrix: Floats | Binned = data.matrix
    if bins is not None:
        values = scaling.standardise(data.matrix)
        matrix = bins._replace(values=values, bins=np.empty(values.shape, np.uint8))
        for feature in range(len(values)):
            assign_bins(matrix, feature)
    problem = loss.problem(loss.targets_of(data), data.offset_or_zeros + level)
    weight, origin = data.weight.astype(np.float32), np.empty((0, len(level)))
    return Fold(len(data), np.arange(0), origin, *problem, weight, scaling, matrix, usable)
