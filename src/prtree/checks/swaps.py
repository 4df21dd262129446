"""Two columns that hold each other's values."""

from collections.abc import Iterable

import numpy as np

from prtree.checks.batch import Batch
from prtree.checks.evidence import MIN_ROWS, chance_distance, distance, middle
from prtree.checks.finding import Finding, ranges
from prtree.table.column import UNSEEN, Column
from prtree.table.reading.messages import quoted
from prtree.table.reading.values import Values

#: Each column must be this many times nearer to the other's training values than to its own.
_MIN_IMPROVEMENT = 3
#: Trying every pair of a wide table whose columns are all displaced would take too long.
_MAX_DISPLACED = 40
#: With more displaced columns, the rows are another population, and some pair fits by chance.
_MAX_DISPLACED_IN_SWAP = 4
_DISJOINT = 0.9


def find_swaps(batch: Batch, suspects: Iterable[int]) -> dict[int, Finding]:
    """Return a finding for both columns of each swap that a suspect is part of."""
    if not any(_displacement(batch, at) for at in suspects):
        return {}
    own = {at: far for at in range(len(batch.baselines)) if (far := _displacement(batch, at))}
    displaced = sorted(own, key=own.__getitem__, reverse=True)[:_MAX_DISPLACED]
    if batch.selectors or len(own) > _MAX_DISPLACED_IN_SWAP:
        displaced = [at for at in displaced if own[at] >= _DISJOINT]
    fit = {(a, b): _distance_as(batch, a, b) for a in displaced for b in displaced if a != b}
    limit = {
        at: min(own[at] / _MIN_IMPROVEMENT, chance_distance(len(batch.values(at))))
        for at in displaced
    }
    findings: dict[int, Finding] = {}
    for a, b in sorted(fit, key=lambda pair: fit[pair] + fit[pair[::-1]]):
        if findings.keys().isdisjoint((a, b)) and fit[a, b] <= limit[a] and fit[b, a] <= limit[b]:
            findings |= {a: _describe(batch, a, b), b: _describe(batch, b, a)}
    return findings


def _displacement(batch: Batch, at: int) -> float:
    """Return a column's distance from training, or 0 if chance could explain it."""
    baseline, values = batch.baselines[at], batch.values(at)
    if not baseline.is_read or len(values) < MIN_ROWS or at in batch.constants:
        return 0.0
    if baseline.column.is_categorical:
        far = float((values == UNSEEN).mean()) - baseline.unseen_share
    else:
        far = batch.distance(at)
    return far if far >= min(1.5 * chance_distance(len(values)), _DISJOINT) else 0.0


def _distance_as(batch: Batch, at: int, other: int) -> float:
    """Return how far one column's values are from another's in training."""
    column, target = batch.baselines[at].column, batch.baselines[other].column
    if column.is_categorical or target.is_categorical:
        return _distance_of_original(batch.original(at), target)
    values, quantiles = batch.values(at), target.quantiles
    is_near = quantiles[0] <= middle(values) <= quantiles[-1]
    return distance(values, quantiles) if is_near else 1.0


def _distance_of_original(original: Values, column: Column) -> float:
    reading = column.reader.read(original)
    values = np.sort(reading.cells[reading.cells == reading.cells])
    if reading.fault or not len(values):
        return 1.0
    if column.is_categorical:
        return float((values == UNSEEN).mean())
    return distance(values, column.quantiles)


def _describe(batch: Batch, at: int, other: int) -> Finding:
    column, name = batch.baselines[at].column, quoted(batch.baselines[other].column.name)
    if column.is_categorical:
        seen = f"holds the values of {name}"
    else:
        seen = f"{ranges(column, batch.values(at))}, as {name} did"
    return Finding("broken", "swap", f"{seen}: are the two swapped?")
