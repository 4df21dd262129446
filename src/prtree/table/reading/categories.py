"""Finding the training category that a word means."""

import re
from collections.abc import Callable, Hashable, Sequence
from enum import Enum
from functools import cached_property

from .words import TRUTHS, as_word, exact_number, tidy

_INTERVAL = re.compile(r"([(\[])([^,]+),([^,]+)([)\]])")
_MEMBER = re.compile(r"[A-Z]\w*\.([A-Z][A-Z\d_]*)")

Key = Callable[[str], Hashable]


def spelling_key(word: str) -> Hashable:
    """Return a key that ignores a word's case, spacing and number format."""
    word = " ".join(tidy(word).split()).casefold()
    if (number := exact_number(word.removesuffix("%").rstrip())) is not None:
        return number.scaleb(-2) if word.endswith("%") else number
    if interval := _INTERVAL.fullmatch(word):
        return tuple(map(spelling_key, interval.groups()))
    return word


def _truth_key(word: str) -> Hashable:
    return TRUTHS.get(tidy(word).lower())


def _member_key(word: str) -> Hashable:
    """Return "red" for "Colour.RED", which is how Python spells a member of an Enum."""
    member = _MEMBER.fullmatch(word)
    return spelling_key(member[1] if member else word)


class Spellings:
    """Matches a word as written, or else in another spelling that just one known word has."""

    def __init__(self, known: Sequence[str]) -> None:
        self._known = known
        self.exact = {word: at for at, word in enumerate(known)}

    def find(self, word: str) -> int | None:
        """Return the position of the known word that is meant."""
        if word in self.exact:
            return self.exact[word]
        for key, positions in self._indexes:
            if found := positions.get(key(word)):
                return found[0] if len(found) == 1 else None
        member = getattr(word, "cell", None)
        if isinstance(member, Enum):
            by_value = self.find(as_word(member.value))
            return self.find(member.name or "") if by_value is None else by_value
        return None

    def rounding_to(self, number: float) -> list[int]:
        """Return the positions of the known words that become one float."""
        return self._by_float.get(number, [])

    @cached_property
    def _indexes(self) -> list[tuple[Key, dict[Hashable, list[int]]]]:
        keys: list[Key] = [tidy, spelling_key]
        # Among other categories, "no" and "1" are not booleans.
        if None not in map(_truth_key, self._known):
            keys.append(_truth_key)
        if all(map(_MEMBER.fullmatch, self._known)):
            keys.append(_member_key)
        return [(key, self._index(key)) for key in keys]

    @cached_property
    def _by_float(self) -> dict[Hashable, list[int]]:
        return self._index(lambda word: float(exact_number(word) or 0))

    def _index(self, key: Key) -> dict[Hashable, list[int]]:
        positions: dict[Hashable, list[int]] = {}
        for at, word in enumerate(self._known):
            positions.setdefault(key(word), []).append(at)
        return positions
