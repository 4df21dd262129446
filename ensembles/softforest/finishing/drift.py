"""The shift or the factor by which one output of a regressor follows recent rows."""

from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from prtree.jit.arrays import Floats
from prtree.model.links import Link
from prtree.model.tasks import Aim, Regression
from softforest.finishing.bias import Bias, estimate_bias, is_clear

#: No fewer rows than this can set a level, or the intervals around it.
MIN_ROWS = 20
#: Besides all the rows, a drift is sought in their latest half, third and quarter.
_PARTS = (2, 3, 4)
#: Earlier rows are out of date if their bias differs from the latest by this many times the noise.
_MIN_BREAK = 2.0
#: An offset cannot be scaled, so it may push this share of the predictions out of bounds.
_MAX_OUTSIDE = 0.05
_MAX_LOGIT, _TINY = 100.0, 1e-12


class Drift(NamedTuple):
    """The raw prediction, without its offset, becomes ``slope · raw + intercept``."""

    slope: float = 1.0
    intercept: float = 0.0
    first_row: int = 0  # The rows before this one are out of date.
    is_settled: bool = True  # Otherwise the level may yet go back, or go as far again.


class OutputRows(NamedTuple):
    """One output's recent rows, in time order. Each array has shape (rows,)."""

    targets: Floats
    predicted: Floats
    raw: Floats  # with the offset
    offset: Floats
    weight: Floats

    def split(self, row: int) -> tuple["OutputRows", "OutputRows"]:
        """Return the rows before this one, and the others."""
        earlier, later = (part[:row] for part in self), (part[row:] for part in self)
        return OutputRows(*earlier), OutputRows(*later)


def find_drift(
    rows: OutputRows,
    link: Link,
    statistic: str | float,  # "mean", "robust" or a quantile's level
    bounds: Floats,  # (2,) the target's floor and cap
) -> Drift:
    """Follow a bias that is clear in all the rows, or in a period that ends with the last."""

    def change_for(period: OutputRows) -> _Change:
        if link.is_identity:
            return _best_change(period, statistic, bounds)
        return _LogShift(statistic) if link.is_log else _LogitShift(statistic)

    n_rows, late_signs = len(rows.targets), []
    for length in (n_rows // parts for parts in _PARTS if n_rows // parts >= MIN_ROWS):
        earlier, later = rows.split(n_rows - length)
        change = change_for(later)
        before, bias = change.bias(earlier), change.bias(later)
        if is_clear(bias, before):
            if abs(bias.step - before.step) > _MIN_BREAK * np.sqrt(length) * bias.error:
                return change.drift(later, bias.step)._replace(first_row=n_rows - length)
            late_signs.append(np.sign(bias.step))
    # A modest change in the latest rows often passes, so all the rows set the level.
    change = change_for(rows)
    bias = change.bias(rows)
    is_settled = is_clear(bias)
    if is_settled or np.sign(bias.step) in late_signs:
        return change.drift(rows, bias.step)._replace(is_settled=is_settled)
    return Drift()


class _LinearChange(NamedTuple):
    """Without a link: a step adds ``scaling · raw + shifting`` to the raw prediction."""

    statistic: str | float
    scaling: float
    shifting: float
    bounds: Floats  # (2,)

    def direction(self, predicted: Floats, offset: Floats) -> Floats:
        return self.scaling * (predicted - offset) + self.shifting

    def bias(self, rows: OutputRows) -> Bias:
        direction = self.direction(rows.predicted, rows.offset)
        return estimate_bias(rows.targets - rows.predicted, direction, rows.weight, self.statistic)

    def loss(self, rows: OutputRows, step: float) -> float:
        moved = rows.predicted + step * self.direction(rows.predicted, rows.offset)
        # Squared errors would leave the choice of a change to the few largest rows.
        level = self.statistic if isinstance(self.statistic, float) else 0.5
        return Regression(aim=Aim(level)).loss(rows.targets[:, None], moved[:, None], rows.weight)

    def share_outside(self, rows: OutputRows, step: float) -> float:
        """Return the share of the predictions that the step itself takes out of bounds."""
        inside = rows.predicted.clip(*self.bounds)
        moved = inside + step * self.direction(inside, rows.offset)
        return float(np.mean(moved != moved.clip(*self.bounds)))

    def drift(self, rows: OutputRows, step: float) -> Drift:
        if rows.offset.any() and (share := self.share_outside(rows, step)) > _MAX_OUTSIDE:
            raise ValueError(
                f"Following these rows would put {share:.0%} of the predictions outside the "
                f"target's range, {self.bounds[0]:g} to {self.bounds[1]:g}, because an offset "
                "cannot be scaled. Adapt the offset to the recent rows first, or fit again."
            )
        return Drift(max(1 + step * self.scaling, _TINY), step * self.shifting)


def _best_change(rows: OutputRows, statistic: str | float, bounds: Floats) -> _LinearChange:
    """Choose a shift, a factor, or a factor of the distance from a bound, which respects it."""
    changes = [_LinearChange(statistic, 0.0, 1.0, bounds)]
    level = np.average(rows.predicted - rows.offset, weights=rows.weight)
    for anchor in np.unique([0.0, *bounds[np.isfinite(bounds)]]):
        side = np.sign(level - anchor)
        changes.append(_LinearChange(statistic, side, -side * anchor, bounds))

    def demerits(change: _LinearChange) -> tuple[bool, bool, float]:
        step = change.bias(rows).step
        reverses = 1 + step * change.scaling < -_TINY
        leaves_bounds = not rows.offset.any() and change.share_outside(rows, step) > 0
        return reverses, leaves_bounds, change.loss(rows, step)

    return min(changes, key=demerits)


class _LogShift(NamedTuple):
    """Under a log link: a step multiplies the predictions by ``1 + step``."""

    statistic: str | float

    def bias(self, rows: OutputRows) -> Bias:
        errors = rows.targets - rows.predicted
        bias = estimate_bias(errors, rows.predicted, rows.weight, self.statistic)
        if rows.targets.any():
            # A period that is short of events by chance also shows too little of their variance.
            return bias._replace(error=bias.error / np.sqrt(np.clip(1 + bias.step, _TINY, 1.0)))
        return bias._replace(error=1 / np.sqrt(self._expected(rows)))

    def drift(self, rows: OutputRows, step: float) -> Drift:
        # Half an event keeps a period with none from giving 0.
        factor = max(1 + step, _TINY) if rows.targets.any() else 0.5 / self._expected(rows)
        return Drift(intercept=float(np.log(factor)))

    def _expected(self, rows: OutputRows) -> float:
        return float(len(rows.weight) * np.average(rows.predicted, weights=rows.weight))


class _LogitShift(NamedTuple):
    """Under a logistic link: a small step is added to the logits."""

    statistic: str | float

    def bias(self, rows: OutputRows) -> Bias:
        direction = rows.predicted * (1 - rows.predicted)
        return estimate_bias(rows.targets - rows.predicted, direction, rows.weight, self.statistic)

    def drift(self, rows: OutputRows, step: float) -> Drift:
        wanted = np.clip(np.average(rows.targets, weights=rows.weight), _TINY, 1 - _TINY)

        def excess(shift: float) -> float:
            return float(np.average(special.expit(rows.raw + shift), weights=rows.weight) - wanted)

        reach = _MAX_LOGIT + np.abs(rows.raw).max()
        return Drift(intercept=optimize.brentq(excess, -reach, reach))


_Change = _LinearChange | _LogShift | _LogitShift
