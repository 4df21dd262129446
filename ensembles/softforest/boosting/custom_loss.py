"""A user's own loss, given as LightGBM and XGBoost take it: ``(y, raw) -> (grad, hess)``."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from prtree.base.training import TrainingSet
from prtree.jit.arrays import Floats, Floats32, squeeze_outputs
from prtree.model.links import Link
from prtree.model.tasks import Aim
from softforest.boosting.losses import Derivatives, Loss

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
#: The errors' size is sought on this many rows, by steps of at most the last factor.
_MEASURED_ROWS, _MAX_SEARCHES, _CLOSE_ENOUGH, _STRIDE = 512, 16, 0.3, 8.0
_FAR = 100.0


class CustomLoss(Loss):
    """The function gives no value, so a loss is its gradient's integral from the start.

    ``targets`` are float64 here: the user's targets, then the starting raw values below them.
    """

    name, aim = "custom loss, less its starting value", Aim(statistic=None)
    tolerance = evenness = 0.0  # Both are shares of the loss itself, which is unknown.

    def __init__(self, function: Callable[..., Any], link: Link) -> None:
        self._function, self.link = function, link

    def fit(self, data: TrainingSet, offset: Floats) -> None:
        """Start from the constant where the mean gradient changes sign, found by bisection."""
        self.scale = np.ones(data.task.n_outputs)
        targets, self.base = data.working_targets.T, np.zeros_like(self.scale)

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
        sample = slice(None, None, len(data) // _MEASURED_ROWS + 1)
        truth, start = targets[:, sample], (offset[sample] + self.base).T
        self._is_bounded = self.link.is_identity and self._has_bounded_gradient(truth, start)
        if self._is_bounded:
            guess = data.target_scale[:, None]
            self.scale = self._error_size(truth, start, data.weight[sample], guess)[:, 0]

    def _has_bounded_gradient(self, targets: Floats, raw: Floats) -> bool:
        """Tell whether the gradient levels off on both sides, like the absolute error's."""
        far = _FAR * (np.ptp(targets) + 1)
        with np.errstate(all="ignore"):
            near, further = (self._rise(targets, raw, at).mean(axis=1) for at in (far, _FAR * far))
        return bool(((near / 2 < further) & (further < 2 * near)).all())

    def _rise(self, targets: Floats, raw: Floats, distance: Floats | float) -> Floats:
        """Return half of each gradient's rise from ``raw − distance`` to ``raw + distance``."""
        above = self._call(targets, raw + distance, check=False)[0]
        below = self._call(targets, raw - distance, check=False)[0]
        return (above - below) / 2

    def _error_size(
        self, targets: Floats, raw: Floats, weight: Floats | Floats32, guess: Floats
    ) -> Floats:
        """Return (outputs, 1): the distance over which the gradient changes by half its size."""
        mean = partial(np.average, axis=1, weights=weight, keepdims=True)
        wanted, size = mean(np.abs(self._call(targets, raw)[0])) / 2, guess
        for _ in range(_MAX_SEARCHES):
            rise = mean(self._rise(targets, raw, size))
            factor = np.divide(wanted, rise, out=np.full_like(rise, _STRIDE), where=rise > 0)
            factor = np.where(wanted > 0, factor.clip(1 / _STRIDE, _STRIDE), 1.0)
            size = size * factor
            if (np.abs(np.log(factor)) < _CLOSE_ENOUGH).all():
                break
        return size

    def problem(self, targets: Floats, offset: Floats) -> tuple[Any, Floats32]:
        """See ``Loss``."""
        return np.vstack([targets.T, (offset + self.base).T]), np.zeros(targets.T.shape, np.float32)

    def derivatives(self, targets: Any, raw: Floats32, weight: Floats32) -> Derivatives:
        """See ``Loss``."""
        truth, start = np.split(targets, 2)
        scale = self.scale[:, None]
        current = start + scale * raw
        gradient, hessian = self._call(truth, current)
        if self._is_bounded:  # Neither it nor its Hessian says how far a row is from its target.
            sample = slice(_MEASURED_ROWS)
            size = self._error_size(truth[:, sample], current[:, sample], weight[sample], scale)
            typical = np.abs(gradient).mean(axis=1, keepdims=True)
            steps = -gradient * 2 * (size / scale) / np.where(typical > 0, typical, 1.0)
            return np.ascontiguousarray(steps, np.float32), np.ones(steps.shape, np.float32)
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
        multiclass = self.link.gives_probabilities and len(truth) > 1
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
