"""The learning rate of the trees that a warm start adds on new rows.

The earlier trees have learned most of what such rows can teach, so more trees at the full rate
would mainly fit their noise.
"""

from dataclasses import replace

import numpy as np

from prtree.base.training import TrainingSet
from prtree.jit.arrays import Floats, Floats32, Integers
from softforest.boosting.families import Family
from softforest.boosting.folds import Rows, make_fold_at_own_level, own_splits
from softforest.boosting.losses import Loss
from softforest.boosting.pilot import HeldOut, Limits, run_pilot
from softforest.training.progress import NO_PROGRESS
from softforest.training.warm_start import MIN_JUDGED_ROWS, chance_errors


def helpful_rate(
    training: Rows,  # whose offset includes the earlier trees
    family: Family,
    loss: Loss,
    seconds: float,
    rng: np.random.Generator,
) -> float:
    """Return the rate at which the family's rounds go as far as helps held-out rows.

    It is at most the family's own, and 0 if nothing is clearly better than the earlier trees.
    """
    data = training.data
    if len(data) < MIN_JUDGED_ROWS:
        return 0.0
    # The model keeps its features, so the folds take the matrix as it is and refit no encoding.
    groups = data.groups if data.groups is not None and data.groups.any() else None
    plain = TrainingSet.of_numbers(data.matrix, data.targets, data.weight, groups)
    rows = Rows(replace(plain, task=data.task), training.offset)
    folds = [
        make_fold_at_own_level(rows, seen, unseen, loss, family.estimator is None, rng)
        for seen, unseen in own_splits(rows.data, None, rng)
    ]
    held_out, limits = HeldOut(folds, loss, rows), Limits(seconds=seconds)
    family = replace(family, may_slow_down=False)
    (trial,) = run_pilot(folds, held_out, [family], limits, rng, NO_PROGRESS, 1)
    if not _is_clear_gain(rows, held_out.rows, held_out.unscaled(trial.raw), loss):
        return 0.0
    if trial.rounds >= len(trial.curve):  # The loss was still falling at the end.
        return family.rate
    return family.rate * trial.rounds / family.max_rounds


def _is_clear_gain(rows: Rows, held_out: Integers, raw: Floats, loss: Loss) -> bool:
    """Tell whether ``raw`` (held-out rows, outputs) has clearly less loss than the offset alone."""
    targets, offset = rows.data.working_targets[held_out], rows.offset[held_out]
    before, after = (row_losses(loss, targets, offset, each).sum(axis=0) for each in (offset, raw))
    # A row that was held out twice counts once.
    distinct, row, times = np.unique(held_out, return_inverse=True, return_counts=True)
    gains, weight = np.bincount(row, before - after) / times, rows.data.weight[distinct]
    mean = np.average(gains, weights=weight)
    error = np.linalg.norm(weight * (gains - mean)) / weight.sum()
    return bool(mean > chance_errors(len(gains)) * error)


def row_losses(loss: Loss, targets: Floats, offset: Floats, raw: Floats) -> Floats32:
    """Return ``Loss.values`` for a model's raw predictions, which include the offset.

    The three arrays are (rows, outputs), in the user's units.
    """
    scaled_targets, start = loss.problem(targets, offset)
    scaled = start + ((raw - offset - loss.base) / loss.scale).T
    return loss.values(scaled_targets, scaled.astype(np.float32))
