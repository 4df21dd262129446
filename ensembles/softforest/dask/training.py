"""Fitting one ensemble on each part of a shuffled frame."""

import math
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
from distributed import get_client
from sklearn.base import clone, is_classifier

from prtree.base.nesting import as_part_of_ensemble
from prtree.base.parameters import NONE, check_value, integer
from prtree.base.training import (
    TrainingSet,
    find_classes,
    indicators,
    make_generator,
    read_labels,
    read_targets,
    training_set,
)
from prtree.features.encoding import MAX_INDICATORS, Encoding
from prtree.features.gaps import GapModel
from prtree.jit.arrays import Labels
from prtree.model import Model
from prtree.table.parsing import Finding
from prtree.table.reading.messages import warn_of_input
from prtree.table.schema import Schema
from prtree.table.settings import ReadingSettings
from softforest.dask.averaging import Part, average_parts
from softforest.dask.lineage import maybe_objects
from softforest.dask.notations import agree_on_notations, tally_partition
from softforest.dask.objects import restore_objects
from softforest.dask.partitions import Partition, read_partitions
from softforest.dask.survey import Survey, merge_surveys, survey_partition
from softforest.estimators.ensemble import SoftEnsemble
from softforest.finishing.intervals import HeldOutRows, calibrate, learn_errors
from softforest.forest.forest import SoftForest
from softforest.training.constraints import feature_directions, min_leaf_rows
from softforest.training.gaps import GapSettings
from softforest.training.grouping import with_groups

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
    estimator: SoftEnsemble,
    X: dd.DataFrame,
    y: str | list[str] | dd.Series | dd.DataFrame,
    sample_weight: str | dd.Series | None = None,
    *,
    n_parts: int | None = None,
) -> SoftEnsemble:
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
    _check(estimator, X)
    check_value("n_parts", n_parts, NONE | integer(1))
    partitions = restore_objects(read_partitions(X, y, sample_weight), "X", maybe_objects(X))
    targets = y if isinstance(y, dd.Series | dd.DataFrame) else X[y]
    partitions = restore_objects(partitions, "y", maybe_objects(targets))
    classify = is_classifier(estimator)
    settings = ReadingSettings.of(estimator)
    agreed = _agree_on_text(X, partitions, settings)
    surveys = [
        dask.delayed(partial(survey_partition, settings=settings, agreed=agreed))(
            partition, classify=classify
        )
        for partition in partitions
    ]
    survey = dask.delayed(merge_surveys)(surveys).compute()
    classes = (
        find_classes(np.array(list(survey.class_counts), survey.label_type)) if classify else None
    )
    n_parts = min(n_parts or _default_parts(survey), max(survey.n_rows // _RARE_ROWS, 1))
    template = _part_estimator(estimator, n_parts, survey.n_rows)

    seeds = make_generator(estimator.random_state).integers(2**32, size=len(partitions) + n_parts)
    schema = dask.delayed(survey.schema, traverse=False)
    n_targets = 1 if targets.ndim == 1 else len(targets.columns)
    encoded = [
        dask.delayed(_encode_partition)(partition, schema, classes, n_targets, seed)
        for partition, seed in zip(partitions, seeds, strict=False)
    ]
    width = _TARGETS + n_targets + len(survey.schema.columns)
    rows = dd.from_delayed(encoded, meta=_frame(np.empty((0, width))), verify_meta=False)
    counts = [] if classes is None else [survey.class_counts[label] for label in classes.tolist()]
    rare = [index for index, count in enumerate(counts) if count < _RARE_ROWS * n_parts]
    is_rare = rows[str(_TARGETS)].isin(rare)
    everywhere = rows[is_rare].compute().to_numpy(copy=True) if rare else np.empty((0, width))
    everywhere[:, _WEIGHT] /= n_parts
    # Workers can spill this shuffle's pieces to disk; the default one's buffers count as unmanaged.
    shuffled = (rows[~is_rare] if rare else rows).shuffle(
        str(_KEY), npartitions=n_parts, shuffle_method="tasks"
    )
    gaps = GapSettings.of(estimator, survey.schema)
    read_part = dask.delayed(partial(_read_part, gaps=gaps, classes=classes, n_targets=n_targets))
    shuffled_parts = list(zip(shuffled.to_delayed(), seeds[len(partitions) :], strict=False))
    tables = [read_part(part, everywhere, schema, seed) for part, seed in shuffled_parts]
    # A part is a random sample, so the first gives the encoding and the gap model of them all.
    shared = dask.delayed(partial(_learn_shared, gaps=gaps, seed=seeds[0]))(tables[0], template)
    parts = [
        dask.delayed(_fit_part)(table, shared, template, seed)
        for table, (_, seed) in zip(tables, shuffled_parts, strict=True)
    ]
    sample, *fitted = dask.compute(shared.sample, *parts)
    result, rng = average_parts(fitted, survey.schema, classes), make_generator(seeds[0])
    model = estimator._with_calibrated_imputations(result.model, sample.cells, rng)
    calibration = result.interval_calibration
    if calibration is not None and n_parts > 1:
        others = average_parts(fitted[1:], survey.schema, classes).model
        held_out = _held_out(sample, model, others)._replace(mean_power=calibration["mean_power"])
        calibration = calibrate(model, learn_errors(model, held_out, rng), rng, 1)
    held = estimator._directions(sample)
    estimator._replace_fit(
        replace(result, model=model, interval_calibration=calibration, monotonic_cst=held)
    )
    return estimator


def _held_out(sample: TrainingSet, model: Model, others: Model) -> HeldOutRows:
    """Predict rows of the first part by the other parts' trees.

    Their own encodings hide what averaging those costs, and the model's have seen these rows'
    targets. Either can flatter, so the worse counts.
    """
    readings = others, replace(others, features=model.features)
    raws = [each.map_cells(sample.cells, each.raw_of_cells, 1) for each in readings]
    raw = max(raws, key=lambda raw: np.abs(model.link(raw) - sample.targets).mean())
    return HeldOutRows(sample, np.arange(len(sample)), raw)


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
        if finding.doubt:
            warn_of_input(finding.doubt.message(name))
    return agreed


def _check(estimator: Any, X: Any) -> None:
    if not isinstance(estimator, SoftEnsemble):
        raise TypeError(f"Pass a soft forest or booster; got a {type(estimator).__name__}.")
    if not isinstance(X, dd.DataFrame):
        raise TypeError(f"X must be a Dask DataFrame; got a {type(X).__name__}. Use its own fit.")
    estimator._check_parameters()
    if estimator.warm_start or not isinstance(getattr(estimator, "cv", None), int | None):
        raise ValueError(
            "Rows are shuffled between workers, so neither warm_start nor a cv splitter applies. "
            "Set warm_start=False, and cv to None or a number."
        )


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


def _part_estimator(estimator: SoftEnsemble, n_parts: int, n_rows: int) -> SoftEnsemble:
    budget = (estimator.max_splits or DEFAULT_SPLITS) // n_parts
    if budget < 1:
        raise ValueError(f"max_splits is below the {n_parts} parts. Raise it, or lower n_parts.")
    template = type(estimator)(**estimator.get_params(deep=False))  # A clone keeps callbacks.
    template.set_params(max_splits=budget, n_jobs=1, verbose=0, **ReadingSettings()._asdict())
    template.set_params(infer_missing=False, missing_as_signal=True)  # Its matrix has had both.
    if min_rows := min_leaf_rows(estimator.min_samples_leaf, n_rows):
        template.set_params(min_samples_leaf=math.ceil(min_rows / n_parts))
    if isinstance(estimator, SoftForest):
        trees = estimator.n_estimators
        template.set_params(n_estimators=max(math.ceil(trees / n_parts), min(_MIN_TREES, trees)))
    return template


def _frame(values: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame(values, columns=[str(at) for at in range(values.shape[1])])


def _encode_partition(
    partition: Partition, schema: Schema, classes: Labels | None, n_targets: int, seed: int
) -> pd.DataFrame:
    """Return a random key, the weight, the targets or the class's position, and the cells."""
    X, y, weight = (each[partition.weight > 0] for each in partition)
    targets: np.ndarray = np.empty((0, n_targets))
    if len(X):
        n_rows = len(X)
        targets = (
            read_targets(y, n_rows)
            if classes is None
            else classes.searchsorted(read_labels(y, n_rows))
        )
    rows = np.column_stack([weight, targets, schema.cells(X)])
    # By content, so that a row's key does not depend on the order that a shuffle delivered.
    rows = rows[pd.util.hash_pandas_object(_frame(rows), index=False).to_numpy().argsort()]
    return _frame(np.column_stack([np.random.default_rng(seed).random(len(rows)), rows]))


def _read_part(
    part: pd.DataFrame,
    everywhere: np.ndarray,  # (rows of rare classes, the part's columns)
    schema: Schema,
    seed: int,
    gaps: GapSettings,
    classes: Labels | None,
    n_targets: int,
) -> TrainingSet:
    rows = np.vstack([part.to_numpy(), everywhere])
    rows = rows[rows[:, _KEY].argsort()]  # A shuffle delivers rows in no fixed order.
    weight, targets, cells = rows[:, _WEIGHT], *np.split(rows[:, _TARGETS:], [n_targets], axis=1)
    if classes is not None:
        if len(np.unique(targets)) < len(classes):
            raise ValueError("A part lacks a class even after shuffling. Lower n_parts.")
        targets = indicators(classes[targets[:, 0].astype(np.int64)], classes)
    rng = np.random.default_rng(seed)
    data = training_set(schema, cells, targets, weight, weight > 0, classes, rng)
    return gaps.fill_uninformative(with_groups(data), rng)


class _Shared(NamedTuple):
    encoding: Encoding
    gap_model: GapModel | None
    sample: TrainingSet  # of the first part, to calibrate the guesses and the intervals on


def _learn_shared(
    data: TrainingSet, template: SoftEnsemble, gaps: GapSettings, seed: int
) -> _Shared:
    rng = np.random.default_rng(seed)
    data = data.encoded_by(template._encoding(data, rng), rng)
    cells, targets, weight = (
        each[:_SAMPLE_ROWS].copy() for each in (data.cells, data.targets, data.weight)
    )
    kept = data.kept[:_SAMPLE_ROWS].copy()
    sample = TrainingSet(data.schema, data.features, cells, cells[:, :0], targets, weight, kept)
    return _Shared(data.encoding, gaps.gap_model(data, rng), sample)


def _fit_part(data: TrainingSet, shared: _Shared, template: SoftEnsemble, seed: int) -> Part:
    data = data.encoded_by(shared.encoding, np.random.default_rng(seed))
    data = data.read_by(replace(data.features, gap_model=shared.gap_model))
    estimator = clone(template).set_params(random_state=int(seed))
    if template.monotonic_cst is not None:
        estimator.set_params(monotonic_cst=feature_directions(template.monotonic_cst, data))
    y = data.targets if data.classes is None else data.classes[data.class_index]
    with as_part_of_ensemble():
        estimator.fit(data.matrix, y, sample_weight=data.weight, groups=data.groups)
    for name in ("oob_prediction_", "oob_decision_function_"):  # One value a row: stays here.
        vars(estimator).pop(name, None)
    return Part(estimator, data.features, float(data.weight.sum()))
