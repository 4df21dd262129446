"""A model that does without some of its columns."""

from dataclasses import replace
from itertools import compress

import numpy as np

from prtree.jit.arrays import Booleans
from prtree.model.model import Model


def without_columns(model: Model, lost: Booleans) -> Model:
    """Return a model that knows neither the cells of the ``lost`` (columns,), nor their gaps."""
    schema, features, trees = model.schema, model.features, model.trees
    columns = tuple(
        replace(column, ignored=True) if is_lost else column
        for column, is_lost in zip(schema.columns, lost, strict=True)
    )
    if all(column.ignored for column in columns):
        raise ValueError("That would leave the model no column to read. Keep at least one.")
    if (gap_model := features.gap_model) is not None:
        features = replace(features, gap_model=gap_model.without(lost))
    else:
        # Where training had missing values, every row would go the way that those went.
        had_gaps = np.array([column.gap_share > 0 for column in columns])
        read = features.column_of_feature[trees.feature]
        is_biased = lost[read] & (had_gaps[read] | np.isposinf(trees.threshold))
        missing_share = np.where(is_biased, trees.training_share, trees.missing_share)
        trees = replace(trees, missing_share=missing_share)
    base = model.base
    for column in compress(schema.columns, lost):
        if column.outage_shift and not column.ignored:
            base = base + column.outage_shift
    schema = replace(schema, columns=columns)
    return replace(model, schema=schema, features=features, trees=trees, base=base)
