"""The derived features: the counterpart of ``prtree.features.derived``."""

import numpy as np

from prtree.features import Features
from prtree.features.derived import (
    DAILY_CYCLES,
    DAY,
    HOUR,
    LARGEST,
    NAME,
    PAIR_KINDS,
    RATIO,
    SMALLEST,
    TIME_OF_DAY,
    Derived,
    Steps,
)
from prtree.jit.arrays import Floats
from softforest_export.onnx.graph import Graph


def add_derived(graph: Graph, features: Features, matrix: str) -> str:
    """Append the derived features to a matrix (rows, features without them)."""
    if not features.derived:
        return matrix
    first = features.first_feature
    columns = {at: graph.op("Gather", matrix, first[[at]], axis=1) for at in _read_by(features)}
    parts = [
        _add_feature(graph, each, columns[each.column], columns[each.partner])
        for each in features.derived
    ]
    return graph.op("Concat", matrix, *parts, axis=1)


def _read_by(features: Features) -> list[int]:
    return sorted({at for each in features.derived for at in (each.column, each.partner)})


def _add_feature(graph: Graph, derived: Derived, own: str, partner: str) -> str:
    is_gap = graph.op("IsNaN", own)
    if derived.kind in PAIR_KINDS:
        is_gap = graph.op("Or", is_gap, graph.op("IsNaN", partner))
        own, partner = (graph.op("Clip", part, -LARGEST, LARGEST) for part in (own, partner))
        values = graph.op("Sub", own, partner)
        if derived.kind == RATIO:
            size = graph.op("Add", graph.op("Abs", own), graph.op("Abs", partner))
            values = graph.op("Div", values, graph.op("Add", size, SMALLEST))
    elif derived.kind == NAME:
        values = _add_steps(graph, derived.steps, own)
    else:
        values = _add_cycle(graph, derived, graph.op("Where", is_gap, 0.0, own))
    return graph.op("Where", is_gap, np.nan, values)


def _add_cycle(graph: Graph, derived: Derived, present: str) -> str:
    local = graph.op("Add", present, _add_steps(graph, derived.steps, present))
    days = graph.op("Floor", graph.op("Div", local, DAY))
    if derived.kind == TIME_OF_DAY:
        return graph.op("Div", graph.op("Sub", local, graph.op("Mul", days, DAY)), HOUR)
    cycle = DAILY_CYCLES[derived.kind]
    return graph.op("Gather", cycle, graph.op("Mod", graph.cast(days, np.int64), len(cycle)))


def _add_steps(graph: Graph, steps: Steps, values: str) -> str:
    position, _ = add_bisection(graph, np.append(-np.inf, steps.edges), values)
    return graph.op("Gather", steps.levels, position)


def add_bisection(graph: Graph, keys: Floats, values: str) -> tuple[str, str]:
    """Find the last of some rising keys that each value (rows, 1) reaches, or else the first.

    Return its position, and the keys as a constant that any position can read.
    """
    n_halvings = max(len(keys) - 1, 0).bit_length()
    padded = graph.constant(np.append(keys, np.full(2**n_halvings - len(keys), np.nan)))
    position = graph.constant([[0]])
    for halving in reversed(range(n_halvings)):
        ahead = graph.op("Add", position, 2**halving)
        reached = graph.op("GreaterOrEqual", values, graph.op("Gather", padded, ahead))
        position = graph.op("Where", reached, ahead, position)
    return position, padded
