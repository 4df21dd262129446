"""The one fitted model that every estimator ends in."""

from collections.abc import Callable, Container, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from prtree.checks.monitor import InputMonitor, sample_of
from prtree.checks.row_labels import index_of, warn_of_order
from prtree.features import Features
from prtree.features.gaps.latent_classes import unpadded
from prtree.jit.arrays import Floats, Integers, Table, read_only
from prtree.jit.threads import map_on_threads
from prtree.model.calendars import with_calendars
from prtree.model.counts import Counts
from prtree.model.intervals import Amounts, Intervals, added_variance, distributions, error_sizes
from prtree.model.links import Link
from prtree.model.offsets import read_offset, refuse_scorer, refuse_second_offset, require_offset
from prtree.model.precision import float32_sizes
from prtree.model.row_order import order_by_gaps, order_by_values
from prtree.model.tasks import Task
from prtree.predict.membership import membership
from prtree.predict.paths import PATH_COST, PathPlan, follow_paths, plan_paths, suits_paths
from prtree.predict.plan import StepPlan, is_sparse, plan_steps
from prtree.predict.predictor import BLOCK_ROWS, run_plan
from prtree.table.reading import MatchedTable
from prtree.table.schema import Schema
from prtree.trees import Trees
from prtree.trees.gate import NOTHING_IMPUTED, Imputed, WarpedGates, is_plain
from prtree.trees.routing import Routing

#: A batch of rows holds about this many values, and visits about this many splits. That keeps
#: memory flat, and each compiled call short enough for Ctrl-C.
_BATCH_VALUES = 1 << 20
_BATCH_VISITS = 1 << 24
_MIN_SORTED_ROWS = 512
#: A block of like rows visits about one in this many of a large tree's splits.
_SPARSE_SAVING = 4
_NO_FEATURES = Features(())
#: The correction's weight rises from 0 to 1 between these probabilities of an unexpected gap.
CORRECTED_BETWEEN = 0.2, 0.8


@dataclass(frozen=True, eq=False, kw_only=True)
class Model:
    """``table ─ schema ─▶ cells ─ features ─▶ matrix ─ trees ─▶ base + Σ γ·Ψ* ─ task``."""

    schema: Schema
    trees: Trees
    base: Floats  # (outputs,)
    target_scale: Floats  # (outputs,) the training target's sd, the unit of tolerances
    task: Task
    routing: Routing = field(default_factory=Routing)
    features: Features = _NO_FEATURES  # may be left out if every column is a number
    intervals: Intervals | None = None  # of a regressor that was scored on held-out rows
    correction: Trees | None = None  # added for rows with unexpected missing values
    takes_offset: bool = False  # It was fitted with an offset that is not among its columns.

    def __post_init__(self) -> None:
        if self.features is _NO_FEATURES:
            if self.schema.has_categories:
                raise TypeError("A model with categorical columns needs features.")
            object.__setattr__(self, "features", Features((None,) * len(self.schema.columns)))
        # Checked here and not only on loading, since features can be replaced under the trees.
        n_features = len(self.features)
        for trees in (self.trees, self.correction):
            if trees is not None and ((trees.feature < 0) | (trees.feature >= n_features)).any():
                raise ValueError(
                    f"Invalid model: an index in feature points outside the {n_features} features."
                )
        read: list[Container[int]] = [self.trees.feature]
        if self.correction is not None:
            read.append(self.correction.feature)
        if self.intervals is not None and self.intervals.error_model is not None:
            chosen, errors = self.intervals.error_model
            read.append(chosen[np.isin(np.arange(len(chosen)), errors.trees.feature)])
        object.__setattr__(self, "schema", with_calendars(self.schema, self.features, read))
        object.__setattr__(self, "base", read_only(self.base, np.float64))
        object.__setattr__(self, "target_scale", read_only(self.target_scale, np.float64))

    def __getstate__(self) -> dict[str, object]:
        from prtree.model.state import model_to_state, versioned_state  # They import this.

        return versioned_state(model_to_state(self), parameters={}, attributes={})

    def __setstate__(self, state: dict[str, object]) -> None:
        from prtree.model.state import restore_model

        restore_model(self, state)

    @property
    def link(self) -> Link:
        """The task's."""
        return self.task.link

    @property
    def n_outputs(self) -> int:
        """The number of raw outputs: 1 for a binary classifier."""
        return len(self.base)

    @cached_property
    def n_predicted(self) -> int:
        """The number of targets, or of classes."""
        return len(self.task.output_names)

    @property
    def column_gains(self) -> Floats:
        """The fall in training loss from each column's splits, shape (columns,)."""
        gains, n_columns = np.maximum(self.trees.gain, 0.0), len(self.schema.columns)
        columns = self.features.columns_of_feature[:, self.trees.feature]
        return np.mean([np.bincount(column, gains, n_columns) for column in columns], axis=0)

    @property
    def needs_offset(self) -> bool:
        """Whether a prediction means nothing without an offset. Under a log link it is a rate."""
        return self.takes_offset and not self.link.is_log

    @property
    def needed_offset_width(self) -> int:
        """How many numbers a row's offset must have, or 0 if a prediction needs none."""
        return self.n_outputs if self.needs_offset else 0

    def given_offset(self, offset: ArrayLike | None, n_rows: int) -> Floats:
        """Return the offset (rows, outputs) of a prediction, or refuse to do without one."""
        if self.needs_offset:
            require_offset(offset)
        return self.optional_offset(offset, n_rows)

    def optional_offset(self, offset: ArrayLike | None, n_rows: int) -> Floats:
        """Return the offset (rows, outputs) of an answer that needs none."""
        if not self.takes_offset:
            refuse_second_offset(offset, self.schema)
        return read_offset(offset, n_rows, self.task)

    def raw(self, X: Table, n_jobs: int | None = 1, monitor: InputMonitor | None = None) -> Floats:
        """Return a table's predictions before the link, shape (rows, outputs)."""
        return self._map_batches(X, self._raw_with_columns, self.n_outputs, n_jobs, monitor)

    def predict(
        self,
        X: Table,
        n_jobs: int | None = 1,
        monitor: InputMonitor | None = None,
        offset: ArrayLike | None = None,
    ) -> Floats:
        """Return a table's predictions (rows, outputs), or its probabilities (rows, classes)."""
        if offset is None and self.takes_offset:
            refuse_scorer()
        if offset is None and not self.needs_offset:
            return self._map_batches(X, self.predict_cells, self.n_predicted, n_jobs, monitor)
        warn_of_order(index_of(X), offset=offset)
        raw = self.raw(X, n_jobs, monitor)
        return self.link(raw + self.given_offset(offset, len(raw)))

    def membership(self, X: Table, monitor: InputMonitor | None = None) -> Floats:
        """Return a table's Ψ*, shape (rows, leaves), tree after tree."""
        return self._map_batches(X, self.membership_of_cells, self.trees.n_leaves, 1, monitor)

    def cells(self, X: Table, monitor: InputMonitor | None = None) -> Floats:
        """Return a table's cells, shape (rows, columns)."""
        return self._map_batches(X, np.copy, len(self.schema.columns), 1, monitor)

    def _map_batches(
        self,
        X: Table,
        compute: Callable[[Floats], Floats],
        width: int,
        n_jobs: int | None,
        monitor: InputMonitor | None,
    ) -> Floats:
        """Return (rows, width), from a function of a batch of the table's cells (rows, columns)."""
        source = self.schema.open(X)
        result = np.empty((source.n_rows, width))
        for rows, cells in self.chunks(source, width, monitor):
            order = self._quick_order(cells)
            result[rows][order] = self.map_cells(cells[order], compute, n_jobs, width)
        return result

    def _quick_order(self, cells: Floats) -> Integers | slice:
        """Return the order in which rows are predicted fastest. It changes no result."""
        if len(cells) < _MIN_SORTED_ROWS or not is_sparse(self.trees):
            return slice(None)
        column = self.features.column_of_feature[self.trees.feature]
        n_splits = np.bincount(column, minlength=cells.shape[1])
        order = order_by_values(cells, self.schema.columns, n_splits)
        return order[order_by_gaps(cells[order])]

    def chunks(
        self, source: MatchedTable, width: int, monitor: InputMonitor | None
    ) -> Iterator[tuple[slice, Floats]]:
        """Yield some rows and their cells at a time, for work that gives ``width`` values a row."""
        size = self._batch_rows(width, effort=1)
        # Reading a frame has a cost for each column, so many batches are read at a time.
        chunk = (_BATCH_VALUES // max(len(self.schema.columns), width) // size + 2) * size
        samples = []
        for first in range(0, source.n_rows, chunk):
            cells = source.cells(first, first + chunk)
            yield slice(first, first + chunk), self.schema.with_rare(cells)
            if monitor is not None:
                samples.append(sample_of(cells, source.n_rows))
        if monitor is not None:
            monitor.look(self.schema, source, samples)

    def map_cells(
        self,
        cells: Floats,  # (rows, columns)
        compute: Callable[[Floats], Floats],
        n_jobs: int | None,
        width: int = 1,  # the values that ``compute`` gives for a row
        effort: int = 1,  # its cost, in predictions
    ) -> Floats:
        """Join what ``compute`` gives for each batch of cells."""
        size = self._batch_rows(width, effort)
        if len(cells) <= size:
            return compute(cells)
        batches = [cells[start : start + size] for start in range(0, len(cells), size)]
        return np.concatenate(map_on_threads(compute, batches, n_jobs))

    def _batch_rows(self, width: int, effort: int) -> int:
        visits = effort * (self.trees.n_splits + 1)
        if effort == 1 and self._paths is not None:
            visits = PATH_COST * len(self.trees)
        elif effort == 1 and is_sparse(self.trees):
            visits //= _SPARSE_SAVING
        rows = min(_BATCH_VALUES // max(len(self.features), width), _BATCH_VISITS // visits)
        return (rows // BLOCK_ROWS + 1) * BLOCK_ROWS

    def predict_cells(self, cells: Floats) -> Floats:
        """Return what ``predict`` does, for cells (rows, columns)."""
        return self.link(self._raw_with_columns(cells))

    def _raw_with_columns(self, cells: Floats) -> Floats:
        raw = self.raw_of_cells(cells)
        return raw + self.schema.offset_of(cells) if self.schema.reader.offsets else raw

    def quantiles_of_cells(self, cells: Floats, offset: Floats, scores: Floats) -> Floats:
        """Return (rows, outputs, quantiles), for ``intervals.scores_at`` those quantiles."""
        intervals = self.intervals
        assert intervals is not None
        offset = offset + self.schema.offset_of(cells)
        raw = self.raw_of_cells(cells) + offset
        # The bounds are those of rows with no offset, so they move with it.
        bounds, moved = intervals.bounds[:, None, :, None], offset[..., None]
        bounds = bounds * np.exp(moved) if self.link.is_log else bounds + moved
        quantiles = self._distributions(cells, raw).quantiles(scores).clip(*bounds)
        return quantiles if intervals.dispersion is None else quantiles.round()

    def scores_of_cells(self, cells: Floats, raw: Floats, targets: Floats) -> Floats:
        """Return targets (rows, outputs) as the intervals' scores, given the raw predictions."""
        return self._distributions(cells, raw).scores(targets)

    def _distributions(self, cells: Floats, raw: Floats) -> Amounts | Counts:
        intervals = self.intervals
        assert intervals is not None
        size = error_sizes(intervals.error_model, self.features.matrix(cells), raw)
        added = added_variance(self.uncertainty(cells), intervals.gap_cost)
        return distributions(
            self.link(raw), size, added, intervals.mean_power, intervals.dispersion
        )

    def membership_of_cells(self, cells: Floats) -> Floats:
        """Return the Ψ* (rows, leaves) of cells (rows, columns)."""
        matrix = self.features.matrix(cells)
        return membership(self.trees, self.routing, matrix, self.impute(cells, matrix))

    def raw_of_cells(self, cells: Floats) -> Floats:
        """Return the raw predictions (rows, outputs) of cells (rows, columns), with no offset."""
        if len(cells) > BLOCK_ROWS and np.isnan(cells).any():
            # A block is slower in each column that any of its rows lacks, so sort by the pattern.
            order = order_by_gaps(cells)
            return self._raw_in_order(cells[order])[order.argsort()]
        return self._raw_in_order(cells)

    def _raw_in_order(self, cells: Floats) -> Floats:
        matrix = self.features.matrix(cells)
        return self.raw_of_matrix(matrix, self.impute(cells, matrix))

    def impute(self, cells: Floats, matrix: Floats) -> Imputed:
        """Return the imputations for some cells and their matrix, if they have missing values."""
        if self.features.gap_model is None or not np.isnan(matrix).any():
            return NOTHING_IMPUTED
        return Imputed(self.features.impute(cells, matrix), *self._warped_gates)

    def uncertainty(
        self, cells: Floats, imputed: Imputed = NOTHING_IMPUTED, all_unexpected: bool = False
    ) -> Floats:
        """Return each unexpectedly missing cell's variance, as a share of its column's.

        The shape is (rows, columns). The held-out errors already cover expected missingness. An
        unseen ID counts as an unseen category, in the share that its neighbours leave unknown.
        """
        unseen = self.features.unseen_numbers(cells)
        share = np.where(unseen, self.features.unseen_variance, 1.0)
        gaps, gap_model = self.schema.gaps(cells) | unseen, self.features.gap_model
        if gap_model is None or not gaps.any():
            return np.where(gaps, share, 0.0)
        imputations = imputed.imputations
        if not len(imputations):
            matrix = self.features.matrix(np.where(unseen, np.nan, cells))
            imputations = gap_model.impute(cells, matrix)
        lost: Any = (
            gaps if all_unexpected else imputations["unexpected"][:, self.features.first_feature]
        )
        return unpadded(gap_model.column_means(imputations["variance"])) * lost * share

    @cached_property
    def is_tempered(self) -> bool:
        """Whether unexpected missing values make the raw prediction less certain."""
        return self.features.gap_model is not None and bool(self.features.gap_model.tempering.any())

    def temperature(self, imputed: Imputed) -> Floats:
        """Return what divides each row's raw prediction, shape (rows, 1) or (1, 1)."""
        if not (self.is_tempered and len(imputed.imputations)):
            return np.ones((1, 1))
        assert self.features.gap_model is not None
        return np.sqrt(
            1
            + self.features.gap_model.logit_variance(imputed.imputations).sum(axis=1, keepdims=True)
        )

    def raw_of_matrix(self, matrix: Floats, imputed: Imputed = NOTHING_IMPUTED) -> Floats:
        """Return the raw predictions (rows, outputs) of an encoded matrix (rows, features)."""
        if matrix.ndim != 2 or matrix.shape[1] != len(self.features):
            raise ValueError(f"Expected {len(self.features)} features; got {matrix.shape}.")
        matrix = read_only(matrix, np.float64)
        if self._paths is not None:
            raw = self.base + follow_paths(self._paths, matrix, imputed)
        elif self._plans:
            raw = self.base
            for plan, splits in self._plans:
                raw = raw + run_plan(plan, matrix, imputed.for_splits(splits))
        else:
            return self.base + self._sum_over_leaves(matrix)
        if not len(imputed.imputations):
            return raw
        return self.corrected(raw / self.temperature(imputed), matrix, imputed)

    def corrected(self, raw: Floats, matrix: Floats, imputed: Imputed) -> Floats:
        """Add the correction to ``raw`` (rows, outputs), in place."""
        if self.corrector is not None and len(imputed.imputations):
            weight = self.correction_weight(imputed)
            rows = np.flatnonzero(weight)
            raw[rows] += weight[rows, None] * self.corrector.raw_of_matrix(matrix[rows])
        return raw

    def correction_weight(self, imputed: Imputed) -> Floats:
        """Return (rows,): how far each row seems to have lost a cell that the trees read."""
        unexpected = imputed.imputations["unexpected"][:, self.read_features]
        return np.interp(unexpected.max(axis=1, initial=0.0), CORRECTED_BETWEEN, (0.0, 1.0))

    @cached_property
    def read_features(self) -> Integers:
        """The first feature of each column that has a split."""
        columns = np.unique(self.features.columns_of_feature[:, self.trees.feature])
        return self.features.first_feature[columns]

    @cached_property
    def corrector(self) -> "Model | None":
        """The correction as a model of its own, whose trees read no imputations."""
        if self.correction is None:
            return None
        return self.with_trees(self.correction)

    def with_trees(self, trees: Trees) -> "Model":
        """Return the sum of some other trees on the same features, with no base or correction."""
        return replace(self, trees=trees, base=0 * self.base, correction=None)

    def _sum_over_leaves(self, matrix: Floats) -> Floats:
        raw = np.empty((len(matrix), self.n_outputs))
        step = max(_BATCH_VALUES // max(self.trees.n_leaves, 1), 1)
        weights = np.ascontiguousarray(self.trees.gamma.T)
        for start in range(0, len(matrix), step):
            mass = membership(self.trees, self.routing, matrix[start : start + step])
            # Not BLAS, whose rounding depends on the batch.
            for output, gamma in enumerate(weights):
                raw[start : start + step, output] = (mass * gamma).sum(axis=1)
        return raw

    @cached_property
    def _paths(self) -> PathPlan | None:
        """The plan for large hard trees, most of whose splits a row never reaches."""
        suits = suits_paths(self.trees, self.routing)
        return plan_paths(self.trees, self.routing) if suits else None

    @cached_property
    def _plans(self) -> list[tuple[StepPlan, slice]]:
        """The fast predictor's plans and their splits, if every gate is a bare Φ or a step."""
        trees, sizes = self.trees, self._float32_sizes
        if not is_plain(trees, self.routing):
            return []
        if sizes is None or len(sizes) == len(trees):
            return [(plan_steps(trees, sizes), slice(None))]
        first, last = map(trees.take, np.split(np.arange(len(trees)), [-len(sizes)]))
        return [
            (plan_steps(first), slice(first.n_splits)),
            (plan_steps(last, sizes), slice(first.n_splits, None)),
        ]

    @cached_property
    def _float32_sizes(self) -> Floats | None:
        return float32_sizes(self.trees, self.link, self.target_scale)

    def in_float64(self) -> "Model":
        """Return the same model, computing in float64 throughout."""
        exact = replace(self)
        vars(exact)["_float32_sizes"] = None
        vars(exact)["corrector"] = self.corrector and self.corrector.in_float64()
        return exact

    @cached_property
    def _warped_gates(self) -> WarpedGates:
        trees = self.trees
        return self.features.warp_gates(trees.feature, trees.threshold, trees.sigma)
