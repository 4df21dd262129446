"""Inferring the types of a Pipeline's input columns, which scikit-learn does not record."""

import datetime as dt
from collections.abc import Iterator
from dataclasses import replace
from itertools import compress
from numbers import Real
from typing import TypeAlias

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.compose import ColumnTransformer
from sklearn.frozen import FrozenEstimator
from sklearn.impute import SimpleImputer
from sklearn.pipeline import FeatureUnion, Pipeline

from prtree.base.table_estimator import TableEstimator
from prtree.jit.arrays import Floats, Table
from prtree.table.reading import ColumnReader, Notation, TableReader
from prtree.table.reading.dates import DURATION, TIME_OF_DAY
from prtree.table.reading.local_time import NO_ZONE, time_zone
from prtree.table.reading.values import Kind, has_inexact_integers, values_of
from prtree.table.reading.words import as_word
from prtree.table.zones import clocks_of, unsure_periods, zone_of
from softforest.adoption.pipelines.steps import parts_of
from softforest_export.mlflow.served_pipeline import first_step
from softforest_export.mlflow.tables import request_kinds
from softforest_export.mlflow.typed_column import UNKNOWN as UNKNOWN
from softforest_export.mlflow.typed_column import TypedColumn

#: A step, and the names of the columns that it gets.
_Given: TypeAlias = tuple[BaseEstimator, list[str]]
#: The reader's kind and unit for each of pandas' names for cells. Any other is read as text.
_READINGS: dict[str, tuple[Kind, str]] = {
    **dict.fromkeys(("floating", "integer", "mixed-integer-float"), ("number", "")),
    **dict.fromkeys(("datetime64", "datetime", "date", "period"), ("datetime", "")),
    **dict.fromkeys(("timedelta64", "timedelta"), ("number", DURATION)),
    "time": ("number", TIME_OF_DAY),
    "boolean": ("boolean", ""),
}


def input_columns(
    pipeline: Pipeline, estimators: list[BaseEstimator], example: Table
) -> list[TypedColumn]:
    """Learn each column's type from the example, else from an encoder or an estimator of ours."""
    names = _input_names(first_step(pipeline), example)
    samples = _example_columns(example, names)
    given_raw = list(_steps_given(pipeline, names))
    categories = {
        name: pd.Series(labels, dtype=object if labels.dtype.kind in "OU" else None)
        for step, given in given_raw
        for name, labels in zip(given, _categories_of(step), strict=False)
    }
    with_none = _expected_as_none(estimators, given_raw, names)
    times = _times_read_by(estimators)
    read = {name for _, given in given_raw for name in given}
    columns = []
    for name in names:
        sample = samples.get(name, categories.get(name))
        if sample is None:
            column = times.get(name, TypedColumn(ColumnReader(name)))
        elif name not in read and isinstance(example, pd.DataFrame):  # It may hold anything.
            column = TypedColumn(ColumnReader(name, "text"), dtype=np.dtype(object))
        else:
            column = _column_like(name, sample, categories.get(name, sample[:0]))
        columns.append(replace(column, gap=None) if name in with_none else column)
    return columns


def input_kinds(pipeline: Pipeline, columns: list[TypedColumn]) -> dict[str, str]:
    """Return what a request holds in each column."""
    if isinstance(first := first_step(pipeline), TableEstimator):
        return request_kinds(first.model_.schema.reader)
    kinds = request_kinds(TableReader(tuple(column.reader for column in columns)))
    return kinds | {column.reader.name: UNKNOWN for column in columns if column.dtype is None}


def _input_names(first: BaseEstimator, example: Table) -> list[str]:
    if hasattr(first, "n_features_in_"):
        positions = [f"x{position}" for position in range(first.n_features_in_)]
        return list(getattr(first, "feature_names_in_", positions))
    # A user's own step often records nothing of its input.
    labels = list(example.columns) if isinstance(example, pd.DataFrame) else []
    return labels if all(isinstance(label, str) for label in labels) else []


def _example_columns(example: Table, names: list[str]) -> dict[str, pd.Series]:
    if isinstance(example, np.ndarray) and example.ndim == 2:
        example = pd.DataFrame(example, dtype=object if example.dtype.kind in "OU" else None)
    if not isinstance(example, pd.DataFrame):
        return {}
    if len(example.columns) == len(names) and set(example.columns).isdisjoint(names):
        example = example.set_axis(names, axis=1)
    return {name: example[name] for name in names if name in example}


def _steps_given(step: BaseEstimator, names: list[str]) -> Iterator[_Given]:
    """Yield each step that gets the request's own cells, and the names of their columns."""
    if not names:
        return
    if isinstance(step, FrozenEstimator):
        yield from _steps_given(step.estimator, names)
    elif isinstance(step, ColumnTransformer):
        for _, part, positions in parts_of(step):
            yield from _steps_given(part, [names[at] for at in positions])
    elif isinstance(step, FeatureUnion):
        for _, part in step.transformer_list:
            yield from _steps_given(part, names)
    elif isinstance(step, Pipeline):
        for _, inner in step.steps:
            yield from _steps_given(inner, names)
            if not _keeps_cells(inner):
                return
    else:
        yield step, names


def _keeps_cells(step: BaseEstimator) -> bool:
    """Tell whether a step passes every present cell on, in the same column."""
    if type(step) is SimpleImputer:  # It drops a column that has no statistic.
        return not (step.add_indicator or pd.isna(step.statistics_).any())
    return step in (None, "passthrough")


def _categories_of(step: BaseEstimator) -> list[np.ndarray]:
    """Return an encoder's categories for each column. Any other step has none."""
    categories = getattr(step, "categories_", None)
    is_encoder = isinstance(categories, list) and all(isinstance(c, np.ndarray) for c in categories)
    return categories if categories and is_encoder else []


def _expected_as_none(
    estimators: list[BaseEstimator], given_raw: list[_Given], names: list[str]
) -> set[str]:
    """Name the columns whose missing values some step expects as None, and not as NaN."""
    with_none: set[str] = set()
    traced = {name for step, given in given_raw if _categories_of(step) for name in given}
    raw_names = {id(step): given for step, given in given_raw}
    for step in estimators:
        expects = [any(label is None for label in labels) for labels in _categories_of(step)]
        if getattr(step, "missing_values", np.nan) is None and not isinstance(step, TableEstimator):
            expects = [True] * getattr(step, "n_features_in_", 0)
        seen = raw_names.get(id(step), getattr(step, "feature_names_in_", [None] * len(expects)))
        for name in compress(seen, expects):
            # A column that an earlier step has renamed may be any that is not accounted for.
            with_none |= {name} if name in names else set(names) - traced
    return with_none


def _times_read_by(estimators: list[BaseEstimator]) -> dict[str, TypedColumn]:
    """Return the dates and durations that our own estimators read, by the name of their source."""
    columns = {}
    for estimator in estimators:
        if not (isinstance(estimator, TableEstimator) and hasattr(estimator, "model_")):
            continue
        table = estimator.model_.schema.reader
        for reader in (table.columns[at] for at in table.wanted):
            # A ColumnTransformer passes a column on as "step__name".
            reader = replace(reader, name=reader.name.rpartition("__")[2])
            if reader.notation.unit == DURATION:
                columns[reader.name] = TypedColumn(reader, "timedelta64", np.dtype("m8[us]"))
            elif reader.kind == "datetime":
                is_naive = reader.notation.zone == NO_ZONE
                zone = None if is_naive else time_zone(reader.notation.zone)
                dtype = pd.DatetimeIndex([], dtype="M8[us]").tz_localize(zone).dtype
                columns[reader.name] = TypedColumn(reader, "datetime64", dtype, zone=zone)
    return columns


def _numbers_among(cells: pd.Series) -> Floats:
    """Leave out the words, such as an imputer's "missing_value". The shape is (numbers,)."""
    return np.array([cell for cell in cells if isinstance(cell, Real)], np.float64)


def _column_like(name: str, sample: pd.Series, categories: pd.Series) -> TypedColumn:
    """Describe a column by some of its cells, and by the categories that an encoder has for it."""
    dtype, gaps = sample.dtype, sample[sample.isna()]
    gap = gaps.iloc[0] if len(gaps) and dtype == np.dtype(object) else np.nan
    if isinstance(dtype, pd.CategoricalDtype):
        sample = categories = dtype.categories.to_series()
    known = tuple(categories.dropna())
    cells = pd.Series([*sample.dropna(), *known], dtype=object)
    holds = pd.api.types.infer_dtype(cells if sample.dtype == object else sample)
    kind, unit = _READINGS.get(holds, ("text", ""))
    if holds == "integer" and has_inexact_integers(_numbers_among(cells)):
        kind = "text"  # MLflow would round them as doubles, and refuse a null among longs.
    if kind == "text":
        reader = ColumnReader(name, kind, tuple(map(as_word, known)))
        return TypedColumn(reader, holds, dtype, known, gap=gap)
    if kind == "datetime":
        zone = getattr(cells[0], "tzinfo", None) if len(cells) else getattr(dtype, "tz", None)
        return TypedColumn(_reader_of_dates(name, sample, zone), holds, dtype, zone=zone, gap=gap)
    notation = Notation(unit=unit, takes_infinity=kind == "number" and not unit)
    return TypedColumn(ColumnReader(name, kind, notation=notation), holds, dtype, gap=gap)


def _reader_of_dates(name: str, sample: pd.Series, zone: dt.tzinfo | None) -> ColumnReader:
    """Any step may read the hour, so this refuses a date whose local time is ambiguous."""
    values = values_of(sample, name)
    named = zone_of(clocks_of(values, values.numbers, Notation())) if zone else NO_ZONE
    unsure = unsure_periods(named, tuple(np.unique(values.numbers).tolist()))
    notation = Notation(zone=named)
    return ColumnReader(name, "datetime", notation=notation, has_calendar=True, unsure=unsure)
