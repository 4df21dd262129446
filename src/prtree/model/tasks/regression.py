"""Regression: a number for each of one or several targets."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.metrics import mean_tweedie_deviance

from prtree.answers import REGRESSION
from prtree.jit.arrays import Booleans, Floats, Integers, squeeze_outputs
from prtree.model.tasks.task import Tally, Task, target_array, target_names_of
from prtree.table.reading.names import Policy, match_names


@dataclass(frozen=True, eq=False, kw_only=True)
class Regression(Task):
    """Each target has one raw output. The aim says which loss judges it."""

    kind, has_intervals = "regression", True
    answers, links = REGRESSION, ("identity", "exp", "logistic")

    @property
    def baseline_name(self) -> str:
        if self.aim.quantile is None:
            return "the overall rate" if self.aim.power else "the mean"
        return "the median" if self.aim.is_absolute else "the overall quantile"

    @classmethod
    def learn(cls, y: ArrayLike, kept: Booleans) -> tuple[Self, Floats]:
        targets = read_targets(y, len(kept))
        task = cls(n_targets=targets.shape[1], target_names=target_names_of(y))
        return task, targets if kept.all() else targets[kept]

    @classmethod
    def tally(cls, y: ArrayLike, kept: Booleans) -> Tally:
        return Tally(read_targets(y, len(kept))[:1], kept.sum(keepdims=True), target_names_of(y))

    @classmethod
    def from_tallies(cls, tallies: Sequence[Tally]) -> tuple[Self, Integers]:
        task = cls(n_targets=tallies[0].values.shape[1], target_names=tallies[0].names)
        return task, np.sum([each.counts for each in tallies], axis=0)

    def read(self, y: ArrayLike, kept: Booleans) -> Floats:
        targets = in_training_order(read_targets(y, len(kept))[kept], y, self.target_names)
        if targets.shape[1] != self.n_targets:
            raise ValueError(
                f"y has {targets.shape[1]} target(s), but training had {self.n_targets}. "
                "Pass the same targets."
            )
        return targets

    @classmethod
    def simulate(cls, signal: Floats, rng: np.random.Generator) -> ArrayLike:
        return squeeze_outputs((1 + rng.poisson(8 * np.exp(signal / 2))).astype(np.float64))

    @property
    def n_outputs(self) -> int:
        return self.n_targets

    @property
    def output_names(self) -> list[str]:
        return [f"target {output}" for output in range(self.n_targets)]

    def unit(self, target_scale: Floats) -> Floats:
        return target_scale

    @property
    def loss_name(self) -> str:
        return self.aim.loss_name

    def loss(self, targets: Floats, predicted: Floats, weight: Floats) -> float:
        """Return the loss that suits the aim, averaged over the targets."""
        errors, shares, level = targets - predicted, weight / weight.sum(), self.aim.quantile
        if self.aim.power:
            # A baseline is 0 if the rows that it comes from have no event.
            positive = np.broadcast_to(np.maximum(predicted, np.finfo(float).tiny), targets.shape)
            options = {"sample_weight": weight.repeat(self.n_targets), "power": self.aim.power}
            return float(mean_tweedie_deviance(targets.ravel(), positive.ravel(), **options))
        if level is not None:
            pinball = float((shares @ np.maximum(level * errors, (level - 1) * errors)).mean())
            return 2 * pinball if self.aim.is_absolute else pinball
        # A power of 2 rounds nothing, and keeps the squares in range.
        unit = np.ldexp(1.0, np.frexp(np.abs(errors).max(axis=0))[1] - 1)
        return float((np.sqrt(shares @ (errors / unit) ** 2) * unit).mean())

    def baseline(self, targets: Floats, weight: Floats) -> Floats:
        if self.aim.quantile is None:
            return np.average(targets, axis=0, weights=weight, keepdims=True)
        return weighted_quantile(targets, self.aim.quantile, weight)[None]

    def scores(self, targets: Floats, predicted: Floats, weight: Floats) -> dict[str, float]:
        """Return "r2", averaged over the targets."""
        spread = np.ptp(targets, axis=0)
        if not np.all(spread):
            return {}
        errors = (targets - predicted) / spread
        deviations = (targets - np.average(targets, axis=0, weights=weight)) / spread
        with np.errstate(all="ignore"):
            r2 = float(1 - np.mean((weight @ errors**2) / (weight @ deviations**2)))
        return {"r2": r2} if np.isfinite(r2) else {}

    def excess_loss(self, true: Floats, predicted: Floats, loss: float) -> float:
        return float(np.mean(((predicted - true) / loss) ** 2) / 2)

    @classmethod
    def from_state(cls, state: dict[str, object], n_outputs: int) -> Self:
        return cls(n_targets=n_outputs)


def read_targets(y: ArrayLike, n_rows: int) -> Floats:
    """Return a regression target as finite numbers, shape (rows, outputs)."""
    values = target_array(y, n_rows)
    if values.ndim > 2 or values.size == 0:
        raise ValueError(f"y must have shape (rows,) or (rows, targets); got {values.shape}.")
    try:
        targets = values.astype(np.float64, order="C").reshape(n_rows, -1)
    except (TypeError, ValueError) as error:
        raise ValueError(f"y must be numeric ({error}). For labels, use a classifier.") from None
    if np.isinf(targets).any():
        row = np.argwhere(np.isinf(targets))[0, 0]
        raise ValueError(f"y contains infinity in row {row}. Correct that row or drop it.")
    return targets


def in_training_order(targets: Floats, y: ArrayLike, names: tuple[str, ...]) -> Floats:
    """Match the targets (rows, targets) of ``y`` to training's, if both have names for several."""
    given = target_names_of(y)
    if not given or given == names or len(names) < 2:
        return targets
    return targets[:, np.array(match_names(names, given, Policy(), "y"))]


def weighted_quantile(values: Floats, level: float, weight: Floats) -> Floats:
    """Return (outputs,) from values (rows, outputs) and weights (rows,)."""
    return np.quantile(values, level, axis=0, weights=weight, method="inverted_cdf")
