"""Multiple imputation by chained equations: each column in turn is drawn given all the others.

Each table has its own Bayesian bootstrap of the rows and its own draw from the prior, so the
tables also differ by what is unknown of the equations.
"""

import numpy as np

from prtree.features.gaps.drawing import draw_gaps
from prtree.jit.arrays import Floats
from prtree.jit.threads import map_on_threads
from softforest.imputing.equation import Equation
from softforest.imputing.table import IncompleteTable, is_left

_N_PASSES = 6
#: So many of a column's categories have an indicator, beside the commonest.
_MAX_INDICATORS = 30
#: A number is cut to this many times its usual range, so that an absurd cell leaves it a scale.
_MAX_REACH = 10.0


def draw_tables(
    table: IncompleteTable, n_tables: int, rng: np.random.Generator, n_jobs: int | None
) -> list[Floats]:
    """Return completed cells, each of shape (rows, columns)."""
    features, is_read = table.features, [not is_left(column) for column in table.schema.columns]
    is_drawn = np.logical_and(np.isnan(table.cells).any(axis=0), is_read)
    encoded = features.matrix(table.cells)[:, : features.first_derived]

    def first_draw(rng: np.random.Generator) -> Floats:
        assert features.gap_model is not None
        return draw_gaps(features.gap_model, table.cells, encoded, is_drawn, rng)

    inputs = _Inputs(table)
    first, streams = inputs.matrix(first_draw(rng)), rng.spawn(len(is_drawn))
    equations = map_on_threads(
        lambda at: Equation(table, at, first, inputs.column == at, streams[at]),
        np.flatnonzero(is_drawn).tolist(),
        n_jobs,
    )

    def draw_table(rng: np.random.Generator) -> Floats:
        cells, weight = first_draw(rng), rng.exponential(size=len(table.cells))
        matrix, coefficients = inputs.matrix(cells), [each.start for each in equations]
        noises = [rng.normal(size=len(each)) for each in coefficients]
        for _ in range(_N_PASSES):
            for place, equation in enumerate(equations):
                at, rows = equation.at, equation.missing
                coefficients[place] = equation.fitted(
                    coefficients[place], matrix, weight, noises[place]
                )
                cells[rows, at] = equation.draw(coefficients[place], matrix, weight, rng)
                matrix[np.ix_(rows, inputs.column == at)] = inputs.encode(at, cells[rows, at])
        return cells

    return map_on_threads(draw_table, rng.spawn(n_tables), n_jobs)


class _Inputs:
    """The columns as an analyst's regression would read them: standard numbers, and indicators."""

    def __init__(self, table: IncompleteTable) -> None:
        self._indicated, self._scales, widths = {}, {}, []
        for at, column in enumerate(table.schema.columns):
            if column.is_categorical:
                by_frequency = np.argsort(-column.frequencies, kind="stable")
                self._indicated[at] = by_frequency[1 : _MAX_INDICATORS + 1]
            else:
                self._scales[at] = _scale_of(table.cells[table.known_rows(at), at])
            widths.append(len(self._indicated[at]) if column.is_categorical else 1)
        self.column = np.repeat(np.arange(len(widths)), widths)  # (inputs,)

    def encode(self, at: int, cells: Floats) -> Floats:
        """Return a column's inputs (rows, its inputs), for its cells (rows,)."""
        if at in self._indicated:
            return 2.0 * (cells[:, None] == self._indicated[at])
        low, high, mean, sd = self._scales[at]
        return (cells[:, None].clip(low, high) - mean) / sd

    def matrix(self, cells: Floats) -> Floats:
        """Return (rows, inputs), for cells (rows, columns)."""
        return np.hstack([self.encode(at, column) for at, column in enumerate(cells.T)])


def _scale_of(cells: Floats) -> tuple[float, float, float, float]:
    """Return the limits of some numbers (rows,), and their mean and sd within those."""
    low, high = np.quantile(cells, (0.01, 0.99), method="nearest")
    reach = _MAX_REACH * (high - low) or np.inf
    cells = cells.clip(low - reach, high + reach)
    size = np.abs(cells).max() or 1.0  # Dividing by it keeps the squares in range.
    return low - reach, high + reach, (cells / size).mean() * size, (cells / size).std() * size or 1
