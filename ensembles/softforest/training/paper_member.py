"""The paper's tree as a member of an ensemble."""

import numpy as np
from sklearn.base import clone

from prtree import PRTreeRegressor
from prtree.base.nesting import as_part_of_ensemble
from prtree.jit.arrays import Floats
from prtree.model import Model
from prtree.trees.limits import MAX_LEAVES


def max_tree_splits(template: PRTreeRegressor) -> int:
    """Return how many splits the user's tree can have."""
    return (template.max_leaf_nodes or MAX_LEAVES) - 1


def fit_paper_tree(
    template: PRTreeRegressor,
    matrix: Floats,  # (rows, features)
    targets: Floats,  # (rows, outputs)
    weight: Floats,  # (rows,)
    rng: np.random.Generator,
) -> Model:
    """Fit a copy of the user's tree."""
    tree = clone(template)
    if tree.random_state is None:
        tree.set_params(random_state=int(rng.integers(2**31)))
    with as_part_of_ensemble():
        return tree.fit(matrix, targets, sample_weight=weight).model_
