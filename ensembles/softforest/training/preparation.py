"""The first step of a fit: read the rows, group them, and learn their features."""

from dataclasses import replace
from numbers import Integral
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.class_weight import compute_class_weight

from prtree.base.splitters import given_splits
from prtree.base.training import LabelledRows, TrainingSet, read_rows, read_rows_like
from prtree.checks.summary import GIVEN_ROWS, GROUPS, LATER_ROWS, RANDOM_ROWS
from prtree.features.encoding import Encoding, plain_encoding
from prtree.features.gaps.fitting import with_copies
from prtree.features.rich_encoding import rich_encoding
from prtree.jit.arrays import Table
from prtree.model.tasks import Classification
from softforest.training.constraints import constrained_task
from softforest.training.gaps import GapSettings
from softforest.training.grouping import Splits, number_groups, with_groups
from softforest.training.results import EnsembleFit
from softforest.training.seen_rows import Overlap, SeenRows, fingerprint
from softforest.training.settings import EnsembleSettings
from softforest.training.time_order import TimeOrder, find_time_order
from softforest.training.unlearnable import check_learnable
from softforest.training.warm_start import (
    check_reading,
    check_warm_start,
    overlap_with,
    with_kept_features,
)

Rows = TypeVar("Rows", bound=LabelledRows)


class Prepared(NamedTuple):
    """A table that is ready to grow trees on."""

    data: TrainingSet
    splits: Splits | None = None  # those of the user's own splitter or list
    time: TimeOrder | None = None
    validated_on: str = RANDOM_ROWS  # if the fit holds out any
    seen_rows: SeenRows | None = None  # of the first fit
    overlap: Overlap = Overlap.SAME  # of these rows with those
    n_rows_elsewhere: int = 0  # of a larger table, if ``data`` is a sample of it
    n_slanted: int = 0  # So many features, the last, are only for a booster's slanted family.

    @property
    def n_upright(self) -> int:
        """How many features all trees may read."""
        return len(self.data.features) - self.n_slanted

    @property
    def n_rows(self) -> int:
        """Of the whole table."""
        return len(self.data) + self.n_rows_elsewhere


def prepare(
    X: Table,
    y: Any,
    sample_weight: Any,
    groups: Any,
    settings: EnsembleSettings,
    rng: np.random.Generator,
    earlier: EnsembleFit | None,  # for a warm start, which keeps its columns and features
    has_validation: bool = False,  # whether there is an X_val
    offset: ArrayLike | None = None,
) -> Prepared:
    """Turn the arguments of ``fit`` into a training set."""
    seen_rows: SeenRows | None
    if earlier is None:
        rows = read_rows(X, y, sample_weight, settings.reading, settings.task_type, offset)
        rows.warn_of_table()
        seen_rows, overlap = fingerprint(rows), Overlap.SAME
    else:
        schema = replace(earlier.model.schema, on_unreadable=settings.reading.on_unreadable)
        check_reading(settings.reading, schema)
        rows = read_rows_like(
            replace(earlier.model, schema=schema), X, y, sample_weight, offset=offset
        )
        check_warm_start(rows, settings, earlier)
        as_at_first = replace(rows, cells=schema.with_rare(rows.cells, as_in_training=True))
        seen_rows = earlier.seen_rows
        overlap = overlap_with(reweighted(as_at_first, settings), earlier)
        if overlap is Overlap.SAME:
            rows = as_at_first
        else:
            check_learnable(X, reweighted(rows, settings), earlier)
    prepared = prepare_rows(rows, groups, settings, rng, earlier, has_validation, overlap)
    return prepared._replace(seen_rows=seen_rows)


def prepare_rows(
    rows: LabelledRows,
    groups: ArrayLike | None,
    settings: EnsembleSettings,
    rng: np.random.Generator,
    earlier: EnsembleFit | None = None,
    has_validation: bool = False,
    overlap: Overlap = Overlap.SAME,
) -> Prepared:
    """Do the same for rows that have been read."""
    task = constrained_task(settings.monotonic_cst, rows.schema, rows.task)
    rows = replace(rows, task=task, tweedie_power=settings.power_of_loss(task))
    groups, cv = number_groups(groups, rows), getattr(settings, "cv", None)
    splits = None if isinstance(cv, Integral | None) else given_splits(rows, cv, groups)
    validated_on = RANDOM_ROWS if groups is None else GROUPS
    if splits is not None or has_validation:
        validated_on = GIVEN_ROWS
    is_ours_to_choose = groups is None and cv is None and not has_validation
    may_detect = is_ours_to_choose and (earlier is None or bool(earlier.time_column))
    if (time := find_time_order(rows, settings.time_column, may_detect)) is not None:
        validated_on, groups = LATER_ROWS, time.blocks if groups is None else groups
    rows = with_groups(rows, groups, splits)
    (side_rng,) = rng.spawn(1)  # A new stream leaves the trees' draws as they are.
    if earlier is None:
        data = _learn_features(rows, settings, side_rng)
    else:
        data = with_kept_features(rows, earlier.model, overlap, settings, side_rng)
    return Prepared(reweighted(data, settings), splits, time, validated_on, overlap=overlap)


def _learn_features(
    rows: LabelledRows, settings: EnsembleSettings, rng: np.random.Generator
) -> TrainingSet:
    """Choose how to encode the categories, encode them, and fit the gap model."""
    if settings.estimator is None:
        net = rows.net_of_offset()
        encoding = rich_encoding(rows.schema, rows.cells, net.working_targets, net.weight, rng)
    else:
        encoding = plain_encoding(rows.schema)
    data, gaps = encoded(rows, encoding, settings, rng), GapSettings.of(settings, rows.schema)
    if not gaps.infers:
        return data
    return data.with_gap_model(with_copies(gaps.fit(data, rng), data.cells, data.matrix, rng))


def reweighted(rows: Rows, settings: EnsembleSettings) -> Rows:
    """Apply the class weights, and make the mean weight 1."""
    weight, class_weight = rows.weight / rows.weight.max(), settings.class_weight
    if class_weight is not None:
        assert isinstance(rows.task, Classification)
        index, classes = rows.task.strata(rows.targets), rows.task.classes
        if class_weight == "balanced":
            factors = 1 / np.maximum(np.bincount(index, weight), 1e-300)
        else:
            factors = compute_class_weight(dict(class_weight), classes=classes, y=classes)
        if not (np.isfinite(factors) & (factors >= 0)).all() or not factors[index].any():
            raise ValueError("class_weight must be finite, not negative and not all zero.")
        weight = weight * factors[index]
    # The floor keeps float32 products of weights away from zero.
    return replace(rows, weight=np.maximum(weight / weight.mean(), 1e-12))


def encoded(
    rows: LabelledRows, encoding: Encoding, settings: EnsembleSettings, rng: np.random.Generator
) -> TrainingSet:
    """Fit the encoding's target means to these rows, and hide their uninformative gaps."""
    gaps = GapSettings.of(settings, rows.schema)
    return gaps.fill_uninformative(rows.encoded_by(encoding, rng), rng)
