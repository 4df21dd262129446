from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from prtree.model.invariants import check_model
from prtree.trees import Trees
from prtree.trees.pruning import prune
from tests.random_models import random_matrix, random_model

pytestmark = pytest.mark.compiled


def obvious_branches(trees, node, mass):
    """Return a node's mean, and each split's own and greatest influence under it."""
    if node < 0:
        return trees.gamma[~node], {}
    share = trees.training_share[node]
    left, on_left = obvious_branches(trees, trees.left[node], mass * share)
    right, on_right = obvious_branches(trees, trees.right[node], mass * (1 - share))
    own, below = mass * share * (1 - share) * ((left - right) ** 2).sum(), on_left | on_right
    greatest = max([own, *(each for _, each in below.values())])
    return share * left + (1 - share) * right, below | {node: (own, greatest)}


@pytest.mark.parametrize("share", [0.0, 0.05, 0.6])
def test_it_equals_flattening_the_least_influential_branches(share):
    rng = np.random.default_rng(0)
    model = random_model(rng, n_trees=12, max_splits=15, n_outputs=2)
    trees = Trees.concatenate(
        [model.trees, Trees.constant(np.ones((1, 2))), model.trees.scaled(0.01)]
    )
    pruned = replace(model, trees=prune(trees, np.ones(2), share))
    check_model(pruned)

    influence, gamma = {}, trees.gamma.copy()
    for root in trees.first_split[:-1][np.diff(trees.first_split) > 0]:
        influence |= obvious_branches(trees, root, 1.0)[1]
    ranked = sorted(influence, key=lambda split: influence[split][1])
    dropped = ranked[: trees.n_splits - pruned.trees.n_splits]
    total = sum(own for own, _ in influence.values())
    assert 0.5 * share * total <= sum(influence[split][0] for split in dropped) <= share * total
    for split in sorted(dropped, reverse=True):
        mean, under = obvious_branches(trees, split, 1.0)
        children = np.array([[trees.left[each], trees.right[each]] for each in under])
        gamma[~children[children < 0]] = mean
    matrix = random_matrix(rng, 30, 4)
    expected = replace(model, trees=replace(trees, gamma=gamma)).raw(matrix)
    assert_allclose(pruned.raw(matrix), expected, atol=1e-8)
