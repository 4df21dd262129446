"""Each partition's rows together with their own targets, weights and groups.

Dask does not promise that two expressions over one frame give the rows in the same order.
"""

from collections import defaultdict
from collections.abc import Hashable
from graphlib import TopologicalSorter
from typing import NamedTuple, TypeAlias

import dask
import dask.dataframe as dd
import pandas as pd
from dask.core import get_dependencies
from dask.dataframe.dispatch import concat
from dask.delayed import Delayed
from dask.task_spec import Task

#: The name of a column of X, several names, or values that are partitioned like X.
Given: TypeAlias = str | int | list[str] | dd.Series | dd.DataFrame
_Values: TypeAlias = pd.Series | pd.DataFrame

_ADVICE = "Make it a column of X before any merge, shuffle, sort or persist, and pass its name."


class Partition(NamedTuple):
    """Some rows, in memory, as the arguments of an estimator's ``fit``."""

    X: pd.DataFrame
    y: _Values
    sample_weight: pd.Series | None = None
    groups: pd.Series | None = None


def read_partitions(X: dd.DataFrame, **given: Given | None) -> list[Delayed]:
    """Return a lazy ``Partition`` for each of X's, given its other fields."""
    named = {role: value for role, value in given.items() if isinstance(value, str | int | list)}
    apart = {role: each for role, each in given.items() if role not in named and each is not None}
    for role, names in named.items():
        if absent := set(names if isinstance(names, list) else [names]) - set(X.columns):
            raise ValueError(f"{role} names {sorted(absent)}, which X does not have.")
    # Optimising would give each collection its own copy of a shared shuffle, in its own order.
    frames, pieces, by_label = X.to_delayed(optimize_graph=not apart), {}, {}
    for role, other in apart.items():
        if not isinstance(other, dd.Series | dd.DataFrame) or other.npartitions != X.npartitions:
            raise ValueError(
                f"{role} must be a column's name or a list, or a Dask Series partitioned like X."
            )
        pieces[role] = other.to_delayed(optimize_graph=False)
        by_label[role] = not _are_in_one_order(frames, pieces[role])
        # A merge on columns numbers each partition's rows afresh, and leaves the divisions unknown.
        if by_label[role] and not (X.known_divisions and other.known_divisions):
            raise ValueError(
                f"Dask may give the rows of {role} in another order than X's. {_ADVICE}"
            )
    return [
        dask.delayed(_assemble)(frame, named, {role: pieces[role][at] for role in apart}, by_label)
        for at, frame in enumerate(frames)
    ]


def joined(partitions: list[Delayed]) -> Partition:
    """Bring all the rows here."""
    fields = zip(*dask.compute(*partitions), strict=True)
    return Partition._make(None if each[0] is None else concat(list(each)) for each in fields)


def _are_in_one_order(ours: list[Delayed], theirs: list[Delayed]) -> bool:
    """Tell whether each pair of partitions is made from a single one, or each is read by itself."""
    graph = {**ours[0].dask, **theirs[0].dask}
    inputs = {key: get_dependencies(graph, key) - {key} for key in graph}
    order = list(TopologicalSorter(inputs).static_order())
    pairs = [(one.key, other.key) for one, other in zip(ours, theirs, strict=True)]
    served = defaultdict(set, {key: {at} for at, pair in enumerate(pairs) for key in pair})
    for key in reversed(order):
        for each in inputs.get(key, ()):
            if len(served[each]) < 2:
                served[each] |= served[key]
    # A task starts a new order if it joins partitions, or if its input serves several.
    origin: dict[Hashable, Hashable] = {}
    for key in order:
        found = {origin[each] if len(served[each]) < 2 else key for each in inputs.get(key, ())}
        origin[key] = found.pop() if len(found) == 1 else key
    # A persisted partition is no task, and may have been put in any order.
    read = {key for key in graph if not inputs[key] and isinstance(graph[key], Task)}
    origins = ({origin[key] for key in pair} for pair in pairs)
    return all(len(each) == 1 or each <= read for each in origins)


def _assemble(
    frame: pd.DataFrame,
    named: dict[str, str | int | list[str]],
    apart: dict[str, _Values],
    by_label: dict[str, bool],
) -> Partition:
    X, taken = frame, {}
    for role, values in apart.items():
        taken[role] = _align(values, frame.index, role, by_label[role])
    for role, names in named.items():
        taken[role], X = frame[names], X.drop(columns=names, errors="ignore")
    return Partition(X, **taken)


def _align(values: _Values, index: pd.Index, role: str, by_label: bool) -> _Values:
    if values.index.equals(index) and (index.is_unique or not by_label):
        return values
    if not (index.is_unique and values.index.is_unique):
        raise ValueError(
            f"The index has repeated labels, so {role} cannot be matched to X's rows. {_ADVICE}"
        )
    positions = values.index.get_indexer(index)
    if (positions < 0).any():
        raise ValueError(
            f"A partition of X has the row {index[positions.argmin()]}, but that of {role} does "
            f"not. {_ADVICE}"
        )
    return values.iloc[positions]
