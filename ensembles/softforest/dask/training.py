"""Fitting on a Dask frame: one machine's fit on a sample, whose trees grow on all the parts."""

import math
from dataclasses import fields, replace
from functools import partial
from typing import TypeAlias, TypeVar

import dask
import dask.dataframe as dd
import joblib
import numpy as np
from dask.delayed import Delayed

from prtree.base.parameters import NONE, check_value, integer
from prtree.base.training import make_generator
from prtree.features.encoding import MAX_INDICATORS
from prtree.jit.arrays import Floats
from prtree.model.offsets import check_offset_columns
from prtree.table.reading.messages import collecting_warnings, warn_of_input
from softforest.boosting.booster import grow_booster
from softforest.boosting.settings import BoosterSettings
from softforest.dask.cluster import Cluster, memory_per_thread
from softforest.dask.partitions import Given, joined, read_partitions
from softforest.dask.rows import (
    GROUP,
    KEY,
    RARE_ROWS,
    WEIGHT,
    classes_of,
    deal_parts,
    draw_sample,
    encode,
    in_random_order,
    labelled,
)
from softforest.dask.sample import DaskSample, PartReader, block_of_time
from softforest.dask.survey import Survey, survey_frame
from softforest.deriving.derive import with_derived_features
from softforest.estimators.boosters import BoostingEstimator
from softforest.estimators.forests import SoftForest
from softforest.finishing.finish import finish
from softforest.forest.forest import grow_forest
from softforest.forest.settings import ForestSettings
from softforest.training.constraints import min_leaf_rows
from softforest.training.deadline import Deadline
from softforest.training.means import Means
from softforest.training.preparation import Prepared, prepare, prepare_rows
from softforest.training.progress import Progress
from softforest.training.time_order import find_time_order

Ensemble = TypeVar("Ensemble", bound=BoostingEstimator | SoftForest)
_Settings: TypeAlias = BoosterSettings | ForestSettings

#: A tree on fewer rows is less accurate, so by default a part has at least so many.
_PART_ROWS = 200_000
#: Its matrix is at most this large, though, and at most this fraction of a worker thread's memory.
_PART_BYTES, _MEMORY_PER_PART = 1 << 28, 24
#: A fifth of this sample is as many rows as one machine holds out. A wide table's is smaller.
_SAMPLE_ROWS, _SAMPLE_BYTES, _MIN_SAMPLE_ROWS = 150_000, 1 << 27, 20_000


def fit(
    estimator: Ensemble,
    X: dd.DataFrame,
    y: Given,
    sample_weight: Given | None = None,
    *,
    groups: Given | None = None,
    n_parts: int | None = None,
) -> Ensemble:
    """Fit a forest or a booster on a Dask DataFrame, as its own ``fit`` would on one machine.

    The rows are shuffled into parts, which stay on their workers. Each tree grows on one part, and
    a booster adds it to them all.

    Parameters
    ----------
    estimator : a softforest forest or booster
        It is fitted in place.
    X : dask.dataframe.DataFrame
        A column that another argument names is not a feature.
    y : column name or names in ``X``, or a Dask Series or DataFrame partitioned like it
        A name is safest. A Series that cannot be matched to the rows of ``X`` is refused.
    sample_weight : column name in ``X``, or a Dask Series, optional
    groups : column name in ``X``, or a Dask Series, optional
        Whole groups are held out, so that the scores and intervals describe new groups.
    n_parts : int, optional
        By default one for every 200,000 rows, or more so that a part suits the workers' memory.
        Fix it to get the same model on any cluster. A table of one part is fitted in this process.

    Returns
    -------
    estimator

    Examples
    --------
    >>> import dask.dataframe as dd
    >>> import softforest.dask
    >>> from sklearn.datasets import load_diabetes
    >>> frame = dd.from_pandas(load_diabetes(as_frame=True).frame, npartitions=2)
    >>> softforest.dask.fit(softforest.SoftBoostRegressor(), frame, "target").n_features_in_
    10
    """
    settings = _settings_of(estimator, X)
    check_value("n_parts", n_parts, NONE | integer(1))
    partitions = read_partitions(X, y=y, sample_weight=sample_weight, groups=groups)
    with collecting_warnings() as warnings:
        survey = survey_frame(partitions, settings)
    n_parts, rng = _count_parts(survey, settings, n_parts), make_generator(settings.random_state)
    with Cluster(n_parts, settings.n_jobs) as cluster, joblib.parallel_config("threading"):
        if n_parts == 1:
            table, deadline = joined(partitions), Deadline(settings.time_limit)
            prepared = with_derived_features(prepare(*table, settings, rng, None), settings, rng)
        else:
            for message in warnings:
                warn_of_input(message)
            has_groups = groups is not None
            prepared, settings, deadline = _prepare_parts(
                partitions, survey, has_groups, cluster, settings, rng
            )
        progress = Progress(settings, None, None, n_phases=0)
        if isinstance(settings, BoosterSettings):
            grown = grow_booster(prepared, settings, rng, deadline, progress)
        else:
            grown = grow_forest(prepared, settings, rng, deadline, progress)
        fitted = finish(grown, prepared.data, rng, settings.n_jobs)
    replace(fitted, n_parts=n_parts).store_in(estimator)
    return estimator


def _settings_of(estimator: BoostingEstimator | SoftForest, X: dd.DataFrame) -> _Settings:
    if not isinstance(estimator, BoostingEstimator | SoftForest):
        raise TypeError(f"Pass a soft forest or booster; got a {type(estimator).__name__}.")
    if not isinstance(X, dd.DataFrame):
        raise TypeError(f"X must be a Dask DataFrame; got a {type(X).__name__}. Use its own fit.")
    kind = BoosterSettings if isinstance(estimator, BoostingEstimator) else ForestSettings
    settings = kind.of(estimator)
    if settings.warm_start or not isinstance(getattr(settings, "cv", None), int | None):
        raise ValueError(
            "Rows are shuffled between workers, so neither warm_start nor a cv splitter applies. "
            "Set warm_start=False, and cv to None or a number."
        )
    return settings


def _row_bytes(survey: Survey) -> int:
    return 8 * sum(min(len(each.categories), MAX_INDICATORS) or 1 for each in survey.schema.columns)


def _count_parts(survey: Survey, settings: _Settings, asked: int | None) -> int:
    size = survey.n_rows * _row_bytes(survey)
    n_parts = max(survey.n_rows // _PART_ROWS, math.ceil(size / _PART_BYTES))
    if asked is None:
        n_parts = max(n_parts, math.ceil(_MEMORY_PER_PART * size / memory_per_thread()))
    else:  # A forest's tree sees only one part, and later trees cannot make up for a small one.
        n_parts = min(asked, n_parts) if isinstance(settings, ForestSettings) else asked
    return min(n_parts, max(survey.n_rows // RARE_ROWS, 1))


def _prepare_parts(
    partitions: list[Delayed],
    survey: Survey,
    has_groups: bool,
    cluster: Cluster,
    settings: _Settings,
    rng: np.random.Generator,
) -> tuple[Prepared, _Settings, Deadline]:
    """Deal out the parts, and return their sample, their settings and the deadline."""
    check_offset_columns(survey.schema, survey.task)
    as_array = dask.delayed(partial(encode, survey=survey, seed=int(rng.integers(2**63))))
    arrays = [as_array(partition, at) for at, partition in enumerate(partitions)]
    n_rows = min(max(_SAMPLE_BYTES // _row_bytes(survey), _MIN_SAMPLE_ROWS), _SAMPLE_ROWS)
    numbers, runs = draw_sample(arrays, survey, n_rows, len(cluster))
    of_parts = deal_parts(arrays, numbers, survey, cluster, settings)
    if settings.time_column == "auto" and not has_groups and getattr(settings, "cv", None) is None:
        # A sample hides the order within short series, and a few runs may hide that of the whole.
        found = (find_time_order(labelled(rows, survey), "auto", True) for rows in (numbers, runs))
        settings = replace(settings, time_column=next((each.name for each in found if each), None))
    # A leaf has about as many rows in every part as in the one where it grew.
    min_rows = math.ceil(min_leaf_rows(settings.min_samples_leaf, survey.n_rows) / len(cluster))
    settings = replace(settings, min_samples_leaf=min_rows or None)

    numbers, deadline = in_random_order(numbers), Deadline(settings.time_limit)
    prepared, reader = _prepare_sample(numbers, survey, has_groups, settings, rng)
    data = prepared.data
    sample = DaskSample(
        **{field.name: getattr(data, field.name) for field in fields(data)},
        parts=cluster,
        numbers=numbers,
        of_parts=of_parts,
        reader=reader,
        means=Means(data.features),
    )
    prepared = prepared._replace(data=sample.with_whole_means(rng))
    if isinstance(settings, ForestSettings):
        # Each of its threads waits for one tree, and then scores it while the next one grows.
        settings = replace(settings, n_jobs=2 * cluster.n_threads)
    return prepared, settings, deadline


def _prepare_sample(
    numbers: Floats,  # (rows, numbers)
    survey: Survey,
    has_groups: bool,
    settings: _Settings,
    rng: np.random.Generator,
) -> tuple[Prepared, PartReader]:
    """Prepare the sample as a table. Also return how to weigh and group the parts' rows like it."""
    classes, rows = classes_of(numbers, survey), labelled(numbers, survey)
    rows = replace(
        rows, weight=numbers[:, WEIGHT] * survey.counts[classes] / np.bincount(classes)[classes]
    )
    rows.warn_of_table(survey.n_rows)
    prepared = prepare_rows(rows, numbers[:, GROUP] if has_groups else None, settings, rng)
    prepared = prepared._replace(n_rows_elsewhere=survey.n_rows - len(rows))
    prepared = with_derived_features(prepared, settings, rng)
    data, time = prepared.data, prepared.time
    factors = np.bincount(classes, data.weight) / np.bincount(classes, rows.weight).clip(1e-300)
    grouped_by = KEY if data.groups is None else GROUP
    reader = PartReader(
        survey, factors * survey.n_rows / len(rows), grouped_by, time and time.column
    )
    if time is not None and not has_groups:
        reader = reader._replace(grouped_by=block_of_time(time, rows.cells[:, time.column]))
    return prepared, reader
