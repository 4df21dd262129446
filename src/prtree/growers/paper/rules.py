"""The settings of one tree's growth, in the form that compiled functions read."""

from typing import NamedTuple, cast

import numpy as np

from prtree.jit.arrays import Integers

#: Starts a counter that is passed on. From a literal 0, numba compiles the callee twice.
ZERO = cast(int, np.int64(0))
#: An exact error costs a step for each row, so a leaf's work is its candidates × all rows.
_MAX_EXHAUSTIVE_WORK, _SHORTLIST_WORK = 500_000, 100_000
_MIN_CANDIDATES, _MIN_PER_FEATURE = 18, 3
#: A split nearly collinear with earlier ones gets a huge weight, which is unstable on new rows.
_MIN_NOVELTY = 1e-5


class TreeRules(NamedTuple):
    """``PRTreeRegressor``'s parameters of the same names, with no None and no string."""

    max_leaf_nodes: int
    max_depth: int
    min_samples_leaf: int
    cp: float
    prop_x: float
    p_min: float
    auto: bool  # the search is left to ``auto_search``
    exhaustive: bool
    n_candidates: int
    by_node: bool
    mean_factor: float  # the proxy criterion is mean_factor × "mean" + var_factor × "var"
    var_factor: float
    per_feature: int = 0  # if not 0, the most that one feature puts on a leaf's shortlist
    #: A split's column must add this share of its leaf's squared length. Less is only rounding.
    min_novelty: float = 1e-14


def auto_search(rules: TreeRules, n_levels: Integers, n_rows: int) -> TreeRules:
    """Return the rules of ``search="auto"`` for features of ``n_levels`` distinct values."""
    rules = rules._replace(by_node=True, min_novelty=_MIN_NOVELTY)
    if (n_levels - 1).clip(0).sum() * n_rows <= _MAX_EXHAUSTIVE_WORK:
        return rules._replace(exhaustive=True)
    n_candidates = max(_SHORTLIST_WORK // n_rows, _MIN_CANDIDATES)
    per_feature = max(n_candidates // len(n_levels), _MIN_PER_FEATURE)
    return rules._replace(n_candidates=n_candidates, per_feature=per_feature)
