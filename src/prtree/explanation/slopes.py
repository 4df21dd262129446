"""The slope of a model's prediction in each column.

A split adds its mass, times the slope of its share, times the difference between the values of
its two sides. Masses come down the tree and values go up it. A row's imputations are held fixed.
"""

import math
from typing import Annotated

import numpy as np

from prtree.features import Features
from prtree.jit.arrays import Array2D, Array3D, Floats, Integers, Records, read_only
from prtree.jit.compilation import compiled, inlined
from prtree.model import Model
from prtree.model.links import Link
from prtree.predict.membership import FLOW, RoutedRows, send_down
from prtree.trees.gate import (
    EPSILON,
    NOTHING_IMPUTED,
    Imputed,
    RoutedTrees,
    incomplete_at_root,
    is_smooth,
    route,
)
from prtree.trees.kernels import ASINH, LOG, CdfTable, tabulated_cdf

#: A branch with less mass than this, and no more slope, is below rounding and is not followed.
_NEGLIGIBLE = 1e-16


def gradient(model: Model, cells: Floats, n_jobs: int | None) -> Floats:
    """Return the slopes (rows, columns, outputs or classes) of ``cells`` (rows, columns)."""
    categorical = np.array([column.is_categorical for column in model.schema.columns])

    def compute(batch: Floats) -> Floats:
        matrix = model.features.matrix(batch)
        imputed = model.impute(batch, matrix)
        slopes = _raw_slopes(model, matrix, imputed) / model.temperature(imputed)[..., None]
        if model.corrector is not None and len(imputed.imputations):
            weight = model.correction_weight(imputed)[:, None, None]
            slopes += weight * _raw_slopes(model.corrector, matrix, NOTHING_IMPUTED)
        slopes = _through_features(model.features, batch, slopes)
        slopes[:, categorical] = 0.0
        for at in model.schema.reader.offsets:
            is_exposure = model.schema.columns[at].role == "exposure"
            slopes[:, at] = 1 / batch[:, [at]] if is_exposure else 1.0
        if model.link.is_identity:
            return slopes
        raw = model.raw_of_matrix(matrix, imputed) + model.schema.offset_of(batch)
        return _through_link(model.link, raw, slopes)

    return model.map_cells(cells, compute, n_jobs, len(model.features) * model.n_outputs, effort=4)


def _through_features(features: Features, cells: Floats, slopes: Floats) -> Floats:
    """Apply the chain rule to ``slopes`` (rows, columns and then derived features, outputs)."""
    of_columns, of_derived = np.split(slopes, [cells.shape[1]], axis=1)
    for derived, slope in zip(features.derived, of_derived.swapaxes(0, 1), strict=True):
        for at, factor in zip(
            (derived.column, derived.partner), derived.slopes(cells), strict=True
        ):
            of_columns[:, at] += np.nan_to_num(factor)[:, None] * slope
    return of_columns


def _through_link(link: Link, raw: Floats, slopes: Floats) -> Floats:
    """Apply the chain rule to ``slopes`` (rows, columns, outputs) at ``raw`` (rows, outputs)."""
    # The complex step: Im f(x + ih) / h is f′(x) to rounding, so a link need not state its slope.
    size = np.abs(slopes).max(axis=2, keepdims=True)
    direction = slopes / np.where(size > 0, size, 1.0)
    step = 1e-20
    moved = link((raw[:, None] + 1j * step * direction).reshape(-1, raw.shape[1]))
    return moved.imag.reshape(*slopes.shape[:2], moved.shape[1]) / step * size


def _raw_slopes(model: Model, matrix: Floats, imputed: Imputed) -> Floats:
    trees, routing, features = model.trees, model.routing, model.features
    n_columns, n_derived = len(model.schema.columns), len(features.derived)
    slopes = np.zeros((len(matrix), n_columns + n_derived, model.n_outputs))
    place = features.column_of_feature.copy()
    place[features.first_derived :] = n_columns + np.arange(n_derived)
    max_splits = int(np.diff(trees.first_split).max(initial=0))
    flow, value = np.empty(max_splits, FLOW), np.empty((max_splits, model.n_outputs))
    rows = RoutedRows(read_only(matrix, np.float64), incomplete_at_root(routing, matrix), imputed)
    _add_slopes(route(trees, routing), place, rows, flow, value, slopes)
    return slopes


@inlined
def tabulated_density(table: CdfTable, z: float) -> float:
    """Return the slope of the tabulated CDF at ``z``, which must not be NaN."""
    w, stretch = z / table.scale, table.scale
    if math.isinf(z) or (table.warp == LOG and w <= 0.0):
        return 0.0
    if table.warp == ASINH:
        w, stretch = math.asinh(w), math.hypot(z, table.scale)
    elif table.warp == LOG:
        w, stretch = math.log(w), z
    pieces, degree = len(table.coefficients), table.coefficients.shape[1] - 1
    position = (w - table.start) / table.step
    if not 0.0 < position < pieces:
        return 0.0
    piece = int(position)
    offset = position - piece - 0.5
    value = 0.0
    for term in range(degree):
        value = value * offset + (degree - term) * table.coefficients[piece, term]
    return value / (table.step * stretch)


@inlined
def _share_slope(trees: RoutedTrees, split: int, x: float, share: float) -> float:
    """Return the slope in ``x`` of a smooth ``left_share``, whose value is ``share``."""
    cdf, sigma = trees.cdf, trees.sigma[split]
    low, high = (trees.lower[split] - x) / sigma, (trees.upper[split] - x) / sigma
    inside = tabulated_cdf(cdf, high) - tabulated_cdf(cdf, low)
    if inside <= EPSILON:
        return 0.0
    ends = (1.0 - share) * tabulated_density(cdf, low) + share * tabulated_density(cdf, high)
    return (ends - tabulated_density(cdf, (trees.threshold[split] - x) / sigma)) / (inside * sigma)


@compiled
def _add_slopes(
    trees: RoutedTrees,
    place: Integers,  # (features,) in the second axis of the slopes
    rows: RoutedRows,
    flow: Annotated[Records, FLOW],  # (a tree's splits,) scratch
    value: Array2D[Floats],  # (a tree's splits, outputs) scratch: the prediction of the subtree
    slopes: Array3D[Floats],  # (rows, columns and derived features, outputs), added to
) -> None:
    gamma, matrix = trees.gamma, rows.matrix
    for tree in range(len(trees.first_split) - 1):
        root = trees.first_split[tree]
        for row in range(len(matrix)):
            send_down(trees, tree, rows, row, _NEGLIGIBLE, flow)
            for split in range(trees.first_split[tree + 1] - 1, root - 1, -1):
                here, feature = flow[split - root], trees.feature[split]
                x, low, high = matrix[row, feature], trees.left[split], trees.right[split]
                slope = 0.0
                if here["mass"] > _NEGLIGIBLE and is_smooth(trees, split, x, here["incomplete"]):
                    slope = here["mass"] * _share_slope(trees, split, x, here["share"])
                for output in range(gamma.shape[1]):
                    on_left = gamma[~low, output] if low < 0 else value[low - root, output]
                    on_right = gamma[~high, output] if high < 0 else value[high - root, output]
                    value[split - root, output] = on_right + here["share"] * (on_left - on_right)
                    slopes[row, place[feature], output] += slope * (on_left - on_right)
