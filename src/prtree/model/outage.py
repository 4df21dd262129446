"""A model that does without some of its columns."""

from dataclasses import replace

import numpy as np

from prtree.jit.arrays import Booleans
from prtree.model.model import Model


def without_columns(model: Model, lost: Booleans) -> Model:
    """Return a model that reads each of the ``lost`` (columns,) as uninformatively missing."""
    schema, features, trees = model.schema, model.features, model.trees
    columns = tuple(
        replace(column, ignored=True) if is_lost else column
        for column, is_lost in zip(schema.columns, lost, strict=True)
    )
    if all(column.ignored for column in columns):
        raise ValueError("That would leave the model no column to read. Keep at least one.")
    if (gap_model := features.gap_model) is not None:
        patterns = gap_model.patterns._replace(
            uninformative=gap_model.patterns.uninformative | lost
        )
        features = replace(features, gap_model=replace(gap_model, patterns=patterns))
    else:
        # A present-or-missing split would send every row where training's missing values went.
        asks = np.isposinf(trees.threshold) & lost[features.column_of_feature[trees.feature]]
        missing_share = np.where(asks, trees.training_share, trees.missing_share)
        trees = replace(trees, missing_share=missing_share)
    return replace(model, schema=replace(schema, columns=columns), features=features, trees=trees)
