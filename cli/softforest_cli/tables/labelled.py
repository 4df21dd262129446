"""Reading a whole table by a model's columns, with its target if it has one."""

import pandas as pd

from prtree.model.tasks import Classification, Regression, Survival
from prtree.table.reading import UNSEEN, ColumnReader, Notation
from prtree.table.reading.messages import counted, listed, quoted, warn_of_input
from prtree.table.reading.values import values_of
from prtree.table.reading.words import as_word
from softforest_cli.errors import UserError
from softforest_cli.models import OpenModel
from softforest_cli.options import ReadOptions
from softforest_cli.tables.block_reader import follow_up, read_column
from softforest_cli.tables.cells import RawTable
from softforest_cli.tables.scoring import Rows, open_features

_KIND_OF_TARGET = {Regression.kind: "number", Classification.kind: "text", Survival.kind: "number"}


def read_labelled(
    path: str, model: OpenModel, options: ReadOptions
) -> tuple[pd.DataFrame, pd.Series | pd.DataFrame | None, dict[str, pd.Series]]:
    """Return ``X`` and ``y`` of the rows that have a target, or else of all rows with no ``y``.

    The third result has their ``sample_weight``, ``offset``, ``by`` and ``compare``, if any.
    """
    layout, task = model.layout, model.predictor.model_.task
    kind = task.counterpart(_KIND_OF_TARGET, "The command")
    with open_features(path, model, options) as reader:
        table, target = reader.table, options.target
        names = (name for name in task.target_names if table.find(name) is not None)
        others = (name for name in names if name not in model.predictor.model_.schema.names)
        trained_as = layout.target or next(
            others, "time" if isinstance(task, Survival) else "target"
        )
        at = table.position(target, "--target") if target else table.find(trained_as)
        if at is not None and task.n_targets > 1:
            raise UserError(
                f"The model has {task.n_targets} targets, and the command compares with only one. "
                "Call recalibrated or render_report in Python."
            )
        if at is not None:
            known = tuple(map(as_word, task.classes.tolist())) if kind == "text" else ()
            column = ColumnReader(
                table.names[at], kind, known, Notation.from_data(layout.target_notation)
            )
            reader.also_read(at, column)
        reader.also_read_offset(is_scored=at is not None)
        rows = reader.read_all()
    rows.X.index += 1  # The report names a row by its place in the file.
    y = None if at is None else _known_targets(table, rows, at, column)
    kept = rows.X.index if y is None else y.index
    if y is not None and kind == "text":
        y = pd.Series(task.classes[y.astype(int)], kept, name=y.name)
    weight = options.weight or layout.weight
    if not options.weight and weight and table.find(weight) is None:
        if y is not None:
            raise UserError(
                f"The model was fitted with the weights {quoted(weight)}, which {table.label} "
                "lacks. Add them, with 1 if all rows count alike, or name them with --weight."
            )
        weight = ""
    by_row = {name: cells.set_axis(rows.X.index)[kept] for name, cells in rows.offset.items()}
    named = {"weight": weight, "by": options.by, "compare": options.compare}
    if is_followed := y is not None and isinstance(task, Survival):
        named["event"] = options.event or layout.event or "event"
        named["entry"] = options.entry or layout.entry
    elif y is not None and (options.event or options.entry):
        raise UserError(f"The model is a {task.answers.noun}, so it takes no --event or --entry.")
    for flag, name in named.items():
        if name:
            cells = read_column(
                table, rows.block.where(rows.X.index.isin(kept)), name, flag, options
            )
            by_row["sample_weight" if flag == "weight" else flag] = cells.set_axis(kept)
    if is_followed:
        y = follow_up(y, {flag: by_row.pop(flag) for flag in ("event", "entry") if flag in by_row})
    return rows.X.loc[kept], y, by_row


def _known_targets(table: RawTable, rows: Rows, at: int, column: ColumnReader) -> pd.Series | None:
    """Return the numbers, or the classes' positions, of the rows that have one, if any has."""
    cells = column.read(values_of(rows.cells[at], column.name)).cells
    y = pd.Series(cells, rows.X.index, name=column.name)
    if column.is_categorical and (y == UNSEEN).any():
        problem = f"is not one of the model's classes, {listed(column.categories)}. Correct it."
        raise UserError(table.about(rows.block, at, int(y.argmin()), problem))
    if 0 < (n_missing := int(y.isna().sum())) < len(y):
        warn_of_input(f"{table.label}: left out {counted(n_missing, 'row')} without a target.")
    return y.dropna() if y.count() else None
