"""Making a model's counts, amounts or events for its training rows add up to their targets.

Boosting stops before it converges, and an average of logarithms is below the logarithm of the
average. The gamma and Tweedie losses do not aim at the total even when they converge.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from prtree.base.training import LabelledRows, TrainingSet
from prtree.jit.arrays import Floats
from prtree.model import Model
from softforest.training.sample import over_table


def totals_of(model: Model, rows: LabelledRows, n_jobs: int | None = 1) -> Floats:
    """Return the weighted sums of the targets and of the predictions, shape (2, outputs)."""
    raw = model.map_cells(rows.cells, model.raw_of_cells, n_jobs)
    predicted = model.link(raw + rows.offset_or_zeros)
    return np.einsum("r,kro->ko", rows.weight, np.stack([rows.targets, predicted]))


def with_baseline(model: Model, data: TrainingSet, n_jobs: int | None) -> Model:
    """Fit the task's baseline, if it has one, to the finished trees."""
    if not model.task.has_baseline:
        return model
    sums = np.sum(over_table(data, partial(_baseline_sums, model, n_jobs)), axis=0)
    return replace(model, task=model.task.with_baseline(sums))


def _baseline_sums(model: Model, n_jobs: int | None, rows: LabelledRows) -> Floats:
    raw = model.map_cells(rows.cells, model.raw_of_cells, n_jobs)
    return model.task.baseline_sums(rows.targets, raw, rows.weight)


def shifted(model: Model, shift: Floats, n_earlier_trees: int) -> Model:
    """Add ``shift`` (outputs,) to the raw prediction, but not to a warm start's earlier stages."""
    if not n_earlier_trees:
        return replace(model, base=model.base + shift)
    return replace(model, trees=model.trees.shifted(n_earlier_trees, shift))
