"""``prtree.trees.gate`` in a graph, computed once for all the splits that share a gate."""

from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from prtree.trees.gate import EPSILON, FILL_HALVES, FILL_HARD, is_hard, is_plain
from softforest_export.onnx.cdf import LARGEST, add_gaussian_cdf, add_tabulated_cdf
from softforest_export.onnx.graph import Graph
from softforest_export.onnx.layout import ONE_ROW, Layout
from softforest_export.onnx.plan import Gates, Plan, RowValues, distinct_columns

#: For one row, a hard gate is Erf with this slope, shifted by an argument at which Erf is 1.
_STEEPEST, _SATURATED = 1e308, 8.0
#: That gate goes from 1 to 0 within this distance of its threshold.
_STEP_WIDTH = 1e-300
#: A threshold on the warped scale that is far above every imputed mean.
_BEYOND_IMPUTATIONS = 1e9


class Shares(NamedTuple):
    """The share of each row that each gate sends left. It is 0 for a missing value."""

    usual: str
    after_gap: str | None  # for a row whose path has met a missing value, under fill types 0 and 1


def add_shares(graph: Graph, plan: Plan, matrix: str, layout: Layout) -> Shares:
    """Compute the gates of ``matrix``, whose items are the features."""
    model, gates, dtype = plan.model, plan.gates, plan.dtype
    gaps = graph.op("IsNaN", matrix)
    beyond = graph.op("Where", gaps, np.inf, matrix)  # Right of every threshold, so a share of 0.
    soft, hard = slice(gates.n_soft), slice(gates.n_soft, None)
    present = graph.cast(graph.op("Not", gaps), dtype)
    if is_plain(model.trees, model.routing):
        soft_shares = _add_plain(graph, gates, beyond, layout, dtype)
    else:
        finite = graph.op("Where", gaps, 0.0, graph.op("Clip", matrix, -LARGEST, LARGEST))
        soft_shares = graph.op(
            "Mul",
            graph.convert(_add_conditioned(graph, plan, finite, layout), np.float64, dtype),
            layout.take(graph, present, gates.feature[soft]),
        )
    hard_shares = _add_steps(graph, gates, hard, beyond, layout, dtype)
    after_gap = None
    if model.routing.fill_type == FILL_HALVES:
        after_gap = layout.take(graph, graph.op("Mul", present, dtype.type(0.5)), gates.feature)
    elif model.routing.fill_type == FILL_HARD:
        after_gap = _add_steps(graph, gates, slice(None), beyond, layout, dtype)
    return Shares(graph.op("Concat", soft_shares, hard_shares, axis=layout.axis), after_gap)


def add_quick_shares(graph: Graph, gates: Gates, matrix: str, with_gaps: bool) -> str:
    """Compute one row's plain gates in float32, in the fewest nodes. A missing value gets 0.

    A hard gate is an Erf just past the threshold, so steep that no two float32 numbers lie on its
    slope.
    """
    hard = is_hard(gates.sigma)
    slope = np.divide(0.5**0.5, gates.sigma, out=np.full(len(hard), _STEEPEST), where=~hard)
    too_near_zero = hard & (gates.threshold < 0) & (gates.threshold > -_STEP_WIDTH)
    threshold = np.where(too_near_zero, -_STEP_WIDTH, gates.threshold)
    distance = graph.op("Sub", threshold, ONE_ROW.take(graph, matrix, gates.feature))
    argument = graph.op("Add", graph.op("Mul", distance, slope), _SATURATED * hard)
    shares = _add_erf_share(graph, argument)
    if not with_gaps:
        return shares
    gaps = ONE_ROW.take(graph, graph.op("IsNaN", matrix), gates.feature)
    return graph.op("Where", gaps, np.float32(0), shares)


def add_imputed_shares(
    graph: Graph, plan: Plan, rows: RowValues, shares: str, gaps: str, layout: Layout
) -> tuple[str, str]:
    """Return the gates' shares with the imputations' part added, and ``fill_gaps``' ``fallback``.

    ``gaps`` is 1 or 0 for each feature. ``fallback`` is that, less the imputation's weight.
    """
    model, gates, dtype, imputations = plan.model, plan.gates, plan.dtype, rows.imputations
    if imputations is None:
        return shares, gaps
    sharpness = graph.op("Reciprocal", graph.op("Sqrt", imputations.variance))
    mean, sharpness, weight, unexpected = (
        layout.turn(graph, graph.convert(value, np.float64, dtype))
        for value in (imputations.mean, sharpness, imputations.weight, imputations.unexpected)
    )
    warped = model.features.warp_gates(gates.feature, gates.threshold, gates.sigma)
    asks_if_present = gates.threshold == LARGEST
    threshold = np.where(asks_if_present, _BEYOND_IMPUTATIONS, warped.threshold).astype(dtype)
    sharpness = layout.take(graph, sharpness, gates.feature)
    sharpness = graph.op("Min", sharpness, layout.spread(warped.sharpness.astype(dtype)))
    distance = graph.op("Sub", layout.spread(threshold), layout.take(graph, mean, gates.feature))
    score = graph.op("Mul", distance, sharpness)
    if dtype == np.float64:
        share = add_gaussian_cdf(graph, score)
    else:
        share = _add_erf_share(graph, graph.op("Mul", score, np.float32(0.5**0.5)))
    # A present-or-missing split is weighted by the probability of unexpected missingness.
    both = graph.op("Concat", weight, unexpected, axis=layout.axis)
    gate_weight = layout.take(graph, both, gates.feature + len(model.features) * asks_if_present)
    shares = graph.op("Add", shares, graph.op("Mul", share, gate_weight))
    return shares, graph.op("Sub", gaps, weight)


def fill_gaps(graph: Graph, shares: str, fallback: str, missing_share: str | np.ndarray) -> str:
    """Route the part of a missing value that is not imputed by its split's missing share."""
    return graph.op("Add", shares, graph.op("Mul", fallback, missing_share))


def _add_erf_share(graph: Graph, argument: str) -> str:
    erf = graph.op("Erf", graph.cast(argument, np.float32))
    return graph.op("HardSigmoid", erf, alpha=0.5, beta=0.5)  # (1 + erf) / 2 in one pass


def _add_steps(
    graph: Graph, gates: Gates, part: slice, matrix: str, layout: Layout, dtype: DTypeLike
) -> str:
    x = layout.take(graph, matrix, gates.feature[part])
    return graph.cast(graph.op("LessOrEqual", x, layout.spread(gates.threshold[part])), dtype)


def _add_plain(graph: Graph, gates: Gates, matrix: str, layout: Layout, dtype: np.dtype) -> str:
    soft = slice(gates.n_soft)
    x = layout.take(graph, matrix, gates.feature[soft])
    distance = graph.op("Sub", layout.spread(gates.threshold[soft]), x)
    sharpness = layout.spread(1 / gates.sigma[soft])
    if dtype == np.float64:
        return add_gaussian_cdf(graph, graph.op("Mul", distance, sharpness))
    return _add_erf_share(graph, graph.op("Mul", distance, sharpness * 0.5**0.5))


def _add_conditioned(graph: Graph, plan: Plan, matrix: str, layout: Layout) -> str:
    """Follow ``conditioned_share``. Most bounds are another gate's threshold, and share a CDF."""
    gates, soft = plan.gates, slice(plan.gates.n_soft)
    bounds = np.concatenate([gates.lower[soft], gates.threshold[soft], gates.upper[soft]])
    keys = np.stack([np.tile(gates.feature[soft], 3), bounds, np.tile(gates.sigma[soft], 3)])
    keys[0::2, np.isinf(bounds)] = [[0], [1]]  # At infinity neither the feature nor σ matters.
    (feature, bound, sigma), point = distinct_columns(keys)
    x = layout.take(graph, matrix, feature.astype(np.int64))
    z = graph.op("Div", graph.op("Sub", layout.spread(bound), x), layout.spread(sigma))
    cdf = add_tabulated_cdf(graph, plan.model.routing.table, z)
    below, middle, above = (layout.take(graph, cdf, part) for part in np.split(point, 3))
    inside = graph.op("Sub", above, below)
    share = graph.op("Div", graph.op("Sub", middle, below), graph.op("Max", inside, EPSILON))
    return graph.op(
        "Where",
        graph.op("Greater", inside, EPSILON),
        graph.op("Clip", share, 0.0, 1.0),
        _add_steps(graph, gates, soft, matrix, layout, np.float64),
    )
