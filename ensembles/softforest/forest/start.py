"""What a forest starts from: nothing, or the trees of an earlier fit."""

from dataclasses import dataclass
from typing import TypedDict

import numpy as np

from prtree.base.training import TrainingSet
from prtree.jit.arrays import Floats, Integers
from prtree.model.links import Link
from prtree.trees import Trees
from prtree.trees.routing import Routing
from softforest.forest.members import Bagging, OutOfBag
from softforest.forest.out_of_bag import Averages
from softforest.training.preparation import Prepared
from softforest.training.results import EnsembleFit
from softforest.training.seen_rows import Overlap
from softforest.training.warm_start import MIN_JUDGED_ROWS, chance_errors

#: Trees that are added on new rows keep this share at least, so that their own predictions can be
#: recovered from the forest.
_MIN_SHARE = 1e-6
#: Each of them sees at most this share of the rows, so that the rest can judge it.
_MAX_SAMPLES = 0.8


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
    needs_out_of_bag = False
    shrinkage: float | None = None  # one that is already settled
    link: Link | None = None  # likewise
    correction: Trees | None = None  # likewise

    def __init__(self, data: TrainingSet, bagging: Bagging) -> None:
        self.base, self.bagging = data.target_mean, bagging
        rows = bagging.fingerprint(data)
        self.record = BaggingRecord(seed=bagging.seed, rows=rows, first=self.n_trees)

    def averaged_with(
        self, new: Trees, routing: Routing, out_of_bag: list[OutOfBag], scored: Integers
    ) -> Trees:
        """Return the whole forest, given the trees that this fit adds and their predictions."""
        return new.scaled(1 / len(new))

    def tree_of(self, forest: Trees, number: int) -> Trees:
        """Return one of the trees that drew from these rows, as it predicts by itself."""
        return forest.take([number]).scaled(len(forest))

    def in_forest(self, tree: OutOfBag, among: Integers) -> OutOfBag:
        """Return what the forest would predict if all trees of these rows were like this one."""
        return tree


class WarmForestStart(ForestStart):
    """A fit that adds trees to a fitted forest, on rows that include those of the first fit."""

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

    def averaged_with(
        self, new: Trees, routing: Routing, out_of_bag: list[OutOfBag], scored: Integers
    ) -> Trees:
        """Put the earlier trees first."""
        if self._model.routing != routing:
            raise ValueError("warm_start cannot change the trees' kernel or fill type.")
        self._share = share = self._share_of(out_of_bag, scored)
        earlier = self._model.trees.scaled(1 - share)
        return Trees.concatenate([earlier, new.scaled(share / len(new))])

    def _share_of(self, new: list[OutOfBag], scored: Integers) -> float:
        """Return the new trees' share of the forest's prediction."""
        return len(new) / (self.n_trees + len(new))


class NewRowsForestStart(WarmForestStart):
    """A fit that adds trees on other rows. Those may be few, and so give far worse trees."""

    needs_out_of_bag = True

    def __init__(
        self, data: TrainingSet, bagging: Bagging, earlier: ForestFit, n_estimators: int
    ) -> None:
        bagging = bagging._replace(share=min(bagging.share, _MAX_SAMPLES))
        super().__init__(data, bagging, earlier, n_estimators)
        self.record = self.record | {"first": self.n_trees}
        model, self._weight = earlier.model, data.weight
        # These rows may be too few to fit a link or a correction as well as the earlier ones did.
        self.link, self.correction = model.link, model.correction
        # Like the trees' predictions out of bag, these two (rows, outputs) leave out the base.
        unit = data.task.unit(data.target_scale)
        self._before = (model.map_cells(data.cells, model.raw_of_cells, 1) - self.base) / unit
        self._targets = (data.working_targets - self.base) / unit

    def tree_of(self, forest: Trees, number: int) -> Trees:
        """See ``ForestStart``."""
        return forest.take([number]).scaled((len(forest) - self.n_trees) / self._share)

    def in_forest(self, tree: OutOfBag, among: Integers) -> OutOfBag:
        """Average it with the earlier trees."""
        before = self._before[among[tree.rows]]
        return tree._replace(values=before + self._share * (tree.values - before))

    def _share_of(self, new: list[OutOfBag], scored: Integers) -> float:
        """Return the share that clearly lowers the squared error, up to their share by count."""
        averages = Averages(len(scored), len(self.base), new)
        rows = scored[counted := averages.counted()]
        moves = averages.means(counted) - self._before[rows]
        errors, weight = self._targets[rows] - self._before[rows], self._weight[rows]
        size = weight @ (moves**2).sum(axis=1)
        if len(rows) < MIN_JUDGED_ROWS or not size > 0:
            return _MIN_SHARE
        best = weight @ (moves * errors).sum(axis=1) / size
        error = np.linalg.norm(weight * (moves * (errors - best * moves)).sum(axis=1)) / size
        surely = best - chance_errors(len(rows)) * error
        return float(np.clip(surely, _MIN_SHARE, super()._share_of(new, scored)))


def start_forest(
    prepared: Prepared, bagging: Bagging, earlier: ForestFit | None, n_estimators: int
) -> ForestStart:
    """Return the start that suits the earlier fit, if any, and these rows."""
    if earlier is None:
        return ForestStart(prepared.data, bagging)
    has_earlier_rows = prepared.overlap in (Overlap.SAME, Overlap.ALL_AND_MORE)
    kind = WarmForestStart if has_earlier_rows else NewRowsForestStart
    return kind(prepared.data, bagging, earlier, n_estimators)
