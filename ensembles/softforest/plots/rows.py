"""A table as the plots and the report read it: with its weights, its offset and its targets."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from prtree.base.estimator import ModelEstimator
from prtree.base.training import read_weights
from prtree.jit.arrays import Booleans, Floats, Integers, Table
from prtree.model import Model
from prtree.model.offsets import read_offset, require_offset
from prtree.model.tasks import Classification, Regression
from prtree.model.tasks.classification import auc
from prtree.table.reading.values import MIN_INEXACT_INTEGER
from softforest.plots.selection import has_values, model_of


@dataclass(frozen=True, eq=False, kw_only=True)
class Rows:
    """The rows of positive weight. Every array has one entry for each of them."""

    model: Model
    n_jobs: int | None
    position: Integers  # (rows,) in the user's table
    cells: Floats  # (rows, columns), with any offset or exposure column as it was given
    weight: Floats  # (rows,)
    #: (rows,) how many observations each row is: its weight if all are whole numbers, or else 1.
    copies: Integers
    offset: Floats | None  # (rows, outputs) the one that was given beside the table

    def __len__(self) -> int:
        return len(self.cells)

    @property
    def count(self) -> int:
        """The number of observations."""
        return int(self.copies.sum())

    @property
    def lacks_offset(self) -> bool:
        """Whether the fit had an offset that these rows lack, so that they are predicted at 0."""
        return self.model.takes_offset and self.offset is None

    @cached_property
    def total_offset(self) -> Floats:
        """The given offset plus that of the columns, shape (rows, outputs)."""
        given = read_offset(self.offset, len(self), self.model.task)
        return given + self.model.schema.offset_of(self.cells)

    @cached_property
    def raw(self) -> Floats:
        """The predictions (rows, outputs) before any offset and the link."""
        return self.model.map_cells(self.cells, self.model.raw_of_cells, self.n_jobs)

    @cached_property
    def predicted(self) -> Floats:
        """The predictions (rows, targets), or the probabilities (rows, classes)."""
        return self.model.link(self.raw + self.total_offset)

    @property
    def has_gaps(self) -> Booleans:
        """Which rows (rows,) lack a value, in a column of which the model knows any."""
        schema = self.model.schema
        is_known = [has_values(column) for column in schema.columns]
        return np.asarray(schema.gaps(self.cells)[:, is_known].any(axis=1))

    def mean(self, values: Floats | Booleans) -> Floats:
        """Return the weighted mean of values (rows, ...) over the rows."""
        return np.asarray(np.average(values, axis=0, weights=self.weight))

    def take(self, chosen: Integers | Booleans) -> Self:
        """Return some of the rows."""
        held = {field.name: getattr(self, field.name) for field in fields(self)}
        arrays = [name for name, part in held.items() if isinstance(part, np.ndarray)]
        return replace(self, **{name: held[name][chosen] for name in arrays})

    def sample(self, max_count: int) -> Self:
        """Return a sample of the observations, one to a row: the same as of repeated rows."""
        drawn = np.random.default_rng(0).choice(self.count, min(self.count, max_count), False)
        rows = self.take(self.copies.cumsum().searchsorted(np.sort(drawn), side="right"))
        return replace(rows, weight=rows.weight / rows.copies, copies=np.ones_like(rows.copies))


@dataclass(frozen=True, eq=False, kw_only=True)
class ScoredRows(Rows):
    """Rows with something to set their predictions against, in the same shape."""

    observed: Floats  # (rows, targets), or (rows, classes) of indicators
    champion: Floats | None = None  # another model's predictions

    @property
    def loss(self) -> float:
        """The task's. Several targets are each in units of their sd, to count alike."""
        task = self.model.task
        if isinstance(task, Classification):
            positions = self.observed.argmax(axis=1, keepdims=True) * 1.0
            return task.loss(positions, self.predicted, self.weight)
        unit = self.model.target_scale if task.n_targets > 1 else 1.0
        return task.loss(self.observed / unit, self.predicted / unit, self.weight)


class Events(NamedTuple):
    """Whether something happened to each row. A score is NaN if the rows cannot give it."""

    happened: Booleans | Floats  # (rows,)
    probability: Floats  # (rows,)
    weight: Floats  # (rows,)

    @property
    def rate(self) -> float:
        """How often it happened."""
        return float(self.weight @ self.happened) / (float(self.weight.sum()) or np.nan)

    @property
    def auc(self) -> float:
        """The area under the ROC curve."""
        if len(set(self.happened[self.weight > 0].tolist())) < 2:
            return np.nan
        return auc(self.happened > 0, self.probability, self.weight)

    @property
    def brier_score(self) -> float:
        """The mean squared error."""
        return self._replace(happened=(self.happened - self.probability) ** 2).rate

    def without_features(self) -> "Events":
        """Give every row the overall rate."""
        return self._replace(probability=np.full(len(self.weight), self.rate))

    def take(self, rows: Integers) -> "Events":
        """Return some of the rows."""
        return Events._make(part[rows] for part in self)


def rows_of(
    estimator: ModelEstimator,
    X: Table,
    sample_weight: ArrayLike | None = None,
    offset: ArrayLike | None = None,
) -> Rows:
    """Read a table with its weights and its offset."""
    model = model_of(estimator)
    cells = model.schema.cells(X)
    if not len(cells):
        raise ValueError("X has no rows. Pass some.")
    weight, given = read_weights(sample_weight, len(cells)), None
    kept = np.flatnonzero(weight)
    if offset is not None:
        if model.link.is_learned:
            raise ValueError("A forest's probabilities take no offset. Leave it out.")
        given = model.optional_offset(offset, len(cells))[kept]
    are_counts = not (weight % 1).any() and weight.sum() < MIN_INEXACT_INTEGER
    return Rows(
        model=model,
        n_jobs=estimator.get_params(deep=False).get("n_jobs", 1),
        position=kept,
        cells=cells if weight.all() else cells[kept],
        weight=weight[kept],
        copies=weight[kept].astype(np.int64) if are_counts else np.ones(len(kept), np.int64),
        offset=given,
    )


def scored_rows_of(
    estimator: ModelEstimator,
    X: Table,
    y: ArrayLike,
    sample_weight: ArrayLike | None = None,
    offset: ArrayLike | None = None,
) -> ScoredRows:
    """Read a table with its targets too, or refuse to compare with them without an offset."""
    model = model_of(estimator)
    task = model.task
    if not isinstance(task, Regression | Classification):
        raise ValueError(
            f"A {task.kind} model cannot be set against y here. Use plot_risk_calibration."
        )
    if model.takes_offset:
        require_offset(offset)
    rows = rows_of(estimator, X, sample_weight, offset)
    targets = read_targets(rows, X, y)
    observed = targets if isinstance(task, Regression) else task.indicators(targets)
    return ScoredRows(**vars(rows), observed=observed)


def read_targets(rows: Rows, X: Table, y: ArrayLike) -> Floats:
    """Return the task's targets for the rows that were kept of a table."""
    kept = np.zeros(rows.model.schema.open(X).n_rows, bool)
    kept[rows.position] = True
    return rows.model.task.read(y, kept)


def typical_row(estimator: ModelEstimator) -> Rows:
    """Return one row of each column's commonest category or its median."""
    model = model_of(estimator)
    cells = np.full((1, len(model.schema.columns)), np.nan)
    for at, column in enumerate(model.schema.columns):
        if len(column.frequencies):
            cells[0, at] = column.frequencies.argmax()
        elif len(column.quantiles):
            cells[0, at] = column.quantiles[len(column.quantiles) // 2]
    return Rows(
        model=model,
        n_jobs=1,
        position=np.zeros(1, np.int64),
        cells=cells,
        weight=np.ones(1),
        copies=np.ones(1, np.int64),
        offset=None,
    )


def equal_groups(values: Floats, weight: Floats, n_groups: int) -> Integers:
    """Return each row's group (rows,), numbered by rising value, with about equal weight in each.

    Equal values stay together, so there may be fewer groups.
    """
    rank = np.unique(values, return_inverse=True)[1]
    of_value = np.bincount(rank, weight)
    middle = of_value.cumsum() - of_value / 2
    group = np.minimum(n_groups * middle // of_value.sum(), n_groups - 1)
    return np.unique(group, return_inverse=True)[1][rank]
