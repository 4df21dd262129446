"""Numbers as people write them."""

import re
import unicodedata

DECIMAL_MARKS = (".", ",")
MINUS_SIGNS = "-−–－"

_PLAIN = re.compile(r"[+-]?(?:(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?|inf|infinity)", re.IGNORECASE)
_GROUPED = re.compile(
    r"[+-]?[1-9]\d{0,2}(?:([, '’])\d{3}(?:\1\d{3})*|(?:,\d\d)+,\d{3})(?:\.\d*)?"  # or 1,23,456
)
_NEGATIVE = re.compile(r"\(([\d.,'’ ]+)\)|([\d.,'’ ]+)-|- ([\d.,'’ ]+)")
_ONLY_SIGNS = re.compile(rf"[{MINUS_SIGNS}+()\s]*")
_SWAP_MARKS = str.maketrans(".,", ",.")


def read_number(word: str, mark: str) -> float:
    """Read a number with the given decimal mark, or raise ValueError."""
    if mark == ",":
        word = word.translate(_SWAP_MARKS)
    if _PLAIN.fullmatch(word):
        return float(word)
    if not word.isascii():
        word = "".join(" " if unicodedata.category(c) == "Zs" else c for c in word)
        word = re.sub(f"[{MINUS_SIGNS}]", "-", word).replace("．", ".")
    if negative := _NEGATIVE.fullmatch(word):
        word = "-" + "".join(negative.groups("")).strip()
    if _PLAIN.fullmatch(word) or _GROUPED.fullmatch(word):
        return float(re.sub("[, '’]", "", word))
    raise ValueError(word)


def without_unit(word: str, unit: str) -> str:
    """Remove a unit from before or after a number, inside or outside its sign or parentheses."""
    if not unit:
        return word
    before, _, after = word.partition(unit)
    is_at_an_end = _ONLY_SIGNS.fullmatch(before) or _ONLY_SIGNS.fullmatch(after)
    return before.strip() + after.strip() if is_at_an_end else word
