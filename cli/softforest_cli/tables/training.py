"""Reading a table to fit on."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from prtree.checks.training_table import looks_like_id
from prtree.table.inference import notation_of_dates
from prtree.table.parsing import Finding
from prtree.table.reading import ColumnReader, Notation
from prtree.table.reading.messages import quoted, warn_of_input
from prtree.table.reading.names import ANY_COLUMNS
from prtree.table.reading.values import Values
from softforest_cli.errors import UserError
from softforest_cli.options import ReadOptions
from softforest_cli.tables.cells import Cells, RawTable
from softforest_cli.tables.faults import Faults
from softforest_cli.tables.file_layout import FileLayout
from softforest_cli.tables.files import open_table
from softforest_cli.tables.kinds import as_numbers, find_kind, text_of
from softforest_cli.tables.pandas_losses import allow_for_pandas, are_floats
from softforest_cli.tables.row_facts import find_facts, read_fact
from softforest_cli.tables.target import choose_task, target_kind
from softforest_cli.tables.values import ValueReader, as_moments, read_values

_TASK_OF_ROLE = {"text": "classification", "number": "regression"}


class Roles(NamedTuple):
    """The columns that the user named, by flag."""

    drop: Sequence[str] = ()
    text: Sequence[str] = ()
    number: Sequence[str] = ()
    weight: str | None = None
    group: str | None = None
    time: str | None = None
    offset: str | None = None


@dataclass(frozen=True)
class TrainingTable:
    """The rows that have a target, and how they were read."""

    X: pd.DataFrame  # (rows, columns) of floats, booleans, dates and categories
    y: pd.Series  # (rows,) named after its column
    task: str  # "regression" or "classification"
    task_reason: str
    label: str  # what messages call the file
    has_header: bool
    n_dropped: int  # rows without a target
    left_out: dict[str, str]  # column -> why
    notations: dict[str, Notation]  # of each column of X
    other_names: list[str]  # the file's other columns
    layout: FileLayout
    row_facts: dict[str, pd.Series]  # (rows,) the weight, group, time and offset that are given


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
    options, roles = options or ReadOptions(), roles or Roles()
    with open_table(path, options, [target]) as table:
        at_target = table.position(target, "--target")
        role_of = _positions_of(roles, table, at_target)
        fact_at = find_facts(roles._asdict(), table, at_target)
        block = table.all_rows()
    task = task or _TASK_OF_ROLE.get(role_of.get(at_target, ""))
    left_out = {at: "as --drop says" for at, role in role_of.items() if role == "drop"}
    for fact, at in fact_at.items():
        if fact != "time" and at not in role_of:
            left_out[at] = f"as --{fact} says"
    faults = Faults(options.on_unreadable)
    cells = {
        at: faults.without_formulas(table.cells(block, at))
        for at in range(len(table.names))
        if at not in left_out
    }
    for at in cells.keys() - {at_target, *role_of, *fact_at.values()}:
        if at in table.index or (at == table.row_labels and _is_index(cells[at])):
            left_out[at] = "row labels"
    findings = {
        at: target_kind(column, options, task)
        if at == at_target
        else feature_kind(column, role_of.get(at), options)
        for at, column in cells.items()
        if at not in left_out
    }
    columns, notations = read_columns(cells, findings, at_target, options, faults)
    faults.report()
    y = columns.pop(at_target)
    known = y.notna().to_numpy()
    if not known.any():
        raise UserError(
            f"{table.label}: the target {quoted(str(y.name))} is empty. Choose another."
        )
    facts = {
        fact: read_fact(fact, table.cells(block.where(known), at), options)
        for fact, at in fact_at.items()
    }
    order = np.argsort(facts["time"].to_numpy(), kind="stable") if "time" in facts else slice(None)
    chosen = choose_task(y[known].iloc[order].reset_index(drop=True), table.label, task)
    for at, column in columns.items():
        if reason := _reason_to_leave_out(column[known], at in role_of, table):
            left_out[at] = reason
    features = {at: c[known].iloc[order] for at, c in columns.items() if at not in left_out}
    for at, column in features.items():
        if column.dtype == object and not table.types:
            notations[at] = allow_for_pandas(column, notations[at], table.label)
    in_layout = [at for at in range(len(table.names)) if left_out.get(at) != "row labels"]
    layout = FileLayout.of(table, options, in_layout, list(features), table.names[at_target])
    offset = str(facts["offset"].name) if "offset" in facts else ""
    return TrainingTable(
        _frame_of(features, table, at_target),
        *chosen,
        label=table.label,
        has_header=table.has_header,
        n_dropped=int((~known).sum()),
        left_out={table.names[at]: left_out[at] for at in sorted(left_out)},
        notations={table.names[at]: notations[at] for at in features},
        other_names=[name for at, name in enumerate(table.names) if at not in features],
        layout=replace(layout, target_notation=notations[at_target].as_data(), offset=offset),
        row_facts={fact: c.iloc[order].reset_index(drop=True) for fact, c in facts.items()},
    )


def _positions_of(roles: Roles, table: RawTable, at_target: int) -> dict[int, str]:
    role_of: dict[int, str] = {}
    for role in ("drop", "text", "number"):
        for name in getattr(roles, role):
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


def feature_kind(cells: Cells, role: str | None, options: ReadOptions) -> Finding:
    """Return how to read a column, to which the user may have given a role."""
    if role == "number":
        return as_numbers(cells, options)
    if role == "text" or cells.name in cells.table.categorical:
        return Finding("text", Notation(gaps=options.gaps))
    return find_kind(cells, options, f"--text {quoted(cells.name)}")


def read_columns(
    cells: dict[int, Cells],
    findings: dict[int, Finding],
    at_target: int | None,
    options: ReadOptions,
    faults: Faults,
) -> tuple[dict[int, pd.Series], dict[int, Notation]]:
    """Return the columns' values and their notations, by position."""
    readers = {}
    for at, (kind, notation, _) in findings.items():
        if kind != "text":
            name = cells[at].name
            as_text = "--task classification" if at == at_target else f"--text {quoted(name)}"
            column = ColumnReader(name, kind, notation=notation)
            readers[at] = ValueReader(column, options, cells[at].table.is_typed(at), as_text)
    values = read_values(cells, readers, faults)
    columns, notations = {}, {}
    for at, (kind, notation, _) in findings.items():
        data: Any = text_of(cells[at], notation) if kind == "text" else values[at]
        if kind == "boolean":
            data = pd.array(data, "boolean")
        columns[at] = pd.Series(data, dtype=data.dtype, name=cells[at].name)
        style = readers[at].style if at in readers else ""
        is_text = kind == "number" and not cells[at].are_numbers and not are_floats(cells[at].words)
        notations[at] = replace(notation, style=style, is_text=is_text)
        if kind == "datetime":
            stored = cells[at].stored_type
            codes, words = cells[at].codes.astype(np.float64), tuple(cells[at].words)
            written = Values("text", codes, words, zone=stored and stored.zone)
            zone = notation_of_dates(cells[at].name, written, notations[at]).zone
            notations[at] = replace(notations[at], zone=zone)
            columns[at] = pd.Series(as_moments(values[at], zone), name=cells[at].name)
    return columns, notations


def _reason_to_leave_out(column: pd.Series, is_declared: bool, table: RawTable) -> str:
    if column.isna().all():
        return "empty"
    if (
        not is_declared
        and column.dtype == object
        and looks_like_id(column.nunique(), column.count())
    ):
        name = quoted(str(column.name))
        warn_of_input(
            f"{table.label}: column {name} looks like an ID, and was left out. To keep it, pass "
            f"--text {name}."
        )
        return "looks like an ID"
    return ""


def _frame_of(features: dict[int, pd.Series], table: RawTable, at_target: int) -> pd.DataFrame:
    if not features:
        raise UserError(
            f"{table.label} has no column to predict {quoted(table.names[at_target])} from. If "
            "its columns were not told apart, pass --separator."
        )
    # This refuses a name that two features have.
    table.match([table.names[at] for at in features], ANY_COLUMNS, among=features)
    # A categorical dtype keeps the estimator from parsing what we have found to be text.
    columns = [c.astype("category") if c.dtype == object else c for c in features.values()]
    return pd.concat(columns, axis=1).reset_index(drop=True)
