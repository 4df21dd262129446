"""Checking what ``fit`` is given, and turning it into arrays."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import check_random_state

from prtree.base.nesting import inside_ensemble
from prtree.checks.row_labels import index_of, warn_of_order
from prtree.checks.summary import warn_of_broken_columns
from prtree.checks.training_table import warn_of_labels, warn_of_training_table
from prtree.features import Features
from prtree.features.derived import NAME, Derived
from prtree.features.encoding import Encoding, columns_with_means, fit_features, fit_name
from prtree.features.gaps import GapModel
from prtree.jit.arrays import Booleans, Floats, Integers, Labels, Table
from prtree.model import Model
from prtree.model.calendars import with_calendars
from prtree.model.offsets import (
    check_offset_columns,
    read_offset,
    refuse_second_offset,
    require_offset,
)
from prtree.model.tasks import Regression, Task
from prtree.table.column import UNSEEN
from prtree.table.inference import infer_schema
from prtree.table.parsed import ParsedTable
from prtree.table.rare import without_rare_text
from prtree.table.reading import Source
from prtree.table.reading.messages import collecting_warnings, warn_of_input
from prtree.table.reading.source import without_index
from prtree.table.schema import Schema
from prtree.table.settings import ReadingSettings
from prtree.trees import Trees
from prtree.trees.routing import Routing

if TYPE_CHECKING:
    import pandas as pd

_BY_ROW = ("cells", "targets", "weight", "groups", "offset", "matrix")
_MAX_LOG_EXPOSURE = 50.0


@dataclass(frozen=True, eq=False, kw_only=True)
class LabelledRows:
    """The rows of positive weight: a zero weight is a dropped row. Arrays may be the user's."""

    schema: Schema
    cells: Floats  # (rows, columns), with an offset of 0 and an exposure of 1
    task: Task
    targets: Floats  # (rows, targets) as the task reads them
    weight: Floats  # (rows,)
    kept: Booleans  # (rows given,) which of the user's rows these are
    index: "pd.Index | None" = None  # (rows given,) of the user's table
    groups: Integers | None = None  # (rows,) from 0; a group is held out as a whole
    offset: Floats | None = None  # (rows, outputs) the sum of that array and those columns
    takes_offset: bool = False  # Some of it came beside the table.
    tweedie_power: float = 0.0  # of a loss with a log link, under which an offset is a factor

    def __len__(self) -> int:
        return len(self.cells)

    @property
    def offset_or_zeros(self) -> Floats:
        """The offset, shape (rows, outputs)."""
        return np.zeros((len(self), self.task.n_outputs)) if self.offset is None else self.offset

    @cached_property
    def working_targets(self) -> Floats:
        """What encodings and least squares take for the targets, (rows, working targets)."""
        return self.task.working_targets(self.targets)

    @cached_property
    def strata(self) -> Integers | None:
        """Each row's class (rows,), or whatever else every fold should have its share of."""
        return self.task.strata(self.targets)

    @cached_property
    def target_mean(self) -> Floats:
        """The weighted mean of each working target."""
        first = self.working_targets[0]  # As the origin, it keeps a constant target exact.
        return first + np.average(self.working_targets - first, axis=0, weights=self.weight)

    @cached_property
    def target_scale(self) -> Floats:
        """The weighted sd of each working target, or 1 where it is constant."""
        centred = self.working_targets - self.target_mean
        peak = np.abs(centred).max(axis=0)
        ratio = np.divide(centred, peak, out=np.zeros_like(centred), where=peak > 0)
        sd = peak * np.sqrt(np.average(ratio**2, axis=0, weights=self.weight))
        return np.where(sd > 0, sd, 1.0)

    def net_of_offset(self) -> Self:
        """Return these rows with what a regression's offset leaves to explain: rates, or residuals.

        Features are learned from those, or a category's mean would mostly reflect its exposure.
        """
        if self.offset is None or not isinstance(self.task, Regression):
            return self
        if not self.tweedie_power:
            return replace(self, targets=self.targets - self.offset, offset=None)
        exposure = np.exp(self.offset.clip(-_MAX_LOG_EXPOSURE, _MAX_LOG_EXPOSURE))
        weight = self.weight * exposure.mean(axis=1) ** (2 - self.tweedie_power)
        return replace(self, targets=self.targets / exposure, weight=weight, offset=None)

    def take(self, rows: Integers) -> Self:
        """Return some rows."""
        held = {name: getattr(self, name, None) for name in _BY_ROW}
        return replace(
            self, **{name: part[rows] for name, part in held.items() if part is not None}
        )

    def warn_of_table(self, n_rows: int | None = None) -> None:
        """Warn of an ID, a leak or a code for a missing value, if these rows are the user's own.

        ``n_rows`` is the length of the whole table, if these rows are a sample.
        """
        if not inside_ensemble():
            warn_of_labels(self.task.output_names if self.strata is not None else ())
            numbers = self.working_targets
            if self.strata is not None:
                numbers = self.task.numbers_beside_strata(self.targets)
            warn_of_training_table(
                self.schema, self.cells, numbers, self.strata, n_rows or len(self)
            )

    def encoded_by(self, encoding: Encoding, rng: np.random.Generator) -> "TrainingSet":
        """Fit the features afresh, with no gap model."""
        net = self.net_of_offset()
        features, matrix = fit_features(
            encoding, self.cells, net.working_targets, net.weight, self.groups, rng
        )
        return self.with_matrix(features, matrix, encoding)

    def with_matrix(
        self, features: Features, matrix: Floats, encoding: Encoding = ()
    ) -> "TrainingSet":
        """Return these rows with features that have been fitted already."""
        rows = {field.name: getattr(self, field.name) for field in fields(LabelledRows)}
        return TrainingSet(**rows, features=features, matrix=matrix, encoding=encoding)


@dataclass(frozen=True, eq=False, kw_only=True)
class TrainingSet(LabelledRows):
    """Labelled rows with the features that trees grow on."""

    features: Features
    matrix: Floats  # (rows, features), with cross-fitted target encodings
    encoding: Encoding = ()  # what the features were fitted by

    @staticmethod
    def of_numbers(
        matrix: Floats, targets: Floats, weight: Floats, groups: Integers | None
    ) -> "TrainingSet":
        """Return the rows of a regression, whose cells are their features."""
        schema, kept = Schema.numeric(matrix.shape[1]), np.ones(len(matrix), bool)
        rows = LabelledRows(
            schema=schema,
            cells=matrix,
            task=Regression(n_targets=targets.shape[1]),
            targets=targets,
            weight=weight,
            kept=kept,
            groups=groups,
        )
        return rows.with_matrix(Features((None,) * matrix.shape[1]), matrix)

    def model_of(self, trees: Trees, base: Floats, routing: Routing, task: Task) -> Model:
        """Return the model of trees that were grown on this matrix."""
        return Model(
            schema=self.schema,
            trees=trees,
            base=base,
            target_scale=task.stored_scale(self.target_scale),
            routing=routing,
            task=task,
            features=self.features,
            takes_offset=self.takes_offset,
        )

    @property
    def reads_targets(self) -> bool:
        """Whether any feature was learned from the targets."""
        has_names = any(each.kind == NAME for each in self.features.derived)
        return has_names or bool(columns_with_means(self.encoding))

    def refitted_on(self, rows: Integers, rng: np.random.Generator) -> "TrainingSet":
        """Return some rows, with encodings that have seen no other row's target."""
        part = self.take(rows).encoded_by(self.encoding, rng)
        return part.with_gap_model(self.features.gap_model).with_derived(self.features.derived, rng)

    def hide_new_categories(self, seen: Integers, cells: Floats, matrix: Floats) -> None:
        """Blank, in the ``matrix`` of some held-out ``cells``, categories not in ``seen``."""
        for at in columns_with_means(self.encoding):
            is_new = ~np.isin(cells[:, at], self.cells[seen, at]) & ~np.isnan(cells[:, at])
            matrix[np.ix_(is_new, self.features.column_of_feature == at)] = np.nan

    def held_out_cells(self, rows: Integers) -> Floats:
        """Return some rows' cells, in which a category or an ID that no other group has is new."""
        cells = self.cells[rows]
        for at in columns_with_means(self.encoding):
            cells[self._is_in_one_group(at)[rows], at] = UNSEEN
        for at in self.features.ids:
            # The next float is an unseen number that the trees read as they do this one.
            is_new = self._is_in_one_group(at)[rows]
            cells[is_new, at] = np.nextafter(cells[is_new, at], np.inf)
        return cells

    def _is_in_one_group(self, column: int) -> Booleans:
        """Tell the rows (rows,) whose value in a column is present, and is in no other group."""
        groups = np.arange(len(self)) if self.groups is None else self.groups
        codes = np.unique(self.cells[:, column], return_inverse=True)[1]
        n_groups = np.bincount(np.unique(codes * len(self) + groups) // len(self))
        return np.asarray((n_groups[codes] == 1) & ~np.isnan(self.cells[:, column]))

    def with_gap_model(self, gap_model: GapModel | None) -> "TrainingSet":
        """Add a gap model to features that have none, and its copies to the matrix."""
        return self.read_by(replace(self.features, gap_model=gap_model))

    def with_derived(self, derived: Sequence[Derived], rng: np.random.Generator) -> "TrainingSet":
        """Add derived features after all the others. A name's means are learned from these rows."""
        if not derived:
            return self
        net = self.net_of_offset()
        rows = self.cells, net.working_targets, net.weight, self.groups
        fitted, values = zip(
            *(
                fit_name(each, *rows, rng)
                if each.kind == NAME
                else (each, each.values_for_growers(self.cells))
                for each in derived
            ),
            strict=True,
        )
        features = replace(self.features, derived=(*self.features.derived, *fitted))
        return replace(self, features=features, matrix=np.column_stack([self.matrix, *values]))

    def read_by(self, features: Features) -> "TrainingSet":
        """Take other features, and add their copies and derived ones to a matrix that has none."""
        matrix = features.matrix_for_growers(self.cells, self.matrix)
        return replace(self, features=features, matrix=matrix)


def make_generator(random_state: Any) -> np.random.Generator:
    """Return a generator for scikit-learn's ``random_state``."""
    if isinstance(random_state, int | np.integer):
        return np.random.default_rng(random_state)
    return np.random.default_rng(check_random_state(random_state).randint(2**31))


def read_rows(
    X: Table,
    y: Any,
    sample_weight: Any,
    settings: ReadingSettings,
    kind: type[Task] = Regression,
    offset: ArrayLike | None = None,
) -> LabelledRows:
    """Check a table, its target, its weights and its offset, and learn the schema."""
    source = Source(without_index(X))
    shape = (source.n_rows, source.n_columns)
    if source.n_rows == 0:
        raise ValueError(f"X has no rows (shape={shape}). Fitting needs at least one.")
    if source.n_columns == 0:
        raise ValueError(f"X has 0 feature(s) (shape={shape}) while a minimum of 1 is required.")
    weight = read_weights(sample_weight, source.n_rows)
    kept = weight > 0
    task, targets = kind.learn(y, kept)
    schema, cells = infer_schema(source, settings, None if kept.all() else kept)
    schema = without_rare_text(schema, cells, len(cells))
    schema = X.describe(schema) if isinstance(X, ParsedTable) else schema
    check_offset_columns(schema, task)
    warn_of_order(index_of(X), y=y, sample_weight=sample_weight, offset=offset)
    rows = LabelledRows(
        schema=schema,
        cells=cells,
        task=task,
        targets=targets,
        weight=weight[kept],
        kept=kept,
        index=index_of(X),
    )
    return _with_offset(rows, offset, "offset")


def read_rows_like(
    known: LabelledRows | Model,
    X: Table,
    y: Any,
    sample_weight: Any,
    suffix: str = "",
    offset: ArrayLike | None = None,
    offset_name: str = "offset",
) -> LabelledRows:
    """Read and check more rows by the columns and the task of earlier ones, or of a model.

    Messages name the arguments with the ``suffix``, as in ``X_val``.
    """
    schema, task = known.schema, known.task.as_learned()
    if isinstance(known, TrainingSet):  # The trees that are yet to grow may read any feature.
        schema = with_calendars(schema, known.features, [range(len(known.features))])
    if known.takes_offset:
        require_offset(offset, offset_name)
    else:
        refuse_second_offset(offset, schema)
    if offset is not None and known.task.link.is_learned:
        raise ValueError("A forest's probabilities take no offset. Leave it out.")
    with _naming("X", suffix):
        table = schema.open(X)
        cells = table.cells(0, table.n_rows)
        if not len(cells):
            raise ValueError("X has no rows. Fitting and validating need at least one.")
    with _naming("sample_weight", suffix):
        weight = read_weights(sample_weight, len(cells))
    kept = weight > 0
    with _naming("y", suffix):
        targets = task.read(y, kept)
    cells = cells[kept]
    if not inside_ensemble():
        warn_of_broken_columns(schema, table, cells, f"X{suffix}")
        warn_of_order(index_of(X), suffix, y=y, sample_weight=sample_weight, offset=offset)
    cells = schema.with_rare(cells)
    rows = LabelledRows(
        schema=schema,
        cells=cells,
        task=task,
        targets=targets,
        weight=weight[kept],
        kept=kept,
        index=index_of(X),
    )
    return _with_offset(rows, offset, offset_name)


def _with_offset(rows: LabelledRows, offset: ArrayLike | None, name: str) -> LabelledRows:
    """Take the offset out of the cells, and add the one that was given beside them."""
    schema = rows.schema
    if offset is None and not schema.reader.offsets:
        return rows
    given = read_offset(offset, len(rows.kept), rows.task, name)[rows.kept]
    return replace(
        rows,
        cells=schema.without_offset(rows.cells),
        offset=given + schema.offset_of(rows.cells),
        takes_offset=offset is not None,
    )


@contextmanager
def _naming(argument: str, suffix: str) -> Iterator[None]:
    """Say which argument the errors and warnings of a block are about, if it has a suffix."""
    prefix = f"In {argument}{suffix}: " if suffix else ""
    try:
        with collecting_warnings() as messages:
            yield
    except (TypeError, ValueError) as error:
        error.args = (f"{prefix}{error}",)
        raise
    for message in messages:
        warn_of_input(prefix + message)


def read_groups(groups: Any, data: LabelledRows) -> Labels | None:
    """Return the group of each training row, shape (rows,)."""
    if groups is None:
        return None
    if np.shape(groups) != data.kept.shape:
        raise ValueError(f"groups has shape {np.shape(groups)}; give one for each row of X.")
    warn_of_order(data.index, groups=groups)
    return np.asarray(groups)[data.kept]


def read_weights(sample_weight: Any, n_rows: int) -> Floats:
    """Return weights of shape (rows,): finite, not negative and not all zero."""
    if sample_weight is None:
        return np.ones(n_rows)
    if np.ma.is_masked(sample_weight):
        raise ValueError("sample_weight holds a masked value. Use 0 to drop a row.")
    weight = np.asarray(sample_weight, dtype=np.float64)
    if weight.ndim == 0:
        weight = np.full(n_rows, weight)
    if weight.shape != (n_rows,):
        raise ValueError(
            f"sample_weight has shape {weight.shape}; give one for each of {n_rows} rows."
        )
    if not (np.isfinite(weight) & (weight >= 0)).all():
        raise ValueError(
            "sample_weight holds a negative, infinite or NaN value. Use 0 to drop a row."
        )
    if not weight.any():
        raise ValueError("Every sample weight is zero. At least one row needs a positive weight.")
    return weight
