"""The quantiles of a count: the counterpart of ``prtree.model.counts``."""

import numpy as np

from prtree.model.counts import N_SUMMED, REACH
from softforest_export.onnx.cdf import add_gaussian_cdf
from softforest_export.onnx.graph import Graph


def add_count_quantiles(graph: Graph, mean: str, variance_ratio: str, errors: str) -> str:
    """Return the quantiles at ``errors`` (rows, outputs, quantiles), before rounding.

    The mean and the ratio have shape (rows, outputs, 1).
    """
    within = graph.op("Clip", errors, -REACH, REACH)
    of_errors, of_within = (
        _add_gamma_quantiles(graph, mean, variance_ratio, each) for each in (errors, within)
    )
    cdf = _add_cdf(graph, mean, variance_ratio)
    summed = _add_search(graph, cdf, add_gaussian_cdf(graph, within))
    large = graph.op("Max", of_within, float(N_SUMMED))
    quantiles = graph.op("Where", graph.op("Less", summed, float(N_SUMMED)), summed, large)
    return graph.op("Add", quantiles, graph.op("Sub", of_errors, of_within))


def _add_cdf(graph: Graph, mean: str, ratio: str) -> str:
    counts, excess = np.arange(N_SUMMED - 1.0), graph.op("Sub", ratio, 1.0)
    log_of_zero = graph.op("Mul", graph.op("Neg", mean), graph.op("Log", ratio))
    log_of_zero = graph.op("Div", log_of_zero, excess)
    steps = graph.op("Add", mean, graph.op("Mul", excess, counts))
    log_steps = graph.op("Log", graph.op("Div", steps, graph.op("Mul", ratio, counts + 1)))
    logs = graph.op("CumSum", graph.op("Concat", log_of_zero, log_steps, axis=2), 2)
    return graph.op("CumSum", graph.op("Exp", logs), 2)


def _add_search(graph: Graph, cdf: str, levels: str) -> str:
    """Count by bisection the entries of ``cdf`` below each level. There are 2ⁿ − 1 entries."""
    below = graph.op("Expand", 0, graph.op("Shape", levels))
    for halving in reversed(range(N_SUMMED.bit_length())):
        entry = graph.op("GatherElements", cdf, graph.op("Add", below, 2**halving - 1), axis=2)
        below = graph.op(
            "Where", graph.op("Less", entry, levels), graph.op("Add", below, 2**halving), below
        )
    return graph.cast(below, np.float64)


def _add_gamma_quantiles(graph: Graph, mean: str, ratio: str, errors: str) -> str:
    variance, scale = graph.op("Mul", mean, ratio), graph.op("Sub", ratio, 0.5)
    unit = graph.op("Div", variance, scale)
    sd = graph.op("Div", scale, graph.op("Mul", graph.op("Sqrt", variance), 3.0))
    step = graph.op("Mul", sd, graph.op("Sub", errors, sd))
    growth = graph.op("Add", graph.op("Mul", step, graph.op("Add", step, 3.0)), 3.0)
    return graph.op("Add", mean, graph.op("Mul", graph.op("Mul", unit, step), growth))
