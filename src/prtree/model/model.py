"""The one fitted model that every estimator ends in."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any

import numpy as np

from prtree.jit.arrays import Floats, Labels, Table, read_only
from prtree.jit.threads import map_on_threads
from prtree.model.links import Link
from prtree.predict.membership import membership
from prtree.predict.plan import Plan, make_plan
from prtree.predict.predictor import BLOCK_ROWS, run_plan
from prtree.table.schema import Schema
from prtree.trees import Trees
from prtree.trees.routing import Routing

#: A batch of rows holds about this many values, and visits about this many splits. That keeps
#: memory flat, and each compiled call short enough for Ctrl-C.
_BATCH_VALUES = 1 << 20
_BATCH_VISITS = 1 << 24


@dataclass(frozen=True, eq=False)
class Model:
    """``table ─ schema ─▶ matrix with NaN ─ trees ─▶ base + Σ γ·Ψ* ─ link ─▶ prediction``."""

    schema: Schema
    trees: Trees
    base: Floats  # (outputs,)
    target_scale: Floats  # (outputs,) the training target's sd, the unit of tolerances
    routing: Routing = field(default_factory=Routing)
    link: Link = field(default_factory=Link)
    classes: Labels | None = None  # (classes,) for a classifier

    def __post_init__(self) -> None:
        object.__setattr__(self, "base", read_only(self.base, np.float64))
        object.__setattr__(self, "target_scale", read_only(self.target_scale, np.float64))

    def __reduce__(self) -> tuple[Any, ...]:
        return Model, tuple(getattr(self, item.name) for item in fields(self))

    @property
    def n_outputs(self) -> int:
        """The number of raw outputs: 1 for a binary classifier."""
        return len(self.base)

    def raw(self, X: Table, n_jobs: int | None = 1) -> Floats:
        """Return a table's predictions before the link, shape (rows, outputs)."""
        return self.map_batches(X, self.raw_of_cells, self.n_outputs, n_jobs)

    def predict(self, X: Table, n_jobs: int | None = 1) -> Floats:
        """Return a table's predictions (rows, outputs), or its probabilities (rows, classes)."""
        width = self.n_outputs if self.classes is None else len(self.classes)
        return self.map_batches(X, lambda cells: self.link(self.raw_of_cells(cells)), width, n_jobs)

    def membership(self, X: Table) -> Floats:
        """Return a table's Ψ*, shape (rows, leaves), tree after tree."""

        def of_cells(cells: Floats) -> Floats:
            return membership(self.trees, self.routing, self.schema.expand(cells))

        return self.map_batches(X, of_cells, self.trees.n_leaves, 1)

    def map_batches(
        self, X: Table, compute: Callable[[Floats], Floats], width: int, n_jobs: int | None
    ) -> Floats:
        """Return (rows, width), from a function of a batch of the table's cells (rows, columns)."""
        source = self.schema.open(X)
        result = np.empty((source.n_rows, width))
        size = self.batch_rows(max(self.schema.n_features, width))
        # Reading a frame has a cost for each column, so many batches are read at a time.
        chunk = (_BATCH_VALUES // max(len(self.schema.columns), width) // size + 2) * size
        for first in range(0, source.n_rows, chunk):
            cells = self.schema.cells_of(source, first, first + chunk)
            batches = [cells[start : start + size] for start in range(0, len(cells), size)]
            for at, part in enumerate(map_on_threads(compute, batches, n_jobs)):
                result[first + at * size : first + (at + 1) * size] = part
        return result

    def batch_rows(self, values_per_row: int, effort: int = 1) -> int:
        """Return the rows in a batch, for work that costs ``effort`` predictions a row."""
        visits = effort * (self.trees.n_splits + 1)
        rows = min(_BATCH_VALUES // values_per_row, _BATCH_VISITS // visits)
        return (rows // BLOCK_ROWS + 1) * BLOCK_ROWS

    def raw_of_cells(self, cells: Floats) -> Floats:
        """Return the raw predictions (rows, outputs) of a table's cells (rows, columns)."""
        return self.raw_of_matrix(self.schema.expand(cells))

    def raw_of_matrix(self, matrix: Floats) -> Floats:
        """Return the raw predictions (rows, outputs) of an encoded matrix (rows, features)."""
        if matrix.ndim != 2 or matrix.shape[1] != self.schema.n_features:
            raise ValueError(f"Expected {self.schema.n_features} features; got {matrix.shape}.")
        matrix = read_only(matrix, np.float64)
        if self._plan is not None:
            return self.base + run_plan(self._plan, matrix)
        raw = np.empty((len(matrix), self.n_outputs))
        step = max(_BATCH_VALUES // max(self.trees.n_leaves, 1), 1)
        weights = np.ascontiguousarray(self.trees.gamma.T)
        for start in range(0, len(matrix), step):
            mass = membership(self.trees, self.routing, matrix[start : start + step])
            # Not BLAS, whose rounding depends on the batch.
            for output, gamma in enumerate(weights):
                raw[start : start + step, output] = (mass * gamma).sum(axis=1)
        return self.base + raw

    @cached_property
    def _plan(self) -> Plan | None:
        """The fast predictor's plan, where a leaf is a plain product of Gaussian gates."""
        plain = self.routing.kernel == "gaussian" and self.routing.fill_type == 2
        return make_plan(self.trees) if plain and not self.trees.is_conditioned else None
