"""What a forest starts from: nothing, or the trees of an earlier fit."""

from dataclasses import dataclass
from typing import TypedDict

from prtree.base.training import TrainingSet
from prtree.jit.arrays import Floats
from prtree.trees import Trees
from prtree.trees.routing import Routing
from softforest.forest.members import Bagging
from softforest.training.results import EnsembleFit


class BaggingRecord(TypedDict):
    """What lets a warm start tell which rows the earlier trees saw."""

    seed: int
    rows: int  # the fingerprint
    first: int  # the first tree that drew from these rows with this seed


@dataclass(frozen=True, kw_only=True)
class ForestFit(EnsembleFit):
    """A forest's fitted attributes."""

    shrinkage: float
    bagging: BaggingRecord
    oob_score: float | None = None
    oob_prediction: Floats | None = None
    oob_decision_function: Floats | None = None


class ForestStart:
    """A fit from nothing."""

    n_trees = n_splits = 0
    shrinkage: float | None = None  # one that is already settled

    def __init__(self, data: TrainingSet, bagging: Bagging) -> None:
        self.base, self.bagging = data.target_mean, bagging
        rows = bagging.fingerprint(data)
        self.record = BaggingRecord(seed=bagging.seed, rows=rows, first=self.n_trees)

    def averaged_with(self, new: Trees, routing: Routing) -> Trees:
        """Return the whole forest, given the trees that this fit adds."""
        return new.scaled(1 / len(new))


class WarmForestStart(ForestStart):
    """A fit that adds trees to a fitted forest."""

    def __init__(
        self, data: TrainingSet, bagging: Bagging, earlier: ForestFit, n_estimators: int
    ) -> None:
        self._model = model = earlier.model
        self.n_trees, self.n_splits = len(model.trees), model.trees.n_splits
        if n_estimators <= self.n_trees:
            raise ValueError(
                f"warm_start adds trees, so n_estimators must be above the {self.n_trees} already "
                "fitted. Set warm_start=False to start again."
            )
        super().__init__(data, bagging)
        self.base = model.base
        if earlier.bagging["rows"] == self.record["rows"]:
            # The same rows as before, so the earlier trees' out-of-bag rows are still known.
            self.record = earlier.bagging
            self.bagging = bagging._replace(seed=self.record["seed"])
        if self.n_trees > n_estimators - self.n_trees:  # The earlier choice rests on more trees.
            self.shrinkage = earlier.shrinkage

    def averaged_with(self, new: Trees, routing: Routing) -> Trees:
        """Put the earlier trees first."""
        if self._model.routing != routing:
            raise ValueError("warm_start cannot change the trees' kernel or fill type.")
        earlier = self._model.trees.scaled(self.n_trees)
        return super().averaged_with(Trees.concatenate([earlier, new]), routing)
