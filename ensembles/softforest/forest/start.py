"""What a forest starts from: nothing, or the trees of an earlier fit."""

from typing import Any, TypedDict

from prtree.base.training import TrainingSet
from prtree.trees import Trees
from prtree.trees.routing import Routing
from softforest.forest.members import Bagging


class BaggingRecord(TypedDict):
    """What lets a warm start tell which rows the earlier trees saw."""

    seed: int
    rows: int  # the fingerprint
    first: int  # the first tree that drew from these rows with this seed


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

    def __init__(self, data: TrainingSet, bagging: Bagging, forest: Any) -> None:
        self._model = model = forest.model_
        self.n_trees, self.n_splits = len(model.trees), model.trees.n_splits
        if forest.n_estimators <= self.n_trees:
            raise ValueError(
                f"warm_start adds trees, so n_estimators must be above the {self.n_trees} already "
                "fitted. Set warm_start=False to start again."
            )
        super().__init__(data, bagging)
        self.base = model.base
        if forest.bagging_["rows"] == self.record["rows"]:
            # The same rows as before, so the earlier trees' out-of-bag rows are still known.
            self.record = forest.bagging_
            self.bagging = bagging._replace(seed=self.record["seed"])
        if self.n_trees > forest.n_estimators - self.n_trees:  # More trees chose it than would now.
            self.shrinkage = forest.shrinkage_

    def averaged_with(self, new: Trees, routing: Routing) -> Trees:
        """Put the earlier trees first."""
        if self._model.routing != routing:
            raise ValueError("warm_start cannot change the trees' kernel or fill type.")
        earlier = self._model.trees.scaled(self.n_trees)
        return super().averaged_with(Trees.concatenate([earlier, new]), routing)
