"""The kinds of tree that the booster tries, and how the user's parameters change them."""

import math
from dataclasses import dataclass, replace
from functools import partial

from prtree import PRTreeRegressor
from prtree.base.training import TrainingSet
from prtree.growers.interactions import UNCONSTRAINED, Interactions
from prtree.jit.arrays import Floats32
from prtree.model.tasks import Survival
from prtree.trees.limits import MAX_BOOSTER_DEPTH
from softforest.boosting.line import max_stumps
from softforest.boosting.settings import BoosterSettings
from softforest.training.constraints import (
    feature_directions,
    feature_interactions,
    feature_share,
    min_leaf_rows,
    read_interactions,
)
from softforest.training.paper_member import max_tree_splits
from softforest.training.preparation import Prepared

#: From so many rows on, a batch has up to so many trees. Below that, folds keep the threads busy.
_BATCHED_ROWS, _MAX_BATCH = 5000, 8
#: A batch has a place for every so many earlier trees. Its rates add up to at most a Newton step.
_TREES_PER_PLACE, _MAX_BATCH_RATE = 3, 1.0


@dataclass(frozen=True)
class Family:
    """One way to grow trees. ``GrowthSettings`` explains the fields."""

    name: str
    depth: int
    hard_share: float
    widest_sigma: float
    n_sigmas: int
    n_candidates: int
    penalty: float
    feature_share: float
    row_share: float
    rate: float  # in the pilot
    max_rounds: int  # in the pilot
    beyond_cap: float = 1.0  # the factor on its rounds if it improves fast when the pilot ends
    may_slow_down: bool = True  # the refit may take more trees at a lower rate
    tries_all_at_first: bool = False  # It samples no features while its trees find strong effects.
    has_line: bool = False  # Its trees start from a ridge regression.
    n_features: int | None = None  # It reads only so many, the first of the matrix.
    rival: str | None = None  # Its trial ends early unless it starts ahead of this family.
    least_gain: float = 0.001  # the share of the loss that it must save, to be in a blend
    max_batch: int = 1  # trees that grow from one residual
    min_gain: float = 0.2
    gap_cost: float = 4.0
    always_soft: bool = False
    half: bool = False
    max_leaves: int | None = None  # if given, the tree grows best first; otherwise level by level
    min_rows: float = 0.0
    direction: Floats32 | None = None  # (features,) of monotonic constraints
    split_cost: Floats32 | None = None  # (features,)
    interactions: Interactions = UNCONSTRAINED
    estimator: PRTreeRegressor | None = None

    @property
    def max_tree_splits(self) -> int:
        """In one tree."""
        if self.estimator is not None:
            return max_tree_splits(self.estimator)
        return min(2**self.depth, self.max_leaves or 2**self.depth) - 1

    def batch_after(self, n_trees: int) -> int:
        """Return how many trees to grow next. Threads have no say, so a seed gives one model."""
        # The first trees would all learn the same strong effects, and so waste their splits.
        size = min(self.max_batch, max(n_trees // _TREES_PER_PLACE, 1))
        while size > 1 and size * self.rate > _MAX_BATCH_RATE:
            size -= 1
        # A power of 2 leaves no thread idle.
        return max(min(1 << size.bit_length() - 1, self.max_rounds - n_trees), 1)


# fmt: off
#: Finds sharp interactions. Its trees are slow, so its pilot ends early and is extrapolated.
_DEEP = Family(
    "deep", depth=7, hard_share=0.5, widest_sigma=1.0, n_sigmas=6, n_candidates=20, penalty=1.2,
    feature_share=0.5, row_share=0.8, rate=0.12, max_rounds=300, beyond_cap=2.2,
)
#: Searches hardest for each split, like an ordinary booster.
_GREEDY = Family(
    "greedy", depth=5, hard_share=0.5, widest_sigma=1.0, n_sigmas=6, n_candidates=32, penalty=3.0,
    feature_share=0.3, row_share=0.9, rate=0.15, max_rounds=400,
)
#: Wide splits, nearly at random, which suit small and noisy tables.
_SMOOTH = Family(
    "smooth", depth=4, hard_share=0.1, widest_sigma=2.0, n_sigmas=3, n_candidates=3, penalty=0.1,
    feature_share=0.3, row_share=0.7, rate=0.22, max_rounds=250,
)
# fmt: on
#: On a larger table, as many leaves do more when they go where the gain is.
_BEST_FIRST, _BEST_FIRST_ROWS = replace(_DEEP, depth=16, max_leaves=128), 2000
#: On fewer rows, deep trees find nothing that the greedy ones do not, and a line may mislead.
_FEW_ROWS = 600
#: May also split on sums, differences, products and ratios of the leading columns. Each of those
#: makes a prediction slower, so it must gain more than the others.
_SLANTED = replace(
    _GREEDY,
    name="slanted",
    rate=0.18,
    max_rounds=340,
    n_candidates=12,
    n_sigmas=4,
    rival="greedy",
    least_gain=0.01,
)
#: A tree on one column needs little depth, but a model of such trees needs more rounds.
_ADDITIVE = replace(_GREEDY, depth=3, beyond_cap=2.2), replace(_SMOOTH, depth=2, beyond_cap=2.2)
_PLAIN = replace(_GREEDY, name="plain", rate=0.1)
#: Fits the target's broad shape, so that the residuals show the steps inside bins.
PRELIMINARY = replace(_GREEDY, name="preliminary", depth=4, n_candidates=8, rate=0.5, max_rounds=12)
#: Learns how large a row's error is. Its thresholds are all soft, so intervals never jump.
ERROR_SIZE = Family(
    "error size", depth=3, hard_share=0.0, widest_sigma=1.0, n_sigmas=4, n_candidates=8,
    penalty=5.0, feature_share=0.6, row_share=0.8, rate=0.2, max_rounds=150, always_soft=True,
)  # fmt: skip
#: Learns what a model misses on rows that have lost cells.
CORRECTION = Family(
    "correction", depth=6, hard_share=0.5, widest_sigma=1.0, n_sigmas=4, n_candidates=8,
    penalty=3.0, feature_share=0.4, row_share=0.8, rate=0.2, max_rounds=32,
)  # fmt: skip
#: An imputer has a booster for each column, so these are quicker forms of the first and the last.
IMPUTING = (
    replace(_DEEP, n_sigmas=4, n_candidates=8, rate=0.15, max_rounds=100, beyond_cap=1.0),
    replace(_SMOOTH, name="linear", has_line=True, rate=0.25, max_rounds=100),
)
_MIN_BUDGETED_TREES = 50
_CLASS_PENALTY = 0.3
#: The line may take this share of ``max_splits``.
_LINE_SHARE = 0.5


def choose_families(settings: BoosterSettings, prepared: Prepared) -> list[Family]:
    """Return the families that a booster with these parameters tries on this table."""
    data, time, n_rows = prepared.data, prepared.time, prepared.n_rows
    fixed, estimator = settings.n_estimators != "auto", settings.estimator
    families = [_PLAIN] if fixed else _own_families(settings, prepared)
    families = [replace(f, penalty=f.penalty * _penalty_factor(data)) for f in families]
    if estimator is not None:
        families = [replace(_PLAIN, name="paper", row_share=1.0, estimator=estimator)]
    given = {
        "depth": settings.max_depth,
        "penalty": settings.l2_regularization,
        "row_share": settings.subsample,
    }
    changes = {field: value for field, value in given.items() if value != "auto"}
    if settings.max_depth is None:
        changes["depth"] = MAX_BOOSTER_DEPTH
    if settings.max_features != "auto":
        share = partial(feature_share, settings.max_features)
        families = [
            replace(f, feature_share=share(f.n_features or len(data.features))) for f in families
        ]
    else:
        # The smooth family gains from sharing an effect among related features, unless it must
        # predict later rows, where they may no longer be related.
        sharing = () if time else ("smooth", "linear")
        families = [replace(f, tries_all_at_first=f.name not in sharing) for f in families]
    changes["min_rows"] = min_leaf_rows(settings.min_samples_leaf, len(data))
    changes["direction"] = feature_directions(settings.monotonic_cst, data)
    changes["interactions"] = feature_interactions(settings.interaction_cst, data)
    changes["split_cost"] = None if time is None else time.split_costs(data.features)
    changes["max_batch"] = _MAX_BATCH if n_rows >= _BATCHED_ROWS else 1
    changes["half"] = settings.missing_share == "half"
    smoothing = settings.smoothing
    if smoothing != "auto":
        soft = smoothing > 1e-20
        changes |= {"hard_share": 0.0 if soft else 1.0, "always_soft": soft}
        changes |= {"widest_sigma": smoothing, "n_sigmas": 1}
    families = [replace(family, **changes) for family in families]
    if (rate := settings.learning_rate) != "auto":
        families = [_at_rate(family, rate) for family in families]
    if (budget := settings.max_splits) is not None:
        # A budget buys more from many small trees than from a few large ones.
        n_trees = settings.n_estimators if fixed else _MIN_BUDGETED_TREES
        depth = max(int(budget // n_trees + 1).bit_length() - 1, 1)
        families = [_within(family, 2**depth) for family in families]
    return families


def _own_families(settings: BoosterSettings, prepared: Prepared) -> list[Family]:
    """Return those that the pilot chooses among."""
    n_rows, families = prepared.n_rows, [_GREEDY, _SMOOTH]
    if read_interactions(settings.interaction_cst, prepared.data.schema) == "no_interactions":
        families = list(_ADDITIVE)
    elif n_rows >= _FEW_ROWS:
        best_first = n_rows >= _BEST_FIRST_ROWS and settings.max_depth == "auto"
        families.insert(0, _BEST_FIRST if best_first else _DEEP)
    families = [replace(family, n_features=prepared.n_upright) for family in families]
    slanted = [_SLANTED] if prepared.n_slanted else []
    if not _allows_line(settings, prepared.n_upright):
        return [*families, *slanted]
    *others, smooth = families
    linear = replace(smooth, name="linear", has_line=True)
    if settings.monotonic_cst is not None:  # Monotone trees cannot undo what a line overstates.
        return [*families, linear, *slanted]
    if n_rows >= _FEW_ROWS:
        return [*others, linear, *slanted]
    if isinstance(prepared.data.task, Survival):  # A small cohort is seldom far from Cox's model.
        return [replace(family, has_line=True) for family in (*others, linear)]
    return [*families, linear, *slanted]


def _allows_line(settings: BoosterSettings, n_features: int) -> bool:
    """Tell whether the line's stumps keep to what the user asks of the splits."""
    is_free = settings.smoothing == "auto" and settings.missing_share == "mass"
    is_affordable = (settings.max_splits or math.inf) * _LINE_SHARE >= max_stumps(n_features)
    return is_free and is_affordable and settings.min_samples_leaf is None


def _penalty_factor(data: TrainingSet) -> float:
    """Return 1, or less for classes: their Hessians are small, above all under a rare class."""
    if not data.task.link.is_logit:
        return 1.0
    return _CLASS_PENALTY * min(4 * float(data.target_mean @ (1 - data.target_mean)), 1.0)


def _within(family: Family, max_leaves: int) -> Family:
    if family.max_leaves is None:
        return replace(family, depth=min(family.depth, max_leaves.bit_length() - 1))
    return replace(family, max_leaves=min(family.max_leaves, max_leaves))


def _at_rate(family: Family, rate: float) -> Family:
    rounds = max(min(int(family.max_rounds * family.rate / rate), 5000), family.max_rounds)
    return replace(family, rate=rate, max_rounds=rounds, may_slow_down=False)
