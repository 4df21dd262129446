"""Random trees and tables, and the slow, obvious Ψ* that every fast version must equal."""

from dataclasses import replace

import numpy as np
from scipy import stats

from prtree.model import Model
from prtree.model.tasks import Classification, Regression
from prtree.table.schema import Schema
from prtree.trees import Trees
from prtree.trees.routing import Routing

DISTRIBUTIONS = {
    "gaussian": lambda _: stats.norm(),
    "t": lambda df: stats.cauchy() if df == 1 else stats.t(df),  # t(1) is 2e-9 off near 0
    "lognormal": stats.lognorm,
    "gamma": stats.gamma,
}


def random_matrix(rng, n_rows, n_features, gaps=0.25):
    matrix = rng.normal(size=(n_rows, n_features))
    matrix[rng.random(matrix.shape) < gaps] = np.nan
    return matrix


def random_tree(rng, n_features, n_splits, n_outputs=1, paper=False):
    """The paper's kind has a σ per feature, intervals and ½; the tuned kind has a σ per split."""
    feature_sigma = rng.uniform(0.2, 2, n_features) * (rng.random(n_features) > 0.2)
    names = "feature", "threshold", "sigma", "lower", "upper", "missing_share"
    columns = {name: [] for name in names}
    children = np.zeros((2, n_splits), int)
    leaves = [(None, np.tile([-np.inf, np.inf], (n_features, 1)))]
    for split in range(n_splits):
        slot, box = leaves.pop(rng.integers(len(leaves)))
        feature = rng.integers(n_features)
        lower, upper = box[feature]
        if paper:
            threshold = rng.uniform(max(lower, -2), min(upper, 2))
            row = feature, threshold, feature_sigma[feature], lower, upper, 0.5
        elif rng.random() < 0.1:
            row = feature, np.inf, 0.0, -np.inf, np.inf, 0.0
        else:
            sigma = rng.choice([0, 0.05, 0.5, 2])
            row = feature, round(rng.normal(), 1), sigma, -np.inf, np.inf, rng.random()
        for name, value in zip(names, row, strict=True):
            columns[name].append(value)
        if slot:
            children[slot] = split
        for side in (0, 1):
            child_box = box.copy()
            child_box[feature, 1 - side] = row[1]
            leaves.append(((side, split), child_box))
    for leaf, (slot, _) in enumerate(leaves):
        if slot:
            children[slot] = ~leaf
    return Trees(
        first_split=[0, n_splits],
        training_share=rng.random(n_splits),
        gain=rng.random(n_splits),
        left=children[0],
        right=children[1],
        gamma=rng.normal(size=(n_splits + 1, n_outputs)),
        **columns,
    )


def random_model(rng, n_features=4, n_trees=3, max_splits=12, n_outputs=1, routing=None, **rest):
    """With a routing, trees of the paper's kind; without, of the tuned kind."""
    trees = [
        random_tree(rng, n_features, rng.integers(max_splits + 1), n_outputs, routing is not None)
        for _ in range(n_trees)
    ]
    task = Regression(n_targets=n_outputs)
    if (classes := rest.pop("classes", None)) is not None:
        task = Classification(classes=classes)
    task = replace(task, link=rest.pop("link", task.link))
    return Model(
        task=task,
        schema=rest.pop("schema", Schema.numeric(n_features)),
        trees=Trees.concatenate(trees),
        base=rng.normal(size=n_outputs),
        target_scale=np.ones(n_outputs),
        routing=routing or Routing(),
        **rest,
    )


def obvious_membership(model, matrix, gap_shares=None):
    """``gap_shares`` (splits, rows) is what a gap sends left, by default the missing share."""
    gap_shares = model.trees.missing_share if gap_shares is None else gap_shares
    trees, routing = model.trees, model.routing
    cdf = DISTRIBUTIONS[routing.kernel](routing.kernel_param).cdf
    result = np.ones((len(matrix), trees.n_leaves))

    def descend(node, mass, incomplete):
        if node < 0:
            result[:, ~node] = mass
            return
        x, sigma = matrix[:, trees.feature[node]], trees.sigma[node]
        hard = share = (x <= trees.threshold[node]).astype(float)
        if sigma > 0:
            bounds = trees.lower[node], trees.threshold[node], trees.upper[node]
            a, t, b = (cdf((bound - x) / sigma) for bound in bounds)
            share = np.divide(t - a, b - a, out=hard.copy(), where=b - a > np.finfo(float).eps)
        share = np.where(incomplete, (0.5, hard, share)[routing.fill_type], share)
        share = np.where(np.isnan(x), gap_shares[node], share)
        descend(trees.left[node], mass * share, incomplete | np.isnan(x))
        descend(trees.right[node], mass * (1 - share), incomplete | np.isnan(x))

    at_root = np.isnan(matrix).any(axis=1) & (routing.missing_scope == "row")
    for root in trees.first_split[:-1][np.diff(trees.first_split) > 0]:
        descend(root, np.ones(len(matrix)), at_root)
    return result
