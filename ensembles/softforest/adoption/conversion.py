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
#: Many categories can take thousands of features, so a sample of the matrix has a limit too.
_MAX_SAMPLED_VALUES = 1 << 21


def convert(
    original: Original, schema: Schema, cells: Floats, rng: np.random.Generator
) -> tuple[Features, Trees]:
    """Return trees that send every row, even with missing values, where the original does."""
    features, nodes = _on_features(original, schema)
    counts = _count_rows(nodes, sampled_matrix(features, cells, rng, _MAX_COUNTED_ROWS))
    return features, _as_trees(nodes, counts)


def sampled_matrix(
    features: Features, cells: Floats, rng: np.random.Generator, max_rows: int
) -> Floats:
    """Return the matrix (rows, features) of as many random rows as memory allows."""
    afforded = max(_MAX_SAMPLED_VALUES, cells.size) // len(features) + 1
    rows = rng.choice(len(cells), min(len(cells), max_rows, afforded), replace=False)
    return features.matrix(cells[rows])


def _on_features(original: Original, schema: Schema) -> tuple[Features, Nodes]:
    """Give each categorical column its table, and make ``column`` and ``threshold`` read those."""
    nodes = original.nodes
    is_split, within = nodes.left != NO_CHILD, np.zeros(len(nodes.left), np.int64)
    # Infinite cells can leave a threshold of −∞, which has no gate, or NaN, which nothing is below.
    turned = np.isnan(nodes.threshold)
    threshold = np.where(turned, np.inf, nodes.threshold).clip(np.finfo(np.float64).min)
    tables: list[Floats | None] = [None] * len(schema.columns)
    for at, column in enumerate(schema.columns):
        if not column.is_categorical and at not in original.categories:
            continue
        codes = codes_of(column, original.categories.get(at))
        splits = np.flatnonzero(is_split & (nodes.column == at))
        sides = np.array([goes_left(nodes, split, codes) for split in splits.tolist()], bool)
        sides = sides.reshape(len(splits), len(codes))
        if column.is_categorical:
            tables[at], within[splits], threshold[splits], turned[splits] = _rank_categories(sides)
        else:  # Categories that are booleans stay booleans, with false on the left.
            turned[splits] = ~sides[:, 0]
            threshold[splits] = np.where(sides[:, 0] == sides[:, 1], np.inf, 0.5)
    features, nodes = Features(tuple(tables)), nodes.turned(turned)
    feature = np.where(is_split, features.first_feature[nodes.column] + within, 0)
    nodes = nodes._replace(column=feature, threshold=threshold, left_codes={})
    # A threshold of +∞ marks a present-or-missing split, which must send a missing value right.
    return features, _bypassed(nodes, is_split & np.isposinf(threshold) & nodes.gap_goes_left)


def _bypassed(nodes: Nodes, sends_all_left: Booleans) -> Nodes:
    """Put some splits' left children in their places."""
    stand_in = np.append(np.arange(len(nodes.left)), NO_CHILD)
    for level in reversed(list(nodes.levels())):
        stand_in[level] = np.where(sends_all_left[level], stand_in[nodes.left[level]], level)
    roots, left, right = stand_in[nodes.roots], stand_in[nodes.left], stand_in[nodes.right]
    return nodes._replace(roots=roots, left=left, right=right)


def goes_left(nodes: Nodes, split: int, codes: Floats) -> Booleans:
    """Tell which of some values, as the original reads them, one of its splits sends left."""
    listed = nodes.left_codes.get(split)
    left = codes <= nodes.threshold[split] if listed is None else np.isin(codes, listed)
    return np.where(np.isnan(codes), nodes.gap_goes_left[split], left)


def _rank_categories(sides: Booleans) -> tuple[Floats, Integers, Floats, Booleans]:
    """Find a few orderings of the categories such that each split is a threshold on one of them.

    ``sides`` (splits, categories) is true for those that go left. Return the table of ranks
    (categories, features), and each split's feature, its threshold, and whether it must be turned.
    """
    n_splits, count = sides.shape
    # How many categories come before each one. Ordering 2f is feature f, and 2f + 1 its reverse.
    before, ordering = np.zeros((2 * n_splits + 2, count), np.int32), np.zeros(n_splits, np.int64)
    is_long, n_used = 2 * sides.sum(axis=1) > count, 0
    for split, side in enumerate(sides ^ is_long[:, None]):  # The shorter side is quicker to test.
        # An ordering will do if whatever comes before the side's last category is on that side.
        of_side = before[: n_used + 1, side]
        last = of_side.max(axis=1, initial=0)
        at = ordering[split] = ((of_side < last[:, None]).sum(axis=1) == last).argmax()
        keys = 2 * before[at] + ~side
        sizes = np.bincount(keys)
        ends = sizes.cumsum()[keys]
        before[at], before[at ^ 1] = ends - sizes[keys], count - ends
        n_used = max(n_used, (at | 1) + 1)
    table = np.zeros((count, max(n_used // 2, 1)))
    for feature in range(n_used // 2):
        _, ranks, sizes = np.unique(before[2 * feature], return_inverse=True, return_counts=True)
        table[:, feature] = ranks - sizes.argmax()  # The commonest is 0, which the file leaves out.
    features, turned = ordering // 2, is_long ^ (ordering % 2 == 1)
    below_all = table.min(axis=0, initial=0) - 1
    lefts = zip(features, sides ^ turned[:, None], strict=True)
    last_on_left = [table[side, feature].max(initial=below_all[feature]) for feature, side in lefts]
    return table, features, np.array(last_on_left) + 0.5, turned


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
