"""Making a log-link model's predictions for its training rows add up to their targets.

Boosting stops before it converges, and an average of logarithms is below the logarithm of the
average. The gamma and Tweedie losses do not aim at the total even when they converge.
"""

from dataclasses import replace

import numpy as np

from prtree.base.training import LabelledRows
from prtree.jit.arrays import Floats
from prtree.model import Model


def totals_of(model: Model, rows: LabelledRows, n_jobs: int | None = 1) -> Floats:
    """Return the weighted sums of the targets and of the predictions, shape (2, outputs)."""
    raw = model.map_cells(rows.cells, model.raw_of_cells, n_jobs)
    predicted = model.link(raw + rows.offset_or_zeros)
    return np.einsum("r,kro->ko", rows.weight, np.stack([rows.targets, predicted]))


def shifted(model: Model, shift: Floats, n_earlier_trees: int) -> Model:
    """Add ``shift`` (outputs,) to the raw prediction, but not to a warm start's earlier stages."""
    if not n_earlier_trees:
        return replace(model, base=model.base + shift)
    return replace(model, trees=model.trees.shifted(n_earlier_trees, shift))
