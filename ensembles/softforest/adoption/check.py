"""Checking that a converted model predicts what the original does."""

import warnings
from copy import deepcopy

import numpy as np
import pandas as pd
from scipy import sparse

from prtree.jit.arrays import Floats, Integers, Table
from prtree.model import Model
from prtree.model.tasks import Classification
from prtree.model.tasks.classification import choose_classes
from softforest.adoption.columns import codes_of
from softforest.adoption.matching import as_pandas, renamed
from softforest.adoption.original import CannotAdoptError, Original

#: The relative rounding error allowed for each addition. That of float64 has slack for the links.
_FLOAT32_STEP, _FLOAT64_STEP = 2.0**-24, 2.0**-44
_STEPS_OF_A_LINK = 4
_OTHER_READING = (
    "It tells apart cells that are the same to us, such as None and NaN, a code for a missing "
    "value and NaN, or the stored and the absent zeros of a sparse matrix. Write them in one way"
)
_OTHER_SUM = "Its predict does something besides adding up its trees and applying their link"


def check_copy(
    copy: Model, original: Original, X: Table, cells: Floats, rng: np.random.Generator
) -> Floats:
    """Raise unless the two agree on X as it is, and with its missing values filled in.

    X is None if the user gave a file. Return the predictions for the filled rows, shape
    (rows, outputs or classes).
    """
    gaps, donors = np.isnan(cells), np.indices(cells.shape)[0]
    fillable = np.flatnonzero(gaps.any(axis=0) & ~gaps.all(axis=0))
    for at in fillable:
        donors[gaps[:, at], at] = rng.choice(np.flatnonzero(~gaps[:, at]), gaps[:, at].sum())
    filled = _cells_from(X, donors) if len(fillable) else X
    filled_cells = np.take_along_axis(cells, donors, 0)
    ours, refusal = _compare(copy, original, filled, filled_cells, _OTHER_SUM)
    if refusal is not None:
        raise CannotAdoptError(f"its own predict fails on the table ({refusal})")
    if len(fillable):  # Here a refusal only means that it takes no missing values.
        _compare(copy, original, X, cells, _OTHER_READING)
    return ours


def _compare(
    copy: Model, original: Original, X: Table, cells: Floats, cause: str
) -> tuple[Floats, Exception | None]:
    """Raise if the two differ. Return our predictions, and the original's error if it gave none.

    The original gets the user's own X. If it refuses that form, such as text for a ``category``,
    it gets a table rebuilt from our cells. If only that one agrees, we have misread X.
    """
    raw, problem, refusal = copy.map_cells(cells, copy.raw_of_cells, -1), "", None
    for is_own in (False,) if X is None else (True, False):
        table = renamed(X, original.names) if is_own else _table_for(original, copy, cells)
        try:
            with warnings.catch_warnings(action="ignore"):
                table = sparse.csr_matrix(table) if sparse.issparse(X) else table
                # A step with copy=False writes into the table that it is given.
                theirs = np.array(original.predict(deepcopy(table)), float).reshape(len(raw), -1)
                labels = original.predict_labels and original.predict_labels(deepcopy(table))
        except Exception as error:  # Each library has errors of its own.
            refusal = error
            continue
        if not (difference := _difference(copy, original, raw, theirs, labels)):
            refusal = None
            break
        problem = f"{difference}. {_OTHER_READING if is_own else cause}"
    if problem:
        raise CannotAdoptError(f"our copy does not agree with it: {problem}")
    return copy.link(raw), refusal


def _difference(copy: Model, original: Original, raw: Floats, theirs: Floats, labels: Table) -> str:
    """Describe the worst row, unless the two differ only by rounding."""
    ours, rounding = copy.link(raw), _rounding(copy, original, raw)
    if copy.link.gives_probabilities and theirs.shape[1] == 1:
        theirs = np.hstack([1 - theirs, theirs])
    if theirs.shape != ours.shape:
        return f"it gives {theirs.shape[1]} values a row, not {ours.shape[1]}"
    excess = np.nan_to_num(np.abs(ours - theirs) / rounding, nan=np.inf)
    at = np.unravel_index(excess.argmax(), excess.shape)
    if excess[at] > 1:
        return f"in row {at[0]} it predicts {theirs[at]:.10g} and the copy {ours[at]:.10g}"
    if labels is None or not isinstance(task := copy.task, Classification):
        return ""
    # Rounding may decide a close call, so the original's class gets the benefit of it.
    is_theirs = np.reshape(labels, (-1, 1)).astype(object) == task.classes
    chosen = choose_classes(ours + np.where(is_theirs, rounding, -rounding), task.threshold)
    differs = ~is_theirs[np.arange(len(ours)), chosen] & is_theirs.any(axis=1)
    return f"in row {differs.argmax()} it predicts another class" if differs.any() else ""


def _cells_from(X: Table, rows: Integers) -> Table:
    """Take each cell from its place in ``rows`` (rows, columns), and keep X's dtypes."""
    if X is None:
        return None
    if sparse.issparse(X) or isinstance(X, np.ndarray):
        return (X.tocsr() if sparse.issparse(X) else X)[rows, np.arange(rows.shape[1])]
    frame = as_pandas(X)
    columns = [frame.iloc[taken, at].reset_index(drop=True) for at, taken in enumerate(rows.T)]
    return pd.concat(columns, axis=1)


def _rounding(copy: Model, original: Original, raw: Floats) -> Floats | float:
    """Return how far rounding can take the original from the link of ``raw`` (rows, outputs)."""
    trees = copy.trees
    step = _FLOAT32_STEP if original.sums_in_float32 else _FLOAT64_STEP
    size = max(np.abs(part).max() for part in (raw, copy.base, trees.gamma))
    size += not copy.link.is_identity
    error = step * (len(trees) + _STEPS_OF_A_LINK) * size + np.finfo(np.float64).tiny
    return error * np.exp(raw) if copy.link.is_log else error


def _table_for(original: Original, copy: Model, cells: Floats) -> Table:
    """Turn cells (rows, columns) into the kind of table that the original was trained on."""
    columns, has_labels = {}, False
    for at, (column, values) in enumerate(zip(copy.schema.columns, cells.T, strict=True)):
        columns[at], labels = values, original.categories.get(at)
        if column.is_categorical or labels is not None:
            codes = np.append(codes_of(column, labels), np.nan)
            columns[at] = codes[np.nan_to_num(values, nan=-1).astype(np.int64)]
        if labels is not None:
            positions = np.nan_to_num(columns[at], nan=-1).astype(np.int64)
            columns[at], has_labels = pd.Categorical.from_codes(positions, pd.Index(labels)), True
    frame = pd.DataFrame(columns)
    if len(original.names):
        return frame.set_axis(list(original.names), axis=1)
    return frame if has_labels else frame.to_numpy()
