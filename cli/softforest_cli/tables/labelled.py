"""Reading a whole table by a model's columns, with its target if it has one."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, cast

import numpy as np
import pandas as pd

from prtree.model.tasks import Classification, Regression, Task
from prtree.table.reading import UNSEEN, ColumnReader, Notation
from prtree.table.reading.messages import counted, listed, warn_of_input
from prtree.table.reading.words import as_word
from softforest_cli.errors import UserError
from softforest_cli.options import ReadOptions
from softforest_cli.tables.cells import Cells
from softforest_cli.tables.faults import Faults
from softforest_cli.tables.files import open_table
from softforest_cli.tables.scoring import FeatureReader, ModelInputs
from softforest_cli.tables.training import feature_kind, read_columns
from softforest_cli.tables.values import read_values

#: A target (rows,) with None or NaN where it is missing, and the type of the other cells.
_Target = tuple[np.ndarray, np.dtype]


def read_features(path: str | Path, inputs: ModelInputs, options: ReadOptions) -> pd.DataFrame:
    """Return a table's features, shape (rows, columns)."""
    with open_table(path, options, inputs.names, inputs.layout) as table:
        reader = FeatureReader(table, inputs, options)
        X = reader.frame(table.all_rows())
    reader.faults.report()
    return X


def read_labelled(
    path: str | Path, inputs: ModelInputs, options: ReadOptions, target: str | None, task: Task
) -> tuple[pd.DataFrame, pd.Series | None, Any]:
    """Return ``X`` and ``y`` of the rows that have a target, or else of all rows with no ``y``.

    The third result gives another column of those rows, from its name and the flag that named it.
    """
    with open_table(path, options, inputs.names, inputs.layout) as table:
        reader = FeatureReader(table, inputs, options)
        name = inputs.layout.target or "target"
        at = table.position(target, "--target") if target else table.find(name)
        block = table.all_rows()
    y: Any = None
    if at is not None:
        cells = reader.faults.without_formulas(table.cells(block, at))
        notation = Notation.from_data(inputs.layout.target_notation)
        readers = {
            Regression.kind: partial(_numbers, reader, at, ColumnReader(name, notation=notation)),
            Classification.kind: partial(_labels, cast(Classification, task), notation, options),
        }
        y, dtype = task.counterpart(readers, "The command")(cells)
    X = reader.frame(block)
    reader.faults.report()
    if at is None or pd.isna(y).all():
        return X, None, None
    known = pd.notna(y)
    if not known.all():
        skipped = counted(int((~known).sum()), "row")
        warn_of_input(f"{table.label}: left out {skipped} without a target.")
    X = X.set_axis(range(1, len(X) + 1))[known]  # The report names rows by their place in the file.

    def cells_of(name: str, flag: str) -> Cells:
        return table.cells(block.where(known), table.position(name, flag))

    return X, pd.Series(y[known].astype(dtype), X.index, name=table.names[at]), cells_of


def read_groups(cells: Cells, options: ReadOptions) -> pd.Series:
    """Return a column (rows,) as ``fit`` would read it, whether or not the model has it."""
    faults, finding = Faults(options.on_unreadable), feature_kind(cells, None, options)
    columns, _ = read_columns({0: cells}, {0: finding}, None, options, faults)
    faults.report()
    return columns[0]


def _numbers(reader: FeatureReader, at: int, column: ColumnReader, cells: Cells) -> _Target:
    values = read_values({at: cells}, {at: reader.value_reader(at, column)}, reader.faults)[at]
    return values, values.dtype


def _labels(task: Classification, written: Notation, options: ReadOptions, cells: Cells) -> _Target:
    classes, notation = task.classes, replace(written, gaps=(*written.gaps, *options.gaps))
    known = tuple(map(as_word, classes.tolist()))
    reader = ColumnReader(cells.name, "text", known, notation)
    labels = []
    for spelling, word in zip(cells.spellings, cells.words, strict=True):
        position = np.nan if notation.is_gap_code(word) else reader.category_of(spelling)
        if position == UNSEEN:
            problem = f"is not one of the model's classes, {listed(known)}. Correct or remove it."
            raise UserError(cells.about(word, problem))
        labels.append(None if np.isnan(position) else classes.tolist()[int(position)])
    return np.array(labels, dtype=object)[cells.codes], classes.dtype
