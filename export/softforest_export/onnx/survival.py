"""Survival curves and incidences: the counterpart of ``prtree.model.survival.hazards``."""

import numpy as np

from prtree.jit.arrays import Floats
from prtree.model.survival.hazards import MAX_LOG_RATIO, Hazards
from softforest_export.onnx.graph import Graph


def add_curves(
    graph: Graph, hazards: Hazards, times: Floats, raw: str
) -> dict[str, tuple[str, list[int]]]:
    """Return each output in float64, and the shape of one of its rows."""
    n_causes, n_intervals, steps = hazards.n_causes, len(hazards.basis), hazards.steps_by(times)
    used = slice(max(steps.max(), 1))
    # Each hazard ratio, of which there are causes × intervals, times this is its hazard at a step.
    is_inside = hazards.interval[used] == np.arange(n_intervals)[:, None]
    hazard = (hazards.baseline[:, None, used] * is_inside).reshape(n_causes * n_intervals, -1)
    is_passed = (np.arange(hazard.shape[1])[:, None] < steps).astype(np.float64)  # (steps, times)
    spread = np.einsum("kt,cd->tcdk", hazards.basis, np.eye(n_causes)).reshape(-1, len(hazard))
    ratios = graph.op(
        "Exp", graph.op("Clip", graph.op("MatMul", raw, spread), -MAX_LOG_RATIO, MAX_LOG_RATIO)
    )

    def living_through(sums: Floats) -> str:
        return graph.op("Exp", graph.op("MatMul", ratios, -sums))

    survival = living_through(hazard @ is_passed)
    outputs = {"survival": (survival, [len(times)])}
    if n_causes == 1:
        return outputs
    fall = graph.op(
        "Mul",
        living_through(hazard.cumsum(axis=1) - hazard),
        graph.op("Sub", 1.0, living_through(hazard)),
    )
    total = graph.op("Max", graph.op("MatMul", ratios, hazard), np.finfo(np.float64).tiny)
    to_times = np.einsum("qj,jt->jqt", hazard, is_passed).reshape(len(is_passed), -1)
    parts = graph.op("MatMul", graph.op("Div", fall, total), to_times)
    parts = graph.op(
        "Mul",
        graph.op("Reshape", parts, [0, n_causes, n_intervals, len(times)]),
        graph.op("Reshape", ratios, [0, n_causes, n_intervals, 1]),
    )
    of_causes = graph.op("ReduceSum", parts, [2], keepdims=0)
    whole = graph.op("Concat", graph.op("Unsqueeze", survival, [1]), of_causes, axis=1)
    return outputs | {"incidence": (whole, [1 + n_causes, len(times)])}
