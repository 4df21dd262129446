"""Adding bin edges where the residuals of a preliminary fit show a step in the target."""

from dataclasses import replace

import numpy as np

from prtree.growers.boosting.binning import Binned, split_bins
from softforest.boosting.families import PRELIMINARY
from softforest.boosting.folds import Fold, jobs_for
from softforest.boosting.losses import Loss, Pinball, SquaredError
from softforest.boosting.sequence import start_sequence

#: With fewer rows a bin holds too few for a step to stand out.
_MIN_ROWS = 150
#: Steps are looked for among this many cells at most.
_MAX_CELLS = 1 << 22


def sharpen_bins(
    fold: Fold, n_features: int, loss: Loss, rng: np.random.Generator, n_jobs: int | None
) -> None:
    """Add edges to the bins of the fold's first features. Only its training rows choose them."""
    if not isinstance(fold.matrix, Binned) or fold.n_training < _MIN_ROWS:
        return
    binned = fold.matrix._replace(is_coarse=fold.matrix.is_coarse[:n_features])
    if not binned.is_coarse.any():
        return
    if isinstance(loss, Pinball):  # Its gradient is the same for a small error and a large one.
        loss = SquaredError()
    preliminary = start_sequence(fold, replace(PRELIMINARY, n_features=n_features), loss, rng)
    for _ in range(PRELIMINARY.max_rounds):
        preliminary.advance(keep=False)
    rows = slice(min(fold.n_training, max(_MAX_CELLS // binned.is_coarse.sum(), _MIN_ROWS)))
    weight = fold.weight[rows]
    residual, _ = loss.derivatives(fold.targets[:, rows], preliminary.raw[:, rows], weight)
    split_bins(binned, residual * weight, jobs_for(fold.n_training, n_jobs))
