"""A booster's parameters, checked. ``SoftBoostRegressor`` explains them."""

from dataclasses import dataclass
from typing import Annotated, Any

from prtree.base.parameters import BOOLEAN, CV, NONE, Rule, check_value, integer, one_of, real
from prtree.model.tasks import Task
from prtree.trees.limits import MAX_BOOSTER_DEPTH, MAX_TREES
from softforest.boosting.custom_loss import CustomLoss
from softforest.boosting.losses import LOSSES, Loss
from softforest.boosting.scoring import SCORING
from softforest.training.settings import AUTO, SHARE, EnsembleSettings

_FUNCTION = Rule("a function (y, raw) -> (grad, hess)", callable)


@dataclass(frozen=True, kw_only=True)
class BoosterSettings(EnsembleSettings):
    """What a booster adds."""

    n_estimators: Annotated[Any, AUTO | integer(1, MAX_TREES)]
    loss: Any  # Its rule depends on the task.
    quantile: Annotated[float, real(0, 1, "()")] = 0.5
    huber_delta: Annotated[float | None, NONE | real(0, ends="()")] = None
    tweedie_power: Annotated[float, real(1, 2)] = 1.5
    learning_rate: Annotated[Any, AUTO | SHARE]
    max_depth: Annotated[Any, AUTO | NONE | integer(1, MAX_BOOSTER_DEPTH)]
    subsample: Annotated[Any, AUTO | SHARE]
    scoring: Annotated[Any, SCORING]
    early_stopping: Annotated[bool, BOOLEAN]
    cv: Annotated[Any, CV]

    def __post_init__(self) -> None:
        check_value("loss", self.loss, one_of(*LOSSES[self.task_type]) | _FUNCTION)
        super().__post_init__()
        if self.reading.exposure_column is not None and (
            callable(self.loss) or not LOSSES[self.task_type][self.loss](self).link.is_log
        ):
            raise ValueError(
                "exposure_column multiplies the prediction, which needs a log link. Set loss to "
                "'poisson', 'gamma' or 'tweedie', or use offset_column to add the column instead."
            )

    @property
    def stops_early(self) -> bool:
        """Whether the pilot chooses the number of trees."""
        return self.n_estimators == "auto" or bool(self.early_stopping)

    @property
    def tries_slanted_splits(self) -> bool:
        """See ``EnsembleSettings``."""
        return self.n_estimators == "auto"

    def power_of_loss(self, task: Task) -> float:
        """See ``EnsembleSettings``."""
        return self.make_loss(task).aim.power

    def make_loss(self, task: Task) -> Loss:
        """Return the loss, which is not fitted yet."""
        if callable(self.loss):
            return CustomLoss(self.loss, task.link)
        return LOSSES[self.task_type][self.loss](self)
