"""The baseline: scikit-learn's tree, grown and pruned as ``rpart`` is in the paper.

They route missing values differently. ``rpart`` uses surrogate splits on other features;
scikit-learn sends all of a node's missing values to the side that fits the training rows best.
"""

import numpy as np
from sklearn.base import clone
from sklearn.model_selection import KFold
from sklearn.tree import DecisionTreeRegressor

from prtree.jit.arrays import Floats
from softforest.study.protocol import CP, one_percent


def fit_pruned_tree(matrix: Floats, y: Floats, random_state: int) -> DecisionTreeRegressor:
    """Fit ``matrix`` (rows, features), with the pruning that does best in 10 inner folds."""
    min_split = max(one_percent(len(y)), 2)
    tree = DecisionTreeRegressor(
        max_depth=30,
        min_samples_split=min_split,
        min_samples_leaf=round(min_split / 3),
        random_state=random_state,
    )
    path = tree.cost_complexity_pruning_path(matrix, y).ccp_alphas
    path = np.unique(np.maximum(path, CP * y.var()))
    # One penalty from each interval that gives the same subtree, the simplest tree first.
    alphas = np.append(np.sqrt(path[:-1] * path[1:]), max(y.var(), 2 * path[-1]))[::-1]
    errors = np.zeros(len(alphas))
    for seen, held in KFold(min(10, len(y)), shuffle=True, random_state=random_state).split(y):
        grown = clone(tree).fit(matrix[seen], y[seen])
        errors += pruned_errors(grown, alphas, matrix[held], y[held])
    return tree.set_params(ccp_alpha=alphas[errors.argmin()]).fit(matrix, y)


def pruned_errors(tree: DecisionTreeRegressor, alphas: Floats, matrix: Floats, y: Floats) -> Floats:
    """Return the squared error on some rows of ``tree`` pruned at each of ``alphas`` (alphas,).

    scikit-learn would grow the tree again for each penalty. One pass up the nodes serves them all.
    """
    nodes = tree.tree_
    splits = np.flatnonzero(nodes.children_left >= 0)[::-1]
    # Not ``decision_path``, which in older releases sends every missing value right.
    passes = np.arange(nodes.node_count)[:, None] == tree.apply(matrix)  # (nodes, rows)
    for node in splits:
        passes[node] = passes[nodes.children_left[node]] | passes[nodes.children_right[node]]
    visited, rows = passes.nonzero()
    misses = (y[rows] - nodes.value[visited, 0, 0]) ** 2
    error = np.tile(np.bincount(visited, misses, nodes.node_count)[:, None], len(alphas))
    cost = (nodes.impurity * nodes.n_node_samples / nodes.n_node_samples[0])[:, None] + alphas
    for node in splits:
        children = [nodes.children_left[node], nodes.children_right[node]]
        kept = cost[children].sum(axis=0) < cost[node]
        for values in (cost, error):
            values[node, kept] = values[children].sum(axis=0)[kept]
    return error[0]
