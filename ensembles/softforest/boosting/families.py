"""The kinds of tree that the booster tries, and how the user's parameters change them."""

from dataclasses import dataclass, replace
from typing import Any

from prtree import PRTreeRegressor
from softforest.paper_member import max_tree_splits


@dataclass(frozen=True)
class Family:
    """One way to grow trees. ``LevelSettings`` explains the fields."""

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
    beyond_cap: float = 1.0  # the factor on its rounds if it still improves when the pilot ends
    may_slow_down: bool = True  # the refit may take more trees at a lower rate
    min_gain: float = 0.2
    gap_cost: float = 4.0
    always_soft: bool = False
    half: bool = False
    estimator: PRTreeRegressor | None = None

    @property
    def max_tree_splits(self) -> int:
        """In one tree."""
        return 2**self.depth - 1 if self.estimator is None else max_tree_splits(self.estimator)


# fmt: off
#: Finds sharp interactions. Its trees are slow, so its pilot ends early and is extrapolated.
_DEEP = Family(
    "deep", depth=7, hard_share=0.5, widest_sigma=1.0, n_sigmas=6, n_candidates=20, penalty=1.2,
    feature_share=0.5, row_share=0.8, rate=0.12, max_rounds=300, beyond_cap=1.7,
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
FAMILIES = _DEEP, _GREEDY, _SMOOTH
_PLAIN = replace(_GREEDY, name="plain", rate=0.1)
_MIN_BUDGETED_TREES = 50
_OVERRIDES = {
    "max_depth": "depth",
    "l2_regularization": "penalty",
    "max_features": "feature_share",
    "subsample": "row_share",
}


def choose_families(parameters: dict[str, Any]) -> list[Family]:
    """Return the families that a booster with these parameters tries."""
    fixed, estimator = parameters["n_estimators"] != "auto", parameters["estimator"]
    families = [_PLAIN] if fixed else list(FAMILIES)
    if estimator is not None:
        families = [replace(_PLAIN, name="paper", row_share=1.0, estimator=estimator)]
    changes = {
        field: parameters[name] for name, field in _OVERRIDES.items() if parameters[name] != "auto"
    }
    changes["half"] = parameters["missing_share"] == "half"
    smoothing = parameters["smoothing"]
    if smoothing != "auto":
        soft = smoothing > 1e-20
        changes |= {"hard_share": 0.0 if soft else 1.0, "always_soft": soft}
        changes |= {"widest_sigma": smoothing, "n_sigmas": 1}
    families = [replace(family, **changes) for family in families]
    if (rate := parameters["learning_rate"]) != "auto":
        families = [_at_rate(family, rate) for family in families]
    if (budget := parameters["max_splits"]) is not None:
        # A budget buys more from many small trees than from a few large ones.
        n_trees = parameters["n_estimators"] if fixed else _MIN_BUDGETED_TREES
        depth = max(int(budget // n_trees + 1).bit_length() - 1, 1)
        families = [replace(family, depth=min(family.depth, depth)) for family in families]
    return families


def _at_rate(family: Family, rate: float) -> Family:
    rounds = max(min(int(family.max_rounds * family.rate / rate), 5000), family.max_rounds)
    return replace(family, rate=rate, max_rounds=rounds, may_slow_down=False)
