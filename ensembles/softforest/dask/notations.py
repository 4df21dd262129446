"""Agreeing on how each column of text is read, from a sample of each partition's words."""

import re
from collections import Counter, defaultdict

from prtree.base.training import read_weights
from prtree.table.inference import names_of, training_values, word_counts
from prtree.table.parsing import MAX_LEVELS, Finding, find_reading
from prtree.table.reading import Notation, Source
from prtree.table.settings import ReadingSettings
from softforest.dask.partitions import Partition

_WORDS_PER_SHAPE = 2 * MAX_LEVELS
_DIGITS = re.compile(r"\d+")
_LAST_MONTH, _LAST_DAY = 12, 31

#: For each column of text, its codes for a missing value, and the count of each string.
Tally = dict[str, tuple[tuple[str, ...], Counter[str]]]


def tally_partition(partition: Partition, settings: ReadingSettings) -> Tally:
    """Count the words in a partition's rows of positive weight."""
    X, _, weight = partition
    if not weight.any():
        return {}
    source, kept = Source(X), read_weights(weight, len(X)) > 0
    names = names_of(source)
    declared, gaps = settings.categorical_positions(names), settings.gap_codes(names)
    tally = {}
    for at, name in enumerate(names):
        values = training_values(source, at, kept)
        if values.kind == "text" and not values.is_declared and at not in declared:
            tally[name] = gaps[at], _thinned(word_counts(values))
    return tally


def agree_on_notations(tallies: list[Tally], on_unreadable: str) -> dict[str, Finding]:
    """Return how to read each column of text, as ``fit`` on the whole frame would."""
    gaps: dict[str, tuple[str, ...]] = {}
    totals: dict[str, Counter[str]] = defaultdict(Counter)
    for tally in tallies:
        for name, (gaps[name], counts) in tally.items():
            totals[name].update(counts)
    return {
        name: find_reading(counts, Notation(gaps=gaps[name]), on_unreadable)
        for name, counts in totals.items()
    }


def _thinned(counts: dict[str, int]) -> Counter[str]:
    """Keep a few words of each shape. They stand for the others, and take over their rows."""
    kept: dict[str, list[str]] = defaultdict(list)
    thinned: Counter[str] = Counter()
    for word, count in counts.items():
        alike = kept[_DIGITS.sub(_shape_of_digits, word)]
        if len(alike) < _WORDS_PER_SHAPE:
            alike.append(word)
        thinned[alike[-1]] += count
    return thinned


def _shape_of_digits(match: re.Match[str]) -> str:
    """Keep what a notation depends on: the width, a leading zero, and if it suits a date."""
    digits = match[0]
    size = sum(int(digits) > last for last in (0, _LAST_MONTH, _LAST_DAY)) if len(digits) < 3 else 0
    return f"<{len(digits)} {digits[0] == '0'} {size}>"
