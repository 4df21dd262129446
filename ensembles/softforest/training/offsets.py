"""Offsets: raw predictions that a model's own are added to, such as the log of an exposure."""

from typing import Any

import numpy as np

from prtree.jit.arrays import Floats


def read_offset(offset: Any, name: str, n_rows: int, n_outputs: int) -> Floats:
    """Return (rows, outputs), which are all 0 for None."""
    if offset is None:
        return np.zeros((n_rows, n_outputs))
    given = np.ma.filled(np.ma.asarray(offset, dtype=np.float64), np.nan)
    given = given[:, None] if given.ndim == 1 else given
    if given.shape != (n_rows, n_outputs):
        raise ValueError(f"{name} must be finite, of shape {n_rows, n_outputs}; got {given.shape}.")
    for row in np.argwhere(~np.isfinite(given))[:1, 0]:
        raise ValueError(
            f"{name} must be finite, but row {row} has {given[row].tolist()}. If that is the log "
            "of no exposure, drop the row."
        )
    return given
