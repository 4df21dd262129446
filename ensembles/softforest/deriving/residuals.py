"""What a preliminary fit leaves unexplained, and whether a proposed feature explains some of it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from prtree.base.training import TrainingSet
from prtree.growers.boosting.steps import standard_residuals
from prtree.jit.arrays import Floats, Integers
from softforest.boosting.families import PRELIMINARY
from softforest.boosting.folds import Rows, make_fold
from softforest.boosting.losses import loss_of_means
from softforest.boosting.sequence import start_sequence

_FAMILY = replace(PRELIMINARY, rate=0.4, max_rounds=20)
_MAX_OUTPUTS = 4
_TINY = 1e-300


class Bins(NamedTuple):
    """Rows that a feature would treat alike."""

    bin: Integers  # (rows,) from 0, or −1 for a row that lacks the feature
    run: Integers  # (rows,) Only the differences between the bins of one run count.


class Evidence(NamedTuple):
    """How far the residuals' means differ between some bins, in the clearest output."""

    score: float  # in standard errors
    share: float  # of the residuals' variance
    output: int


class Residuals:
    """Each row's residual, from trees that were grown on the other half of the groups."""

    def __init__(self, data: TrainingSet, groups: Integers, rng: np.random.Generator) -> None:
        self._groups = groups  # (rows,) from 0, with none skipped
        half = rng.permutation(groups.max() + 1)[groups] % 2
        loss = loss_of_means(data.task.link)
        numbers = TrainingSet.of_numbers(data.matrix, data.working_targets, data.weight, None)
        rows = Rows(numbers, np.zeros_like(data.working_targets))
        loss.fit(numbers, rows.offset)
        residual = np.zeros(data.working_targets.T.shape)
        for side in range(2):
            seen, held_out = np.flatnonzero(half != side), np.flatnonzero(half == side)
            fold = make_fold(rows, seen, rows, held_out, loss, True, rng)
            sequence = start_sequence(fold, _FAMILY, loss, rng)
            for _ in range(_FAMILY.max_rounds):
                sequence.advance(keep=False)
            targets, raw = fold.targets[:, len(seen) :], sequence.raw[:, len(seen) :]
            weight = fold.weight[len(seen) :]
            residual[:, held_out] = loss.derivatives(targets, raw, weight)[0] * weight
        self._outputs = np.argsort(-data.target_mean, kind="stable")[:_MAX_OUTPUTS]
        self._values = standard_residuals(residual[self._outputs])  # (rows, outputs)

    def evidence(self, bins: Bins) -> Evidence:
        """Judge one feature."""
        known = bins.bin >= 0
        of_row, run, values = bins.bin[known], bins.run[known], self._values[known]
        values = values - _means(run, values)[run]
        # Only products of two different groups count, and by chance those are 0 on average.
        parts, part = np.unique(of_row * len(known) + self._groups[known], return_inverse=True)
        of_parts, size = _sums(part, values), np.maximum(np.bincount(of_row), 1)[:, None]
        squares, fourths = (_sums(parts // len(known), of_parts**power) for power in (2, 4))
        explained = ((_sums(of_row, values) ** 2 - squares) / size).sum(axis=0)
        error = np.sqrt(2 * ((squares**2 - fourths).clip(0) / size**2).sum(axis=0))
        scores = explained / (error + np.finfo(np.float32).eps)
        best = int(scores.argmax())
        share = explained[best] / ((self._values[:, best] ** 2).sum() + _TINY)
        return Evidence(float(scores[best]), float(share), int(self._outputs[best]))

    def explain_by(self, bins: Bins) -> None:
        """Subtract the bins' means, so that a feature like an admitted one finds nothing left."""
        known = bins.bin >= 0
        self._values[known] -= _means(bins.bin[known], self._values[known])[bins.bin[known]]


def _sums(index: Integers, values: Floats) -> Floats:
    """Add up values (rows, outputs) by an index (rows,), as (indices, outputs)."""
    return np.column_stack([np.bincount(index, output) for output in values.T])


def _means(index: Integers, values: Floats) -> Floats:
    return _sums(index, values) / np.maximum(np.bincount(index), 1)[:, None]
