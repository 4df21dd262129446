"""What growing an ensemble returns."""

from dataclasses import dataclass, fields
from typing import Any, NamedTuple, Self

import numpy as np

from prtree.base.estimator import FitResult
from prtree.base.training import TrainingSet
from prtree.growers.scaling import Scaling
from prtree.jit.arrays import Floats, Integers
from prtree.model import Model
from prtree.model.tasks import Regression
from prtree.table.schema import Schema
from prtree.trees import Trees
from prtree.trees.routing import Routing
from softforest.training.seen_rows import SeenRows


@dataclass(frozen=True, kw_only=True)
class EnsembleFit(FitResult):
    """The fitted attributes of every ensemble. The estimators' docstrings explain them."""

    smoothing: float
    loss_name: str
    validation_loss: float | None
    validated_on: str | None
    time_column: str | None
    learning_curves: dict[str, Floats]
    validation_scores: dict[str, float] | None = None
    monotonic_cst: Integers | None = None  # (columns,)
    interaction_cst: str | list[list[int]] | None = None
    target_bounds: Floats | None = None  # (2, outputs) the floor and the cap of all its targets
    n_parts: int | None = None  # of a Dask frame
    seen_rows: SeenRows | None = None  # of the first fit, which a warm start compares its own with

    @classmethod
    def to_continue(cls, estimator: Any) -> Self | None:
        """Return the fit that an estimator holds, if a warm start is to add to it."""
        if not (estimator.warm_start and hasattr(estimator, "model_")):
            return None
        held: Any = {item.name: getattr(estimator, f"{item.name}_", None) for item in fields(cls)}
        return cls(**held)

    def attributes(self) -> dict[str, Any]:
        """Return the fields, and what follows from the trees."""
        trees = self.model.trees
        return super().attributes() | {
            "n_estimators_": len(trees),
            "n_splits_": trees.n_splits,
            "hard_share_": 1 - np.count_nonzero(trees.sigma) / max(trees.n_splits, 1),
        }


class HeldOutRows(NamedTuple):
    """Rows as predicted by trees that did not see them. A regressor's intervals come from these."""

    cells: Floats  # (rows, columns)
    targets: Floats  # (rows, outputs)
    weight: Floats  # (rows,)
    raw: Floats  # (rows, outputs) the predictions before the link, offset included
    groups: Integers | None = None  # (rows,)
    offset: Floats | None = None  # (rows, outputs)

    @classmethod
    def of(cls, data: TrainingSet, rows: Integers, raw: Floats) -> Self:
        """Take some of a table's rows, each only once."""
        rows, first = np.unique(rows, return_index=True)
        groups = None if data.groups is None else data.groups[rows]
        offset = None if data.offset is None else data.offset[rows]
        cells, targets, weight = data.held_out_cells(rows), data.targets[rows], data.weight[rows]
        return cls(cells, targets, weight, raw[first], groups, offset)


class Grown(NamedTuple):
    """An ensemble whose trees are all there, and what finishing it needs to know."""

    fit: EnsembleFit
    held_out: HeldOutRows | None
    may_prune: bool  # The trees' size was ours to choose, and they are all new and final.
    earlier: EnsembleFit | None  # the fit that a warm start added to
    seconds_left: float = np.inf  # of a time limit
    warnings: tuple[str, ...] = ()
    is_unchanged: bool = False  # A warm start found nothing to learn, so the level stays too.
    later: HeldOutRows | None = None  # the latest rows, as predicted from the earlier ones alone


def model_of_matrix(trees: Trees, routing: Routing, n_features: int) -> Model:
    """Return a model whose ``raw_of_matrix`` is the plain sum of some trees."""
    zeros = np.zeros(trees.gamma.shape[1])
    return Model(
        schema=Schema.numeric(n_features),
        trees=trees,
        base=zeros,
        target_scale=zeros,
        task=Regression(n_targets=len(zeros)),
        routing=routing,
    )


def median_smoothing(trees: Trees, scaling: Scaling) -> float:
    """Return the median σ of the soft splits, in their features' spreads."""
    widths = (trees.sigma / scaling.spread[trees.feature])[trees.sigma > 0]
    return float(np.median(widths)) if len(widths) else 0.0
