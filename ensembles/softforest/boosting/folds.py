"""The rows that one sequence of trees trains on, and those that validate it."""

import copy
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from prtree.base.training import TrainingSet
from prtree.growers.boosting.binning import Binned, bin_features
from prtree.growers.scaling import Scaling, fit_scaling, sort_features
from prtree.jit.arrays import Floats, Floats32, Indices, Integers
from softforest.boosting.losses import Loss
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
    features, matrix, order = data.features, data.matrix, training
    if len(training) < len(data) and data.reads_targets:
        refitted = data.refitted_on(training, rng)
        features, matrix, order = refitted.features, refitted.matrix, np.arange(len(training))
    rows = np.empty((len(training) + len(held_out), matrix.shape[1]))
    matrix.take(order, axis=0, out=rows[: len(training)], mode="clip")
    held_out_cells = validation.data.cells[held_out]
    rows[len(training) :] = features.matrix_for_growers(held_out_cells)
    data.hide_new_categories(training, held_out_cells, rows[len(training) :])

    def gather(ours: Floats, theirs: Floats) -> Floats:
        return np.concatenate([ours[training], theirs[held_out]])

    problem = loss.problem(
        gather(data.working_targets, validation.data.working_targets),
        gather(source.offset, validation.offset),
    )
    weight = gather(data.weight, validation.data.weight).astype(np.float32)
    ordered = sort_features(rows[: len(training)])
    scaling = fit_scaling(ordered)
    common = len(training), held_out, validation.offset[held_out] + loss.base, *problem, weight
    if not binned:
        return Fold(*common, scaling, rows, np.arange(len(features), dtype=np.int32))
    max_bins = _FEW_BINS if len(training) < MANY_ROWS else _MANY_BINS
    bins = bin_features(
        scaling.standardise(rows), ordered, scaling, max_bins, jobs_for(len(training), n_jobs)
    )
    usable = np.flatnonzero(bins.n_bins + np.isnan(ordered[:, -1]) > 1).astype(np.int32)
    return Fold(*common, scaling, bins, usable)
