"""What some rows show of a column. The summaries of a table's blocks merge into the table's.

Only those of a categorical column grow with the number of different values.
"""

import heapq
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from decimal import Decimal
from numbers import Integral
from typing import NamedTuple

import numpy as np

from prtree.jit.arrays import Floats
from prtree.table.column import QUANTILE_LEVELS
from prtree.table.parsing import Finding, find_reading
from prtree.table.reading import ColumnReader, Notation
from prtree.table.reading.column_reader import Fault
from prtree.table.reading.notation import STYLES
from prtree.table.reading.values import (
    MIN_INEXACT_INTEGER,
    Kind,
    Typed,
    Values,
    has_inexact_integers,
    values_of,
)
from prtree.table.reading.words import tidy
from prtree.table.word_samples import sample_words
from prtree.table.zones import Clocks, clocks_of

_WEEK = 7 * 86400
_NO_CLOCKS = Clocks(frozenset(), frozenset(), False)
_N_EXAMPLES = 100
_MAX_LONG_INTEGERS = 5000
_LONG_INTEGER = re.compile(r"([+-]?\d{16,300})(?:\.0*)?")
#: The middles of equally likely slices. An odd multiple of 20 includes ``QUANTILE_LEVELS``.
_FINE_LEVELS = (np.arange(500) + 0.5) / 500


class Evidence(NamedTuple):
    """What shows a column's kind and how it is written."""

    name: str
    kind: Kind  # of the cells as they came
    notation: Notation  # what is known without parsing: codes for a missing value, a dtype's unit
    is_declared: bool  # to be categorical
    labels: Values | None  # of an ordered dtype, from the lowest
    n_present: int
    words: Counter[str]  # a sample of text, with the rows that each word stands for
    examples: Floats  # (up to 100,) cells that are not text
    long_integers: Counter[int]  # the smallest of those that floats may round, with their rows

    @staticmethod
    def of(name: str, values: Values, notation: Notation, is_declared: bool) -> "Evidence":
        """Sum up some rows of a column."""
        present = values.numbers[values.numbers == values.numbers]
        is_text, is_declared = values.kind == "text", is_declared or values.is_declared
        counts = word_counts(values) if is_text else _exact_integers(name, values)
        return Evidence(
            name,
            values.kind,
            replace(notation, unit=values.unit or notation.unit),
            is_declared,
            None if values.order is None else values.labels_in_order(name),
            len(present),
            sample_words(counts if is_text and not is_declared else {}, notation),
            present[: 0 if is_text else _N_EXAMPLES].copy(),
            _smallest(_long_integers(counts)),
        )

    @staticmethod
    def merged(parts: Sequence["Evidence"]) -> "Evidence":
        """Sum up all the rows of some parts. Their kinds combine as those of single cells do."""
        parts = [part for part in parts if part.n_present] or parts[:1]
        first, kinds = parts[0], {part.kind for part in parts}
        kind = first.kind if len(kinds) == 1 else "number"
        if "text" in kinds or kinds > {"datetime"}:
            kind = "text"
        words: Counter[str] = Counter()
        long_integers: Counter[int] = Counter()
        for part in parts:
            words.update(part.as_words() if kind == "text" else {})
            long_integers.update(part.long_integers)
        is_one_unit = len({part.notation for part in parts}) == 1
        orders = {part.labels and part.labels.as_text(part.name).words for part in parts}
        return Evidence(
            first.name,
            kind,
            first.notation if is_one_unit else Notation(gaps=first.notation.gaps),
            any(part.is_declared for part in parts),
            first.labels if len(orders) == 1 else None,
            sum(part.n_present for part in parts),
            sample_words(words, first.notation),
            np.concatenate([part.examples for part in parts])[:_N_EXAMPLES],
            _smallest(long_integers),
        )

    def as_words(self) -> Counter[str]:
        """Return the words that stand for these rows in a column that also has text."""
        if self.kind == "text":
            return self.words
        cells = self.examples.astype("M8[s]" if self.kind == "datetime" else np.float64)
        words = Counter(values_of(cells, self.name).as_text(self.name).words)
        words[min(words)] += self.n_present - words.total()
        return words

    def finding(
        self,
        on_unreadable: str,
        styles: Mapping[str, Sequence[str]] = STYLES,
        is_untyped: bool = False,
    ) -> Finding:
        """Decide how to read the column. The arguments are those of ``find_reading``."""
        if self.kind == "number" and self.is_declared:
            return Finding("text" if self.long_integers else "code", self.notation)
        if self._floats_would_merge():
            return Finding("text", self.notation)
        if self.kind != "text" or self.is_declared:
            return Finding(self.kind, self.notation)
        return find_reading(self.words, self.notation, on_unreadable, styles, is_untyped)

    def _floats_would_merge(self) -> bool:
        """Tell IDs too long for floats from a quantity, such as nanoseconds, that loses nothing."""
        whole = self.long_integers
        n_rows = self.n_present if len(whole) < _MAX_LONG_INTEGERS else whole.total()
        n_floats = len(set(map(float, whole)))
        return n_floats < len(whole) and 2 * n_floats <= n_rows


class Contents(NamedTuple):
    """What a column holds, once it is known how to read it."""

    n_rows: int
    n_present: int
    counts: Counter[str | float]  # the rows of each category
    quantiles: Floats  # (500,) or empty
    years: frozenset[int]
    clocks: Clocks
    fault: Fault | None

    @staticmethod
    def of(name: str, values: Values, finding: Finding, n_rows: int) -> "Contents":
        """Sum up ``n_rows`` rows of a column. Any others among the values are NaN."""
        kind, notation, _ = finding
        counts: Counter[str | float] = Counter()
        quantiles, years, clocks = np.empty(0), frozenset[int](), _NO_CLOCKS
        if kind == "text":
            words = word_counts(values.as_text(name))
            counts.update({w: n for w, n in words.items() if not notation.is_gap_code(tidy(w))})
            return Contents(n_rows, counts.total(), counts, quantiles, years, clocks, None)
        reader = ColumnReader(name, "number" if kind == "code" else kind, notation=notation)
        cells, fault, _ = reader.read(values)
        present = np.sort(cells[cells == cells])
        if kind == "code":
            counts.update(present.tolist())
        elif len(present):
            quantiles = present[(_FINE_LEVELS * len(present)).astype(np.int64)]
        if kind == "datetime":
            since_1970 = np.unique(present.astype("M8[s]").astype("M8[Y]")).astype(int)
            years = frozenset((since_1970 + 1970).tolist())
            clocks = clocks_of(values, cells, notation)
        return Contents(n_rows, len(present), counts, quantiles, years, clocks, fault)

    @staticmethod
    def merged(parts: Sequence["Contents"]) -> "Contents":
        """Sum up all the rows of some parts. Only the quantiles are approximate."""
        counts: Counter[str | float] = Counter()
        for part in parts:
            counts.update(part.counts)
        quantiles = np.concatenate([part.quantiles for part in parts])
        if len(quantiles):
            rows = np.concatenate([np.full(len(part.quantiles), part.n_present) for part in parts])
            quantiles = np.quantile(quantiles, _FINE_LEVELS, weights=rows, method="inverted_cdf")
        faults = [part.fault for part in parts if part.fault]
        return Contents(
            sum(part.n_rows for part in parts),
            sum(part.n_present for part in parts),
            counts,
            quantiles,
            frozenset[int]().union(*(part.years for part in parts)),
            _merge_clocks([part.clocks for part in parts]),
            faults[0]._replace(n_cells=sum(each.n_cells for each in faults)) if faults else None,
        )

    @property
    def column_quantiles(self) -> Floats:
        """The quantiles at ``QUANTILE_LEVELS``, shape (20,) or empty."""
        step = len(_FINE_LEVELS) // len(QUANTILE_LEVELS)
        return self.quantiles[step // 2 :: step].copy()


def word_counts(values: Values) -> dict[str, int]:
    """Return the words that a text column holds, and the number of rows of each."""
    positions = values.numbers[values.numbers == values.numbers].astype(np.intp)
    counts: dict[str, int] = {}
    for word, count in zip(values.words, np.bincount(positions).tolist(), strict=False):
        if count:
            counts[word] = counts.get(word, 0) + count
    return counts


def _merge_clocks(parts: Sequence[Clocks]) -> Clocks:
    """Keep an offset's first moment in each week, as ``clocks_of`` does."""
    latest_first = sorted({seen for part in parts for seen in part.offsets}, reverse=True)
    firsts = {(moment // _WEEK, offset): (moment, offset) for moment, offset in latest_first}
    names = frozenset(name for part in parts for name in part.names)
    return Clocks(names, frozenset(firsts.values()), any(part.has_unzoned for part in parts))


def _exact_integers(name: str, values: Values) -> dict[str, int]:
    """Spell out a column that holds integers which floats would round, and text would not."""
    if values.kind != "number" or not has_inexact_integers(values.numbers):
        return {}
    counts = word_counts(values.as_text(name))
    is_exact = any(isinstance(w, Typed) and isinstance(w.cell, Integral | Decimal) for w in counts)
    return counts if is_exact else {}


def _long_integers(counts: Mapping[str, int]) -> Counter[int]:
    found: Counter[int] = Counter()
    for word, count in counts.items():
        match = _LONG_INTEGER.fullmatch(word.strip())
        if match and abs(int(match[1])) >= MIN_INEXACT_INTEGER:
            found[int(match[1])] += count
    return found


def _smallest(counts: Counter[int]) -> Counter[int]:
    return Counter({each: counts[each] for each in heapq.nsmallest(_MAX_LONG_INTEGERS, counts)})
