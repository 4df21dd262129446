"""Fitting a gap model, which never reads the target."""

from dataclasses import replace

import numpy as np

from prtree.features.gaps.gap_model import GapModel
from prtree.features.gaps.latent_classes import fit_latent_classes
from prtree.features.gaps.neighbours import fit_neighbours
from prtree.features.gaps.patterns import fit_gap_patterns
from prtree.features.gaps.warp import fit_warp
from prtree.jit.arrays import Booleans, Floats, Indices, Integers

_MAX_ROWS, _MIN_ROWS_WHEN_WIDE, _MAX_VALUES = 8000, 512, 1 << 19
#: Missingness patterns are cheap, and a rare one may be very informative, so they get more rows.
_MORE_ROWS_FOR_PATTERNS = 16
DEFAULT_SHRINKAGE = 0.4
#: A feature gets a copy if this share of the rows lack it, and its imputations are this precise.
_MIN_COPIED_GAP_SHARE, _MAX_COPIED_VARIANCE = 0.03, 0.75
_ROWS_FOR_COPIES = 1000


def fit_gap_model(
    matrix: Floats,  # (rows, features)
    column_of_feature: Integers,  # (features,)
    weight: Floats,  # (rows,)
    uninformative: Booleans,  # (columns,) where missingness is always unexpected
    rng: np.random.Generator,
    monotone: Booleans | None = None,  # (columns,)
) -> GapModel:
    """Fit a gap model with no copies, on rows drawn at random, since tables are often sorted."""
    n_rows = min(max(_MAX_VALUES // matrix.shape[1], _MIN_ROWS_WHEN_WIDE), _MAX_ROWS)
    drawn = rng.choice(len(matrix), min(_MORE_ROWS_FOR_PATTERNS * n_rows, len(matrix)), False)
    first_feature = np.flatnonzero(np.diff(column_of_feature, prepend=-1))
    gaps = np.isnan(matrix[drawn[:, None], first_feature])
    patterns = fit_gap_patterns(gaps, _mean_one(weight[drawn]), uninformative)
    sample, weight = matrix[drawn[:n_rows]], _mean_one(weight[drawn[:n_rows]])
    warp = fit_warp(sample, weight)
    warped = warp.apply(sample)
    informs = np.ones(matrix.shape[1], bool) if monotone is None else ~monotone[column_of_feature]
    return GapModel(
        column_of_feature=column_of_feature,
        warp=warp,
        classes=fit_latent_classes(warped, weight, rng),
        neighbours=fit_neighbours(warped, weight, column_of_feature, informs),
        patterns=patterns,
        copied=np.empty(0, np.int32),
        shrinkage=np.full(len(uninformative), DEFAULT_SHRINKAGE),
        tempering=np.zeros(len(uninformative)),
        informs=informs,
    )


def with_copies(
    gap_model: GapModel, cells: Floats, matrix: Floats, rng: np.random.Generator
) -> GapModel:
    """Add an imputed copy of each feature that is often missing in training, and predictable."""
    rows = rng.choice(len(matrix), min(_ROWS_FOR_COPIES, len(matrix)), replace=False)
    sample = matrix[rows]
    n_gaps = np.isnan(sample).sum(axis=0)
    often_missing = (n_gaps >= _MIN_COPIED_GAP_SHARE * len(rows)) & (n_gaps < len(rows))
    if not often_missing.any():
        return gap_model
    variance = gap_model.impute(cells[rows], sample)["variance"].sum(axis=0)
    varies = np.ptp(gap_model.warp.values, axis=1) > 0
    is_predictable = varies & (variance < _MAX_COPIED_VARIANCE * n_gaps)
    copied: Indices = np.flatnonzero(often_missing & is_predictable).astype(np.int32)
    return replace(gap_model, copied=copied)


def _mean_one(weight: Floats) -> Floats:
    relative = np.maximum(weight / weight.max(), 1e-12)
    return relative / relative.mean()
