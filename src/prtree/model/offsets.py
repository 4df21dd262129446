"""Offsets: raw predictions that a model's own are added to, such as the log of an exposure."""

import numpy as np
from numpy.typing import ArrayLike

from prtree.checks.monitor import is_called_from
from prtree.jit.arrays import Floats
from prtree.model.tasks import Task
from prtree.table.schema import Schema

#: How to do without an offset that travels beside the table.
USE_A_COLUMN = "fit with offset_column or exposure_column, so that it travels in X"


def read_offset(offset: ArrayLike | None, n_rows: int, task: Task, name: str = "offset") -> Floats:
    """Return (rows, outputs), which are all 0 for None. One number stands for every row.

    A frame whose columns are named after the targets or the classes is matched to them by name.
    """
    n_outputs = task.n_outputs
    given = np.ma.filled(np.ma.asarray(0 if offset is None else offset, dtype=np.float64), np.nan)
    if given.ndim == 0:
        given = np.full((n_rows, n_outputs), given)
    given = given[:, None] if given.ndim == 1 else given
    if given.shape != (n_rows, n_outputs):
        raise ValueError(f"{name} must be finite, of shape {n_rows, n_outputs}; got {given.shape}.")
    for row in np.argwhere(~np.isfinite(given))[:1, 0]:
        raise ValueError(
            f"{name} must be finite, but row {row} has {given[row].tolist()}. If that is the log "
            "of no exposure, drop the row."
        )
    labels = list(map(str, getattr(offset, "columns", ())))
    for names in (task.target_names, task.output_names):
        if labels and sorted(labels) == sorted(names):
            return given[:, list(map(labels.index, names))]
    return given


def check_offset_columns(schema: Schema, task: Task) -> None:
    """Refuse an offset column for a target that has several raw outputs."""
    if schema.reader.offsets and task.n_outputs > task.n_targets:
        raise ValueError(
            "One offset_column would move every class alike. With more than two classes, pass "
            "the estimator's own fit an offset of shape (rows, classes)."
        )


def refuse_second_offset(offset: ArrayLike | None, schema: Schema) -> None:
    """Refuse an offset beside the table, for a model that was fitted only with one inside it."""
    if offset is not None and schema.reader.offsets and np.any(np.asarray(offset)):
        column = schema.columns[schema.reader.offsets[0]]
        raise ValueError(
            f"This model reads its {column.role} from the column {column.name!r}, so another "
            "offset would count twice. Leave it out, and put the values in that column."
        )


def refuse_scorer() -> None:
    """Refuse to give a rate to one of scikit-learn's scorers, which would take it for a count."""
    if is_called_from(("sklearn.metrics.",)):
        raise ValueError(
            "This model was fitted with an offset, which scikit-learn's scorers do not pass to "
            f"predict. To score it with one, {USE_A_COLUMN}."
        )


def require_offset(offset: ArrayLike | None, name: str = "offset") -> None:
    """Refuse to go on without the offset, for a model that was fitted with one."""
    if offset is None:
        raise ValueError(
            f"This model was fitted with an offset, and needs these rows' offset too. Pass "
            f"{name}=, which may be 0, or {USE_A_COLUMN}."
        )
