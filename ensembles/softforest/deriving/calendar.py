"""The features that dates offer: their cycles, and the time between two of them."""

from collections.abc import Iterator
from itertools import combinations, pairwise

import numpy as np

from prtree.base.training import LabelledRows
from prtree.features.derived import (
    DAY,
    DAY_OF_MONTH,
    DIFFERENCE,
    SEASON,
    TIME_OF_DAY,
    WEEKDAY,
    Derived,
    Steps,
)
from prtree.table.column import QUANTILE_LEVELS
from prtree.table.zones import clock_changes

#: The days that training must span. Over fewer, a cycle says no more than the date itself.
_MIN_DAYS = {TIME_OF_DAY: 2, WEEKDAY: 10, DAY_OF_MONTH: 120, SEASON: 500}
#: Each pair of this many date columns has a difference. A later one is paired with its neighbour.
_MAX_PAIRED = 6


def calendar_features(rows: LabelledRows, columns: list[int]) -> Iterator[Derived]:
    """Yield the features of those of some columns that hold dates."""
    described = rows.schema.columns
    dates = [at for at in columns if described[at].kind == "datetime"]
    dates = [at for at in dates if len(described[at].quantiles)]
    for at in dates:
        clock = Steps(*clock_changes(described[at].notation.zone))
        # The outer quantiles, since one mistyped year must not stand for many cycles.
        days = np.ptp(described[at].quantiles) / DAY / np.ptp(QUANTILE_LEVELS)
        for cycle, min_days in _MIN_DAYS.items():
            if days >= min_days:
                yield Derived(cycle, at, at, clock)
    pairs = {*combinations(dates[:_MAX_PAIRED], 2), *pairwise(dates)}
    for first, second in sorted(pairs):
        yield Derived(DIFFERENCE, second, first)
