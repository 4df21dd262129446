"""Reading the target, and telling regression from classification."""

import numpy as np
import pandas as pd

from prtree.checks.training_table import looks_like_id
from prtree.table.reading.messages import quoted, warn_of_input
from prtree.table.reading.words import GAP_WORDS
from softforest_cli.errors import UserError

_MAX_NUMBERED_CLASSES = 10


def choose_task(values: pd.Series, label: str, task: str | None) -> tuple[pd.Series, str, str]:
    """Return a complete target (rows,) with its labels in their type, the task, and why that."""
    where = f"{label}: the target {quoted(str(values.name))}"
    if values.dtype.kind == "M":
        raise UserError(
            f"{where} holds dates. Turn them into numbers, such as days since a start, or pass "
            "--task classification."
        )
    if is_text := values.dtype == "category":
        values = values.astype(object)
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
    if task != "classification":
        return values, task, "as --event says" if task == "survival" else reason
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
