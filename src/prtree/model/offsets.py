"""Offsets: raw predictions that a model's own are added to, such as the log of an exposure."""

import numpy as np
from numpy.typing import ArrayLike

from prtree.jit.arrays import Floats

#: How to do without an offset that travels beside the table.
USE_A_COLUMN = "fit with offset_column or exposure_column, so that it travels in X"


def read_offset(
    offset: ArrayLike | None, n_rows: int, n_outputs: int, name: str = "offset"
) -> Floats:
    """Return (rows, outputs), which are all 0 for None. One number stands for every row."""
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
    return given


def require_offset(offset: ArrayLike | None, name: str = "offset") -> None:
    """Refuse to go on without the offset, for a model that was fitted with one."""
    if offset is None:
        raise ValueError(
            f"This model was fitted with an offset, and needs these rows' offset too. Pass "
            f"{name}=, which may be 0, or {USE_A_COLUMN}."
        )
