"""Fitting one ensemble on each part of a shuffled frame."""

import math
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
from dask.delayed import Delayed
from distributed import get_client

from prtree.base.parameters import NONE, check_value, integer
from prtree.base.training import LabelledRows, TrainingSet, make_generator
from prtree.features.derived import Derived
from prtree.features.encoding import MAX_INDICATORS, Coding, Encoding, columns_with_means
from prtree.features.gaps import GapModel
from prtree.jit.arrays import Floats
from prtree.model import Model
from prtree.model.tasks import Classification, Task
from prtree.table.parsing import Finding
from prtree.table.reading.messages import collecting_warnings, warn_of_input
from prtree.table.schema import Schema
from prtree.table.settings import ReadingSettings
from softforest.boosting.booster import grow_booster
from softforest.boosting.settings import BoosterSettings
from softforest.dask.averaging import average_models, average_parts
from softforest.dask.notations import agree_on_notations, tally_partition
from softforest.dask.objects import restore_objects
from softforest.dask.partitions import Partition, read_partitions
from softforest.dask.survey import Survey, merge_surveys, survey_partition
from softforest.deriving.derive import choose_derived
from softforest.estimators.boosters import SoftBooster
from softforest.estimators.forests import SoftForest
from softforest.finishing.finish import finish
from softforest.finishing.totals import totals_of
from softforest.forest.forest import grow_forest
from softforest.forest.settings import ForestSettings
from softforest.training.constraints import min_leaf_rows
from softforest.training.deadline import Deadline
from softforest.training.grouping import with_groups
from softforest.training.preparation import Prepared, encoded, learn_features, reweighted
from softforest.training.results import Grown, HeldOutRows

Settings: TypeAlias = BoosterSettings | ForestSettings

#: The budget of the whole model where the estimator sets no ``max_splits``.
DEFAULT_SPLITS = 200_000
#: A part's matrix is at most this large, and at most this fraction of a worker thread's memory.
_PART_BYTES = 1 << 27
_MEMORY_PER_PART = 24
#: A class with fewer rows than this for each part is copied to all parts, at a lower weight.
_RARE_ROWS = 25
_MIN_TREES = 10
_SAMPLE_ROWS = 4096
#: The first columns of an encoded frame. The targets and the cells follow.
_KEY, _WEIGHT, _TARGETS = 0, 1, 2


def fit(
    estimator: SoftBooster | SoftForest,
    X: dd.DataFrame,
    y: str | list[str] | dd.Series | dd.DataFrame,
    sample_weight: str | dd.Series | None = None,
    *,
    n_parts: int | None = None,
) -> SoftBooster | SoftForest:
    """Fit a forest or a booster on a Dask DataFrame.

    The rows are shuffled into parts, each part is fitted on a worker, and the parts are averaged
    into one ordinary model of at most ``estimator.max_splits`` splits, by default 200,000.

    Parameters
    ----------
    estimator : one of the four softforest ensembles
        It is fitted in place.
    X : dask.dataframe.DataFrame
    y : column name or names in ``X``, or a Dask Series or DataFrame partitioned like it
        A name is safest. A Series that cannot be matched to the rows of ``X`` is refused.
    sample_weight : column name in ``X``, or a Dask Series, optional
    n_parts : int, optional
        By default one for each worker, or more so that a part suits their memory. Fix it
        to get the same model on clusters of any size.

    Returns
    -------
    estimator
    """
    settings = _settings_of(estimator, X)
    check_value("n_parts", n_parts, NONE | integer(1))
    partitions = restore_objects(read_partitions(X, y, sample_weight), "X", X)
    targets = y if isinstance(y, dd.Series | dd.DataFrame) else X[y]
    are_labels = settings.task_type is Classification
    partitions = restore_objects(partitions, "y", targets, are_labels=are_labels)
    agreed = _agree_on_text(X, partitions, settings.reading)
    summarise = partial(
        survey_partition, settings=settings.reading, agreed=agreed, are_labels=are_labels
    )
    surveys = [dask.delayed(summarise)(partition) for partition in partitions]
    survey = dask.delayed(merge_surveys)(surveys).compute()
    task = survey.task()
    n_parts = min(n_parts or _default_parts(survey), max(survey.n_rows // _RARE_ROWS, 1))
    of_parts = _part_settings(settings, n_parts, survey.n_rows)

    seeds = make_generator(settings.random_state).integers(2**32, size=len(partitions) + n_parts)
    schema = dask.delayed(survey.schema, traverse=False)
    frames = [
        dask.delayed(_encode_partition)(partition, schema, task, seed)
        for partition, seed in zip(partitions, seeds, strict=False)
    ]
    width = _TARGETS + task.n_targets + len(survey.schema.columns)
    rows = dd.from_delayed(frames, meta=_frame(np.empty((0, width))), verify_meta=False)
    counts = [survey.class_counts[label] for label in sorted(survey.class_counts)]
    rare = [index for index, count in enumerate(counts) if count < _RARE_ROWS * n_parts]
    is_rare = rows[str(_TARGETS)].isin(rare)
    everywhere = rows[is_rare].compute().to_numpy(copy=True) if rare else np.empty((0, width))
    everywhere[:, _WEIGHT] /= n_parts
    # Workers can spill this shuffle's pieces to disk; the default one's buffers count as unmanaged.
    shuffled = (rows[~is_rare] if rare else rows).shuffle(
        str(_KEY), npartitions=n_parts, shuffle_method="tasks"
    )
    read_part = dask.delayed(partial(_read_part, task=task))
    tables = [read_part(part, everywhere, schema) for part in shuffled.to_delayed()]
    # A part is a random sample, so the first gives the encoding and the gap model of them all.
    learn = partial(_learn_shared, settings=of_parts, n_rows=survey.n_rows, seed=seeds[0])
    shared = dask.delayed(learn)(tables[0])
    grow = dask.delayed(partial(_fit_part, settings=of_parts, is_alone=n_parts == 1))
    parts = [
        grow(table, shared, seed)
        for table, seed in zip(tables, seeds[len(partitions) :], strict=False)
    ]
    sample, warnings, *results = dask.compute(shared.sample, shared.warnings, *parts)
    for message in survey.warnings + warnings:
        warn_of_input(message)

    grown, weights = [part for part, _ in results], np.array([weight for _, weight in results])
    average = average_parts(grown, weights)
    model = average.fit.model
    if n_parts > 1 and task.has_intervals and average.fit.validation_loss is not None:
        others = average_models([each.fit.model for each in grown[1:]], weights[1:])
        average = average._replace(held_out=_held_out(sample, model, others))
    data = sample.with_matrix(model.features, model.features.matrix_for_growers(sample.cells))
    totals = partial(_totals, frames=frames)
    finish(average, data, make_generator(seeds[0]), settings.n_jobs, totals).store_in(estimator)
    return estimator


def _totals(model: Model, frames: list[Delayed]) -> Floats:
    """Return ``totals_of`` all the encoded partitions, shape (2, outputs)."""
    shared = dask.delayed(model, traverse=False)
    of_partitions = [dask.delayed(_totals_of_partition)(shared, frame) for frame in frames]
    return np.sum(dask.compute(*of_partitions), axis=0)


def _totals_of_partition(model: Model, frame: pd.DataFrame) -> Floats:
    rows = frame.to_numpy()
    targets, cells = np.split(rows[:, _TARGETS:], [model.n_outputs], axis=1)
    return totals_of(model, np.ascontiguousarray(cells), targets, rows[:, _WEIGHT])


def _held_out(sample: LabelledRows, model: Model, others: Model) -> HeldOutRows:
    """Predict rows of the first part by the other parts' trees.

    Those parts' encodings miss the cost of averaging encodings, and the final model's have seen
    these rows' targets. Either can be optimistic, so take the worse.
    """
    candidates = others, replace(others, features=model.features)
    raws = [each.map_cells(sample.cells, each.raw_of_cells, 1) for each in candidates]
    raw = max(raws, key=lambda raw: np.abs(model.link(raw) - sample.targets).mean())
    return HeldOutRows(sample.cells, sample.targets, sample.weight, raw)


def _agree_on_text(
    X: dd.DataFrame, partitions: list[Any], settings: ReadingSettings
) -> dict[str, Finding]:
    """Settle the notations in a pass of their own, since one partition may show what all use."""
    if all(dtype.kind in "fiubMm" or dtype.name == "category" for dtype in X.dtypes):
        return {}
    tally = dask.delayed(partial(tally_partition, settings=settings))
    tallies = list(map(tally, partitions))
    agreed = dask.delayed(agree_on_notations)(tallies, settings.on_unreadable).compute()
    for name, finding in agreed.items():
        if finding.ambiguity:
            warn_of_input(finding.ambiguity.message(name))
    return agreed


def _settings_of(estimator: Any, X: Any) -> Settings:
    if not isinstance(estimator, SoftBooster | SoftForest):
        raise TypeError(f"Pass a soft forest or booster; got a {type(estimator).__name__}.")
    if not isinstance(X, dd.DataFrame):
        raise TypeError(f"X must be a Dask DataFrame; got a {type(X).__name__}. Use its own fit.")
    kind = BoosterSettings if isinstance(estimator, SoftBooster) else ForestSettings
    settings = kind.of(estimator)
    if settings.warm_start or not isinstance(getattr(settings, "cv", None), int | None):
        raise ValueError(
            "Rows are shuffled between workers, so neither warm_start nor a cv splitter applies. "
            "Set warm_start=False, and cv to None or a number."
        )
    if settings.reading.has_offset:
        raise ValueError(
            "A fit on Dask takes no offset_column or exposure_column. Fit on one machine, or fit "
            "the rate with the exposure as sample_weight."
        )
    if settings.time_column not in ("auto", None):
        raise ValueError(
            "Rows are shuffled between workers, so time_column does not apply. Leave it out, fit "
            "on the earlier rows, and pass the latest to the model's recalibrated method."
        )
    return settings


def _default_parts(survey: Survey) -> int:
    try:
        shares = get_client().run(_memory_per_thread).values()
    except ValueError:  # No cluster: Dask's local scheduler runs the parts.
        shares = []
    part_bytes = min([_PART_BYTES, *(share / _MEMORY_PER_PART for share in shares)])
    widths = (min(len(column.categories), MAX_INDICATORS) or 1 for column in survey.schema.columns)
    return max(len(shares), math.ceil(8 * survey.n_rows * sum(widths) / part_bytes))


def _memory_per_thread(dask_worker: Any) -> float:
    return (dask_worker.memory_manager.memory_limit or math.inf) / dask_worker.state.nthreads


def _part_settings(settings: Settings, n_parts: int, n_rows: int) -> Settings:
    """Share out the splits, the leaf size and a forest's trees."""
    budget = (settings.max_splits or DEFAULT_SPLITS) // n_parts
    if budget < 1:
        raise ValueError(f"max_splits is below the {n_parts} parts. Raise it, or lower n_parts.")
    min_rows = math.ceil(min_leaf_rows(settings.min_samples_leaf, n_rows) / n_parts) or None
    settings = replace(settings, max_splits=budget, min_samples_leaf=min_rows, n_jobs=1)
    if isinstance(settings, BoosterSettings):
        return settings
    trees = settings.n_estimators
    return replace(settings, n_estimators=max(math.ceil(trees / n_parts), min(_MIN_TREES, trees)))


def _frame(values: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame(values, columns=[str(at) for at in range(values.shape[1])])


def _encode_partition(partition: Partition, schema: Schema, task: Task, seed: int) -> pd.DataFrame:
    """Return a random key, the weight, the targets and the cells."""
    X, y, weight = (each[partition.weight > 0] for each in partition)
    targets = task.read(y, np.ones(len(X), bool)) if len(X) else np.empty((0, task.n_targets))
    with collecting_warnings():  # The survey has reported them.
        cells = schema.with_rare(schema.cells(X), as_in_training=True)
    rows = np.column_stack([weight, targets, cells])
    # By content, so that a row's key does not depend on the order that a shuffle delivered.
    rows = rows[pd.util.hash_pandas_object(_frame(rows), index=False).to_numpy().argsort()]
    return _frame(np.column_stack([np.random.default_rng(seed).random(len(rows)), rows]))


def _read_part(
    part: pd.DataFrame,
    everywhere: np.ndarray,  # (rows of rare classes, the part's columns)
    schema: Schema,
    task: Task,
) -> LabelledRows:
    rows = np.vstack([part.to_numpy(), everywhere])
    rows = rows[rows[:, _KEY].argsort()]  # A shuffle delivers rows in no fixed order.
    targets, cells = np.split(rows[:, _TARGETS:], [task.n_targets], axis=1)
    weight = rows[:, _WEIGHT]
    data = LabelledRows(
        schema=schema, cells=cells, task=task, targets=targets, weight=weight, kept=weight > 0
    )
    if data.strata is not None and len(np.unique(data.strata)) < len(task.output_names):
        raise ValueError("A part lacks a class even after shuffling. Lower n_parts.")
    with collecting_warnings():  # One part cannot tell how many rows of the whole frame repeat.
        return with_groups(data)


class _Shared(NamedTuple):
    """What the first part tells of the whole table."""

    encoding: Encoding
    gap_model: GapModel | None
    derived: list[Derived]
    sample: LabelledRows  # to finish the model on
    warnings: list[str]


def _learn_shared(rows: LabelledRows, settings: Settings, n_rows: int, seed: int) -> _Shared:
    with collecting_warnings() as warnings:
        rows.warn_of_table(n_rows)
    rng = np.random.default_rng(seed)
    data = learn_features(rows, settings, rng)
    derived = choose_derived(reweighted(data, settings), settings, rng)
    arrays = "cells", "targets", "weight", "kept"
    first_rows = {name: getattr(data, name)[:_SAMPLE_ROWS].copy() for name in arrays}
    sample = replace(rows, groups=None, **first_rows)
    encoding = data.encoding if len(rows) >= n_rows else _settled_encoding(data)
    return _Shared(encoding, data.features.gap_model, derived, sample, warnings)


def _settled_encoding(data: TrainingSet) -> Encoding:
    """Fix the table of each column whose categories are all common, so that the parts agree."""
    encoding, of_tables = list(data.encoding), data.features.matrix(data.cells)
    for at in columns_with_means(data.encoding):
        table, first = data.features.tables[at], data.features.first_feature[at]
        assert table is not None
        is_cross_fitted = not np.array_equal(data.matrix[:, first], of_tables[:, first], True)
        if not is_cross_fitted and np.isin(np.arange(len(table)), data.cells[:, at]).all():
            encoding[at] = Coding(table)
    return tuple(encoding)


def _fit_part(
    rows: LabelledRows, shared: _Shared, seed: int, settings: Settings, is_alone: bool
) -> tuple[Grown, float]:
    """Return a part's ensemble, and the weight of its rows."""
    deadline, rng = Deadline(settings.time_limit), np.random.default_rng(seed)
    # Any other target means get averaged, so no part's trees may rely on its exact ones.
    encoding = tuple(
        coding and coding._replace(keeps_common=coding.keeps_common and is_alone)
        for coding in shared.encoding
    )
    data = encoded(rows, encoding, settings, rng).with_gap_model(shared.gap_model)
    prepared = Prepared(reweighted(data.with_derived(shared.derived, rng, is_alone), settings))
    if isinstance(settings, BoosterSettings):
        grown = grow_booster(prepared, settings, rng, deadline)
    else:
        grown = grow_forest(prepared, settings, rng, deadline)
        per_row: Any = {"oob_prediction": None, "oob_decision_function": None}
        grown = grown._replace(fit=replace(grown.fit, **per_row))  # These stay on the worker.
    return grown if is_alone else grown._replace(held_out=None), float(rows.weight.sum())
