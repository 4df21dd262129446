"""What a fit recorded beside its model, which differs between the estimators."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Self

from prtree.base.estimator import ModelEstimator
from prtree.jit.arrays import Floats


@dataclass(frozen=True)
class FitRecord:
    """Each field is the fitted attribute of that name, or empty if the estimator has none."""

    sigma_search: Mapping[str, Floats] = field(default_factory=dict)  # each (candidates,)
    learning_curves: Mapping[str, Floats] = field(default_factory=dict)  # each (rounds,)
    loss_name: str = ""
    validation_loss: float | None = None
    validation_scores: Mapping[str, float] = field(default_factory=dict)
    time_column: str | None = None

    @classmethod
    def of(cls, estimator: ModelEstimator) -> Self:
        """Read a fitted estimator's attributes."""
        found = {each.name: vars(estimator).get(f"{each.name}_") for each in fields(cls)}
        return cls(**{name: value for name, value in found.items() if value is not None})
