"""A model that does without some of its columns."""

from dataclasses import replace

import numpy as np

from prtree.jit.arrays import Booleans
from prtree.model.model import Model

#: Two columns belong to one panel if their being missing correlates this well.
_MIN_CORRELATION = 0.5


def without_columns(model: Model, lost: Booleans) -> Model:
    """Return a model that knows neither the cells of the ``lost`` (columns,), nor their gaps."""
    schema, features, trees = model.schema, model.features, model.trees
    for at in schema.reader.offsets:
        if lost[at]:
            raise ValueError(
                f"{schema.names[at]!r} is the {schema.columns[at].role}_column, which no other "
                "column can stand in for. Keep it, and fill it with the value to assume."
            )
    columns = tuple(
        replace(column, ignored=True) if is_lost else column
        for column, is_lost in zip(schema.columns, lost, strict=True)
    )
    if all(column.ignored or column.role != "feature" for column in columns):
        raise ValueError("That would leave the model no column to read. Keep at least one.")
    if (gap_model := features.gap_model) is not None:
        loss_rate = np.where(lost, 1.0, gap_model.patterns.loss_rate)
        patterns = gap_model.patterns._replace(loss_rate=loss_rate)
        features = replace(features, gap_model=replace(gap_model, patterns=patterns))
    else:
        # Where training had missing values, every row would go the way that those went.
        had_gaps = np.array([column.gap_share > 0 for column in columns])
        read = features.columns_of_feature[:, trees.feature]
        is_biased = (lost[read] & (had_gaps[read] | np.isposinf(trees.threshold))).any(axis=0)
        missing_share = np.where(is_biased, trees.training_share, trees.missing_share)
        trees = replace(trees, missing_share=missing_share)
    base, was_read = model.base, np.array([not column.ignored for column in schema.columns])
    for at, column in enumerate(columns):
        if column.outage_shift and lost[at] and was_read[at]:
            base = base + column.outage_shift
        if column.panel_shift:
            left = panel_of(model, at) & was_read
            if left.any() and lost[left].all():
                base = base + column.panel_shift
    schema = replace(schema, columns=columns)
    return replace(model, schema=schema, features=features, trees=trees, base=base)


def panel_of(model: Model, column: int) -> Booleans:
    """Return (columns,): a column and those that training lacked in the same rows.

    While one of them is read, it tells whether the others would have been missing.
    """
    itself = np.arange(len(model.schema.columns)) == column
    if model.features.gap_model is None:
        return itself
    patterns = model.features.gap_model.patterns
    mean = patterns.gap_rate @ patterns.share
    covariance = (
        patterns.gap_rate @ (patterns.share * patterns.gap_rate[column]) - mean * mean[column]
    )
    sd = np.sqrt(np.abs(mean * (1 - mean)))
    is_alike = (covariance > _MIN_CORRELATION * sd * sd[column]) & ~patterns.uninformative
    return itself | is_alike
