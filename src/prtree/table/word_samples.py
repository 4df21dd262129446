"""A few of a column's words, from which its notation is found as it would be from all of them."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping

from prtree.table.parsing import is_value, reading_of
from prtree.table.reading import Notation
from prtree.table.reading.dates import DATE_ORDERS, DURATION, TIME_OF_DAY
from prtree.table.reading.notation import depends_on_style
from prtree.table.reading.values import Typed
from prtree.table.reading.words import tidy

_WORDS_PER_FORM = 100
#: With every digit a 1, a date or a time of day is still one.
_DIGITS_TO_ONES = str.maketrans("0123456789", "1" * 10)
_PLAIN = Notation()
_TIMES = Notation(unit=TIME_OF_DAY), Notation(unit=DURATION)


def sample_words(counts: Mapping[str, int], notation: Notation) -> Counter[str]:
    """Tidy some words, and keep the first few of each form, which take over the others' rows.

    The sample of several samples has the words of the whole column's, however that was divided.
    """
    rows: Counter[str] = Counter()
    for word, count in counts.items():
        rows[word if isinstance(word, Typed) else tidy(word)] += count
    sample = Counter({word: rows.pop(word) for word in list(rows) if notation.is_gap(word)})
    for shape, words in _grouped(rows, _shape_of).items():
        forms = [words] if len(words) <= _WORDS_PER_FORM else _forms_of(shape, words)
        for alike in map(sorted, forms):
            sample.update({word: rows[word] for word in alike[:_WORDS_PER_FORM]})
            sample[alike[0]] += sum(rows[word] for word in alike[_WORDS_PER_FORM:])
    return sample


def _grouped(words: Iterable[str], key: Callable[[str], Hashable]) -> dict[Hashable, list[str]]:
    groups = defaultdict(list)
    for word in words:
        groups[key(word)].append(word)
    return groups


def _shape_of(word: str) -> str:
    if isinstance(word, Typed):
        return word.kind
    shape = word.translate(_DIGITS_TO_ONES)
    return shape if "1" in shape else ""


def _forms_of(shape: Hashable, words: list[str]) -> Iterable[list[str]]:
    """Divide words of one shape by what their digits show."""
    if is_value(str(shape), "datetime", _PLAIN):
        return _grouped(words, _orders_of).values()
    if ":" in str(shape):
        return _grouped(words, _times_of).values()
    return _grouped(words, lambda word: word.startswith("0")).values()


def _orders_of(word: str) -> Hashable:
    """Tell which orders read a date, and whether they agree."""
    orders = DATE_ORDERS if depends_on_style("datetime", word) else DATE_ORDERS[:1]
    dates = [reading_of(word, "datetime", _PLAIN, order) for order in orders]
    return tuple(None if math.isnan(date) else dates.index(date) for date in dates)


def _times_of(word: str) -> Hashable:
    return tuple(is_value(word, "number", notation) for notation in _TIMES)
