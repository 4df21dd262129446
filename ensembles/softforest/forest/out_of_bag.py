"""What a forest learns from the rows that each tree did not see."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from prtree.arrays import Floats, Integers
from prtree.links import Link
from prtree.training import TrainingSet

DEFAULT_LINK = Link("floored", floor=0.02, power=1.0)


class Unseen(NamedTuple):
    """One tree's predictions on rows that it did not see."""

    rows: Integers  # (rows,) positions among the rows being judged
    values: Floats  # (rows, outputs)


class Averages:
    """Each row's mean over the trees that did not see it."""

    def __init__(self, n_rows: int, n_outputs: int) -> None:
        self.counts = np.zeros(n_rows)
        self._sums, self._squares = np.zeros((2, n_rows, n_outputs))

    def add(self, unseen: Unseen) -> None:
        """Count one more tree."""
        self.counts[unseen.rows] += 1
        self._sums[unseen.rows] += unseen.values
        self._squares[unseen.rows] += unseen.values**2

    def means(self, rows: Integers) -> Floats:
        """Return (rows, outputs) for rows that have a count."""
        return self._sums[rows] / self.counts[rows, None]

    def excess_variance(self, rows: Integers, n_trees: int) -> Floats:
        """Return by how much more these means vary than the whole forest's, (rows, outputs)."""
        counts = self.counts[rows, None]
        between = (self._squares[rows] - counts * self.means(rows) ** 2) / np.maximum(counts - 1, 1)
        return between * (1 / counts - 1 / n_trees)


def choose_shrinkage(
    unseen: Iterable[Unseen], n_trees: int, targets: Floats, weight: Floats, n_shrinkages: int
) -> int:
    """Return the shrinkage with the least squared error, by its position.

    ``targets`` is (rows, outputs), and each tree's values are (rows, shrinkages × outputs).
    """
    averages = Averages(len(targets), n_shrinkages * targets.shape[1])
    for tree in unseen:
        averages.add(tree)
    rows = np.flatnonzero(averages.counts >= min(averages.counts.max(), 2))
    if not averages.counts.any():
        return min(1, n_shrinkages - 1)
    errors = (averages.means(rows) - np.tile(targets[rows], n_shrinkages)) ** 2
    errors -= averages.excess_variance(rows, n_trees)
    totals = np.average(errors, axis=0, weights=weight[rows])
    return int(totals.reshape(n_shrinkages, -1).sum(axis=1).argmin())


def fit_link(raw: Floats, class_index: Integers, weight: Floats) -> Link:
    """Return the floor and power with the least log loss on ``raw`` (rows, outputs)."""
    raw, class_index, weight = raw[:5000], class_index[:5000], weight[:5000]

    def cost(link: Link) -> float:
        # The prior decides where a few rows, all predicted right, would ask for certainty.
        prior = 2 * np.log(link.power) ** 2 + 0.25 * np.log(link.floor / DEFAULT_LINK.floor) ** 2
        return weight @ _log_losses(link(raw), class_index) + prior

    best, least, stride = DEFAULT_LINK, cost(DEFAULT_LINK), 1.0
    while stride > 0.1:
        moves = [
            Link("floored", best.floor * 2 ** (a * stride), best.power * 1.25 ** (b * stride))
            for a, b in ((1, 0), (-1, 0), (0, 1), (0, -1), (1, 1), (-1, -1))
        ]
        costs = [cost(move) for move in moves]
        if min(costs) < least:
            best, least = moves[np.argmin(costs)], min(costs)
        else:
            stride /= 2
    return best


def held_out_loss(data: TrainingSet, rows: Integers, predicted: Floats) -> float:
    """Return the RMSE of predictions (rows, outputs), or the log loss of (rows, classes)."""
    weight = data.weight[rows]
    if data.classes is not None:
        return float(np.average(_log_losses(predicted, data.class_index[rows]), weights=weight))
    scale = data.target_scale
    squares = np.average(((predicted - data.targets[rows]) / scale) ** 2, axis=0, weights=weight)
    return float((np.sqrt(squares) * scale).mean())


def _log_losses(chances: Floats, class_index: Integers) -> Floats:
    return -np.log(np.maximum(chances[np.arange(len(chances)), class_index], 1e-15))
