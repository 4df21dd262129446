"""Growing the built-in trees of one family on one fold, on any number of threads at once."""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from prtree.growers.boosting.binning import Binned
from prtree.growers.boosting.growth import grow_tree
from prtree.growers.boosting.workspace import GROUP, GrowthSettings, Workspace, make_workspace
from prtree.growers.random import new_state
from prtree.growers.records import GAIN, GrownTree
from prtree.growers.scaling import LANES
from prtree.jit.arrays import Floats32, Indices, Integers
from prtree.jit.lanes import CACHE_LINE, aligned_zeros
from softforest.boosting.families import Family
from softforest.boosting.folds import MANY_ROWS, Fold
from softforest.boosting.losses import Derivatives, Loss

#: On a larger table each tree grows on a window of the rows, and is then added to all of them.
#: A window's cells, and its memberships, are few enough for a short call and little memory.
WINDOW_ROWS = 1 << 18
_WINDOW_VALUES = 1 << 25
_MAX_SEARCHED_OUTPUTS = 4
#: A node drops a row with no more membership than this, and lists its rows up to this share.
_MIN_MASS, _LISTED_SHARE = 0.002, 0.2
#: An effect is strong if one split explains this share of what is left, and gains this many times
#: what it would on noise.
_STRONG_SHARE, _STRONG_GAIN = 0.02, 20.0


class Stream(NamedTuple):
    """All that one tree leaves to the next, so that a tree does not depend on its workspace."""

    random: Integers  # (1,)
    features: Indices  # (usable features,)
    outputs: Indices  # (outputs,)


class Grower:
    """Each thread borrows a workspace, so there are only as many as run at once."""

    def __init__(self, rows: Fold, family: Family, loss: Loss) -> None:
        assert isinstance(rows.matrix, Binned)
        self._rows, self._binned, self._family, self._loss = rows, rows.matrix, family, loss
        widest = max(len(rows.usable), family.max_tree_splits + 1, 8 * len(rows.start))
        self.window = min(rows.n_training, WINDOW_ROWS, max(_WINDOW_VALUES // widest, 1024))
        self._settings = self._at_first = _settings(rows, family, self.window)
        # A node that does not draw the feature with a strong effect splits on a stand-in, such as
        # the date in place of the hour, and later trees cannot take that credit back.
        if family.tries_all_at_first:
            self._at_first = self._settings._replace(n_features=len(rows.usable))
        self._idle: deque[Workspace] = deque()

    def new_stream(self, rng: np.random.Generator) -> Stream:
        """Return the random state of a run of trees."""
        outputs = np.arange(len(self._rows.start), dtype=np.int32)
        # It gets a cache line of its own, since the next stream is written by another core.
        random = aligned_zeros(CACHE_LINE // 8, np.int64)[:1]
        random[:] = new_state(rng)
        return Stream(random, self._rows.usable.copy(), outputs)

    def draw_window(self, rng: np.random.Generator) -> int:
        """Return the first row of a tree's window."""
        if (spare := self._rows.n_training - self.window) <= 0:
            return 0
        # Clipping gives the rows at both ends their share of the windows.
        drawn = rng.integers(-self.window // 2, spare + self.window // 2)
        return spare if drawn >= spare else max(int(drawn), 0) // LANES * LANES

    def derivatives(self, raw: Floats32, start: int) -> Derivatives:
        """Return those of a window, at ``raw`` (outputs, rows)."""
        rows, window = self._rows, slice(start, start + self.window)
        return self._loss.derivatives(rows.targets[:, window], raw[:, window], rows.weight[window])

    def grow(
        self,
        stream: Stream,
        start: int,
        derivatives: Derivatives,
        rate: float,
        seeks_strong_effect: bool,
        change: Floats32,  # (outputs, rows), which gains the tree
    ) -> tuple[GrownTree, bool]:
        """Return a tree, and whether it sought a strong effect and found one."""
        try:
            work = self._idle.pop()
        except IndexError:
            work = self._new_workspace()
        settings = self._at_first if seeks_strong_effect else self._settings
        (residual, hessian), weight = derivatives, self._rows.weight[start : start + self.window]
        work = work._replace(**stream._asdict())
        n_splits = grow_tree(
            self._binned, work, settings, start, residual, hessian, weight, float(rate), change
        )
        tree = GrownTree(work.intercept.copy(), work.records[:n_splits].copy())
        self._idle.append(work)
        if not seeks_strong_effect:
            return tree, False
        gain = tree.records[:, GAIN].max(initial=0.0)  # It includes the rate.
        curvature = (hessian * weight).sum(axis=1) + settings.penalty
        noise = (np.square(residual * weight).sum(axis=1) / (curvature + 1e-12)).sum()
        return tree, bool(gain > noise * max(_STRONG_SHARE * len(weight), _STRONG_GAIN) * rate)

    def _new_workspace(self) -> Workspace:
        family, direction = self._family, self._family.direction
        if direction is None:
            direction = np.zeros(len(self._binned.values), np.float32)
        return make_workspace(
            self._binned,
            self._rows.usable,
            direction,
            self._at_first,
            self.window,
            len(self._rows.start),
            np.random.default_rng(0),  # Each tree brings its own stream.
            family.interactions,
            family.split_cost,
        )


def _settings(rows: Fold, family: Family, window: int) -> GrowthSettings:
    n_slots = int(family.max_tree_splits + 1) // 2
    return GrowthSettings(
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
        min_rows=family.min_rows * window / rows.n_training,  # A window holds its share of a leaf.
        gap_cost=family.gap_cost,
        half=family.half,
        n_searched=min(len(rows.start), _MAX_SEARCHED_OUTPUTS),
        min_mass=_MIN_MASS,
        max_listed=int(_LISTED_SHARE * window),
    )
