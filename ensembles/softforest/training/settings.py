"""An ensemble's parameters, checked and apart from its estimator. Its docstring explains them."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Annotated, Any, ClassVar, Self

from prtree import PRTreeRegressor
from prtree.base.parameters import (
    BOOLEAN,
    N_JOBS,
    NONE,
    OFFSET_RULES,
    RANDOM_STATE,
    READING_RULES,
    SEQUENCE,
    Rule,
    check_parameters,
    check_value,
    integer,
    one_of,
    real,
)
from prtree.model.tasks import Task
from prtree.table.settings import ReadingSettings
from softforest.training.constraints import COLUMNS_ON_A_PATH, FEATURE_COUNTS

AUTO = one_of("auto")
SHARE = real(0, 1, "(]")
_NAME = Rule("'auto' or a column's name", lambda value: isinstance(value, str))
_DICT = Rule("a dict", lambda value: isinstance(value, Mapping))
_TREE = Rule("a PRTreeRegressor", lambda value: isinstance(value, PRTreeRegressor))


@dataclass(frozen=True, kw_only=True)
class EnsembleSettings:
    """What boosters and forests share. Only a parameter that some estimator lacks has a default."""

    #: Parameters of the built-in trees, which ``estimator`` replaces.
    tree_parameters: ClassVar[tuple[str, ...]] = (
        "smoothing", "missing_share", "max_depth", "max_features", "l2_regularization",
        "monotonic_cst", "interaction_cst", "min_samples_leaf",
    )  # fmt: skip

    task_type: type[Task]
    reading: ReadingSettings
    class_weight: Annotated[Any, NONE | one_of("balanced") | _DICT] = None
    max_features: Annotated[Any, one_of("auto", *FEATURE_COUNTS) | SHARE]
    l2_regularization: Annotated[Any, AUTO | real(0, 1e30)]
    smoothing: Annotated[Any, AUTO | real(0, 1e6)]
    missing_share: Annotated[str, one_of("mass", "half")]
    infer_missing: Annotated[bool, BOOLEAN]
    missing_as_signal: Annotated[Any, BOOLEAN | SEQUENCE]
    monotonic_cst: Annotated[Any, NONE | _DICT | SEQUENCE]
    interaction_cst: Annotated[Any, NONE | one_of(*COLUMNS_ON_A_PATH) | SEQUENCE]
    time_column: Annotated[Any, NONE | _NAME | integer(0)]
    min_samples_leaf: Annotated[float | None, NONE | integer(1) | real(0, 1, "()")]
    time_limit: Annotated[float | None, NONE | real(0, ends="()")]
    max_splits: Annotated[int | None, NONE | integer(1)]
    estimator: Annotated[PRTreeRegressor | None, NONE | _TREE]
    warm_start: Annotated[bool, BOOLEAN]
    n_jobs: Annotated[int | None, N_JOBS]
    random_state: Annotated[Any, RANDOM_STATE]
    verbose: Annotated[int, BOOLEAN | integer(-1)]

    @classmethod
    def of(cls, estimator: Any) -> Self:
        """Copy an estimator's parameters, or raise a ValueError that names the wrong one."""
        names = (item.name for item in fields(cls))
        given = {name: getattr(estimator, name) for name in names if hasattr(estimator, name)}
        return cls(**given, reading=ReadingSettings.of(estimator))

    @property
    def tries_slanted_splits(self) -> bool:
        """Whether a pilot can tell if they pay."""
        return False

    def power_of_loss(self, task: Task) -> float:
        """Return the power of its Tweedie deviance, or 0 for any other loss."""
        return 0.0

    def __post_init__(self) -> None:
        check_parameters(self.reading, READING_RULES | OFFSET_RULES)
        for item in fields(self):
            for rule in getattr(item.type, "__metadata__", ()):
                check_value(item.name, getattr(self, item.name), rule)
        if self.estimator is not None:
            self._check_paper_tree(self.estimator)

    def _check_paper_tree(self, tree: PRTreeRegressor) -> None:
        for name in self.tree_parameters:
            if not (NONE | one_of("auto", "mass")).accepts(getattr(self, name)):
                raise ValueError(
                    f"{name} belongs to the built-in trees, and has no effect with estimator="
                    "PRTreeRegressor(...). Leave it at its default and configure that tree."
                )
        check_parameters(tree, tree.parameter_rules)
        for name in READING_RULES:
            value, default = getattr(tree, name), getattr(ReadingSettings(), name)
            if value is not None and (default is None or value != default):
                raise ValueError(f"Set {name} on the ensemble, not on its estimator.")
