"""Hot-deck imputation of training data, so that trees cannot learn from what was missing."""

import numpy as np

from prtree.features.gaps.gap_model import GapModel
from prtree.jit.arrays import Booleans, Floats, Records

#: Each gap takes the cell of one of this many random rows.
_DONORS = 32


def draw_gaps(
    gap_model: GapModel,  # with no copies
    cells: Floats,  # (rows, columns)
    matrix: Floats,  # (rows, features)
    columns: Booleans,  # (columns,) those to fill
    rng: np.random.Generator,
) -> Floats:
    """Return the cells, with each gap filled from a donor row that fits its imputation."""
    drawn, warped = cells.copy(), gap_model.warp.apply(matrix)
    imputations = gap_model.impute(cells, matrix)
    for column in np.flatnonzero(columns):
        features = np.flatnonzero(gap_model.column_of_feature == column)
        is_gap = np.isnan(matrix[:, features[0]])
        if is_gap.all() or not is_gap.any():
            continue
        gaps, present = np.flatnonzero(is_gap), np.flatnonzero(~is_gap)
        imputation, best = imputations[gaps[:, None], features], np.full(len(gaps), -np.inf)
        for _ in range(_DONORS):
            donor = rng.choice(present, len(gaps))
            value = warped[donor[:, None], features]
            score = rng.gumbel(size=len(gaps)) - misfit_of(value, imputation)  # Gumbel-max
            better = score > best
            best[better], drawn[gaps[better], column] = score[better], cells[donor[better], column]
    return drawn


def misfit_of(warped: Floats, imputations: Records) -> Floats:
    """Return minus the log weight (rows,) of a cell's features, for imputations (rows, features).

    The cell comes from the whole column, so its weight is the imputation's density over the
    standard Gaussian's.
    """
    variance = np.minimum(imputations["variance"], 1.0)
    return ((warped - imputations["mean"]) ** 2 / variance - warped**2).mean(axis=1) / 2
