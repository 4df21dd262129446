"""The booster's losses. A new one is a subclass of ``Loss`` and an entry in ``LOSSES``.

Boosting runs in float32 on a rescaled problem. Its arrays are (outputs, rows).
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from prtree.base.training import LabelledRows, TrainingSet
from prtree.jit.arrays import Floats, Floats32
from prtree.model.links import Link
from prtree.model.survival import likelihood
from prtree.model.tasks import Aim, Classification, Regression, Survival, Task
from prtree.model.tasks.regression import weighted_quantile

#: Errors within this many robust sd have one curvature, which is at most the second.
_ORDINARY_ERROR, _MAX_CURVATURE = 2.0, 8.0
#: The errors' size is measured on this many rows, without the largest ones of this share.
_MEASURED_ROWS, _TRIMMED_SHARE = 4096, 0.05
#: This many rows that are far from their targets are a group, which the steps must reach.
_FAR_GROUP = 5
#: Under a log link, no step of the search is larger than this.
_MAX_LOG_STEP = 5.0
_TINY, _MAX_LOG = 1e-30, 30

#: The negative gradient and the Hessian, each (outputs, rows).
Derivatives = tuple[Floats32, Floats32]


class Loss(ABC):
    """A loss, fitted to one training set.

    The model's raw output is ``offset + base + scale × the trees' sum``.
    """

    aim: Aim
    link = Link()
    #: The share of the loss by which a round must lower it to count as an improvement.
    tolerance = 2e-4
    #: The weight of a blend's ‖w‖², in rows' worth of loss. On few rows it favours equal parts.
    evenness = 6.0
    base: Floats  # (outputs,)
    scale: Floats  # (outputs,)

    @property
    def name(self) -> str:
        """What to call the figures of ``report``."""
        return self.aim.loss_name

    @abstractmethod
    def fit(self, data: TrainingSet, offset: Floats) -> None:
        """Set ``base`` and ``scale``. ``offset`` is (rows, outputs)."""

    @abstractmethod
    def derivatives(self, targets: Floats32, raw: Floats32, weight: Floats32) -> Derivatives:
        """Return the unweighted derivatives. ``weight`` (rows,) only helps to size the steps."""

    @abstractmethod
    def values(self, targets: Floats32, raw: Floats32) -> Floats32:
        """Return each row's loss: (outputs, rows), or (1, rows) if it is joint."""

    def targets_of(self, rows: LabelledRows) -> Floats:
        """Return what ``problem`` takes for some rows' targets."""
        return rows.working_targets

    def problem(self, targets: Floats, offset: Floats) -> tuple[Floats32, Floats32]:
        """Return the targets and the starting ``raw`` to boost on, given (rows, …) arrays."""
        return _for_boosting(targets), _for_boosting(offset + self.base)

    def report(self, means: Floats) -> Floats:
        """Turn mean ``values`` (..., outputs) into one figure each in the user's units."""
        return means.mean(axis=-1)


class _ErrorLoss(Loss):
    """A function of the error alone, so boosted on standardised targets."""

    level: float | None = None  # the quantile to start from; None for the mean

    def fit(self, data: TrainingSet, offset: Floats) -> None:
        rest = data.targets - offset
        if self.level is None:
            self.base = rest[0] + np.average(rest - rest[0], axis=0, weights=data.weight)
        else:
            self.base = weighted_quantile(rest, self.level, data.weight)
        self.scale = data.target_scale

    def problem(self, targets: Floats, offset: Floats) -> tuple[Floats32, Floats32]:
        standard = _for_boosting((targets - offset - self.base) / self.scale)
        return standard, np.zeros_like(standard)

    def report(self, means: Floats) -> Floats:
        return (means * self.scale).mean(axis=-1)


class SquaredError(_ErrorLoss):
    """Estimates the mean."""

    aim = Aim("mean")
    _ones: Floats32 = np.ones((0, 0), np.float32)

    def derivatives(self, targets: Floats32, raw: Floats32, weight: Floats32) -> Derivatives:
        """See ``Loss``."""
        ones = self._ones
        if ones.size < raw.size:
            ones = self._ones = np.ones(raw.size, np.float32)
        return targets - raw, ones[: raw.size].reshape(raw.shape)

    def values(self, targets: Floats32, raw: Floats32) -> Floats32:
        """See ``Loss``."""
        return np.square(targets - raw)

    def report(self, means: Floats) -> Floats:
        """See ``Loss``."""
        return (np.sqrt(means) * self.scale).mean(axis=-1)


class Pinball(_ErrorLoss):
    """Estimates a quantile."""

    level: float

    def __init__(self, level: float) -> None:
        self.level, self.aim = level, Aim(float(level))
        self._density = float(np.exp(-0.5 * special.ndtri(level) ** 2) / np.sqrt(2 * np.pi))

    def derivatives(self, targets: Floats32, raw: Floats32, weight: Floats32) -> Derivatives:
        """See ``Loss``. The curvature is the errors' density at the quantile, were they normal."""
        errors = targets - raw
        slope = np.sign(errors) * np.where(errors > 0, self.level, 1 - self.level)
        size = _measure_errors(errors, raw, weight)
        steps = slope * size.reach / max(self._density, 0.1)
        return steps.astype(np.float32), size.curvature(errors)

    def values(self, targets: Floats32, raw: Floats32) -> Floats32:
        """See ``Loss``."""
        errors = targets.astype(np.float64) - raw  # In float32, an outlier would hide any progress.
        return np.maximum(self.level * errors, (self.level - 1) * errors)


class AbsoluteError(Pinball):
    """Estimates the median."""

    def __init__(self) -> None:
        super().__init__(0.5)
        self.aim = Aim(0.5, is_absolute=True)

    def values(self, targets: Floats32, raw: Floats32) -> Floats32:
        """See ``Loss``."""
        return 2 * super().values(targets, raw)


class Huber(AbsoluteError):
    """Squared for small errors and absolute for large ones; validated by the absolute error."""

    def __init__(self, delta: float | None) -> None:
        super().__init__()
        self._delta, self.aim = delta, Aim("robust", is_absolute=True)

    def derivatives(self, targets: Floats32, raw: Floats32, weight: Floats32) -> Derivatives:
        """See ``Loss``. The curvature is the share of errors that are squared."""
        errors = targets - raw
        size = _measure_errors(errors, raw, weight)
        sd = size.overall + _TINY
        delta = 1.345 * sd if self._delta is None else self._delta / self.scale[:, None]
        inside = special.erf(delta / (np.sqrt(2) * sd)) + _TINY
        steps = errors.clip(-delta, delta) / inside * ((size.reach + _TINY) / sd)
        return steps.astype(np.float32), size.curvature(errors)


class Tweedie(Loss):
    """Estimates, on the log scale, a mean whose variance grows as its ``power``.

    Power 1 is Poisson, for counts. Power 2 is gamma, for amounts. Those between suit amounts that
    are often 0.
    """

    link = Link("exp")

    def __init__(self, power: float) -> None:
        self.aim = Aim("mean", power)
        family = {1.0: "poisson", 2.0: "gamma"}.get(power, "tweedie")
        self._parameter = f"loss={family!r}"

    def fit(self, data: TrainingSet, offset: Floats) -> None:
        """See ``Loss``."""
        self._check(data.targets)
        self._mean = data.target_mean
        if not (self._mean > 0).all():
            raise ValueError(f"{self._parameter} needs counts or amounts, but y is all zero.")
        weight = data.weight[:, None]
        observed = special.logsumexp((1 - self.aim.power) * offset, b=weight * data.targets, axis=0)
        self.base = observed - special.logsumexp((2 - self.aim.power) * offset, b=weight, axis=0)
        self.scale = np.ones_like(self.base)

    def _check(self, targets: Floats) -> None:
        if (targets < 0).any():
            raise ValueError(
                f"{self._parameter} needs counts or amounts, but y has a negative value. Correct "
                "it, or use loss='squared_error'."
            )
        if self.aim.power == 2 and not targets.all():
            raise ValueError("loss='gamma' needs y > 0, but y has a zero. Use loss='tweedie'.")

    def problem(self, targets: Floats, offset: Floats) -> tuple[Floats32, Floats32]:
        """See ``Loss``. Targets are in units of their mean."""
        self._check(targets)
        return super().problem(targets / self._mean, offset - np.log(self._mean))

    def derivatives(self, targets: Floats32, raw: Floats32, weight: Floats32) -> Derivatives:
        """See ``Loss``. The curvature is mostly its expected value, which is the mean.

        The target's part bounds a step. It is small, because it also makes steps up shorter than
        steps down, which would bias a model of rare events.
        """
        raw = raw.clip(-_MAX_LOG, _MAX_LOG)
        mean = np.exp(raw)
        slope = targets - mean
        curvature = mean + slope / _MAX_LOG_STEP
        if self.aim.power == 1:
            return slope, curvature
        precision = np.exp((1 - self.aim.power) * raw)
        return slope * precision, curvature * precision

    def values(self, targets: Floats32, raw: Floats32) -> Floats32:
        """See ``Loss``."""
        raw = raw.clip(-_MAX_LOG, _MAX_LOG)
        if self.aim.power == 1:
            return 2 * (special.xlogy(targets, targets) - targets * (raw + 1) + np.exp(raw))
        if self.aim.power == 2:
            return 2 * (raw - np.log(np.maximum(targets, _TINY)) + targets * np.exp(-raw) - 1)
        low, high, wide = 1 - self.aim.power, 2 - self.aim.power, raw.astype(np.float64)
        saturated: Any = targets.astype(np.float64) ** high / (low * high)
        return 2 * (saturated - targets * np.exp(low * wide) / low + np.exp(high * wide) / high)

    def report(self, means: Floats) -> Floats:
        """See ``Loss``."""
        return (means * self._mean ** (2 - self.aim.power)).mean(axis=-1)


class LogLoss(Loss):
    """Estimates class probabilities: one output for two classes, otherwise one for each."""

    name, aim, link = "log loss", Aim("mean"), Link("softmax")

    def fit(self, data: TrainingSet, offset: Floats) -> None:
        """See ``Loss``."""
        shares = data.target_mean.clip(1e-9, 1 - 1e-9)
        prior = special.logit(shares) if len(shares) == 1 else np.log(shares)
        self.base = np.zeros_like(prior) if offset.any() else prior
        self.scale = np.ones_like(prior)

    def derivatives(self, targets: Floats32, raw: Floats32, weight: Floats32) -> Derivatives:
        """See ``Loss``."""
        if len(raw) == 1:
            probability = 0.5 + 0.5 * np.tanh(0.5 * raw)
        else:
            probability = np.exp(np.maximum(raw - raw.max(axis=0), -30))
            probability /= probability.sum(axis=0)
        return targets - probability, probability * (1 - probability) + 1e-6

    def values(self, targets: Floats32, raw: Floats32) -> Floats32:
        """See ``Loss``."""
        if len(raw) == 1:
            return np.maximum(raw, 0) - raw * targets + np.log1p(np.exp(-np.abs(raw)))
        raw = raw - raw.max(axis=0)
        return (np.log(np.exp(raw).sum(axis=0)) - (targets * raw).sum(axis=0))[None]


class HazardLoss(Loss):
    """Estimates the hazards of competing causes. ``prtree.model.survival`` has the arithmetic."""

    name, aim = Survival.loss_name, Aim(None)

    def fit(self, data: TrainingSet, offset: Floats) -> None:
        """See ``Loss``."""
        assert isinstance(data.task, Survival)
        self.link, self._hazards = data.task.link, data.task.hazards
        self.base, self.scale = np.zeros(data.task.n_outputs), np.ones(data.task.n_outputs)

    def targets_of(self, rows: LabelledRows) -> Floats:
        """See ``Loss``."""
        return likelihood.likelihood_table(self._hazards, rows.targets, rows.weight).T

    def derivatives(self, targets: Floats32, raw: Floats32, weight: Floats32) -> Derivatives:
        """See ``Loss``."""
        return likelihood.derivatives(self._hazards.basis, targets, raw)

    def values(self, targets: Floats32, raw: Floats32) -> Floats32:
        """See ``Loss``."""
        return likelihood.row_losses(self._hazards.basis, targets, raw)[None]


def loss_of_means(link: Link) -> Loss:
    """Return the loss that is least at the mean of a link's predictions."""
    return LogLoss() if link.is_logit else Tweedie(power=1.0) if link.is_log else SquaredError()


def _for_boosting(values: Floats) -> Floats32:
    return np.ascontiguousarray(values.T, dtype=np.float32)


class _ErrorSize(NamedTuple):
    """How large the errors are. Each field has shape (outputs, 1)."""

    overall: Floats32  # a robust sd
    central: Floats32  # that of the middle half: smaller where rows come in several scales
    reach: Floats32  # the unit of the gradient and the curvature, against which the penalty counts

    def curvature(self, errors: Floats32) -> Floats32:
        """Return each row's curvature, (outputs, rows): 1 for an ordinary error on one scale.

        Large errors get less curvature, so a leaf's step follows the size of its rows' errors.
        """
        size = np.maximum(np.abs(errors) / _ORDINARY_ERROR, self.central)
        return (self.reach + _TINY) / (size + _TINY)


def _measure_errors(errors: Floats32, raw: Floats32, weight: Floats32) -> _ErrorSize:
    """Measure each output's errors (outputs, rows) on the first rows, which are a random sample."""
    outputs = zip(errors[:, :_MEASURED_ROWS], raw[:, :_MEASURED_ROWS], strict=True)
    sizes = [_measure_output(*output, weight[:_MEASURED_ROWS]) for output in outputs]
    return _ErrorSize(*np.array(sizes, np.float32).T[..., None])


def _measure_output(errors: Floats32, raw: Floats32, weight: Floats32) -> tuple[float, ...]:
    """Return the fields of ``_ErrorSize``, from three arrays of shape (rows,)."""
    low, high = _quantiles(errors, weight, [0.25, 0.75])
    central, size = (high - low) / 1.349, np.abs(errors)
    # Near-exact fits of most rows must not stall the rest, nor a few outliers set the scale.
    is_kept = size <= _quantiles(size, weight, [1 - _TRIMMED_SHARE])
    trimmed = np.average(size, weights=weight * is_kept)
    overall = max(central, trimmed / 2) or np.average(size, weights=weight)
    # The trees have moved a far group some way towards its targets, as they have not an outlier.
    # Steps as long as that way grow geometrically, and shrink again as the group arrives.
    on_their_way = np.sort(np.minimum(size, np.abs(raw)) * (np.sign(errors) == np.sign(raw)))
    reach = max(overall, on_their_way[-_FAR_GROUP:][0])
    return overall, max(central, overall / _MAX_CURVATURE), reach


def _quantiles(values: Floats32, weight: Floats32, levels: list[float]) -> Floats32:
    """Do as ``weighted_quantile`` for one output (rows,). Its checks would be paid by each tree."""
    order = values.argsort()
    shares = weight[order].cumsum(dtype=np.float64)
    return values[order[(shares / shares[-1]).searchsorted(levels)]]


#: Each task's losses by name. Each is made from the booster's settings.
LOSSES: dict[type[Task], dict[str, Callable[[Any], Loss]]] = {
    Regression: {
        "squared_error": lambda _: SquaredError(),
        "absolute_error": lambda _: AbsoluteError(),
        "huber": lambda settings: Huber(settings.huber_delta),
        "quantile": lambda settings: Pinball(settings.quantile),
        "poisson": lambda _: Tweedie(1.0),
        "gamma": lambda _: Tweedie(2.0),
        "tweedie": lambda settings: Tweedie(float(settings.tweedie_power)),
    },
    Classification: {"log_loss": lambda _: LogLoss()},
    Survival: {"hazard": lambda _: HazardLoss()},
}
