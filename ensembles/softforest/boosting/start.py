"""What boosting starts from: nothing, or the trees of an earlier fit."""

from dataclasses import replace
from typing import Any

import numpy as np

from prtree.base.training import TrainingSet
from prtree.jit.arrays import Floats
from prtree.trees import Trees
from softforest.boosting.folds import Rows
from softforest.boosting.refit import Stages
from softforest.training.offsets import read_offset


class BoostingStart:
    """A fit from nothing."""

    n_trees = n_splits = 0

    def rows(self, data: TrainingSet, offset: Any, name: str) -> Rows:
        """Return rows with the raw predictions that they start from."""
        values = read_offset(offset, name, len(data.kept), data.targets.shape[1])
        return Rows(data, values[data.kept])

    def followed_by(self, new: Stages) -> Stages:
        """Return the whole model, given the stages that this fit adds."""
        return new


class WarmBoostingStart(BoostingStart):
    """A fit that adds trees to a fitted booster."""

    def __init__(self, booster: Any) -> None:
        self._model = booster.model_
        self._ends, self._curve = booster.stage_ends_, booster.learning_curves_["train"]
        self.n_trees, self.n_splits = len(self._model.trees), self._model.trees.n_splits
        if booster.n_estimators == "auto" or booster.n_estimators <= self.n_trees:
            raise ValueError(
                f"warm_start adds trees, so n_estimators must be a number above the "
                f"{self.n_trees} already fitted. Set warm_start=False to start again."
            )
        if booster.cv is not None:
            raise ValueError(
                "The trees already fitted have seen the rows that cv would hold out. With "
                "warm_start, set cv=None and pass X_val and y_val to fit."
            )

    def rows(self, data: TrainingSet, offset: Any, name: str) -> Rows:
        """Start each row from the earlier trees too."""
        given = super().rows(data, offset, name).offset
        every_row: Any = np.arange(len(data))

        def earlier(rows: Any) -> Floats:
            matrix = data.matrix[rows]
            return self._model.raw_of_matrix(matrix, self._model.impute(data.cells[rows], matrix))

        return Rows(data, given + self._model.map_cells(every_row, earlier, 1))

    def followed_by(self, new: Stages) -> Stages:
        """Put the earlier trees first."""
        earlier, added = self._model, new.model
        if (earlier.routing, earlier.link) != (added.routing, added.link):
            raise ValueError("warm_start cannot change the loss's link or the trees' kind.")
        # The new base joins the first new tree, so the earlier stages stay as they were.
        gamma = added.trees.gamma.copy()
        gamma[: added.trees.first_leaf[1]] += added.base
        trees = Trees.concatenate([earlier.trees, replace(added.trees, gamma=gamma)])
        return Stages(
            replace(added, trees=trees, base=earlier.base),
            np.concatenate([self._ends, self.n_trees + new.ends]),
            np.concatenate([self._curve, new.curve]),
        )
