"""Adding to our booster the categories that only its partner knows."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from prtree.model import Model
from prtree.table.column import RARE, Column
from softforest.adoption.original import CannotAdoptError


def with_categories_of(model: Model, others: Mapping[int, Column]) -> Model:
    """Return a model that also knows the categories of ``others``, which are keyed by its columns.

    To its own trees each is rare text, or else has the mean features of the training rows.
    """
    columns, tables = list(model.schema.columns), list(model.features.tables)
    for at, other in others.items():
        column, table = columns[at], tables[at]
        if table is None or set(other.categories) <= set(column.categories):
            continue
        if other.kind != column.kind:
            raise CannotAdoptError(f"column {column.name!r} is text to one booster only")
        categories = tuple(sorted({*column.categories, *other.categories}))
        position_of = {category: row for row, category in enumerate(column.categories)}
        rows = [position_of.get(category, -1) for category in categories]
        stand_in = table[position_of[RARE]] if column.rare_share else column.frequencies @ table
        tables[at] = np.vstack([table, stand_in])[rows]
        frequencies = np.append(column.frequencies, 0.0)[rows]
        columns[at] = replace(column, categories=categories, frequencies=frequencies, ranks=())
    schema = replace(model.schema, columns=tuple(columns))
    return replace(model, schema=schema, features=replace(model.features, tables=tuple(tables)))
