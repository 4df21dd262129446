"""The share of a row that goes left, computed once for all the splits that agree on it.

A gate's value is −1 where its feature is missing, so that one ``PRelu`` can later put each split's
own missing share in its place. No NaN reaches any arithmetic.
"""

from typing import Any, NamedTuple

import numpy as np

from prtree.arrays import Floats, Integers
from prtree.model import Model
from softforest_export.onnx.cdf import add_gaussian_cdf, add_tabulated_cdf
from softforest_export.onnx.graph import Graph

_EPSILON = float(np.finfo(np.float64).eps)


class Gates(NamedTuple):
    """The distinct gates, soft ones first. There is at least one of each kind."""

    of_split: Integers  # (splits,)
    n_soft: int
    feature: Integers  # (gates,)
    threshold: Floats  # (gates,)
    sigma: Floats  # (gates,)
    lower: Floats  # (gates,)
    upper: Floats  # (gates,)


def find_gates(model: Model) -> Gates:
    """Merge the splits that differ only in their missing share."""
    trees = model.trees
    hard = (trees.sigma <= 1e-300) | np.isinf(trees.threshold)
    shape = np.where(hard, [[0.0], [-np.inf], [np.inf]], [trees.sigma, trees.lower, trees.upper])
    # One unused gate of each kind keeps the graph's form the same for every model.
    spare = [[0, 0, 0, 1, -np.inf, np.inf], [1, 0, 0, 0, -np.inf, np.inf]]
    keys = np.hstack([[hard, trees.feature, trees.threshold, *shape], np.transpose(spare)])
    (is_hard, feature, *numbers), gate = _distinct(keys)
    return Gates(gate[:-2], int((is_hard == 0).sum()), feature.astype(np.int64), *numbers)


def is_plain(model: Model) -> bool:
    """Tell whether every gate is a bare Φ or a step, as in the tuned ensembles."""
    routing = model.routing
    return (
        routing.kernel == "gaussian" and routing.fill_type == 2 and not model.trees.is_conditioned
    )


class Layout(NamedTuple):
    """How a list of items, such as gates, lies in a tensor.

    Many rows are ``(items, rows)``, so that ``Gather`` copies long runs. One row is ``(1, items)``,
    where ``GatherElements`` is several times faster.
    """

    one_row: bool

    @property
    def axis(self) -> int:
        """The axis of the items."""
        return int(self.one_row)

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Shape (..., items) so that it broadcasts over the rows."""
        return values[..., None, :] if self.one_row else values[..., None]

    def indices(self, chosen: Integers) -> np.ndarray:
        """Shape (..., items) for ``take``."""
        return (self.spread(chosen) if self.one_row else chosen).astype(np.int32)

    def take(self, graph: Graph, value: str, chosen: Any) -> str:
        """Return the chosen items: an array of positions, or a value made by ``indices``."""
        chosen = chosen if isinstance(chosen, str) else self.indices(chosen)
        kind = "GatherElements" if self.one_row else "Gather"
        return graph.op(kind, value, chosen, axis=self.axis)


class GateValues(NamedTuple):
    """Every gate's share for some rows."""

    shares: str
    after_gap: str | None  # the shares of a row that has met a gap, where they differ


def add_gates(
    graph: Graph, model: Model, gates: Gates, matrix: str, layout: Layout, dtype: np.dtype
) -> GateValues:
    """Compute the gates of ``matrix``, whose items are the features."""
    gaps = graph.op("IsNaN", matrix)
    hard = slice(gates.n_soft, None)
    filled = graph.op("Where", gaps, 0.0, matrix)
    add_soft = _add_plain if is_plain(model) else _add_conditioned
    shares = graph.op(
        "Concat",
        add_soft(graph, model, gates, filled, layout, dtype),
        _add_steps(graph, gates, hard, filled, layout, dtype),
        axis=layout.axis,
    )
    # 1 caps no share, and −1 replaces it.
    cap = layout.take(graph, graph.op("Where", gaps, dtype.type(-1), dtype.type(1)), gates.feature)
    after_gap = None
    if model.routing.fill_type == 0:
        after_gap = graph.op("Min", cap, dtype.type(0.5))
    elif model.routing.fill_type == 1:
        after_gap = graph.op(
            "Min", cap, _add_steps(graph, gates, slice(None), filled, layout, dtype)
        )
    return GateValues(graph.op("Min", cap, shares), after_gap)


def _add_steps(
    graph: Graph, gates: Gates, part: slice, matrix: str, layout: Layout, dtype: Any
) -> str:
    x = layout.take(graph, matrix, gates.feature[part])
    return graph.cast(graph.op("LessOrEqual", x, layout.spread(gates.threshold[part])), dtype)


def _add_plain(
    graph: Graph, model: Model, gates: Gates, matrix: str, layout: Layout, dtype: np.dtype
) -> str:
    soft = slice(gates.n_soft)
    x = layout.take(graph, matrix, gates.feature[soft])
    distance = graph.op("Sub", layout.spread(gates.threshold[soft]), x)
    sharpness = layout.spread(1 / gates.sigma[soft])
    if dtype == np.float64:
        return add_gaussian_cdf(graph, graph.op("Mul", distance, sharpness))
    erf = graph.op("Erf", graph.cast(graph.op("Mul", distance, sharpness * 0.5**0.5), dtype))
    return graph.op("Add", graph.op("Mul", erf, np.float32(0.5)), np.float32(0.5))


def _add_conditioned(
    graph: Graph, model: Model, gates: Gates, matrix: str, layout: Layout, dtype: np.dtype
) -> str:
    """Follow ``prtree.membership.soft_share``. A bound is mostly another gate's threshold."""
    soft = slice(gates.n_soft)
    bounds = np.concatenate([gates.lower[soft], gates.threshold[soft], gates.upper[soft]])
    keys = np.stack([np.tile(gates.feature[soft], 3), bounds, np.tile(gates.sigma[soft], 3)])
    keys[0::2, np.isinf(bounds)] = [[0], [1]]
    (feature, bound, sigma), point = _distinct(keys)
    distance = graph.op("Sub", layout.spread(bound), layout.take(graph, matrix, feature))
    z = graph.op("Div", distance, layout.spread(sigma))
    cdf = add_tabulated_cdf(graph, model.routing.table, z)
    below, middle, above = (layout.take(graph, cdf, part) for part in np.split(point, 3))
    inside = graph.op("Sub", above, below)
    share = graph.op("Div", graph.op("Sub", middle, below), graph.op("Max", inside, _EPSILON))
    share = graph.op(
        "Where",
        graph.op("Greater", inside, _EPSILON),
        graph.op("Clip", share, 0.0, 1.0),
        _add_steps(graph, gates, soft, matrix, layout, np.float64),
    )
    return graph.convert(share, np.float64, dtype)


def _distinct(keys: Floats) -> tuple[Floats, Integers]:
    """Return the distinct columns of ``keys``, sorted, and each column's place among them."""
    order = np.lexsort(keys[::-1])
    ordered = keys[:, order]
    is_new = np.append(True, (ordered[:, 1:] != ordered[:, :-1]).any(axis=0))
    place = np.empty(len(order), np.int64)
    place[order] = np.cumsum(is_new) - 1
    return ordered[:, is_new], place
