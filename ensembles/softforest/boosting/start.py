"""What boosting starts from: an offset, and the trees of an earlier fit."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from prtree.base.training import TrainingSet, read_rows_like
from prtree.checks.evidence import sample_rows
from prtree.jit.arrays import Floats, Integers, Table
from prtree.model import Model
from prtree.trees import Trees
from softforest.boosting.added_rate import helpful_rate, row_losses
from softforest.boosting.families import Family
from softforest.boosting.folds import Rows
from softforest.boosting.losses import Loss
from softforest.boosting.refit import WATCHED_ROWS, Stages
from softforest.boosting.settings import BoosterSettings
from softforest.training.grouping import warn_of_repeated_rows
from softforest.training.preparation import Prepared, reweighted
from softforest.training.results import EnsembleFit
from softforest.training.seen_rows import Overlap


@dataclass(frozen=True, kw_only=True)
class BoosterFit(EnsembleFit):
    """A booster's fitted attributes."""

    families: list[dict[str, Any]]
    stage_ends: Integers  # (rounds,) how many trees there are after each


def read_validation(
    prepared: Prepared,
    settings: BoosterSettings,
    X: Table,
    y: Any,
    weight: Any,
    offset: Any,
) -> Rows | None:
    """Read ``fit``'s validation arguments, if any is given, by the training set's features."""
    if all(part is None for part in (X, y, weight, offset)):
        return None
    if X is None or y is None or prepared.data.takes_offset != (offset is not None):
        raise ValueError("Give both X_val and y_val, and offset_val if there is an offset.")
    if settings.cv is not None:
        raise ValueError("Both cv and X_val say which rows to hold out. Give only one.")
    data = prepared.data
    rows = reweighted(read_rows_like(data, X, y, weight, "_val", offset, "offset_val"), settings)
    if prepared.time is not None:
        prepared.time.check_later(data, rows)
    warn_of_repeated_rows(data, rows)
    matrix = data.features.matrix_for_growers(rows.cells)
    return given_rows(rows.with_matrix(data.features, matrix))


def given_rows(data: TrainingSet) -> Rows:
    """Return rows that start from the user's offset, or from zeros."""
    return Rows(data, data.offset_or_zeros)


class BoostingStart:
    """A fit from nothing."""

    n_trees = n_splits = 0

    def rows(self, given: Rows) -> Rows:
        """Return rows with the raw predictions that they start from."""
        return given

    def restrained(
        self,
        families: list[Family],
        training: Rows,
        loss: Loss,
        seconds: float,
        rng: np.random.Generator,
    ) -> list[Family]:
        """Return the families at a rate that does no harm. This may reset the loss's base."""
        return families

    def followed_by(self, new: Stages, given: Rows, loss: Loss) -> Stages:
        """Return the whole model, given the stages that this fit adds."""
        return new


class WarmBoostingStart(BoostingStart):
    """A fit that adds trees to a fitted booster."""

    def __init__(
        self,
        earlier: BoosterFit,
        settings: BoosterSettings,
        validation: Rows | None,
        overlap: Overlap,
    ) -> None:
        self._overlap, self._stops_early = overlap, settings.early_stopping
        self._model = earlier.model
        if overlap is Overlap.SAME:  # A new correction is fitted at the end.
            self._model = replace(earlier.model, correction=None)
        self._ends, self._curve = earlier.stage_ends, earlier.learning_curves["train"]
        self.n_trees, self.n_splits = len(self._model.trees), self._model.trees.n_splits
        if settings.n_estimators == "auto" or settings.n_estimators <= self.n_trees:
            raise ValueError(
                f"warm_start adds trees, so n_estimators must be a number above the "
                f"{self.n_trees} already fitted. Set warm_start=False to start again."
            )
        if settings.cv is not None:
            raise ValueError(
                "The trees already fitted have seen the rows that cv would hold out. With "
                "warm_start, set cv=None and pass X_val and y_val to fit."
            )
        if settings.early_stopping and validation is None:
            raise ValueError("With warm_start, early_stopping needs X_val and y_val in fit.")

    def rows(self, given: Rows) -> Rows:
        """Start each row from the earlier trees too."""
        data = given.data
        every_row: Any = np.arange(len(data))

        def earlier(rows: Any) -> Floats:
            if self._overlap is Overlap.NONE:
                return self._model.raw_of_cells(data.cells[rows])
            matrix = data.matrix[rows]  # Its target means have not seen the row's own target.
            return self._model.raw_of_matrix(matrix, self._model.impute(data.cells[rows], matrix))

        return Rows(data, given.offset + self._model.map_cells(every_row, earlier, 1))

    def restrained(
        self,
        families: list[Family],
        training: Rows,
        loss: Loss,
        seconds: float,
        rng: np.random.Generator,
    ) -> list[Family]:
        """On new rows, go only as far as helps held-out ones, unless ``X_val`` ends the fit."""
        if self._overlap is Overlap.SAME or self._stops_early:
            return families
        (family,) = families
        if rate := helpful_rate(training, family, loss, seconds, rng):
            return [replace(family, rate=rate)]
        # The trees are only there to be counted, so they are small and the level stays too.
        loss.base = np.zeros_like(loss.base)
        return [replace(family, rate=0.0, depth=1)]

    def followed_by(self, new: Stages, given: Rows, loss: Loss) -> Stages:
        """Put the earlier trees first."""
        earlier, added = self._model, new.model
        if (earlier.routing, earlier.link) != (added.routing, added.link):
            raise ValueError("warm_start cannot change the loss's link or the trees' kind.")
        # The new base joins the first new tree, so the earlier stages stay as they were.
        added = added.with_trees(added.trees.shifted(0, added.base))
        curve = new.curve
        if self._overlap is not Overlap.SAME:
            curve = self._curve_as_predicted(added, given, loss)
        trees = Trees.concatenate([earlier.trees, added.trees])
        return Stages(
            replace(added, trees=trees, base=earlier.base, correction=earlier.correction),
            np.concatenate([self._ends, self.n_trees + new.ends]),
            np.concatenate([self._curve, curve]),
        )

    def _curve_as_predicted(self, added: Model, given: Rows, loss: Loss) -> Floats:
        """Return the training loss (added trees,) of ``predict``, and not of the growers' matrix.

        That matrix has draws in place of imputations, and may have other target means.
        """
        watched = sample_rows(len(given.data), WATCHED_ROWS)
        data = given.data.take(watched)
        matrix = added.features.matrix(data.cells)
        imputed, first = added.impute(data.cells, matrix), added.trees.first_split
        raw = offset = given.offset[watched] + self._model.raw_of_cells(data.cells)
        means = []
        for number in range(len(added.trees)):
            tree = added.with_trees(added.trees.take([number]))
            splits = slice(first[number], first[number + 1])
            raw = raw + tree.raw_of_matrix(matrix, imputed.for_splits(splits))
            losses = row_losses(loss, data.working_targets, offset, raw)
            means.append(np.average(losses, axis=1, weights=data.weight))
        return loss.report(np.array(means))
