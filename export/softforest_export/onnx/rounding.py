"""How float32 rounds a column on its way into a graph, and where the graph can undo that."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from prtree.features.derived import PAIR_KINDS
from prtree.jit.arrays import Floats
from prtree.model import Model
from prtree.table.column import Column
from softforest_export.onnx.graph import Graph

#: Seconds. float32 rounds a date by up to 64 until 2038 and 128 until 2106: under half of this.
_DATE_STEP = 300.0
MAX_DECIMALS = 9


class Grid(NamedTuple):
    """The values ``phase + step · k``, for whole k. Both fields are NaN if there is no grid."""

    step: float = np.nan
    phase: float = np.nan


def grid_of(column: Column) -> Grid:
    """Return the grid of a column's training quantiles: five minutes, or its last decimal."""
    if column.kind == "datetime":
        phases = np.unique(column.quantiles % _DATE_STEP)
        return Grid(_DATE_STEP, phases[0]) if len(phases) == 1 else Grid()
    for decimals in range(MAX_DECIMALS + 1 if len(column.quantiles) else 0):
        if all(round(value, decimals) == value for value in column.quantiles.tolist()):
            return Grid(10.0**-decimals, 0.0)
    return Grid()


def restored_grids(model: Model) -> list[Grid]:
    """Return, for each column, the grid that a float32 graph puts its cells back on.

    Dates need that, and so do the decimals behind a pair's feature, whose thresholds cannot be
    placed between two float32 numbers as a column's own are.
    """
    pairs = [each for each in model.features.derived if each.kind in PAIR_KINDS]
    paired = {at for each in pairs for at in (each.column, each.partner)}
    grids = []
    for at, column in enumerate(model.schema.columns):
        grid = grid_of(column)
        is_restored = column.kind == "datetime" or (at in paired and grid.step < 1)
        grids.append(grid if is_restored else Grid())
    return grids


def add_restoring(graph: Graph, matrix: str, grids: list[Grid]) -> str:
    """Undo float32's rounding of the values that lay on their feature's grid."""
    step, phase = np.array(grids).T
    if np.isnan(step).all():
        return matrix
    ticks = graph.op("Round", graph.op("Div", graph.op("Sub", matrix, phase), step))
    on_grid = graph.op("Add", graph.op("Mul", ticks, step), phase)
    distance = graph.op("Abs", graph.op("Sub", on_grid, matrix))
    rounding = graph.op("Mul", graph.op("Abs", matrix), np.finfo(np.float32).eps.item() / 2)
    return graph.op("Where", graph.op("LessOrEqual", distance, rounding), on_grid, matrix)


@np.errstate(over="ignore", invalid="ignore")
def rounding_error(values: ArrayLike, step: ArrayLike = np.nan) -> Floats:
    """Return how far float32 can move values of these sizes, which is infinite beyond its range.

    Values that arrive on a grid of ``step`` do not move, as long as float32 is the finer.
    """
    spacing = np.spacing(np.abs(values).astype(np.float32)).astype(np.float64)
    spacing = np.where(np.isnan(spacing), np.inf, spacing)
    return np.where(spacing <= np.asarray(step), 0.0, spacing / 2)
