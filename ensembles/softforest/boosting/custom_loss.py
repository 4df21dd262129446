"""A user's own loss, given as LightGBM and XGBoost take it: ``(y, raw) -> (grad, hess)``."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from prtree.base.training import TrainingSet
from prtree.jit.arrays import Floats, Floats32, squeeze_outputs
from prtree.model.links import Link
from softforest.boosting.losses import Loss

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)


class CustomLoss(Loss):
    """The function gives no value, so a loss is its gradient's integral from the start.

    ``targets`` are float64 here: the user's targets, then the starting raw values below them.
    """

    name = "custom loss, less its starting value"
    tolerance = 0.0

    def __init__(self, function: Callable[..., Any], classify: bool) -> None:
        self._function, self._classify = function, classify
        self.link = Link("softmax" if classify else "identity")

    def fit(self, data: TrainingSet, offset: Floats) -> None:
        """Start from the constant where the mean gradient changes sign, found by bisection."""
        self.scale = np.ones(data.targets.shape[1])
        targets, self.base = data.targets.T, np.zeros_like(self.scale)

        def slope(output: int, value: float) -> float:
            raw = offset.T + self.base[:, None]
            raw[output] = offset[:, output] + value
            with np.errstate(all="ignore"):
                return float(self._call(targets, raw, check=False)[0][output] @ data.weight)

        self._call(targets, offset.T)
        for output in range(len(targets)):
            self.base[output] = _sign_change(partial(slope, output))
        gradient, hessian = self._call(targets, offset.T + self.base[:, None])
        # Hessians average 1, and so do the first steps, whatever the units of the loss.
        self._curvature = float(hessian.mean())
        if not self._curvature > 0:
            raise ValueError("The loss's hess must be positive. Use 1 where it has no curvature.")
        self.scale *= float(np.abs(gradient).mean() / self._curvature) or 1.0

    def problem(self, targets: Floats, offset: Floats) -> tuple[Any, Floats32]:
        """See ``Loss``."""
        return np.vstack([targets.T, (offset + self.base).T]), np.zeros(targets.T.shape, np.float32)

    def derivatives(self, targets: Any, raw: Floats32) -> tuple[Floats32, Floats32]:
        """See ``Loss``."""
        truth, start = np.split(targets, 2)
        gradient, hessian = self._call(truth, start + self.scale[:, None] * raw)
        return (
            np.ascontiguousarray(-gradient / (self._curvature * self.scale[:, None]), np.float32),
            np.ascontiguousarray(np.maximum(hessian / self._curvature, 1e-6), np.float32),
        )

    def values(self, targets: Any, raw: Floats32) -> Any:
        """See ``Loss``."""
        truth, start = np.split(targets, 2)
        moved = self.scale[:, None] * raw
        slopes = (self._call(truth, start + moved * (node + 1) / 2)[0] for node in _NODES)
        mean_slope = sum(slope * weight / 2 for slope, weight in zip(slopes, _WEIGHTS, strict=True))
        return (mean_slope * moved).sum(axis=0, keepdims=True)

    def _call(self, truth: Floats, raw: Floats, check: bool = True) -> tuple[Floats, Floats]:
        multiclass = self._classify and len(truth) > 1
        y = truth.argmax(axis=0) if multiclass else squeeze_outputs(truth.T).copy()
        given = squeeze_outputs(raw.T).copy()
        result = self._function(y, given)
        try:
            gradient, hessian = (np.asarray(part, np.float64) for part in result)
            gradient, hessian = gradient.reshape(given.shape), np.broadcast_to(hessian, given.shape)
        except (TypeError, ValueError):
            raise ValueError(
                f"The loss must return (grad, hess), each of raw's shape {given.shape}."
            ) from None
        if check and not (np.isfinite(gradient).all() and np.isfinite(hessian).all()):
            raise ValueError("The loss returned a NaN or infinite grad or hess. Clip raw in it.")
        return gradient.reshape(raw.T.shape).T, hessian.reshape(raw.T.shape).T


def _sign_change(slope: Callable[[float], float]) -> float:
    """Return where a rising function crosses zero, or 0 if it never does."""
    direction = -np.sign(slope(0.0))
    near, far = 0.0, float(direction)
    while direction * slope(far) < 0:
        near, far = far, 4 * far
        if abs(far) > 1e100:
            return 0.0
    for _ in range(50):
        middle = (near + far) / 2
        near, far = (middle, far) if direction * slope(middle) < 0 else (near, middle)
    return near
