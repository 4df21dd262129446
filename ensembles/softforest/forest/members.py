"""Growing one tree of a forest on its own sample of rows."""

import math
import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from prtree.base.training import TrainingSet
from prtree.growers.forest.bestfirst import grow_best_first
from prtree.growers.forest.node import SEARCHED_ROWS, BestFirstSettings
from prtree.growers.records import assemble_trees
from prtree.growers.scaling import fit_scaling, sort_features
from prtree.jit.arrays import Floats, Floats32, Integers
from prtree.trees import Trees
from prtree.trees.routing import Routing
from softforest.forest.settings import TASK_DEFAULTS, ForestSettings
from softforest.training.constraints import (
    feature_directions,
    feature_interactions,
    feature_share,
    min_leaf_rows,
)
from softforest.training.paper_member import fit_paper_tree
from softforest.training.results import model_of_matrix
from softforest.training.sample import Sample

#: A tree of a few thousand leaves gains nothing from more rows than this.
MAX_ROWS = 1 << 17
_BATCH_ROWS = 1 << 14
#: By default a node searches about this many cells at most, which matters on wide tables.
_MAX_CELLS = 1 << 17


class Bagging(NamedTuple):
    """Which rows each tree sees. That follows from the seed and the tree's number alone."""

    seed: int
    n_rows: int
    share: float
    groups: Integers | None  # (rows,) from 0; a group is in or out as a whole

    def fingerprint(self, data: TrainingSet) -> int:
        """Return what tells whether a warm start draws from the same rows in the same way."""
        checksum = zlib.crc32(repr(float(self.share)).encode())
        for array in (data.working_targets, data.cells[:, 0], self.groups):
            if array is not None:
                checksum = zlib.crc32(array.tobytes(), checksum)
        return checksum

    def draw(self, tree: int) -> tuple[Integers, np.random.Generator]:
        """Return the tree's rows in random order, and its generator."""
        rng = np.random.default_rng([self.seed, tree])
        if self.groups is None:
            count = min(max(round(self.share * self.n_rows), 1), MAX_ROWS)
            return rng.choice(self.n_rows, count, replace=False), rng
        n_groups = self.groups.max() + 1
        count = round(self.share * n_groups)
        if self.share < 1:  # With few groups, rounding would leave none out of bag.
            count = min(count, n_groups - 1)
        chosen = rng.permutation(n_groups) < max(count, 1)
        return rng.permutation(np.flatnonzero(chosen[self.groups])), rng


class OutOfBag(NamedTuple):
    """One tree's predictions on rows that it did not see, in ``MemberGrower.unit``."""

    rows: Integers  # (rows,) positions among the rows being scored
    values: Floats  # (rows, the tree's outputs)


class MemberGrower(ABC):
    """Grows trees on the targets less ``base``, with one set of outputs for each shrinkage."""

    shrinkages: tuple[float, ...] = (0.0,)

    def __init__(self, data: TrainingSet, base: Floats) -> None:
        self.data, self.base = data, base
        self.unit = data.task.unit(data.target_scale)
        ordered = sort_features(data.matrix)
        self.scaling = fit_scaling(ordered)
        self._usable = np.flatnonzero(~np.isnan(ordered[:, 0])).astype(np.int32)

    @abstractmethod
    def grow(self, number: int, rows: Integers, rng: np.random.Generator) -> tuple[Trees, Routing]:
        """Return the tree of this number, whose ``gamma`` is (leaves, shrinkages × outputs)."""

    def predict_out_of_bag(
        self, tree: Trees, routing: Routing, seen: Integers, among: Integers
    ) -> OutOfBag:
        """Predict those of the rows ``among`` that are not in ``seen``."""
        out_of_bag = np.ones(len(self.data), bool)
        out_of_bag[seen] = False
        positions = np.flatnonzero(out_of_bag[among])
        model = model_of_matrix(tree, routing, self.data.matrix.shape[1])
        values = []
        for start in range(0, len(positions) + 1, _BATCH_ROWS):
            rows = among[positions[start : start + _BATCH_ROWS]]
            matrix = self.data.matrix[rows]
            self.data.hide_new_categories(seen, self.data.cells[rows], matrix)
            values.append(model.raw_of_matrix(matrix))
        return OutOfBag(positions, np.vstack(values) / np.resize(self.unit, model.n_outputs))


class PaperMemberGrower(MemberGrower):
    """Fits the user's ``PRTreeRegressor``."""

    def __init__(self, data: TrainingSet, base: Floats, estimator: Any) -> None:
        super().__init__(data, base)
        self._estimator = estimator

    def grow(self, number: int, rows: Integers, rng: np.random.Generator) -> tuple[Trees, Routing]:
        """See ``MemberGrower``."""
        data, rows = self.data, np.sort(rows)
        model = fit_paper_tree(
            self._estimator, data.matrix[rows], data.working_targets[rows], data.weight[rows], rng
        )
        gamma = model.trees.gamma + (model.base - self.base)
        return replace(model.trees, gamma=gamma), model.routing


class BuiltInMemberGrower(MemberGrower):
    """Grows the built-in trees."""

    def __init__(
        self,
        data: TrainingSet,
        base: Floats,
        settings: ForestSettings,
        max_splits: int,
        shrinkages: tuple[float, ...],
        split_cost: Floats32 | None,  # (features,)
    ) -> None:
        super().__init__(data, base)
        self.shrinkages = shrinkages
        scaling = self.scaling
        self._values = scaling.standardise(data.matrix)
        # A narrower gate would magnify the rounding of its input to float32.
        self._finest_sigma = np.minimum(np.abs(scaling.centre) / scaling.spread / 2**13, 1 / 32)
        self._targets = ((data.working_targets - base) / self.unit).astype(np.float32)
        self._weight = data.weight.astype(np.float32)
        self._direction = feature_directions(settings.monotonic_cst, data)
        self._interactions = feature_interactions(settings.interaction_cst, data)
        self._split_cost = split_cost
        self._settings = _tree_settings(settings, data, len(self._usable), max_splits)

    def grow(self, number: int, rows: Integers, rng: np.random.Generator) -> tuple[Trees, Routing]:
        """See ``MemberGrower``."""
        grown = grow_best_first(
            self._values, self._usable, self._finest_sigma, self._direction, rows,
            self._targets, self._weight, self._settings, rng, self._interactions, self._split_cost,
        )  # fmt: skip
        trees = assemble_trees([grown], self.scaling, self.shrinkages)
        return trees.scaled(np.tile(self.unit, len(self.shrinkages))), Routing()


class SpreadMemberGrower(MemberGrower):
    """Grows each tree on one part of a table, without the sample's rows that are out of its bag."""

    data: Sample

    def __init__(
        self, data: Sample, make: Callable[[TrainingSet], MemberGrower], n_rows: int
    ) -> None:
        here = make(data)
        super().__init__(data, here.base)
        self.shrinkages, self._make, self._n_rows = here.shrinkages, make, n_rows

    def grow(self, number: int, rows: Integers, rng: np.random.Generator) -> tuple[Trees, Routing]:
        """See ``MemberGrower``."""
        parts, (draw_seed, tree_seed) = self.data.parts, rng.integers(2**63, size=2).tolist()
        grow = partial(_grow_on_part, self._make, tree_seed)
        kept = self.data.keep_draw(number % len(parts), grow, rows, self._n_rows, draw_seed)
        return parts.fetch(kept)


def _grow_on_part(
    make: Callable[[TrainingSet], MemberGrower], seed: int, data: TrainingSet
) -> tuple[Trees, Routing]:
    return make(data).grow(0, np.arange(len(data)), np.random.default_rng(seed))


def _tree_settings(
    settings: ForestSettings, data: TrainingSet, n_usable: int, max_splits: int
) -> BestFirstSettings:
    def chosen(value: Any, default: float) -> Any:
        return default if value in ("auto", None) else value

    defaults = TASK_DEFAULTS[settings.task_type]
    share = chosen(settings.max_features, defaults.feature_share)
    n_features = math.ceil(feature_share(share, len(data.features)) * n_usable)
    if settings.max_features == "auto":
        afforded = max(_MAX_CELLS // min(len(data), SEARCHED_ROWS), math.isqrt(n_usable))
        n_features = min(n_features, afforded)
    smoothing = chosen(settings.smoothing, 0.0)
    soft = smoothing > 1e-20
    return BestFirstSettings(
        max_splits=int(max_splits),
        depth=int(chosen(settings.max_depth, 30)),
        n_features=n_features,
        n_candidates=8,
        hard_share=0.25 if settings.smoothing == "auto" else 1.0,
        by_rows=defaults.thresholds_by_rows,
        widest_sigma=1.0,
        sigma_octaves=4.3,
        fixed_sigma=float(smoothing) if soft else 0.0,
        penalty=float(chosen(settings.l2_regularization, 0.03)),
        min_row_mass=0.05,
        min_node_mass=1.5,
        min_leaf_mass=min_leaf_rows(settings.min_samples_leaf, len(data)),
        gap_cost=8.0,
        half=settings.missing_share == "half",
    )
