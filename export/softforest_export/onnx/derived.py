"""The derived features: the counterpart of ``prtree.features.derived``."""

import numpy as np

from prtree.features import Features
from prtree.features.derived import (
    DAILY_CYCLES,
    DAY,
    HOUR,
    NAME,
    PAIR_KINDS,
    TIME_OF_DAY,
    Steps,
)
from prtree.features.pairs import LARGEST, SMALLEST, Pairs
from prtree.jit.arrays import Floats
from softforest_export.onnx.graph import Graph


def add_derived(graph: Graph, features: Features, matrix: str) -> str:
    """Append the derived features to a matrix (rows, features without them)."""
    if not features.derived:
        return matrix
    own, other = (graph.op("Gather", matrix, read, axis=1) for read in features.pairs.reads)
    return graph.op("Concat", matrix, add_derived_values(graph, features, own, other), axis=1)


def add_derived_values(graph: Graph, features: Features, own: str, other: str) -> str:
    """Return (rows, derived), from the cells (rows, derived) of their columns and partners."""
    is_gap = graph.op("Or", graph.op("IsNaN", own), graph.op("IsNaN", other))
    own, other = (graph.op("Where", is_gap, 0.0, cells) for cells in (own, other))
    parts, place = [_add_pairs(graph, features.pairs, own, other)], np.arange(len(features.derived))
    local_times: dict[tuple[int, bytes, bytes], str] = {}  # The cycles of a date share one.
    for at, each in enumerate(features.derived):
        if each.kind in PAIR_KINDS:
            continue
        place[at] = len(place) + len(parts) - 1
        if each.kind == NAME:
            parts.append(_add_steps(graph, each.steps, graph.op("Gather", own, [at], axis=1)))
            continue
        clock = each.column, each.steps.edges.tobytes(), each.steps.levels.tobytes()
        if clock not in local_times:
            time = graph.op("Gather", own, [at], axis=1)
            local_times[clock] = graph.op("Add", time, _add_steps(graph, each.steps, time))
        parts.append(_add_cycle(graph, each.kind, local_times[clock]))
    values = graph.op("Gather", graph.op("Concat", *parts, axis=1), place, axis=1)
    return graph.op("Where", is_gap, np.nan, values)


def add_unseen_numbers(graph: Graph, features: Features, matrix: str) -> str:
    """Return (rows, columns) from the whole matrix, as ``Features.unseen_numbers`` does."""
    parts = []
    for at, name in features.ids.items():
        cells = graph.op("Gather", matrix, features.first_feature[[at]], axis=1)
        position, numbers = add_bisection(graph, name.seen_numbers, cells)
        is_seen = graph.op("Equal", graph.op("Gather", numbers, position), cells)
        parts.append(graph.op("Not", graph.op("Or", is_seen, graph.op("IsNaN", cells))))
    part_of_column = np.zeros(len(features.tables), np.int64)
    part_of_column[list(features.ids)] = np.arange(len(parts))
    unseen = graph.op("Gather", graph.op("Concat", *parts, axis=1), part_of_column, axis=1)
    return graph.op("And", unseen, features.unseen_variance > 0)


def _add_pairs(graph: Graph, pairs: Pairs, own: str, other: str) -> str:
    other = graph.op("Mul", other, pairs.factor)
    own, other = (graph.op("Clip", cells, -LARGEST, LARGEST) for cells in (own, other))
    size = graph.op("Add", graph.op("Abs", own), graph.op("Abs", other))
    size = graph.op("Where", pairs.is_ratio, graph.op("Add", size, SMALLEST), 1.0)
    product = graph.op("Clip", graph.op("Mul", own, other), -LARGEST, LARGEST)
    quotient = graph.op("Div", graph.op("Sub", own, other), size)
    return graph.op("Where", pairs.is_product, product, quotient)


def _add_cycle(graph: Graph, kind: str, local: str) -> str:
    days = graph.op("Floor", graph.op("Div", local, DAY))
    if kind == TIME_OF_DAY:
        return graph.op("Div", graph.op("Sub", local, graph.op("Mul", days, DAY)), HOUR)
    cycle = DAILY_CYCLES[kind]
    return graph.op("Gather", cycle, graph.op("Mod", graph.cast(days, np.int64), len(cycle)))


def _add_steps(graph: Graph, steps: Steps, values: str) -> str:
    if not len(steps.edges):  # A search would leave its keys unread, which ONNX Runtime warns of.
        return graph.op("Expand", steps.levels, graph.op("Shape", values))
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
