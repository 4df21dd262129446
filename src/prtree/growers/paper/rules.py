"""The settings of one tree's growth, in the form that compiled functions read."""

from typing import NamedTuple, cast

import numpy as np

#: Starts a counter that is passed on. From a literal 0, numba compiles the callee twice.
ZERO = cast(int, np.int64(0))


class TreeRules(NamedTuple):
    """``PRTreeRegressor``'s parameters of the same names, with no None and no string."""

    max_leaf_nodes: int
    max_depth: int
    min_samples_leaf: int
    cp: float
    prop_x: float
    p_min: float
    exhaustive: bool
    n_candidates: int
    by_node: bool
    mean_factor: float  # the proxy criterion is mean_factor × "mean" + var_factor × "var"
    var_factor: float
