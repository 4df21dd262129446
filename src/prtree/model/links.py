"""Links: from the raw sum of the trees to a prediction or to probabilities."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from prtree.jit.arrays import Floats

LINK_NAMES = ("identity", "exp", "logistic", "softmax", "floored")


@dataclass(frozen=True)
class Link:
    """One of ``LINK_NAMES``.

    ``"logistic"`` serves an adopted regressor of shares.

    ``"softmax"`` and ``"floored"`` give probabilities. With a single output they give two:
    ``"softmax"`` acts on ``[0, raw]`` and ``"floored"`` on ``[1 − raw, raw]``.

    ``"floored"`` serves forests, whose raw values are near probabilities but can leave [0, 1]. It
    normalises ``((raw + √(raw² + 4·floor²)) / 2) ** power``, times ``exp(intercepts)`` if it
    has been recalibrated.
    """

    name: str = "identity"
    floor: float = 0.0
    power: float = 1.0
    intercepts: tuple[float, ...] = ()  # (classes,) or empty

    def recalibrated(self, slope: float, intercepts: Floats) -> "Link":
        """Return a floored link whose logits are scaled, then moved by intercepts (outputs,)."""
        of_classes = np.append(0.0, intercepts) if len(intercepts) == 1 else intercepts
        moved = slope * np.array(self.intercepts or 0.0) + of_classes
        return replace(self, power=float(slope * self.power), intercepts=tuple(moved.tolist()))

    def __call__(self, raw: Floats) -> Floats:
        """Map (rows, outputs) to (rows, outputs), or to (rows, classes)."""
        if self.name == "identity":
            return raw
        if self.name == "exp":
            return np.exp(raw)
        if self.name == "logistic":  # expit takes no complex numbers, and the slopes need them.
            return special.softmax([np.zeros_like(raw), raw], axis=0)[1]
        if raw.shape[1] == 1:
            raw = np.hstack([np.zeros_like(raw) if self.name == "softmax" else 1 - raw, raw])
        if self.name == "floored":
            # The logarithm of the docstring's expression, less a constant.
            raw = self.power * np.arcsinh(raw / (2 * self.floor)) + (self.intercepts or 0.0)
        return special.softmax(raw, axis=1)
