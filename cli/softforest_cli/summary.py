"""What ``fit`` says when it is done."""

import shutil
import textwrap
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from prtree.base.estimator import ModelEstimator
from prtree.base.training import read_rows_like
from prtree.table.column import Column
from prtree.table.reading.dates import DURATION, TIME_OF_DAY
from prtree.table.reading.messages import counted
from softforest_cli.held_out import Score
from softforest_cli.tables.training import TrainingTable

_INDENT = 11
_MAX_NAMES = 100
_LINK = "\N{NO-BREAK SPACE}"  # keeps a name and its notes on one line
_SCORES = {
    "auc": "AUC",
    "accuracy": "accuracy",
    "deviance_explained": "D²",
    "r2": "R²",
    "integrated_brier_score": "integrated Brier score",
    "concordance": "concordance",
}
_HEADINGS = {"number": "Numbers", "datetime": "Dates", "boolean": "Booleans"}
_TIMES = {DURATION: "a duration", TIME_OF_DAY: "a time of day"}
_NOTATIONS = {",": "decimal comma", "dmy": "day first", "mdy": "month first", "ymd": "year first"}


def entry(heading: str, text: str) -> str:
    """Lay out one entry of the summary."""
    return f"{heading:<{_INDENT}}{text}"


def describe_table(table: TrainingTable, fitted: ModelEstimator) -> list[str]:
    """Say how the rows, the target and each column were read."""
    layout = "" if table.has_header else " (no header)"
    rows = f"{table.label}{layout}: {counted(len(table.y), 'row')} used"
    if table.n_dropped:
        rows += f", {table.n_dropped:,} dropped for a missing target"
    task = table.task
    if task == "classification":
        task = f"classification into {table.y.nunique():,} classes"
    target = f"{_printable(str(table.y.name))}: {task} ({table.task_reason})"
    groups = defaultdict(list)
    for column in fitted.model_.schema.columns:
        if column.role == "feature":
            item = _item(column.name, _notes(column, table.X[column.name]))
            groups[_HEADINGS.get(column.kind, "Text")].append(item)
    groups["Left out"] = [_item(name, [reason]) for name, reason in table.left_out.items()]
    lists = [_wrapped(heading, items) for heading, items in groups.items() if items]
    named = {flag: str(column.name) for flag, column in table.row_facts.items()}
    if time_column := getattr(fitted, "time_column_", None):
        named["time"] = time_column
    facts = [entry(flag.capitalize(), _printable(name)) for flag, name in named.items()]
    return [entry("Table", rows), entry("Target", target), *facts, *lists]


def describe_score(score: Score | None) -> list[str]:
    """Put the held-out loss beside the baseline."""
    if score is None:
        return [entry("Held out", "no score: there are too few rows")]
    others = "".join(f", {_SCORES[key]} {value:.3f}" for key, value in score.others.items())
    return [
        entry("Held out", f"{score.name} {_rounded(score.loss)}{others} ({score.method})"),
        entry("Baseline", f"{score.name} {_rounded(score.baseline)} (always {score.constant})"),
    ]


def describe_recalibration(
    before: Any, after: Any, X: pd.DataFrame, y: pd.Series, by_row: dict[str, pd.Series]
) -> list[str]:
    """Compare a model with its recalibrated copy, on the rows that made the copy."""
    weight, offset = by_row.get("sample_weight"), {k: v for k, v in by_row.items() if k == "offset"}
    rows, task = read_rows_like(after.model_, X, y, weight, **offset), after.model_.task

    def loss(model: Any) -> str:
        predicted = getattr(model, task.answers.scored.name)(X, **offset)[rows.kept]
        return _rounded(task.loss(rows.targets, predicted.reshape(len(rows), -1), rows.weight))

    def coverage(model: Any) -> str:
        if model.model_.intervals is None or model.model_.intervals.max_coverage < 0.9:
            return ""
        low, high = model.predict_interval(X, 0.9, **offset).T
        return f"{np.average((low <= y) & (y <= high), weights=weight):.0%}"

    name = task.loss_name
    lines = [entry("Loss", f"{name} {loss(before)} before, and {loss(after)} now, on these rows")]
    if task.has_intervals and (now := coverage(after)):
        earlier = f"{share} before" if (share := coverage(before)) else "there were none before"
        lines.append(entry("Intervals", f"those of 90% cover {now} of them now, and {earlier}"))
    return lines


def _rounded(value: float) -> str:
    return f"{value:.0f}" if 1e4 <= value < 1e12 else f"{value:.4g}"


def _notes(column: Column, cells: pd.Series) -> list[str]:
    notation, n_gaps = column.notation, int(cells.isna().sum())
    notes = [
        counted(cells.nunique(), "value") if column.is_categorical else "",
        f"missing is read as {notation.gap_category!r}" if notation.gap_category else "",
        _NOTATIONS.get(notation.style, ""),
        _TIMES.get(notation.unit, f"in {notation.unit}") if notation.unit else "",
        f"{n_gaps:,} missing" if n_gaps else "",
    ]
    return [note for note in notes if note]


def _printable(name: str) -> str:
    return name if name.isprintable() else repr(name)


def _item(name: str, notes: Iterable[str]) -> str:
    details = ", ".join(notes)
    return (_printable(name) + (f" ({details})" if details else "")).replace(" ", _LINK)


def _wrapped(heading: str, items: list[str]) -> str:
    text = ", ".join(items[:_MAX_NAMES])
    if len(items) > _MAX_NAMES:
        text += f" and {len(items) - _MAX_NAMES:,} more"
    return textwrap.fill(
        text,
        min(shutil.get_terminal_size().columns, 100),
        initial_indent=entry(heading, ""),
        subsequent_indent=entry("", ""),
        break_long_words=False,
        break_on_hyphens=False,
    ).replace(_LINK, " ")
