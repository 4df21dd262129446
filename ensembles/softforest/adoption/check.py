"""Checking that a converted model predicts what the original does."""

import numpy as np
import pandas as pd

from prtree.jit.arrays import Floats, Table
from prtree.model import Model
from softforest.adoption.columns import codes_of
from softforest.adoption.original import CannotAdoptError, Original

#: The relative rounding error allowed for each addition. That of float64 has slack for the links.
_FLOAT32_STEP, _FLOAT64_STEP = 2.0**-24, 2.0**-44
_STEPS_OF_A_LINK = 4


def check_copy(copy: Model, original: Original, cells: Floats, rng: np.random.Generator) -> Floats:
    """Raise unless the two agree on the rows as they are, and with missing values filled in.

    Return the predictions for the latter, shape (rows, outputs or classes).
    """
    gaps, filled = np.isnan(cells), cells.copy()
    for at in np.flatnonzero(gaps.any(axis=0) & ~gaps.all(axis=0)):
        filled[gaps[:, at], at] = rng.choice(cells[~gaps[:, at], at], gaps[:, at].sum())
    trials = {}
    if original.takes_gaps and len(rows := np.flatnonzero(gaps.any(axis=1))):
        trials["as it is"] = rows, cells[rows]
    trials["with its missing values filled in"] = np.arange(len(cells)), filled
    for how, (rows, tried) in trials.items():
        raw = copy.map_cells(tried, copy.raw_of_cells, -1)
        ours = copy.link(raw)
        theirs = np.array(original.predict(_table_for(original, copy, tried)), np.float64)
        theirs = theirs.reshape(len(rows), -1)
        if copy.classes is not None and theirs.shape[1] == 1:
            theirs = np.hstack([1 - theirs, theirs])
        if theirs.shape != ours.shape:
            raise CannotAdoptError(f"it gives {theirs.shape[1]} values a row, not {ours.shape[1]}")
        excess = np.nan_to_num(np.abs(ours - theirs) / _rounding(copy, original, raw), nan=np.inf)
        row, output = np.unravel_index(excess.argmax(), excess.shape)
        if excess[row, output] > 1:
            raise CannotAdoptError(
                f"our copy does not agree with it, most on row {rows[row]} {how}: it predicts "
                f"{theirs[row, output]:.10g} and the copy {ours[row, output]:.10g}. Its predict "
                "does something besides adding up its trees and applying its objective's link"
            )
    return ours


def _rounding(copy: Model, original: Original, raw: Floats) -> Floats | float:
    """Return how far rounding can take the original from the link of ``raw`` (rows, outputs)."""
    trees = copy.trees
    step = _FLOAT32_STEP if original.sums_in_float32 else _FLOAT64_STEP
    size = max(np.abs(part).max() for part in (raw, copy.base, trees.gamma))
    size += copy.link.name != "identity"
    error = step * (len(trees) + _STEPS_OF_A_LINK) * size + np.finfo(np.float64).tiny
    return error * np.exp(raw) if copy.link.name == "exp" else error


def _table_for(original: Original, copy: Model, cells: Floats) -> Table:
    """Turn cells (rows, columns) into the kind of table that the original was trained on."""
    columns, has_labels = {}, False
    for at, (column, values) in enumerate(zip(copy.schema.columns, cells.T, strict=True)):
        columns[at], labels = values, original.categories.get(at)
        if column.is_categorical:
            codes = np.append(codes_of(column, labels), np.nan)
            columns[at] = codes[np.nan_to_num(values, nan=-1).astype(np.int64)]
        if labels is not None:
            positions = np.nan_to_num(columns[at], nan=-1).astype(np.int64)
            columns[at], has_labels = pd.Categorical.from_codes(positions, pd.Index(labels)), True
    frame = pd.DataFrame(columns)
    if len(original.names):
        return frame.set_axis(list(original.names), axis=1)
    return frame if has_labels else frame.to_numpy()
