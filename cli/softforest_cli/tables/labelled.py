"""Reading a whole table by a model's columns, with its target if it has one."""

from dataclasses import dataclass
from typing import cast

import pandas as pd

from prtree.model.tasks import Classification, Regression
from prtree.table.reading import UNSEEN, ColumnReader, Notation
from prtree.table.reading.messages import counted, listed, quoted, warn_of_input
from prtree.table.reading.values import values_of
from prtree.table.reading.words import as_word
from softforest_cli.errors import UserError
from softforest_cli.models import OpenModel
from softforest_cli.options import ReadOptions
from softforest_cli.tables.cells import Block, RawTable
from softforest_cli.tables.files import open_table
from softforest_cli.tables.new_columns import read_column
from softforest_cli.tables.scoring import FeatureReader


@dataclass(frozen=True)
class LabelledTable:
    """The rows that have a target, or else all rows."""

    X: pd.DataFrame  # (rows, columns), indexed by each row's place in the file
    y: pd.Series | None  # (rows,)
    table: RawTable
    block: Block
    options: ReadOptions

    def column(self, name: str, flag: str) -> pd.Series:
        """Return the column (rows,) that a flag names."""
        at = self.table.position(name, f"--{flag}")
        return read_column(self.table, self.block, at, self.options, flag).set_axis(self.X.index)

    def as_in_fit(self, model: OpenModel, weight: str | None) -> dict[str, pd.Series]:
        """Return the arguments ``sample_weight`` and ``offset``, where the fit had them."""
        found, stored = {}, model.inputs.layout.weight
        if weight or (stored and self.table.find(stored) is not None):
            found["sample_weight"] = self.column(weight or stored, "weight")
        elif stored and self.y is not None:
            raise UserError(
                f"The model was fitted with the weights {quoted(stored)}, which {self.table.label} "
                "lacks. Add them, with 1 if all rows count alike, or name them with --weight."
            )
        if name := model.offset_in(self.table, is_scored=self.y is not None):
            found["offset"] = self.column(name, "offset")
        return found


def read_features(path: str, model: OpenModel, options: ReadOptions) -> pd.DataFrame:
    """Return a table's features, shape (rows, columns)."""
    with open_table(path, options, model.inputs.names, model.inputs.layout) as table:
        reader = FeatureReader(table, model.inputs, options)
        ((_, X, _),) = reader.read(iter([table.all_rows()]))
    return X


def read_labelled(
    path: str, model: OpenModel, options: ReadOptions, target: str | None
) -> LabelledTable:
    """Read a table whose target is called ``target``, or as in training, or is absent."""
    layout, task = model.inputs.layout, model.predictor.model_.task
    are_labels = task.counterpart(
        {Regression.kind: False, Classification.kind: True}, "The command"
    )
    classes = cast(Classification, task).classes if are_labels else None
    with open_table(path, options, model.inputs.names, layout) as table:
        reader = FeatureReader(table, model.inputs, options)
        at = table.position(target, "--target") if target else table.find(layout.target or "target")
        if at is not None:
            known = () if classes is None else tuple(map(as_word, classes.tolist()))
            notation = Notation.from_data(layout.target_notation)
            column = ColumnReader(table.names[at], "text" if known else "number", known, notation)
            reader.also_read(at, column)
        ((block, X, cells),) = reader.read(iter([table.all_rows()]))
    X.index += 1
    if at is None:
        return LabelledTable(X, None, table, block, options)
    y = pd.Series(column.read(values_of(cells[at], column.name)).cells, X.index, name=column.name)
    if known and (is_unknown := y == UNSEEN).any():
        row = int(is_unknown.argmax())
        raise UserError(
            f"{table.place(block, at, row)}: {quoted(table.word(block, at, row))} is not one of "
            f"the model's classes, {listed(known)}. Correct or remove it."
        )
    has_target = y.notna().to_numpy()
    if not has_target.any():
        return LabelledTable(X, None, table, block, options)
    if not has_target.all():
        skipped = counted(int((~has_target).sum()), "row")
        warn_of_input(f"{table.label}: left out {skipped} without a target.")
    y = y[has_target]
    if classes is not None:
        y = pd.Series(classes[y.astype(int)], y.index, name=y.name)
    return LabelledTable(X[has_target], y, table, block.where(has_target), options)
