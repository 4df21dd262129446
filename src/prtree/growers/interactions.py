"""Keeping columns apart: which features a node may split on, given the splits above it."""

from typing import NamedTuple

import numpy as np

from prtree.growers.records import FEATURE, PARENT
from prtree.jit.arrays import Array2D, Booleans, Floats32, Integers
from prtree.jit.compilation import inlined

_NO_COLUMN = -1


class Interactions(NamedTuple):
    """The columns that one path through a tree may read. With no ``columns``, it may read any."""

    columns: Array2D[Integers]  # (2, features) behind each feature
    groups: Array2D[Booleans]  # (groups, columns) A path stays within one, if there are any.
    max_columns: int  # on a path where there are no groups: 1 or 2


UNCONSTRAINED = Interactions(np.zeros((2, 0), np.int64), np.zeros((0, 0), np.bool_), 0)


@inlined
def is_constrained(rules: Interactions) -> bool:
    """Tell whether ``may_split`` has anything to say."""
    return rules.columns.shape[1] > 0


@inlined
def may_split(rules: Interactions, records: Floats32, parent: int, feature: int) -> bool:
    """Tell whether a node, whose record would have this ``PARENT``, may split on a feature."""
    if not len(rules.groups):
        return _count_columns(rules, records, parent, feature) <= rules.max_columns
    for group in range(len(rules.groups)):
        is_member, above, read = rules.groups[group], parent, feature
        while is_member[rules.columns[0, read]] and is_member[rules.columns[1, read]]:
            if above < 0:
                return True
            read, above = int(records[above >> 1, FEATURE]), int(records[above >> 1, PARENT])
    return False


@inlined
def _count_columns(rules: Interactions, records: Floats32, parent: int, feature: int) -> int:
    """Return the number of columns on the path, or 3 if there are more."""
    first, second, above, read = rules.columns[0, feature], _NO_COLUMN, parent, feature
    while True:
        for side in range(2):
            column = rules.columns[side, read]
            if column != first and column != second:
                if second != _NO_COLUMN:
                    return 3
                second = column
        if above < 0:
            return 1 if second == _NO_COLUMN else 2
        read, above = int(records[above >> 1, FEATURE]), int(records[above >> 1, PARENT])
