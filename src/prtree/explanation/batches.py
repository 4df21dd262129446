"""Working through rows of cells in batches that keep memory flat and Ctrl-C quick."""

from collections.abc import Callable

import numpy as np

from prtree.jit.arrays import Floats
from prtree.jit.threads import map_on_threads
from prtree.model import Model


def map_cells(
    model: Model, cells: Floats, compute: Callable[[Floats], Floats], n_jobs: int | None
) -> Floats:
    """Join what ``compute`` gives for the matrix of each batch of ``cells`` (rows, columns)."""
    size = model.batch_rows(model.schema.n_features * model.n_outputs, effort=4)
    batches = [cells[start : start + size] for start in range(0, max(len(cells), 1), size)]
    return np.concatenate(
        map_on_threads(lambda batch: compute(model.schema.expand(batch)), batches, n_jobs)
    )


def predict_cells(model: Model, cells: Floats, n_jobs: int | None) -> Floats:
    """Return predictions (rows, outputs), or probabilities (rows, classes)."""
    return map_cells(model, cells, lambda matrix: model.link(model.raw_of_matrix(matrix)), n_jobs)
