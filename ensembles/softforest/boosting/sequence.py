"""One sequence of boosted trees on one fold, grown a round at a time."""

import math
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any

import numpy as np

from prtree.growers.boosting.binning import Binned
from prtree.growers.boosting.growth import grow_tree
from prtree.growers.boosting.workspace import GROUP, GrowthSettings, make_workspace
from prtree.growers.records import GAIN, GrownTree, assemble_trees
from prtree.growers.scaling import LANES
from prtree.trees import Trees
from prtree.trees.routing import Routing
from softforest.boosting.families import Family
from softforest.boosting.folds import MANY_ROWS, Fold
from softforest.boosting.losses import Loss
from softforest.training.paper_member import fit_paper_tree

#: On a larger table each tree grows on a window of the rows, and is then added to all of them.
#: A window's cells, and its memberships, are few enough for a short call and little memory.
_WINDOW_ROWS = 1 << 18
_WINDOW_VALUES = 1 << 25
_MAX_SEARCHED_OUTPUTS = 4
#: A node drops a row with no more membership than this, and lists its rows up to this share.
_MIN_MASS, _LISTED_SHARE = 0.002, 0.2
#: An effect is strong if one split explains this share of what is left, and gains this many times
#: what it would on noise.
_STRONG_SHARE, _STRONG_GAIN = 0.02, 20.0


class Sequence(ABC):
    """Trees that each take a Newton step from the sum of those before."""

    routing = Routing()
    #: Whether every tree so far has found a strong effect.
    finds_strong_effects = False

    def __init__(self, rows: Fold, family: Family, loss: Loss, rng: np.random.Generator) -> None:
        self.rows, self.family, self.loss, self._rng = rows, family, loss, rng
        self.raw = rows.start.copy()  # (outputs, rows)
        self.sizes: list[int] = []  # each tree's splits
        self._grown: list[Any] = []

    @abstractmethod
    def advance(self, keep: bool) -> None:
        """Add one tree to ``raw``, and keep it for ``trees`` if asked."""

    @abstractmethod
    def trees(self) -> Trees:
        """Return the kept trees, in the units of ``raw``."""


def start_sequence(rows: Fold, family: Family, loss: Loss, rng: np.random.Generator) -> Sequence:
    """Start a sequence of the family's kind of tree."""
    return (_TunedSequence if family.estimator is None else _PaperSequence)(rows, family, loss, rng)


class _TunedSequence(Sequence):
    def __init__(self, rows: Fold, family: Family, loss: Loss, rng: np.random.Generator) -> None:
        super().__init__(rows, family, loss, rng)
        assert isinstance(rows.matrix, Binned)
        self._binned = rows.matrix
        widest = max(len(rows.usable), family.max_tree_splits + 1, 8 * len(self.raw))
        self._window = min(rows.n_training, _WINDOW_ROWS, max(_WINDOW_VALUES // widest, 1024))
        n_slots = int(family.max_tree_splits + 1) // 2
        self._settings = GrowthSettings(
            depth=int(family.depth),
            n_slots=n_slots,
            batch=GROUP // 2 if family.max_leaves else n_slots,
            n_features=math.ceil(family.feature_share * len(rows.usable)),
            # A large table has more bins, and beside its rows a candidate costs little.
            n_candidates=family.n_candidates * (3 if rows.n_training >= MANY_ROWS else 1),
            row_share=float(family.row_share),
            hard_share=family.hard_share,
            widest_sigma=float(family.widest_sigma),
            n_sigmas=family.n_sigmas,
            always_soft=bool(family.always_soft),
            penalty=float(family.penalty),
            min_gain=family.min_gain,
            min_rows=family.min_rows,
            gap_cost=family.gap_cost,
            half=family.half,
            n_searched=min(len(self.raw), _MAX_SEARCHED_OUTPUTS),
            min_mass=_MIN_MASS,
            max_listed=int(_LISTED_SHARE * self._window),
        )
        # A node that does not draw the feature with a strong effect splits on a stand-in, such as
        # the date in place of the hour, and later trees cannot take that credit back.
        self._at_first = self._settings
        if family.tries_all_at_first:
            self._at_first = self._settings._replace(n_features=len(rows.usable))
        self.finds_strong_effects = True
        direction = family.direction
        if direction is None:
            direction = np.zeros(len(self._binned.values), np.float32)
        self._work = make_workspace(
            self._binned,
            rows.usable,
            direction,
            self._at_first,
            self._window,
            len(self.raw),
            rng,
            family.interactions,
            family.split_cost,
        )

    def advance(self, keep: bool) -> None:
        rows, work, start = self.rows, self._work, 0
        if (spare := rows.n_training - self._window) > 0:
            # Clipping gives the rows at both ends their share of the windows.
            drawn = self._rng.integers(-self._window // 2, spare + self._window // 2)
            start = spare if drawn >= spare else max(int(drawn), 0) // LANES * LANES
        window = slice(start, start + self._window)
        targets, weight = rows.targets[:, window], rows.weight[window]
        residual, hessian = self.loss.derivatives(targets, self.raw[:, window], weight)
        settings = self._at_first if self.finds_strong_effects else self._settings
        n_splits = grow_tree(
            self._binned, work, settings, start,
            residual, hessian, weight, float(self.family.rate), self.raw,
        )  # fmt: skip
        if self.finds_strong_effects:
            gain = work.records[:n_splits, GAIN].max(initial=0.0)  # It includes the rate.
            curvature = (hessian * weight).sum(axis=1) + settings.penalty
            noise = (np.square(residual * weight).sum(axis=1) / (curvature + 1e-12)).sum()
            strong = noise * max(_STRONG_SHARE * len(weight), _STRONG_GAIN)
            self.finds_strong_effects = gain > strong * self.family.rate
        self.sizes.append(n_splits)
        if keep:
            self._grown.append(GrownTree(work.intercept.copy(), work.records[:n_splits].copy()))

    def trees(self) -> Trees:
        return assemble_trees(self._grown, self.rows.scaling)


class _PaperSequence(Sequence):
    def advance(self, keep: bool) -> None:
        rows, family, scale = self.rows, self.family, self.loss.scale
        assert isinstance(rows.matrix, np.ndarray)
        assert family.estimator is not None
        count = math.ceil(family.row_share * rows.n_training)
        sample = np.sort(self._rng.permutation(rows.n_training)[:count])
        targets, raw = rows.targets[:, sample], self.raw[:, sample]
        residual, hessian = self.loss.derivatives(targets, raw, rows.weight[sample])
        # A tree takes one weight a row. The largest of the outputs' Hessians never overshoots.
        curvature = np.maximum(hessian.max(axis=0), 1e-3)
        steps = (residual / curvature).T * scale
        weight = (rows.weight[sample] * curvature).astype(np.float64)
        model = fit_paper_tree(family.estimator, rows.matrix[sample], steps, weight, self._rng)
        self.raw += (family.rate * model.raw_of_matrix(rows.matrix) / scale).T
        self.routing = model.routing
        self.sizes.append(model.trees.n_splits)
        if keep:
            gamma = family.rate * (model.trees.gamma + model.base) / scale
            self._grown.append(replace(model.trees, gamma=gamma))

    def trees(self) -> Trees:
        return Trees.concatenate(self._grown)
