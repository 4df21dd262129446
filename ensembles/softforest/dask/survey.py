"""Agreeing on one schema and one set of classes, from a summary of each partition."""

from collections import Counter
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from prtree.base.training import read_weights
from prtree.jit.arrays import Floats, Labels
from prtree.model.tasks import Classification, Regression, Task
from prtree.model.tasks.classification import find_classes, read_labels
from prtree.model.tasks.task import target_names_of
from prtree.table.column import QUANTILE_LEVELS, Column
from prtree.table.inference import infer_schema
from prtree.table.parsing import Finding
from prtree.table.rare import without_rare_text
from prtree.table.reading import Source
from prtree.table.reading.messages import collecting_warnings
from prtree.table.reading.values import MIN_INEXACT_INTEGER
from prtree.table.reading.words import as_word, exact_number
from prtree.table.schema import Schema
from prtree.table.settings import ReadingSettings
from prtree.trees.limits import MAX_CATEGORIES
from softforest.dask.partitions import Partition


class Survey(NamedTuple):
    """What some rows hold."""

    n_rows: int
    schema: Schema
    class_counts: Counter[Any]  # empty for regression
    label_type: Any
    regression: Regression  # If y holds labels, this has only its name.
    warnings: list[str]  # about the cells

    def task(self) -> Task:
        """Return the task of the whole frame."""
        if not self.class_counts:
            return self.regression
        classes = find_classes(np.array(list(self.class_counts), self.label_type))
        return Classification(classes=classes, target_names=self.regression.target_names)


def survey_partition(
    partition: Partition, settings: ReadingSettings, agreed: dict[str, Finding], are_labels: bool
) -> Survey | None:
    """Check a partition and sum up its rows of positive weight, if it has any."""
    X, y, weight = partition
    if not weight.any():
        return None
    kept = read_weights(weight, len(X)) > 0
    labels: Labels = np.empty(0)
    if are_labels:  # One partition may have only one class, so it cannot learn the task.
        labels, task = read_labels(y, len(X))[kept], Regression(target_names=target_names_of(y))
    else:
        task, _ = Regression.learn(y, kept)
    with collecting_warnings() as warnings:  # The user would not see a worker's.
        schema, _ = infer_schema(Source(X), settings, kept, agreed)
    return Survey(int(kept.sum()), schema, Counter(labels.tolist()), labels.dtype, task, warnings)


def merge_surveys(surveys: list[Survey | None]) -> Survey:
    """Sum up the whole frame."""
    found = [survey for survey in surveys if survey is not None]
    if not found:
        raise ValueError("The frame has no rows of positive weight. Fitting needs at least one.")
    warned = ((at, each.warnings) for at, each in enumerate(surveys) if each and each.warnings)
    at, messages = next(warned, (0, []))
    sizes = np.array([survey.n_rows for survey in found], dtype=np.float64)
    versions = zip(*(survey.schema.columns for survey in found), strict=True)
    schema = replace(
        found[0].schema, columns=tuple(_merge_column(each, sizes) for each in versions)
    )
    return Survey(
        int(sizes.sum()),
        without_rare_text(schema, np.empty((0, len(schema.columns))), int(sizes.sum())),
        sum((survey.class_counts for survey in found), Counter()),
        np.result_type(*(survey.label_type for survey in found)),
        found[0].regression,
        [f"In partition {at} and perhaps others: {text}" for text in messages],
    )


def _merge_column(versions: tuple[Column, ...], sizes: Floats) -> Column:
    name = versions[0].name
    if any(map(_has_large_integers, versions)):
        versions = tuple(map(_spelled_out, versions))
    counts = sizes * [1 - version.gap_share for version in versions]
    seen = [(version, count) for version, count in zip(versions, counts, strict=True) if count > 0]
    kinds = sorted({version.kind for version, _ in seen})
    if not kinds:
        return versions[0]
    if len(kinds) > 1:
        raise ValueError(
            f"Column {name!r} is {kinds[0]} in some partitions and {kinds[1]} in others. Give it "
            "one dtype, with astype or when reading the frame."
        )
    gap_share = max(float(1 - counts.sum() / sizes.sum()), 0.0)
    # A partition whose cells came as numbers knows less of the notation.
    notation = max((version.notation for version, _ in seen), key=lambda n: len(n.as_data()))
    if not seen[0][0].is_categorical:
        values = np.concatenate([version.quantiles for version, _ in seen])
        weights = np.repeat([count for _, count in seen], len(QUANTILE_LEVELS))
        quantiles = np.quantile(values, QUANTILE_LEVELS, weights=weights, method="inverted_cdf")
        return Column(name, kinds[0], gap_share, quantiles, notation=notation)
    totals: Counter[Any] = Counter()
    for version, count in seen:
        totals.update(dict(zip(version.categories, version.frequencies * count, strict=True)))
    if len(totals) > MAX_CATEGORIES:
        raise ValueError(f"Column {name!r} has over {MAX_CATEGORIES:,} categories. Drop it.")
    categories = tuple(sorted(totals))
    frequencies = np.array([totals[category] for category in categories]) / counts.sum()
    ranks = {}
    if all(version.ranks for version, _ in seen):
        ranks = {c: r for each, _ in seen for c, r in zip(each.categories, each.ranks, strict=True)}
    agree = len(set(ranks.values())) == len(categories)  # Partitions may declare other labels.
    return Column(
        name,
        kinds[0],
        gap_share,
        ranks=tuple(ranks[category] for category in categories) if agree else (),
        categories=categories,
        frequencies=frequencies.clip(0, 1),
        notation=notation,
    )


def _has_large_integers(column: Column) -> bool:
    numbers = map(exact_number, column.categories if column.kind == "text" else ())
    return any(abs(float(number or 0)) >= MIN_INEXACT_INTEGER for number in numbers)


def _spelled_out(column: Column) -> Column:
    """Write codes as text, as a partition with integers too large for floats does."""
    if column.kind != "code":
        return column
    return replace(column, kind="text", categories=tuple(map(as_word, column.categories)))
