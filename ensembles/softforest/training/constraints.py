"""What the parameters allow the built-in trees: directions, interactions, leaves and features."""

import math
from numbers import Integral
from typing import Any

import numpy as np

from prtree.base.training import LabelledRows, TrainingSet
from prtree.growers.interactions import UNCONSTRAINED, Interactions
from prtree.jit.arrays import Floats32, Integers
from prtree.model.tasks import Task
from prtree.table.schema import Schema
from prtree.table.settings import select_columns

FEATURE_COUNTS = {"sqrt": math.sqrt, "log2": math.log2}
COLUMNS_ON_A_PATH = {"no_interactions": 1, "pairwise": 2}


def read_directions(monotonic_cst: Any, schema: Schema) -> Integers:
    """Return (columns,): 1 where the prediction may only rise, −1 where it may only fall, or 0."""
    directions = np.zeros(len(schema.columns), np.int64)
    if monotonic_cst is None:
        return directions
    if hasattr(monotonic_cst, "items"):
        given = dict(monotonic_cst.items())
    elif len(given := dict(enumerate(monotonic_cst))) != len(directions):
        raise ValueError(
            f"monotonic_cst has {len(given)} values for {len(directions)} columns. Give one for "
            "each, or a dict such as {'income': 1}."
        )
    for key, direction in given.items():
        if not np.isscalar(direction) or direction not in (-1, 0, 1):
            raise ValueError(f"monotonic_cst takes -1, 0 or 1; got {direction!r} for {key!r}.")
        directions[select_columns([key], schema.names, "monotonic_cst")] = direction
    for column, direction in zip(schema.columns, directions, strict=True):
        if direction and column.is_categorical and not column.ranks:
            raise ValueError(
                f"monotonic_cst cannot constrain {column.name!r}, whose categories have no order. "
                "Make it a number or pd.Categorical(..., ordered=True), or leave it out."
            )
    return directions


def constrained_task(monotonic_cst: Any, schema: Schema, task: Task) -> Task:
    """Return the task as any monotonic constraints need it, or refuse them."""
    return task.monotone() if read_directions(monotonic_cst, schema).any() else task


def column_directions(monotonic_cst: Any, rows: LabelledRows) -> Integers | None:
    """Return the same for some rows' table, or None if no column is constrained."""
    directions = read_directions(monotonic_cst, rows.schema)
    return directions if directions.any() else None


def feature_directions(monotonic_cst: Any, data: TrainingSet) -> Floats32:
    """Return the same for the matrix, (features,). A feature's filled copy is constrained too."""
    directions = read_directions(monotonic_cst, data.schema)
    return directions[data.features.column_of_feature].astype(np.float32)


def read_interactions(interaction_cst: Any, schema: Schema) -> str | list[list[int]] | None:
    """Return its name, or each group's positions. Columns in no group form one of their own."""
    if interaction_cst is None or isinstance(interaction_cst, str):
        return interaction_cst
    groups = []
    for group in interaction_cst:
        if isinstance(group, str) or not np.iterable(group):
            raise ValueError(
                f"interaction_cst holds {group!r}, which is not a list of columns. Give a list of "
                "lists, such as [['age', 'income'], ['region']]."
            )
        is_in_group = select_columns(list(group), schema.names, "interaction_cst")
        groups.append(np.flatnonzero(is_in_group).tolist())
    rest = sorted(set(range(len(schema.columns))).difference(*groups))
    return sorted(group for group in [*groups, rest] if group)


def feature_interactions(interaction_cst: Any, data: TrainingSet) -> Interactions:
    """Return the same for the growers."""
    if (wanted := read_interactions(interaction_cst, data.schema)) is None:
        return UNCONSTRAINED
    columns = np.ascontiguousarray(data.features.columns_of_feature)
    if isinstance(wanted, str):
        return Interactions(columns, UNCONSTRAINED.groups, COLUMNS_ON_A_PATH[wanted])
    every_column = np.arange(len(data.schema.columns))
    return Interactions(columns, np.array([np.isin(every_column, group) for group in wanted]), 0)


def may_interact(wanted: str | list[list[int]] | None, first: int, second: int) -> bool:
    """Tell whether one feature may read two columns, by the result of ``read_interactions``."""
    if wanted is None or isinstance(wanted, str):
        return first == second or wanted != "no_interactions"
    return any(first in group and second in group for group in wanted)


def min_leaf_rows(min_samples_leaf: Any, n_rows: int) -> float:
    """Return the least sum of memberships that a leaf may have."""
    if min_samples_leaf is None or isinstance(min_samples_leaf, Integral):
        return float(min_samples_leaf or 0)
    return float(math.ceil(min_samples_leaf * n_rows))


def feature_share(max_features: Any, n_features: int) -> float:
    """Return a share whose product with ``n_features``, rounded up, is the number to try."""
    if max_features not in FEATURE_COUNTS:
        return float(max_features)
    return (max(int(FEATURE_COUNTS[max_features](n_features)), 1) - 0.5) / n_features
