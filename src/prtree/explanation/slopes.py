"""The slope of a model's prediction in each column.

A split adds its mass, times the slope of its share, times the difference between the values of
its two sides. Masses come down the tree and values go up it.
"""

import math

import numpy as np

from prtree.jit.arrays import Booleans, Floats, Indices, read_only
from prtree.jit.compilation import compiled, inlined
from prtree.model import Model
from prtree.model.links import Link
from prtree.predict.membership import soft_share
from prtree.trees.kernels import ASINH, LOG, CdfTable, tabulated_cdf

_EPSILON = float(np.finfo(np.float64).eps)
#: A branch with less mass than this, and no more slope, is below rounding and is not followed.
_NEGLIGIBLE = 1e-16


def gradient(model: Model, cells: Floats, n_jobs: int | None) -> Floats:
    """Return the slopes (rows, columns, outputs or classes) of ``cells`` (rows, columns)."""
    categorical = np.array([column.is_categorical for column in model.schema.columns])

    def compute(batch: Floats) -> Floats:
        matrix = model.features.matrix(batch)
        slopes = _raw_slopes(model, matrix)[:, model.features.first_feature]
        slopes[:, categorical] = 0.0
        if model.link.name == "identity":
            return slopes
        return _through_link(model.link, model.raw_of_matrix(matrix), slopes)

    return model.map_cells(cells, compute, n_jobs, len(model.features) * model.n_outputs, effort=4)


def _through_link(link: Link, raw: Floats, slopes: Floats) -> Floats:
    """Apply the chain rule to ``slopes`` (rows, columns, outputs) at ``raw`` (rows, outputs)."""
    # The complex step: Im f(x + ih) / h is f′(x) to rounding, so a link need not state its slope.
    size = np.abs(slopes).max(axis=2, keepdims=True)
    direction = slopes / np.where(size > 0, size, 1.0)
    step = 1e-20
    moved = link((raw[:, None] + 1j * step * direction).reshape(-1, raw.shape[1]))
    return moved.imag.reshape(*slopes.shape[:2], moved.shape[1]) / step * size


def _raw_slopes(model: Model, matrix: Floats) -> Floats:
    trees, routing = model.trees, model.routing
    slopes = np.zeros((*matrix.shape, model.n_outputs))
    most = int(np.diff(trees.first_split).max(initial=0))
    _add_slopes(
        read_only(matrix, np.float64), trees.first_split, trees.feature, trees.threshold,
        trees.sigma, trees.lower, trees.upper, trees.missing_share, trees.left, trees.right,
        trees.gamma, routing.table, routing.fill_type,
        np.asarray(np.isnan(matrix).any(axis=1) & (routing.missing_scope == "row")),
        np.zeros((most, 3)), np.zeros(most, np.bool_), np.zeros((most, model.n_outputs)), slopes,
    )  # fmt: skip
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
def _share_slope(
    table: CdfTable,
    x: float,
    share: float,
    threshold: float,
    sigma: float,
    lower: float,
    upper: float,
) -> float:
    """Return the slope in ``x`` of ``soft_share``, whose value is ``share``."""
    low, high = (lower - x) / sigma, (upper - x) / sigma
    inside = tabulated_cdf(table, high) - tabulated_cdf(table, low)
    if inside <= _EPSILON:
        return 0.0
    ends = (1.0 - share) * tabulated_density(table, low) + share * tabulated_density(table, high)
    return (ends - tabulated_density(table, (threshold - x) / sigma)) / (inside * sigma)


@compiled
def _add_slopes(
    matrix: Floats,  # (rows, features)
    first_split: Indices,  # these ten as in Trees
    feature: Indices,
    threshold: Floats,
    sigma: Floats,
    lower: Floats,
    upper: Floats,
    missing_share: Floats,
    left: Indices,
    right: Indices,
    gamma: Floats,
    table: CdfTable,
    fill_type: int,
    incomplete_at_root: Booleans,  # (rows,)
    flow: Floats,  # (a tree's splits, 3) scratch, like the next two: mass, share, share's slope
    incomplete: Booleans,  # (a tree's splits,)
    value: Floats,  # (a tree's splits, outputs) the prediction of the subtree
    slopes: Floats,  # (rows, features, outputs), added to
) -> None:
    for tree in range(len(first_split) - 1):
        root, stop = first_split[tree], first_split[tree + 1]
        for row in range(len(matrix) if stop > root else 0):
            flow[0, 0], incomplete[0] = 1.0, incomplete_at_root[row]
            for split in range(root, stop):
                at, x = split - root, matrix[row, feature[split]]
                mass, slope = flow[at, 0], 0.0
                if math.isnan(x) or mass < _NEGLIGIBLE:
                    share = missing_share[split]
                elif incomplete[at] and fill_type == 0:
                    share = 0.5
                elif sigma[split] == 0.0 or (incomplete[at] and fill_type == 1):
                    share = 1.0 if x <= threshold[split] else 0.0
                else:
                    cut, noise = threshold[split], sigma[split]
                    share = soft_share(table, x, cut, noise, lower[split], upper[split])
                    slope = _share_slope(table, x, share, cut, noise, lower[split], upper[split])
                flow[at, 1], flow[at, 2] = share, slope
                for child, part in ((left[split], share), (right[split], 1.0 - share)):
                    if child >= 0:
                        flow[child - root, 0] = mass * part
                        incomplete[child - root] = incomplete[at] or math.isnan(x)
            for split in range(stop - 1, root - 1, -1):
                at, low, high = split - root, left[split], right[split]
                for output in range(gamma.shape[1]):
                    on_left = gamma[~low, output] if low < 0 else value[low - root, output]
                    on_right = gamma[~high, output] if high < 0 else value[high - root, output]
                    jump = on_left - on_right
                    value[at, output] = on_right + flow[at, 1] * jump
                    slopes[row, feature[split], output] += flow[at, 0] * flow[at, 2] * jump
