"""The features behind slanted splits: sums, differences, products and ratios of leading columns."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations

import numpy as np

from prtree.base.training import TrainingSet
from prtree.features.derived import DIFFERENCE, PRODUCT, RATIO, SUM, Derived
from prtree.jit.arrays import Floats
from softforest.boosting.families import PRELIMINARY
from softforest.boosting.folds import Rows, make_fold
from softforest.boosting.losses import loss_of_means
from softforest.boosting.sequence import start_sequence
from softforest.training.constraints import may_interact

_FAMILY = replace(PRELIMINARY, rate=0.3, max_rounds=24, n_candidates=4)
_N_LEADING, _MIN_ROWS, _MAX_ROWS = 7, 50, 3000
#: The features kept add about this many values to the table, within the two limits on their number.
_ADDED_VALUES, _MIN_KEPT, _MAX_KEPT = 1 << 21, 6, 16
#: A column needs this many distinct quantiles. Its values are at most this many spreads from 0, so
#: that float32 can carry its pairs.
_MIN_LEVELS, _MAX_SPREADS = 3, 1000.0
#: Pairs of columns within these spreads neither overflow nor vanish.
_MIN_SPREAD, _MAX_SPREAD = 1e-100, 1e100


def slanted_features(
    sample: TrainingSet,
    columns: list[int],
    interactions: str | list[list[int]] | None,
    n_rows: int,  # of the whole table
    rng: np.random.Generator,
) -> list[Derived]:
    """Return the pairs of some columns that a preliminary fit gains most from, the best first."""
    described = sample.schema.columns
    numbers = [at for at in columns if described[at].kind == "number"]
    spreads = {at: spread for at in numbers if (spread := _spread(described[at].quantiles))}
    if len(spreads) < 2 or len(sample) < _MIN_ROWS:
        return []
    sample = sample.take(np.arange(min(len(sample), _MAX_ROWS)))
    leading = list(spreads)
    if len(leading) > _N_LEADING:
        of_column = np.bincount(sample.features.column_of_feature, _feature_gains(sample, rng))
        leading = sorted(sorted(leading, key=lambda at: -of_column[at])[:_N_LEADING])
    taken = {(each.kind, each.column, each.partner) for each in sample.features.derived}
    proposed = [
        each
        for first, second in combinations(leading, 2)
        if may_interact(interactions, first, second)
        for each in _pairs(first, second, spreads[first] / spreads[second])
        if (each.kind, first, second) not in taken
    ]
    if not proposed:
        return []
    gains = _feature_gains(sample.with_derived(proposed, rng), rng)[len(sample.features) :]
    n_kept = min(max(_ADDED_VALUES // n_rows, _MIN_KEPT), _MAX_KEPT)
    return [proposed[at] for at in np.argsort(-gains, kind="stable")[:n_kept] if gains[at] > 0]


def _spread(quantiles: Floats) -> float:
    """Return the range of a column's quantiles, or 0 if the column does not suit a pair."""
    if len(set(quantiles)) < _MIN_LEVELS or np.abs(quantiles).max() > _MAX_SPREAD:
        return 0.0
    spread = float(np.ptp(quantiles))
    return spread if spread > max(np.abs(quantiles).max() / _MAX_SPREADS, _MIN_SPREAD) else 0.0


def _pairs(first: int, second: int, ratio_of_spreads: float) -> Iterator[Derived]:
    # A power of 2 rounds nothing, and is 1 for columns that are likely to share a unit.
    factor = float(2 ** np.round(np.log2(ratio_of_spreads)))
    for kind in (SUM, DIFFERENCE, RATIO):
        yield Derived(kind, first, second, factor=factor)
    yield Derived(PRODUCT, first, second)


def _feature_gains(data: TrainingSet, rng: np.random.Generator) -> Floats:
    """Return what a few trees gain from each feature, shape (features,)."""
    loss = loss_of_means(data.task.link)
    numbers = TrainingSet.of_numbers(data.matrix, data.working_targets, data.weight, None)
    rows = Rows(numbers, np.zeros_like(data.working_targets))
    loss.fit(numbers, rows.offset)
    fold = make_fold(rows, np.arange(len(data)), rows, np.arange(0), loss, True, rng)
    sequence = start_sequence(fold, _FAMILY, loss, rng)
    for _ in range(_FAMILY.max_rounds):
        sequence.advance(keep=True)
    trees = sequence.trees()
    return np.bincount(trees.feature, trees.gain, len(data.features)).astype(np.float64)
