"""Reading a table to fit on."""

import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from softforest_cli.errors import UserError, quoted
from softforest_cli.options import ReadOptions
from softforest_cli.tables.cells import Cells, RawTable
from softforest_cli.tables.files import open_table
from softforest_cli.tables.habits import Habits
from softforest_cli.tables.kinds import Finding, find_kind, is_identifier, text_of
from softforest_cli.tables.notation import GRAMMARS, ValueReader, as_moments, read_values
from softforest_cli.tables.numbers import common_unit
from softforest_cli.tables.target import choose_task, target_kind

_TASK_OF_ROLE = {"text": "classification", "number": "regression"}


class Roles(NamedTuple):
    """The columns that the user named with --drop, --text and --number."""

    drop: Sequence[str] = ()
    text: Sequence[str] = ()
    number: Sequence[str] = ()


@dataclass(frozen=True)
class TrainingTable:
    """The rows that have a target, and how they were read."""

    X: pd.DataFrame  # (rows, columns) of floats, booleans, moments and text, with gaps
    y: pd.Series  # (rows,) named after its column
    task: str  # "regression" or "classification"
    task_reason: str
    label: str  # what messages call the file
    has_header: bool
    n_dropped: int  # rows without a target
    left_out: dict[str, str]  # column -> why
    habits: Habits


def read_training_table(
    path: str | Path,
    target: str,
    options: ReadOptions | None = None,
    task: str | None = None,
    roles: Roles | None = None,
) -> TrainingTable:
    """Read a CSV, TSV, Parquet or xlsx file into features and a target.

    Parameters
    ----------
    path : str or Path
        The file, or "-" for standard input.
    target : str
        A column's name, or its number from 1.
    options : ReadOptions, optional
    task : {"regression", "classification"}, optional
        By default the target decides.
    roles : Roles, optional

    Returns
    -------
    TrainingTable
        Its ``X`` and ``y`` are ready for ``fit``.

    Raises
    ------
    UserError
        A ValueError that names the file, the column and the fix.
    """
    options = options or ReadOptions()
    with open_table(path, options, [target]) as table:
        at_target = table.position(target, "--target")
        role_of = _positions_of(roles or Roles(), table, at_target)
        block = table.all_rows()
    task = task or _TASK_OF_ROLE.get(role_of.get(at_target, ""))
    left_out = {at: "as --drop says" for at, role in role_of.items() if role == "drop"}
    cells = {at: table.cells(block, at) for at in range(len(table.names)) if at not in left_out}
    index = table.row_labels
    if index is not None and index not in (at_target, *role_of) and _is_index(cells[index]):
        left_out[index] = "row labels"
    findings = {
        at: target_kind(column, options.gaps, task)
        if at == at_target
        else _feature_kind(column, role_of.get(at), options)
        for at, column in cells.items()
        if at not in left_out
    }
    columns, readers = _read_columns(cells, findings, options)
    y = columns.pop(at_target)
    known = y.notna().to_numpy()
    if not known.any():
        raise UserError(
            f"{table.label}: the target {quoted(str(y.name))} is empty. Choose another."
        )
    chosen = choose_task(y[known].reset_index(drop=True), table.label, task)
    for at, column in columns.items():
        if reason := _reason_to_leave_out(column[known], at in role_of, table):
            left_out[at] = reason
    features = {at: column[known] for at, column in columns.items() if at not in left_out}
    return TrainingTable(
        _frame_of(features, table, at_target),
        *chosen,
        label=table.label,
        has_header=table.has_header,
        n_dropped=int((~known).sum()),
        left_out={table.names[at]: left_out[at] for at in sorted(left_out)},
        habits=_habits_of(table, at_target, readers, options, left_out),
    )


def _positions_of(roles: Roles, table: RawTable, at_target: int) -> dict[int, str]:
    role_of: dict[int, str] = {}
    for role, names in roles._asdict().items():
        for name in names:
            at = table.position(name, f"--{role}")
            if role_of.setdefault(at, role) != role or (at == at_target and role == "drop"):
                other = "target" if role_of[at] == role else role_of[at]
                raise UserError(
                    f"{quoted(name)} is given to both --{other} and --{role}. Keep one."
                )
    return role_of


def _is_index(cells: Cells) -> bool:
    """Tell row labels from data that only lacks a name. Joined frames may repeat their numbers."""
    return len(cells.words) == len(cells.codes) or all(map(str.isdecimal, cells.words))


def _feature_kind(cells: Cells, role: str | None, options: ReadOptions) -> Finding:
    if role == "number":
        return Finding("number", common_unit(cells.words))
    if role == "text" or cells.name in cells.table.categorical:
        return Finding("text")
    return find_kind(cells, options.gaps, f"--text {quoted(cells.name)}")


def _read_columns(
    cells: dict[int, Cells], findings: dict[int, Finding], options: ReadOptions
) -> tuple[dict[int, pd.Series], dict[int, ValueReader]]:
    readers = {
        at: ValueReader(kind, options, unit)
        for at, (kind, unit) in findings.items()
        if kind in GRAMMARS
    }
    values = read_values(cells, readers)
    columns = {}
    for at, (kind, _) in findings.items():
        data: Any = values.get(at, np.full(len(cells[at].codes), np.nan))
        if kind == "text":
            data = text_of(cells[at], options.gaps)
        elif kind == "datetime":
            data = as_moments(data)
        dtype = "boolean" if kind == "boolean" else data.dtype
        columns[at] = pd.Series(data, dtype=dtype, name=cells[at].name)
    return columns, readers


def _reason_to_leave_out(column: pd.Series, is_declared: bool, table: RawTable) -> str:
    if column.isna().all():
        return "empty"
    if is_declared:
        return ""
    name = quoted(str(column.name))
    if column.dtype == object and is_identifier(column.to_numpy()):
        warnings.warn(
            f"{table.label}: column {name} looks like an ID, and was left out. To keep it, pass "
            f"--text {name}.",
            stacklevel=1,
        )
        return "looks like an ID"
    if column.dtype == float and len(column) >= 20 and (np.diff(column) == 1).all():
        fix = f"If it is an ID, pass --drop {name}."
        warnings.warn(f"{table.label}: column {name} counts the rows. {fix}", stacklevel=1)
    return ""


def _frame_of(features: dict[int, pd.Series], table: RawTable, at_target: int) -> pd.DataFrame:
    if not features:
        raise UserError(
            f"{table.label} has no column to predict {quoted(table.names[at_target])} from. If "
            "its columns were not told apart, pass --separator."
        )
    name, count = Counter(table.names[at] for at in features).most_common(1)[0]
    if count > 1:
        raise table.duplicate_error(name, [at for at in features if table.names[at] == name])
    return pd.concat(list(features.values()), axis=1).reset_index(drop=True)


def _habits_of(
    table: RawTable,
    at_target: int,
    readers: dict[int, ValueReader],
    options: ReadOptions,
    left_out: dict[int, str],
) -> Habits:
    return Habits(
        names=[name for at, name in enumerate(table.names) if left_out.get(at) != "row labels"],
        target=table.names[at_target],
        separator=table.separator or "",
        gaps=list(options.gaps),
        notations={table.names[at]: r.notation for at, r in readers.items() if r.notation},
        units={table.names[at]: reader.unit for at, reader in readers.items() if reader.unit},
    )
