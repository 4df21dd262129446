"""Keeping a tree monotone: at a constrained split, no leaf on one side passes any on the other.

A subtree's value is an average of its leaves, so that is enough for soft splits too. Each node
carries how far its leaves may still rise and fall from its own value, in any output.
"""

from typing import Any

import numpy as np

from prtree.growers.records import STEPS, THRESHOLD
from prtree.jit.arrays import Floats32
from prtree.jit.compilation import inlined

#: The fields that a grower's node needs. Both start infinite.
BOUNDS = dict.fromkeys(("may_rise", "may_fall"), np.float64)
_MIN_SHARE = 1e-12


@inlined
def direction_of(record: Floats32, direction: float) -> float:
    """Return a split's direction from its feature's. A present-or-missing split has none."""
    return 0.0 if record[THRESHOLD] == np.inf else direction


@inlined
def bounded_slope(slope: float, mean_share: float, direction: float, node: Any) -> float:
    """Return the nearest slope that is allowed. A positive one raises the left side."""
    left, right = max(1.0 - mean_share, _MIN_SHARE), max(mean_share, _MIN_SHARE)
    highest = 0.0 if direction > 0 else min(node["may_rise"] / left, node["may_fall"] / right)
    lowest = 0.0 if direction < 0 else -min(node["may_fall"] / left, node["may_rise"] / right)
    return min(max(slope, lowest), highest)


@inlined
def propagate_bounds(record: Floats32, direction: float, node: Any, left: Any, right: Any) -> None:
    """Propagate monotonic bounds to a split's children. ``left`` may be ``node`` itself."""
    may_rise, may_fall, apart = node["may_rise"], node["may_fall"], np.inf
    for side, child in enumerate((left, right)):
        highest, lowest = -np.inf, np.inf
        for step in range(STEPS + side, len(record), 2):
            highest, lowest = max(highest, record[step]), min(lowest, record[step])
        child["may_rise"] = max(may_rise - highest, 0.0)
        child["may_fall"] = max(may_fall + lowest, 0.0)
    if direction != 0:
        for step in range(STEPS, len(record), 2):
            apart = min(apart, abs(float(record[step]) - record[step + 1]))
        lower, upper = (left, right) if direction > 0 else (right, left)
        lower["may_rise"] = upper["may_fall"] = apart / 2
