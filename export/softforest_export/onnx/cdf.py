"""The kernels' CDFs in float64, from the same coefficients as the compiled predictors."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from prtree.jit.gaussian import PRECISE_COEFFICIENTS, PRECISE_REACH
from prtree.trees.kernels import ASINH, LOG, CdfTable
from softforest_export.onnx.graph import Graph

LARGEST = float(np.finfo(np.float64).max)
_SMALLEST = float(np.finfo(np.float64).smallest_subnormal)


def add_gaussian_cdf(graph: Graph, z: str) -> str:
    """Return Φ(z) as ``prtree.jit.gaussian.precise_cdf`` does. ONNX Runtime has no float64 Erf."""
    distance = graph.op("Min", graph.op("Abs", z), PRECISE_REACH)
    tail = _horner(graph, PRECISE_COEFFICIENTS, distance)
    for _ in range(4):
        tail = graph.op("Mul", tail, tail)
    # ½ + sign(z)·(½ − tail), because Where is several times slower than arithmetic.
    return graph.op("Add", graph.op("Mul", graph.op("Sign", z), graph.op("Sub", 0.5, tail)), 0.5)


def add_tabulated_cdf(graph: Graph, table: CdfTable, z: str) -> str:
    """Return the CDF of ``z`` (points, rows) as ``prtree.trees.kernels.tabulated_cdf`` does."""
    pieces, n_terms = table.coefficients.shape
    scaled = warped = graph.op("Div", z, table.scale)
    if table.warp == ASINH:
        warped = add_asinh(graph, scaled)
    elif table.warp == LOG:
        warped = graph.op("Log", graph.op("Max", scaled, _SMALLEST))
    position = graph.op("Div", graph.op("Sub", warped, table.start), table.step)
    position = graph.op("Clip", position, 0.0, float(pieces))
    piece = graph.cast(graph.op("Min", position, pieces - 1.0), np.int64)
    offset = graph.op("Sub", graph.op("Sub", position, graph.cast(piece, np.float64)), 0.5)
    terms = graph.op("Transpose", graph.op("Gather", table.coefficients, piece), perm=[2, 0, 1])
    value = _horner(graph, [graph.op("Gather", terms, term) for term in range(n_terms)], offset)

    # The CDF is exactly 0 and 1 at the ends of its support, even if the table stops short of them.
    started = (scaled, 0.0) if table.warp == LOG else (z, -np.inf)
    ceiling = graph.cast(graph.op("Greater", *started), np.float64)
    floor = graph.cast(graph.op("Greater", z, LARGEST), np.float64)
    return graph.op("Min", graph.op("Max", value, floor), ceiling)


def add_asinh(graph: Graph, value: str) -> str:
    """Return asinh, which ONNX Runtime lacks in float64."""
    size = graph.op("Abs", value)
    root = graph.op("Sqrt", graph.op("Add", graph.op("Mul", size, size), 1.0))
    far = graph.op("Mul", graph.op("Sign", value), graph.op("Log", graph.op("Add", size, root)))
    # Near 0 the logarithm loses precision, and asinh(x) ≈ x.
    return graph.op("Where", graph.op("Less", size, 1e-5), value, far)


def _horner(graph: Graph, coefficients: Sequence[Any], x: str) -> str:
    value = coefficients[0]
    for coefficient in coefficients[1:]:
        value = graph.op("Add", graph.op("Mul", x, value), coefficient)
    return value
