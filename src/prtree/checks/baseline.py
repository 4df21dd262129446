"""What to expect of a column, from its training quantiles, frequencies and missing rate."""

import math
import re
from functools import cached_property

import numpy as np

from prtree.checks.evidence import MIN_SURPRISE, longest_run
from prtree.checks.gap_codes import looks_like_code
from prtree.jit.arrays import Floats
from prtree.table.column import QUANTILE_LEVELS, Column

#: The share of the training values that one quantile stands for.
SLICE = 1 / len(QUANTILE_LEVELS)
#: With fewer distinct quantiles, a column is a flag, a grade or a group, and not a measurement.
_MIN_LEVELS = 5
#: With fewer categories, the rarest is unlikely to have been seen just once.
_MIN_OPEN_CATEGORIES = 30
#: A usual range that starts above this share of its end is unlikely to have zeros below it.
_MIN_CLEAR_OF_ZERO = 1 / 15
#: Whole numbers within this range are an ordinal scale, which rows are often filtered by.
_MAX_GRADES = 12
#: The quantiles at 42.5% and 57.5%, between which an imputed median lies.
_AROUND_MEDIAN = slice(8, 12)
#: A column counts as empty once it has lost this share of the values that it had in training.
_MIN_EMPTY_LOSS = 0.9
#: A feed that loses this share of its cells at random must never look empty.
_RANDOM_LOSS = 0.2

_YEARS = frozenset(range(1950, 2051))
_WORDS = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|\d+")
ID_WORDS = frozenset({"id", "key", "index", "idx", "record", "row", "serial", "uid"})
_KEY_WORDS = ID_WORDS | {
    *("no", "nr", "number", "code", "counter", "batch", "step"),
    *("year", "yr", "quarter", "season", "month", "week", "day", "weekday", "hour", "hr"),
    *("dayofyear", "doy", "minute", "date", "timestamp", "period"),
    *("customer", "client", "user", "account", "patient", "subject", "device", "product", "item"),
    *("store", "shop", "site", "station", "branch", "region", "district", "zip", "postcode"),
}


def last_word(name: str) -> str:
    """Return the noun that a name ends in: "id" for ``storeID``, and none for a rate."""
    words = [word.lower() for word in _WORDS.findall(name)]
    return words[-1] if words and "per" not in words else ""


class Baseline:
    """One column in training. Each fact is worked out when it is first needed."""

    def __init__(self, column: Column) -> None:
        self.column, self.quantiles = column, column.quantiles

    @property
    def is_read(self) -> bool:
        """Whether the model can depend on the column."""
        return not self.column.ignored and len(self.quantiles) + len(self.column.frequencies) > 0

    @cached_property
    def levels(self) -> list[float]:
        """The distinct quantiles, in rising order."""
        return sorted(set(self.quantiles.tolist()))

    @property
    def is_measurement(self) -> bool:
        """Whether training had many different numbers."""
        return len(self.levels) >= _MIN_LEVELS

    @cached_property
    def is_whole(self) -> bool:
        """Whether training had whole numbers."""
        return all(level.is_integer() for level in self.levels)

    @property
    def is_grade(self) -> bool:
        """Whether training had a short scale of whole numbers."""
        return self.is_whole and self.span <= _MAX_GRADES

    @cached_property
    def is_key(self) -> bool:
        """Whether the column is a time or an ID, so that it may select a batch or keep growing."""
        is_named_so = last_word(self.column.name) in _KEY_WORDS or self.column.name == "time"
        are_years = all(level in _YEARS for level in self.levels)
        return self.column.kind == "datetime" or (self.is_whole and (is_named_so or are_years))

    @property
    def may_group(self) -> bool:
        """Whether a whole batch may well share one value of the column."""
        return self.is_key or self.is_grade or not self.is_measurement

    @cached_property
    def may_count(self) -> bool:
        """Whether the quantiles are about evenly spaced, as a counter's or a calendar's are."""
        even = np.linspace(self.levels[0], self.levels[-1], len(self.quantiles))
        return self.is_measurement and np.abs(self.quantiles - even).max() <= 0.15 * self.span

    @property
    def span(self) -> float:
        """The width of the usual range, which holds 95% of the training values."""
        return self.levels[-1] - self.levels[0]

    @cached_property
    def magnitudes(self) -> Floats:
        """The quantiles' sorted absolute values, without zeros, which no change of unit moves."""
        return np.sort(np.abs(self.quantiles[self.quantiles != 0]))

    @cached_property
    def unseen_share(self) -> float:
        """The expected share of new categories: that of those seen once (Good–Turing).

        Only shares are stored, so the rarest are taken as seen once if the rest are multiples.
        Rare text is not stored at all, and its column knows the share.
        """
        if self.column.rare_share:
            return self.column.rare_share
        shares = self.column.frequencies[self.column.frequencies > 0]
        if len(shares) < _MIN_OPEN_CATEGORIES or self.may_identify:
            return 0.0
        counts = shares / shares.min()
        is_whole = np.allclose(counts, counts.round(), rtol=1e-6)
        return float(shares[counts.round() == 1].sum()) if is_whole else 0.0

    @cached_property
    def may_identify(self) -> bool:
        """Whether many categories are equally common: an ID's, or those of a balanced design."""
        shares = self.column.frequencies
        return len(shares) >= _MIN_OPEN_CATEGORIES and bool(np.allclose(shares, shares[0], atol=0))

    @cached_property
    def emptiness(self) -> tuple[float, float]:
        """The missing rate at which the column counts as empty, and the rows needed to tell."""
        present = 1 - self.column.gap_share
        by_chance = MIN_SURPRISE / -math.log1p(-present * (1 - _RANDOM_LOSS))
        return 1 - present * (1 - _MIN_EMPTY_LOSS), max(by_chance, longest_run(1 - present))

    @cached_property
    def fullness(self) -> tuple[float, float]:
        """The missing rate at which informative gaps have vanished, and the rows needed to tell."""
        before = self.column.gap_share
        if not (self.column.gap_effect and 0 < before < 1):
            return 0.0, math.inf
        by_chance = MIN_SURPRISE / -math.log1p(-before)
        return before * (1 - _MIN_EMPTY_LOSS), max(by_chance, longest_run(1 - before))

    def share_of(self, cell: float) -> float:
        """Return an upper bound on the share of the present training cells that were this one."""
        if self.column.is_categorical:
            return max(float(self.column.frequencies[int(cell)]), SLICE)
        return min((self.quantiles.tolist().count(cell) + 1) * SLICE, 1.0)

    def is_common(self, cell: float) -> bool:
        """Tell whether many training rows shared this number, so that a group of rows may."""
        return self.share_of(cell) > 2 * SLICE or self.is_grade

    def is_sentinel(self, cell: float) -> bool:
        """Tell whether this is a zero or a missing-value code, unlike any training value."""
        if self.column.is_categorical or cell in self.levels:
            return False
        low, high = self.levels[0], self.levels[-1]
        if self.span == 0:  # The size of the other values is unknown.
            return cell < 0 <= low and looks_like_code(cell)
        if cell == 0:
            return low >= high * _MIN_CLEAR_OF_ZERO or (self.is_measurement and not self.is_whole)
        is_outside = cell < 0 <= low or not low - self.span <= cell <= high + self.span
        return is_outside and looks_like_code(cell)

    def is_filler(self, cell: float) -> bool:
        """Tell whether this may stand in for a missing measurement: a code, zero or an average."""
        if self.is_sentinel(cell) or (self.is_whole and not cell.is_integer()):
            return True
        if self.is_key or not self.is_measurement:
            return False
        central = self.quantiles[_AROUND_MEDIAN]
        return bool(cell == 0 or (central[0] <= cell <= central[-1] and not self.is_grade))
