"""Checking what ``fit`` is given, and turning it into arrays."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from sklearn.utils import check_random_state, column_or_1d

from prtree.base.nesting import inside_ensemble
from prtree.checks.summary import warn_of_broken_columns
from prtree.checks.training_table import warn_of_training_table
from prtree.features import Features
from prtree.features.derived import NAME, Derived
from prtree.features.encoding import Encoding, columns_with_means, fit_features, fit_name
from prtree.features.gaps import GapModel
from prtree.jit.arrays import Booleans, Floats, Integers, Labels, Table
from prtree.model import Model
from prtree.model.links import Link
from prtree.table.column import UNSEEN
from prtree.table.inference import infer_schema
from prtree.table.parsed import ParsedTable
from prtree.table.reading import Source
from prtree.table.reading.messages import collecting_warnings, warn_of_input
from prtree.table.reading.source import without_index
from prtree.table.reading.words import is_gap
from prtree.table.schema import Schema
from prtree.table.settings import ReadingSettings
from prtree.trees import Trees
from prtree.trees.limits import MAX_CLASSES
from prtree.trees.routing import Routing

_BY_ROW = ("cells", "targets", "weight", "groups", "matrix")


@dataclass(frozen=True, eq=False, kw_only=True)
class LabelledRows:
    """The rows of positive weight: a zero weight is a dropped row. Arrays may be the user's."""

    schema: Schema
    cells: Floats  # (rows, columns)
    targets: Floats  # (rows, outputs); indicators for a classifier, and only one if it is binary
    weight: Floats  # (rows,)
    kept: Booleans  # (rows given,) which of the user's rows these are
    classes: Labels | None = None  # (classes,)
    groups: Integers | None = None  # (rows,) from 0; a group is held out as a whole

    def __len__(self) -> int:
        return len(self.cells)

    @cached_property
    def target_mean(self) -> Floats:
        """The weighted mean of the targets, shape (outputs,)."""
        first = self.targets[0]  # As the origin, it keeps a constant target exact.
        return first + np.average(self.targets - first, axis=0, weights=self.weight)

    @cached_property
    def target_scale(self) -> Floats:
        """The weighted sd of the targets, or 1 where they are constant, shape (outputs,)."""
        centred = self.targets - self.target_mean
        peak = np.abs(centred).max(axis=0)
        ratio = np.divide(centred, peak, out=np.zeros_like(centred), where=peak > 0)
        sd = peak * np.sqrt(np.average(ratio**2, axis=0, weights=self.weight))
        return np.where(sd > 0, sd, 1.0)

    @cached_property
    def class_index(self) -> Integers:
        """Each row's position in ``classes``, shape (rows,)."""
        binary = self.targets.shape[1] == 1
        return self.targets[:, 0].astype(np.int64) if binary else self.targets.argmax(axis=1)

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
            class_index = None if self.classes is None else self.class_index
            warn_of_training_table(
                self.schema, self.cells, self.targets, class_index, n_rows or len(self)
            )

    def encoded_by(self, encoding: Encoding, rng: np.random.Generator) -> "TrainingSet":
        """Fit the features afresh, with no gap model."""
        features, matrix = fit_features(
            encoding, self.cells, self.targets, self.weight, self.groups, rng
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
        """Return rows whose cells are their features."""
        schema, kept = Schema.numeric(matrix.shape[1]), np.ones(len(matrix), bool)
        rows = LabelledRows(
            schema=schema, cells=matrix, targets=targets, weight=weight, kept=kept, groups=groups
        )
        return rows.with_matrix(Features((None,) * matrix.shape[1]), matrix)

    def model_of(self, trees: Trees, base: Floats, routing: Routing, link: Link) -> Model:
        """Return the model of trees that were grown on this matrix."""
        return Model(
            schema=self.schema,
            trees=trees,
            base=base,
            target_scale=self.target_scale,
            routing=routing,
            link=link,
            classes=self.classes,
            features=self.features,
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

    def with_derived(
        self, derived: Sequence[Derived], rng: np.random.Generator, keeps_common: bool = True
    ) -> "TrainingSet":
        """Add derived features after all the others. A name's means are learned from these rows."""
        if not derived:
            return self
        rows = self.cells, self.targets, self.weight, self.groups
        fitted, values = zip(
            *(
                fit_name(each, *rows, rng, keeps_common)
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
    classify: bool = False,
) -> LabelledRows:
    """Check a table, its target and its weights, and learn the schema."""
    source, y = Source(without_index(X)), without_index(y)
    shape = (source.n_rows, source.n_columns)
    if source.n_rows == 0:
        raise ValueError(f"X has no rows (shape={shape}). Fitting needs at least one.")
    if source.n_columns == 0:
        raise ValueError(f"X has 0 feature(s) (shape={shape}) while a minimum of 1 is required.")
    weight = read_weights(sample_weight, source.n_rows)
    kept = weight > 0
    rows = slice(None) if kept.all() else kept
    classes = None
    if classify:
        labels = read_labels(y, source.n_rows)[rows]
        classes = find_classes(labels)
        targets = indicators(labels, classes)
    else:
        targets = read_targets(y, source.n_rows)[rows]
    schema, cells = infer_schema(source, settings, None if kept.all() else kept)
    schema = replace(schema, target_names=target_names_of(y))
    schema = X.describe(schema) if isinstance(X, ParsedTable) else schema
    return LabelledRows(
        schema=schema, cells=cells, targets=targets, weight=weight[rows], kept=kept, classes=classes
    )


def read_rows_like(
    known: LabelledRows | Model, X: Table, y: Any, sample_weight: Any, suffix: str = ""
) -> LabelledRows:
    """Read and check more rows by the columns and the classes of earlier ones, or of a model.

    Messages name the arguments with the ``suffix``, as in ``X_val``.
    """
    schema, classes = known.schema, known.classes
    with _naming("X", suffix):
        table = schema.open(X)
        cells = table.cells(0, table.n_rows)
        if not len(cells):
            raise ValueError("X has no rows. Fitting and validating need at least one.")
    with _naming("sample_weight", suffix):
        weight = read_weights(sample_weight, len(cells))
    kept = weight > 0
    with _naming("y", suffix):
        if classes is None:
            targets = read_targets(y, len(cells))[kept]
        else:
            targets = indicators(read_labels(y, len(cells))[kept], classes)
        if targets.shape[1] != len(known.target_scale):
            raise ValueError(
                f"y has {targets.shape[1]} target(s), but training had {len(known.target_scale)}. "
                "Pass the same targets."
            )
    cells = cells[kept]
    if not inside_ensemble():
        warn_of_broken_columns(schema, table, cells, f"X{suffix}")
    return LabelledRows(
        schema=schema, cells=cells, targets=targets, weight=weight[kept], kept=kept, classes=classes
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


def read_targets(y: Any, n_rows: int) -> Floats:
    """Return a regression target as finite numbers, shape (rows, outputs)."""
    values = _target_array(y, n_rows)
    if values.ndim > 2 or values.size == 0:
        raise ValueError(f"y must have shape (rows,) or (rows, targets); got {values.shape}.")
    try:
        targets = values.astype(np.float64, order="C").reshape(n_rows, -1)
    except (TypeError, ValueError) as error:
        raise ValueError(f"y must be numeric ({error}). For labels, use a classifier.") from None
    if np.isinf(targets).any():
        row = np.argwhere(np.isinf(targets))[0, 0]
        raise ValueError(f"y contains infinity in row {row}. Correct that row or drop it.")
    return targets


def target_names_of(y: Any) -> tuple[str, ...]:
    """Return the name of a Series, or those of a frame's columns, if they are all words."""
    is_frame = hasattr(type(y), "columns")
    names = getattr(y, "column_names", y.columns) if is_frame else [getattr(y, "name", None)]
    return tuple(map(str, names)) if all(isinstance(name, str) and name for name in names) else ()


def read_labels(y: Any, n_rows: int) -> Labels:
    """Return class labels, shape (rows,)."""
    labels = column_or_1d(_target_array(y, n_rows), warn=True)
    if labels.dtype == object and not any(isinstance(label, str) for label in labels):
        plain = np.array(labels.tolist())
        labels = plain if plain.shape == labels.shape else labels
    if labels.dtype.kind == "f" and not (np.isfinite(labels) & (labels == np.round(labels))).all():
        raise ValueError(
            "Unknown label type: y is continuous or contains infinity. Use a regressor, or write "
            "the labels as strings."
        )
    return labels


def find_classes(labels: Labels) -> Labels:
    """Return the sorted distinct labels."""
    try:
        classes = np.unique(labels)
    except TypeError:
        raise ValueError("y mixes labels of several types. Make them all strings.") from None
    if len(classes) == 1:
        raise ValueError(f"y has only one class, {classes[0]}. A classifier needs at least two.")
    if len(classes) > MAX_CLASSES:
        raise ValueError(
            f"y has {len(classes):,} classes; the limit is {MAX_CLASSES:,}. Use a regressor if "
            "it is a quantity, or merge rare classes."
        )
    return classes


def indicators(labels: Labels, classes: Labels) -> Floats:
    """Return (rows, classes) indicators, or (rows, 1) of the second class if there are two."""
    matches = labels[:, None] == classes
    known = matches.any(axis=1)
    if not known.all():
        label, examples = labels[~known][:1].tolist()[0], classes[:3].tolist()
        raise ValueError(
            f"y has the label {label!r}, which training did not. Drop it, or write it "
            f"like {examples}."
        )
    return (matches[:, 1:] if len(classes) == 2 else matches).astype(np.float64)


def _target_array(y: Any, n_rows: int) -> Any:
    if y is None:
        raise ValueError("This estimator requires y to be passed, but the target y is None.")
    values = np.asarray(without_index(y))
    if values.dtype.kind == "U" and isinstance(y, list | tuple):
        values = values if all(isinstance(v, str) for v in y) else np.array(y, dtype=object)
    if values.dtype.kind == "c":
        raise ValueError("Complex data not supported in y.")
    if values.ndim == 0 or len(values) != n_rows:
        raise ValueError(f"X has {n_rows} rows but y has shape {values.shape}. They must match.")
    gaps = (
        np.vectorize(is_gap, otypes=[bool])(values) if values.dtype == object else values != values
    )
    if np.ma.isMaskedArray(y):
        gaps |= np.ma.getmaskarray(y)
    if gaps.any():
        raise ValueError(
            f"y contains NaN or another missing value in {gaps.sum()} cell(s), first in row "
            f"{np.argwhere(gaps)[0, 0]}. Only X may have missing values: drop those rows."
        )
    return values
