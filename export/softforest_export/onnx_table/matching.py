"""Finding the training columns in a table."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np


def match_columns(table: Any, names: list[str], named: bool) -> list[Any]:
    """Return the columns in training order: by name where both sides have names."""
    labels, columns = _split(table)
    is_named = [isinstance(label, str) for label in labels]
    if any(is_named) and not all(is_named):
        raise TypeError("X has both string and other column names. Make them all strings.")
    keyed = isinstance(table, Mapping) and set(labels) == set(names)
    if keyed or (any(is_named) and named):
        _check_names(labels, names)
        by_name = dict(zip(labels, columns, strict=True))
        return [by_name[name] for name in names]
    if len(columns) != len(names):
        raise ValueError(
            f"X has {len(columns)} features, but softforest is expecting {len(names)} "
            "features as input. Pass the columns used in training."
        )
    return columns


def _split(table: Any) -> tuple[list[Any], list[Any]]:
    """Return a table's labels, if it has any, and its columns."""
    if isinstance(table, Mapping):
        return list(table), list(table.values())
    if hasattr(type(table), "column_names"):
        return list(table.column_names), [column.to_pylist() for column in table.columns]
    if hasattr(type(table), "columns"):
        labels = list(table.columns)
        repeated = [label for label, count in Counter(labels).items() if count > 1]
        if repeated:
            raise ValueError(f"X has duplicate column names: {repeated}. Rename or drop them.")
        return labels, [table[label] for label in labels]
    if np.ma.isMaskedArray(table):
        table = table.tolist()  # None where masked
    array = np.array(table, object) if isinstance(table, list | tuple) else np.asarray(table)
    if array.ndim != 2:
        raise ValueError(
            f"X must be 2-dimensional, with rows of equal length; got shape {array.shape}."
        )
    return [], list(array.T)


def _check_names(labels: list[str], names: list[str]) -> None:
    absent, unseen = sorted(set(names) - set(labels)), sorted(set(labels) - set(names))
    problems = [f"X lacks the columns {absent[:8]}: add them, as NaN if unknown."] * bool(absent)
    if unseen:
        problems.append(f"X has columns not seen in training, {unseen[:8]}: drop them.")
    if problems:
        raise ValueError(" ".join(problems))
