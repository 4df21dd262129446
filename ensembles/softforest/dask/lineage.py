"""What a Dask collection's history says about its rows and its text.

Dask has no public view of that history, so its expression classes are named here and only here.
"""

from typing import Any

import pandas as pd
from dask.dataframe.dask_expr._concat import Concat
from dask.dataframe.dask_expr._expr import Blockwise
from dask.dataframe.dask_expr._repartition import Repartition
from dask.dataframe.dask_expr.io import IO, FromGraph, FromPandas

#: These keep each column's type as the file has it.
_FILE_READERS = ("read-csv", "read_csv", "read_parquet")


def reorderings(collection: Any) -> set[str]:
    """Name the last steps that may have put the rows in an order that Dask does not fix.

    Those are merges, shuffles, sorts and the like, and ``persist``, which hides what came before.
    """
    found, seen, steps = set(), set(), [collection.expr]
    while steps:
        step = steps.pop()
        if step._name in seen:
            continue
        seen.add(step._name)
        keeps_order = isinstance(step, IO | Blockwise | Repartition | Concat)
        if isinstance(step, FromGraph) or not keeps_order:
            found.add(step._name)
        elif not isinstance(step, IO):
            steps += [each for each in step.dependencies() if _gives_rows(each, step)]
    return found


def _gives_rows(operand: Any, step: Any) -> bool:
    """Tell a step's rows from a value that every partition gets, such as a mean."""
    return (
        operand.ndim >= step.ndim
        or operand.npartitions > 1
        or (operand.ndim > 0 and step.npartitions == 1)
    )


def maybe_objects(collection: Any, hidden: bool = True) -> list[Any]:
    """Name the text columns that may have held objects. ``hidden`` adds those of unknown origin."""
    X = collection.to_frame() if collection.ndim == 1 else collection
    suspects, original = set(), set()
    for source in X.expr.find_operations(IO):
        names = set(source.columns)
        original |= names
        if isinstance(source, FromPandas):
            columns = pd.DataFrame(source.operand("frame")._data).items()
            suspects |= {name for name, column in columns if _holds_objects(column)}
        elif hidden and not source._name.startswith(_FILE_READERS):
            suspects |= names
    if suspects - set(X.columns):  # One of them may go by a new name.
        suspects |= set(X.columns) - original
    text = (name for name, dtype in X.dtypes.items() if isinstance(dtype, pd.StringDtype))
    return [name for name in text if name in suspects]


def _holds_objects(column: pd.Series) -> bool:
    return column.dtype == object and pd.api.types.infer_dtype(column) != "string"
