"""What a forest learns from the rows that each tree did not see."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from prtree.jit.arrays import Floats, Integers
from prtree.model import Model
from prtree.model.links import Link
from prtree.model.tasks.classification import log_losses
from softforest.forest.members import MemberGrower, OutOfBag


class Averages:
    """Each row's mean over the trees that did not see it."""

    def __init__(self, n_rows: int, n_outputs: int, trees: Iterable[OutOfBag] = ()) -> None:
        self.counts = np.zeros(n_rows)
        self._sums, self._squares = np.zeros((2, n_rows, n_outputs))
        for tree in trees:
            self.add(tree)

    def add(self, out_of_bag: OutOfBag) -> None:
        """Count one more tree."""
        self.counts[out_of_bag.rows] += 1
        self._sums[out_of_bag.rows] += out_of_bag.values
        self._squares[out_of_bag.rows] += out_of_bag.values**2

    def counted(self) -> Integers:
        """Return the rows that some tree did not see."""
        return np.flatnonzero(self.counts)

    def means(self, rows: Integers) -> Floats:
        """Return (rows, outputs) for rows that have a count."""
        return self._sums[rows] / self.counts[rows, None]

    def excess_variance(self, rows: Integers, n_trees: int) -> Floats:
        """Return by how much more these means vary than the whole forest's, (rows, outputs)."""
        counts = self.counts[rows, None]
        between = (self._squares[rows] - counts * self.means(rows) ** 2) / np.maximum(counts - 1, 1)
        return between * (1 / counts - 1 / n_trees)


def choose_shrinkage(out_of_bag: list[OutOfBag], grower: MemberGrower, scored: Integers) -> int:
    """Return the position of the grower's shrinkage with the least squared error."""
    count = len(grower.shrinkages)
    averages = Averages(len(scored), count * len(grower.base), out_of_bag)
    if not averages.counts.any():
        return min(1, count - 1)
    rows = np.flatnonzero(averages.counts >= min(averages.counts.max(), 2))
    targets = (grower.data.working_targets[scored[rows]] - grower.base) / grower.unit
    errors = (averages.means(rows) - np.tile(targets, count)) ** 2
    errors -= averages.excess_variance(rows, len(out_of_bag))
    totals = np.average(errors, axis=0, weights=grower.data.weight[scored[rows]])
    return int(totals.reshape(count, -1).sum(axis=1).argmin())


def learning_curve(
    out_of_bag: list[OutOfBag], model: Model, grower: MemberGrower, scored: Integers
) -> Floats:
    """Return the out-of-bag loss after each tree, shape (trees,)."""
    data, averages, curve = grower.data, Averages(len(scored), model.n_outputs), []
    for tree in out_of_bag:
        averages.add(tree)
        if len(rows := averages.counted()):
            predicted = model.link(model.base + averages.means(rows) * grower.unit)
            targets, weight = data.targets[scored[rows]], data.weight[scored[rows]]
            curve.append(model.task.loss(targets, predicted, weight))
    return np.array(curve)


def fit_link(start: Link, raw: Floats, class_index: Integers, weight: Floats) -> Link:
    """Return the floor and power with the least log loss on ``raw`` (rows, outputs)."""

    def cost(link: Link) -> float:
        # Without the prior, a few rows that are all predicted right would give 0 and 1.
        prior = 2 * np.log(link.power) ** 2 + 0.25 * np.log(link.floor / start.floor) ** 2
        return weight @ log_losses(link(raw), class_index) + prior

    best, lowest, stride = start, cost(start), 1.0
    while stride > 0.1:
        moves = [
            replace(
                best, floor=best.floor * 2 ** (a * stride), power=best.power * 1.25 ** (b * stride)
            )
            for a, b in ((1, 0), (-1, 0), (0, 1), (0, -1), (1, 1), (-1, -1))
        ]
        costs = [cost(move) for move in moves]
        if min(costs) < lowest:
            best, lowest = moves[np.argmin(costs)], min(costs)
        else:
            stride /= 2
    return best
