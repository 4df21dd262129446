"""Reading the target, and telling regression from classification."""

import numpy as np
import pandas as pd

from prtree.checks.training_table import looks_like_id
from prtree.table.parsing import Finding, is_value
from prtree.table.reading import Notation
from prtree.table.reading.messages import quoted, warn_of_input
from prtree.table.reading.words import GAP_WORDS
from softforest_cli.errors import UserError
from softforest_cli.options import ReadOptions
from softforest_cli.tables.cells import Cells
from softforest_cli.tables.kinds import as_numbers, find_kind

_MAX_NUMBERED_CLASSES = 10


def target_kind(cells: Cells, options: ReadOptions, task: str | None) -> Finding:
    """Tell whether to read the target as "number" or as "text"."""
    if task == "regression":
        return as_numbers(cells, options)
    as_text = Finding("text", Notation(gaps=options.gaps))
    if cells.name in cells.table.categorical:
        return as_text
    finding = find_kind(cells, options, "--task classification")
    written = finding.notation
    if task and not all(written.is_gap(w) or is_value(w, "number", written) for w in cells.words):
        return as_text
    if finding.kind == "datetime" and task is None:
        raise UserError(
            f"{cells.table.label}: the target {quoted(cells.name)} holds dates. Turn them into "
            "numbers, such as days since a start, or pass --task classification."
        )
    return finding if finding.kind == "number" else as_text


def choose_task(values: pd.Series, label: str, task: str | None) -> tuple[pd.Series, str, str]:
    """Return a complete target (rows,) with its labels in their type, the task, and why that."""
    where = f"{label}: the target {quoted(str(values.name))}"
    is_text = values.dtype == object
    distinct = values.unique()
    is_whole = not is_text and bool(((distinct % 1 == 0) & (abs(distinct) < 2**53)).all())
    reason = "as --task says"
    if task is None:
        task, reason = _task_of(values, is_whole)
        if is_text and looks_like_id(len(distinct), len(values)):
            raise UserError(
                f"{where} has {len(distinct):,} different words in {len(values):,} rows, like an "
                "ID. Choose another --target, or pass --task classification."
            )
    if task == "regression":
        return values, task, reason
    if len(distinct) == 1:
        raise UserError(f"{where} is always {quoted(str(distinct[0]))}. Two classes are needed.")
    if not is_text:
        return values.astype(np.int64) if is_whole else values.map(repr), task, reason
    for word in distinct:
        if word.lower() in GAP_WORDS:
            fix = f"If it means missing, pass --gap {quoted(word)}."
            warn_of_input(f"{where} has a class called {quoted(word)}. {fix}")
    return values, task, reason


def _task_of(values: pd.Series, is_whole: bool) -> tuple[str, str]:
    if values.dtype == object:
        return "classification", "it holds text"
    count = values.nunique()
    if is_whole and count == 2:
        return "classification", "it has two values"
    is_numbering = is_whole and values.min() in (0, 1) and values.max() <= _MAX_NUMBERED_CLASSES
    if is_numbering and count > 2 and len(values) >= 3 * count:
        return "classification", f"it has only {count} small whole numbers"
    return "regression", "it holds numbers"
