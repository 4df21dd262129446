"""Reading a whole table by a model's columns, with its target if it has one."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from softforest_cli.errors import counted, listed
from softforest_cli.options import ReadOptions
from softforest_cli.tables.cells import Cells
from softforest_cli.tables.files import open_table
from softforest_cli.tables.notation import read_values
from softforest_cli.tables.scoring import CategoryReader, FeatureReader, ModelInputs


def read_features(path: str | Path, inputs: ModelInputs, options: ReadOptions) -> pd.DataFrame:
    """Return a table's features, shape (rows, columns)."""
    with open_table(path, options, inputs.names) as table:
        return FeatureReader(table, inputs, options).frame(table.all_rows())


def read_labelled(
    path: str | Path, inputs: ModelInputs, options: ReadOptions, target: str | None, classes: Any
) -> tuple[pd.DataFrame, pd.Series | None]:
    """Return the features and the target of the rows that have one, or else all rows and None."""
    with open_table(path, options, inputs.names) as table:
        reader = FeatureReader(table, inputs, options)
        name = inputs.habits.target or "target"
        at = table.position(target, "--target") if target else table.find(name)
        block = table.all_rows()
    X = reader.frame(block)
    y: Any = None
    if at is not None and classes is None:
        y = read_values({at: table.cells(block, at)}, {at: reader.value_reader(name, "number")})[at]
    elif at is not None:
        y = _labels(table.cells(block, at), classes, (*options.gaps, *inputs.habits.gaps))
    if at is None or pd.isna(y).all():
        notice = f"{table.label} has no target, so there are no scores. Name it with --target."
        warnings.warn(notice, stacklevel=1)
        return X, None
    known = pd.notna(y)
    if not known.all():
        skipped = counted(int((~known).sum()), "row")
        warnings.warn(f"{table.label}: left out {skipped} without a target.", stacklevel=1)
    y = y[known] if classes is None else y[known].astype(classes.dtype)
    X = X.set_axis(range(1, len(X) + 1))[known]  # The report names rows by their place in the file.
    return X, pd.Series(y, X.index, name=table.names[at])


def _labels(cells: Cells, classes: np.ndarray, gaps: tuple[str, ...]) -> np.ndarray:
    """Return members of ``classes``, or None for a gap, shape (rows,)."""
    class_of = {
        str(int(label) if isinstance(label, float) else label): label for label in classes.tolist()
    }
    reader = CategoryReader(list(class_of), gaps)
    words = reader.values(cells)
    if reader.unknown is not None:
        problem = f"is not one of the model's classes, {listed(class_of)}. Correct or remove it."
        raise cells.error(reader.unknown, problem)
    return np.array([class_of.get(word) for word in words], dtype=object)
