"""Another library's nodes as our features and our trees of hard splits."""

import numpy as np

from prtree.features import Features
from prtree.jit.arrays import Booleans, Floats, Integers
from prtree.table.schema import Schema
from prtree.trees import Trees
from softforest.adoption.columns import codes_of
from softforest.adoption.original import NO_CHILD, Nodes, Original

#: This many rows are sent down the trees, to learn which way the training rows go.
_MAX_COUNTED_ROWS, _MAX_COUNTED_AT_ONCE = 8000, 1 << 20
#: LightGBM writes this for a split between present and missing values.
_AS_GOOD_AS_INFINITE = 1e300


def convert(
    original: Original, schema: Schema, cells: Floats, rng: np.random.Generator
) -> tuple[Features, Trees]:
    """Return trees that send every row, even with missing values, where the original does."""
    features, nodes = _on_features(original, schema)
    rows = rng.choice(len(cells), min(len(cells), _MAX_COUNTED_ROWS), replace=False)
    return features, _as_trees(nodes, _count_rows(nodes, features.matrix(cells[rows])))


def _on_features(original: Original, schema: Schema) -> tuple[Features, Nodes]:
    """Give each categorical column its table, and make ``column`` and ``threshold`` read those."""
    nodes = original.nodes
    is_split, tables = nodes.left != NO_CHILD, []
    threshold = np.where(nodes.threshold >= _AS_GOOD_AS_INFINITE, np.inf, nodes.threshold)
    within = np.zeros(len(threshold), np.int64)
    for at, column in enumerate(schema.columns):
        table = None
        if column.is_categorical:
            codes = codes_of(column, original.categories.get(at))
            splits = np.flatnonzero(is_split & (nodes.column == at))
            sides = [_goes_left(nodes, split, codes) for split in splits.tolist()]
            table, within[splits], threshold[splits] = _rank_categories(sides, len(codes))
        tables.append(table)
    features = Features(tuple(tables))
    feature = np.where(is_split, features.first_feature[nodes.column] + within, 0)
    # A present-or-missing split sends every value left, and must send a missing one right.
    threshold[np.isposinf(threshold) & nodes.gap_goes_left] = _AS_GOOD_AS_INFINITE
    return features, nodes._replace(column=feature, threshold=threshold, left_codes={})


def _goes_left(nodes: Nodes, split: int, codes: Floats) -> Booleans:
    listed = nodes.left_codes.get(split)
    left = codes <= nodes.threshold[split] if listed is None else np.isin(codes, listed)
    return np.where(np.isnan(codes), nodes.gap_goes_left[split], left)


def _rank_categories(sides: list[Booleans], count: int) -> tuple[Floats, Integers, Floats]:
    """Find a few orderings of the categories such that each split is a threshold on one of them.

    Return the table of ranks (categories, features), and each split's feature and threshold.
    """
    distinct = {side.tobytes(): side for side in sides}
    ranks, feature_of = np.zeros((1, count)), {}
    for key, side in distinct.items():
        # An order will do if no category on the right comes before one on the left.
        fits = ranks[:, side].max(axis=1, initial=0) <= ranks[:, ~side].min(axis=1, initial=count)
        if not fits.any():
            ranks = np.vstack([ranks, np.zeros(count)])
        feature = feature_of[key] = fits.argmax() if fits.any() else len(ranks) - 1
        ranks[feature] = np.unique(2 * ranks[feature] + ~side, return_inverse=True)[1]
    features = np.array([feature_of[side.tobytes()] for side in sides], np.int64)
    last_on_left = [ranks[f, side].max(initial=-1) for f, side in zip(features, sides, strict=True)]
    return ranks.T, features, np.array(last_on_left) + 0.5


def _count_rows(nodes: Nodes, matrix: Floats) -> Floats:
    """Return how many rows of ``matrix`` (rows, features) reach each node, shape (nodes,)."""
    counts, step = np.zeros(len(nodes.left)), _MAX_COUNTED_AT_ONCE // len(matrix) + 1
    for roots in np.split(nodes.roots, range(step, len(nodes.roots), step)):
        node, row = np.repeat(roots, len(matrix)), np.tile(np.arange(len(matrix)), len(roots))
        while len(node):
            np.add.at(counts, node, 1.0)
            goes_on = nodes.left[node] != NO_CHILD
            node, row = node[goes_on], row[goes_on]
            x = matrix[row, nodes.column[node]]
            goes_left = (x <= nodes.threshold[node]) | (np.isnan(x) & nodes.gap_goes_left[node])
            node = np.where(goes_left, nodes.left[node], nodes.right[node])
    return counts


def _as_trees(nodes: Nodes, counts: Floats) -> Trees:
    levels = list(nodes.levels())
    tree, mean = np.zeros(len(counts), np.int64), nodes.value.copy()
    share, gain = np.zeros(len(counts)), np.zeros(len(counts))
    tree[nodes.roots] = np.arange(len(nodes.roots))
    parents = [level[nodes.left[level] != NO_CHILD] for level in levels]
    for level in parents:
        tree[nodes.left[level]] = tree[nodes.right[level]] = tree[level]
    for level in reversed(parents):
        left, right, count = nodes.left[level], nodes.right[level], counts[level]
        share[level] = np.where(count > 0, counts[left] / np.maximum(count, 1), 0.5)
        jump = mean[left] - mean[right]
        mean[level] = mean[right] + share[level, None] * jump
        # The libraries' gains have no common unit, so ours is the variance that a split adds.
        gain[level] = count * share[level] * (1 - share[level]) * (jump**2).sum(axis=1)

    order = np.concatenate(levels)
    order = order[tree[order].argsort(kind="stable")]
    is_leaf = nodes.left[order] == NO_CHILD
    splits, leaves, index = order[~is_leaf], order[is_leaf], np.zeros(len(counts), np.int64)
    index[splits], index[leaves] = np.arange(len(splits)), ~np.arange(len(leaves))
    return Trees(
        first_split=np.searchsorted(tree[splits], range(len(nodes.roots) + 1)).astype(np.int32),
        feature=nodes.column[splits],
        threshold=nodes.threshold[splits],
        sigma=np.zeros(len(splits)),
        lower=np.full(len(splits), -np.inf),
        upper=np.full(len(splits), np.inf),
        missing_share=nodes.gap_goes_left[splits],
        training_share=share[splits],
        gain=gain[splits],
        left=index[nodes.left[splits]],
        right=index[nodes.right[splits]],
        gamma=nodes.value[leaves],
    )
