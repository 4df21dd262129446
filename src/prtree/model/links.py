"""Links: from the raw sum of the trees to a prediction or to probabilities."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from prtree.jit.arrays import Floats


class _Traits(NamedTuple):
    """What the rest of the code needs to know of a link."""

    bounds: tuple[float, float]  # of its predictions
    steepest_slope: float  # how far a prediction can move with the raw one
    #: What stands for the target's sd on the raw scale, if that is not the prediction's own scale.
    #: For a logit, it is the sd of one observation of an even chance.
    raw_unit: float | None
    raw_name: str  # what a single raw output is of the prediction, unless it is the prediction


LINKS = {
    "identity": _Traits((-np.inf, np.inf), 1.0, None, ""),
    "exp": _Traits((0.0, np.inf), np.inf, 1.0, "logarithm"),
    "logistic": _Traits((0.0, 1.0), np.inf, 2.0, "log-odds"),  # Its hard trees need no bound.
    "softmax": _Traits((0.0, 1.0), 0.25, 2.0, "log-odds"),
    "floored": _Traits((0.0, 1.0), 1.0, None, "probability"),
    "risk": _Traits((-np.inf, np.inf), 1.0, None, "log hazard"),
}
_TINY = 1e-300


@dataclass(frozen=True)
class Link:
    """One of ``LINKS``.

    ``"logistic"`` serves an adopted regressor of shares.

    ``"softmax"`` and ``"floored"`` give probabilities. With a single output they give two:
    ``"softmax"`` acts on ``[0, raw]`` and ``"floored"`` on ``[1 − raw, raw]``.

    ``"floored"`` serves forests, whose raw values are near probabilities but can leave [0, 1]. It
    normalises ``((raw + √(raw² + 4·floor²)) / 2) ** power``, times ``exp(intercepts)`` if it
    has been recalibrated.

    ``"risk"`` gives a survival model's one score: the logarithm of the mean hazard ratio. It reads
    the first raw output of each cause, and ``exp(intercepts)`` are the causes' weights.
    """

    name: str = "identity"
    floor: float = 0.0
    power: float = 1.0
    intercepts: tuple[float, ...] = ()  # (classes or causes,) or empty

    @property
    def traits(self) -> _Traits:
        """Its entry in ``LINKS``."""
        return LINKS[self.name]

    @property
    def is_identity(self) -> bool:
        """Whether the raw output is the prediction."""
        return self.name == "identity"

    @property
    def is_log(self) -> bool:
        """Whether adding to the raw output multiplies the prediction."""
        return self.name == "exp"

    @property
    def is_logit(self) -> bool:
        """Whether the raw outputs are log-odds, of a class or of a share."""
        return self.name in ("logistic", "softmax")

    @property
    def is_learned(self) -> bool:
        """Whether it has parameters that were fitted to the raw outputs, and so takes no offset."""
        return self.name == "floored"

    @property
    def gives_probabilities(self) -> bool:
        """Whether it gives a column for each class."""
        return self.name in ("softmax", "floored")

    def bounds(self, n_outputs: int) -> Floats:
        """Return the least and the greatest prediction, shape (2, outputs)."""
        return np.column_stack([self.traits.bounds] * n_outputs)

    def inverse(self, predicted: Floats) -> Floats:
        """Map one prediction of a log or a logit link to its raw outputs (outputs,)."""
        if self.is_log or len(predicted) > 2:
            return np.log(predicted + _TINY)
        return np.log((predicted[-1:] + _TINY) / (1 - predicted[-1:] + _TINY))

    def recalibrated(self, slope: float, intercepts: Floats) -> "Link":
        """Return a floored link whose logits are scaled, then moved by intercepts (outputs,)."""
        of_classes = np.append(0.0, intercepts) if len(intercepts) == 1 else intercepts
        moved = slope * np.array(self.intercepts or 0.0) + of_classes
        return replace(self, power=float(slope * self.power), intercepts=tuple(moved.tolist()))

    def __call__(self, raw: Floats) -> Floats:
        """Map (rows, outputs) to (rows, outputs), to (rows, classes), or to a risk (rows, 1)."""
        if self.name == "identity":
            return raw
        if self.name == "exp":
            return np.exp(raw)
        if self.name == "logistic":  # expit takes no complex numbers, and the slopes need them.
            return special.softmax([np.zeros_like(raw), raw], axis=0)[1]
        if self.name == "risk":  # Nor does logsumexp.
            logs = raw[:, : len(self.intercepts)] + self.intercepts
            peak = logs.real.max(axis=1, keepdims=True)
            return peak + np.log(np.exp(logs - peak).sum(axis=1, keepdims=True))
        if raw.shape[1] == 1:
            raw = np.hstack([np.zeros_like(raw) if self.name == "softmax" else 1 - raw, raw])
        if self.name == "floored":
            # The logarithm of the docstring's expression, less a constant.
            raw = self.power * np.arcsinh(raw / (2 * self.floor)) + (self.intercepts or 0.0)
        return special.softmax(raw, axis=1)
