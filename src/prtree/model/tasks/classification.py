"""From probabilities to a class: the most probable one, or by a threshold."""

from numbers import Real
from typing import Any

import numpy as np

from prtree.jit.arrays import Floats, Integers


def choose_classes(probabilities: Floats, threshold: float | None) -> Integers:
    """Return the position (rows,) of each row's class, from probabilities (rows, classes)."""
    if threshold is None:
        return probabilities.argmax(axis=1)
    return (probabilities[:, 1] >= threshold).astype(np.int64)


def checked_threshold(threshold: Any, n_classes: int) -> float | None:
    """Return a threshold as a float, or raise a ValueError if it does not suit the classes."""
    if threshold is None:
        return None
    if n_classes != 2:
        raise ValueError(f"A threshold needs two classes, and this model has {n_classes}.")
    if isinstance(threshold, bool) or not (
        isinstance(threshold, Real) and 0 <= float(threshold) <= 1
    ):
        raise ValueError(f"The threshold must be a probability, from 0 to 1. Got {threshold!r}.")
    return float(threshold)
