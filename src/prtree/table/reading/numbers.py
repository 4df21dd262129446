"""Numbers as people write them."""

import re
import unicodedata

DECIMAL_MARKS = (".", ",")

_PLAIN = re.compile(r"[+-]?(?:(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?|inf|infinity)", re.IGNORECASE)
_GROUPED = re.compile(
    r"[+-]?[1-9]\d{0,2}(?:([, '’])\d{3}(?:\1\d{3})*|(?:,\d\d)+,\d{3})(?:\.\d*)?"  # or 1,23,456
)
_NEGATIVE = re.compile(r"\(([\d.,' ]+)\)|([\d.,' ]+)-")
_SWAP_MARKS = str.maketrans(".,", ",.")


def read_number(word: str, mark: str) -> float:
    """Read a number with the given decimal mark, or raise ValueError."""
    if mark == ",":
        word = word.translate(_SWAP_MARKS)
    if _PLAIN.fullmatch(word):
        return float(word)
    if not word.isascii():
        word = "".join(" " if unicodedata.category(c) == "Zs" else c for c in word)
        word = word.replace("−", "-").replace("–", "-").replace("．", ".")
    if negative := _NEGATIVE.fullmatch(word):
        word = "-" + (negative[1] or negative[2])
    if _PLAIN.fullmatch(word) or _GROUPED.fullmatch(word):
        return float(re.sub("[, '’]", "", word))
    raise ValueError(word)


def without_unit(word: str, unit: str) -> str:
    """Remove a unit from before or after a number."""
    if not unit:
        return word
    sign = word[0] if word.startswith(("-", "+", "(")) else ""
    if word.startswith(unit, len(sign)):
        return sign + word[len(sign) + len(unit) :].lstrip()
    return word.removesuffix(unit).rstrip()
