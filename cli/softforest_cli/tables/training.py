"""Reading a table to fit on: which columns are features, and which rows count."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from prtree.checks.training_table import looks_like_id
from prtree.table.parsed import ParsedTable
from prtree.table.reading.messages import quoted, warn_of_input
from softforest_cli.errors import UserError
from softforest_cli.options import FACTS, KINDS, ReadOptions
from softforest_cli.tables.block_reader import BlockReader, follow_up, read_column
from softforest_cli.tables.cells import Block, RawTable
from softforest_cli.tables.file_layout import FileLayout
from softforest_cli.tables.file_reader import tidied
from softforest_cli.tables.files import open_table
from softforest_cli.tables.target import choose_task

_TASK_OF_ROLE = {"text": "classification", "number": "regression"}
_HELD_BY_TARGET = {"classification": "label", "regression": "number", "survival": "number"}


@dataclass(frozen=True)
class TrainingTable:
    """The rows that have a target and a weight, and how they were read."""

    parsed: ParsedTable
    y: pd.Series  # (rows,) named after its column
    task: str  # "regression", "classification" or "survival"
    task_reason: str
    label: str  # what messages call the file
    has_header: bool
    n_dropped: int  # rows without a target
    left_out: dict[str, str]  # column -> why
    layout: FileLayout
    row_facts: dict[str, pd.Series]  # (rows,) the column of each of ``FACTS`` that is given

    @property
    def X(self) -> pd.DataFrame:
        """The columns of floats, booleans, dates and categories, shape (rows, columns)."""
        return self.parsed.frame

    @property
    def target(self) -> pd.Series | pd.DataFrame:
        """What ``fit`` takes as its y."""
        return follow_up(self.y, self.row_facts) if self.task == "survival" else self.y


def read_training_table(
    path: str | Path, options: ReadOptions, task: str | None = None
) -> TrainingTable:
    """Read a file, or standard input for "-". By default the target decides the task."""
    with open_table(path, options, [str(options.target)]) as table:
        at_target = table.position(str(options.target), "--target")
        role_of = roles_in(table, options)
        fact_at = _facts_in(table, options, at_target, role_of)
        block = table.all_rows()
    if (options.entry and not options.event) or (options.event and task):
        raise UserError("--event makes a survival model, so it takes no --task. --entry needs it.")
    task = "survival" if options.event else task or _TASK_OF_ROLE.get(role_of.get(at_target, ""))
    # The trees never read an offset_column, so one that is a feature too goes beside the table.
    is_beside = role_of.get(fact_at.get("offset", -1)) in _TASK_OF_ROLE
    in_model = ["exposure"] if is_beside else ["exposure", "offset"]
    role_of |= {fact_at[flag]: "number" for flag in in_model if flag in fact_at}
    left_out = not_to_read(table, block, role_of, fact_at, at_target)

    reader = BlockReader(table, options)
    wanted = [at for at in range(len(table.names)) if at != at_target and at not in left_out]
    findings = {at: reader.find(block, at, role_of.get(at)) for at in wanted}
    found = reader.find(block, at_target, _HELD_BY_TARGET.get(task or ""), "--task classification")
    is_quantity = found.kind == "number" or (found.kind == "datetime" and task is None)
    findings[at_target] = found if is_quantity else found._replace(kind="text")
    columns = reader.read_new(block, findings)
    for at, finding in findings.items():
        if finding.kind == "text" and (at == at_target or not table.is_typed):
            columns[at] = tidied(columns[at])

    y = columns.pop(at_target)
    rows, facts = _rows_that_count(table, block, y, fact_at, options)
    for at, column in columns.items():
        columns[at] = column.iloc[rows].reset_index(drop=True)
        if reason := _reason_to_leave_out(columns[at], at in role_of, table):
            left_out[at] = reason
    features = {at: column for at, column in columns.items() if at not in left_out}
    if not features:
        raise UserError(
            f"{table.label} has no column to predict {quoted(str(y.name))} from. If its columns "
            "were not told apart, pass --separator."
        )
    in_layout = [at for at in range(len(table.names)) if left_out.get(at) != "row labels"]
    layout = replace(
        FileLayout.of(table, options, in_layout, list(features)),
        target=table.names[at_target],
        target_notation=reader.core.columns[at_target].notation.as_data(),
        weight=str(facts["weight"].name) if "weight" in facts else "",
        event=str(facts["event"].name) if "event" in facts else "",
        entry=str(facts["entry"].name) if "entry" in facts else "",
        offset=str(facts["offset"].name) if is_beside else "",
    )
    return TrainingTable(
        reader.as_parsed(features, is_untyped=not table.is_typed),
        *choose_task(y.iloc[rows].reset_index(drop=True), table.label, task),
        label=table.label,
        has_header=table.has_header,
        n_dropped=int(y.isna().sum()),
        left_out={table.names[at]: left_out[at] for at in sorted(left_out)},
        layout=layout,
        row_facts=facts,
    )


def roles_in(table: RawTable, options: ReadOptions) -> dict[int, str]:
    """Return "drop", "text" or "number" for the position of each column that one of them names."""
    role_of: dict[int, str] = {}
    for role in KINDS:
        for name in getattr(options, role):
            if (other := role_of.setdefault(table.position(name, f"--{role}"), role)) != role:
                raise UserError(
                    f"{quoted(name)} is given to both --{other} and --{role}. Keep one."
                )
    return role_of


def _facts_in(
    table: RawTable, options: ReadOptions, at_target: int, role_of: dict[int, str]
) -> dict[str, int]:
    if options.group and options.time:
        raise UserError(
            "--group holds out whole groups, and --time the latest rows. Keep the one that matches "
            "what the model will be asked."
        )
    found = {f: table.position(name, f"--{f}") for f in FACTS if (name := getattr(options, f))}
    flag_of = role_of | {at: flag for flag, at in found.items()}
    if (flag := flag_of.get(at_target)) in ("drop", *FACTS):
        raise UserError(f"{options.target!r} is given to both --target and --{flag}. Keep one.")
    return found


def not_to_read(
    table: RawTable,
    block: Block,
    role_of: dict[int, str],
    fact_at: dict[str, int],
    at_target: int | None,
) -> dict[int, str]:
    """Return the positions of the columns that are neither features nor the target, and why."""
    left_out = {at: "as --drop says" for at, role in role_of.items() if role == "drop"}
    for flag, at in fact_at.items():
        if flag != "time" and at not in role_of:
            left_out[at] = f"as --{flag} says"
    labels = table.index or ([] if table.row_labels is None else [table.row_labels])
    for at in set(labels) - {at_target, *role_of, *fact_at.values()}:
        words = () if at in table.index else block.columns[at].unique().to_pylist()
        # A column may be data that only lacks a name. Joined frames may repeat their numbers.
        if len(words) == len(block.lines) or all(word.strip().isdecimal() for word in words):
            left_out[at] = "row labels"
    return left_out


def _rows_that_count(
    table: RawTable, block: Block, y: pd.Series, fact_at: dict[str, int], options: ReadOptions
) -> tuple[np.ndarray, dict[str, pd.Series]]:
    """Return the rows that have a target and a weight, sorted by any time, and their facts."""
    known = y.notna().to_numpy()
    if not known.any():
        raise UserError(
            f"{table.label}: the target {quoted(str(y.name))} is empty. Choose another."
        )
    rows, block, facts = np.flatnonzero(known), block.where(known), {}
    for flag in fact_at:  # The weight is first, so that a row without one needs no other fact.
        facts[flag] = read_column(table, block, getattr(options, flag), flag, options)
        if flag == "weight" and (kept := facts[flag].to_numpy() > 0).any():
            rows, block, facts[flag] = rows[kept], block.where(kept), facts[flag][kept]
    order = facts["time"].argsort(kind="stable").to_numpy() if "time" in facts else slice(None)
    return rows[order], {flag: c.iloc[order].reset_index(drop=True) for flag, c in facts.items()}


def _reason_to_leave_out(column: pd.Series, is_declared: bool, table: RawTable) -> str:
    if column.isna().all():
        return "empty"
    is_text = column.dtype == "category" and not is_declared
    if not (is_text and looks_like_id(column.nunique(), column.count())):
        return ""
    name = quoted(str(column.name))
    warn_of_input(
        f"{table.label}: column {name} looks like an ID, and was left out. To keep it, pass "
        f"--text {name}."
    )
    return "looks like an ID"
