"""What the loss that a model was fitted by makes it estimate."""

import re
from typing import NamedTuple

_POWERS = {"poisson": 1.0, "gamma": 2.0, "tweedie": 1.5}
_OF_MEDIANS = re.compile(r"absolute|^mae$|_l1")
_ROBUST = re.compile(r"huber|fair|logcosh")
_OF_MEANS = re.compile(r"rmse|squared_?error|^regression|mse|logistic|entropy|log loss")


class Aim(NamedTuple):
    """Which statistic of the target a prediction is, and how its errors count."""

    #: "mean", "robust" (between the mean and the median), a quantile's level, or None if unknown.
    statistic: str | float | None = "mean"
    #: The target's variance grows as its mean to this power: 1 for Poisson, and 2 for gamma.
    power: float = 0.0
    #: Whether it is scored by the absolute error, which is twice the median's pinball loss.
    is_absolute: bool = False

    @classmethod
    def of_objective(cls, objective: str) -> "Aim":
        """Tell the aim from all that another library, or an earlier release, says of its loss."""
        name = objective.lower()
        if _ROBUST.search(name):
            return cls("robust", is_absolute=True)
        if _OF_MEDIANS.search(name):
            return cls(0.5, is_absolute=True)
        power = next((power for family, power in _POWERS.items() if family in name), 0.0)
        return cls("mean" if power or _OF_MEANS.search(name) else None, power)

    @property
    def quantile(self) -> float | None:
        """The level of the pinball loss that scores it, if one does."""
        if isinstance(self.statistic, float):
            return self.statistic
        return 0.5 if self.is_absolute else None

    @property
    def loss_name(self) -> str:
        """What to call the loss that scores a regressor with this aim."""
        if self.power:
            return {1.0: "Poisson", 2.0: "gamma"}.get(self.power, "Tweedie") + " deviance"
        if self.quantile is None:
            return "RMSE"
        return "mean absolute error" if self.is_absolute else "pinball loss"
