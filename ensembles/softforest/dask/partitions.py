"""Each partition's rows together with their own targets and weights.

Dask does not promise that two expressions over one frame give the rows in the same order.
"""

from typing import Any, NamedTuple

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
from dask.delayed import Delayed

from prtree.jit.arrays import Floats
from softforest.dask.lineage import reorderings

_ADVICE = "Make it a column of X before any merge, shuffle, sort or persist, and pass its name."


class Partition(NamedTuple):
    """Some rows, in memory."""

    X: pd.DataFrame
    y: pd.Series | pd.DataFrame
    weight: Floats  # (rows,)


def read_partitions(X: dd.DataFrame, y: Any, sample_weight: Any) -> list[Delayed]:
    """Return a lazy ``Partition`` for each of X's. The others are names in X, or Dask objects."""
    given = {"y": y} if sample_weight is None else {"y": y, "sample_weight": sample_weight}
    named = {role: value for role, value in given.items() if isinstance(value, str | int | list)}
    apart = {role: value for role, value in given.items() if role not in named}
    for role, names in named.items():
        if absent := set(names if isinstance(names, list) else [names]) - set(X.columns):
            raise ValueError(f"{role} names {sorted(absent)}, which X does not have.")
    by_label = {role: _must_match_by_label(X, value, role) for role, value in apart.items()}
    # Optimising would give each collection its own copy of a shared shuffle, in its own order.
    pieces = [each.to_delayed(optimize_graph=not apart) for each in (X, *apart.values())]
    return [
        dask.delayed(_assemble)(frame, named, dict(zip(apart, others, strict=True)), by_label)
        for frame, *others in zip(*pieces, strict=True)
    ]


def _must_match_by_label(X: dd.DataFrame, other: Any, role: str) -> bool:
    """Return whether the rows' order says nothing. Refuse if their index says nothing either."""
    if not isinstance(other, dd.Series | dd.DataFrame) or other.npartitions != X.npartitions:
        raise ValueError(f"{role} must be a column's name, or a Dask Series partitioned like X.")
    if reorderings(X) == reorderings(other):
        return False
    # A merge on columns numbers each partition's rows afresh, and leaves the divisions unknown.
    if X.known_divisions and other.known_divisions:
        return True
    raise ValueError(f"Dask may give the rows of {role} in another order than X's. {_ADVICE}")


def _assemble(
    frame: pd.DataFrame, named: dict[str, Any], apart: dict[str, Any], by_label: dict[str, bool]
) -> Partition:
    X, taken = frame, {}
    for role, values in apart.items():
        taken[role] = _align(values, frame.index, role, by_label[role])
    for role, names in named.items():
        taken[role], X = frame[names], X.drop(columns=names, errors="ignore")
    weight = taken.get("sample_weight", pd.Series(np.ones(len(X))))
    return Partition(X, taken["y"], weight.astype(np.float64).to_numpy())


def _align(values: Any, index: pd.Index, role: str, by_label: bool) -> Any:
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
