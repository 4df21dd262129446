"""A forest's parameters, checked. ``SoftForestRegressor`` explains them."""

from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple

from prtree.base.parameters import BOOLEAN, NONE, integer, real
from prtree.model.links import Link
from prtree.model.tasks import Classification, Regression, Task
from prtree.trees.limits import MAX_DEPTH, MAX_LEAVES, MAX_TREES
from softforest.training.settings import AUTO, SHARE, EnsembleSettings


class TaskDefaults(NamedTuple):
    """What a forest does differently for each kind of answer."""

    feature_share: float
    #: Class boundaries lie where rows are dense, while squared error depends on the tails.
    thresholds_by_rows: bool
    link: Link  # until the out-of-bag rows have calibrated it


TASK_DEFAULTS: dict[type[Task], TaskDefaults] = {
    Regression: TaskDefaults(0.5, False, Link()),
    Classification: TaskDefaults(0.3, True, Link("floored", floor=0.02, power=1.0)),
}


@dataclass(frozen=True, kw_only=True)
class ForestSettings(EnsembleSettings):
    """What a forest adds."""

    tree_parameters = (*EnsembleSettings.tree_parameters, "max_leaf_nodes", "shrinkage")

    n_estimators: Annotated[int, integer(1, MAX_TREES)]
    max_leaf_nodes: Annotated[Any, AUTO | integer(2, MAX_LEAVES)]
    max_depth: Annotated[Any, AUTO | NONE | integer(1, MAX_DEPTH)]
    max_samples: Annotated[float, SHARE]
    shrinkage: Annotated[Any, AUTO | real(0, 1e30)]
    oob_score: Annotated[bool, BOOLEAN]
