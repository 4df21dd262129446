"""Numbers as people write them, and the words that stand for a missing one."""

import re
import unicodedata
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

DECIMAL_MARKS = (".", ",")

#: In a column of numbers, dates or booleans these are gaps, in any case.
GAP_WORDS = frozenset(
    {"", "na", "n/a", "n.a.", "<na>", "nan", "-nan", "nat", "null", "none", "?", ".", "\\n"}
    | {"#n/a", "#div/0!", "#value!", "#num!", "#ref!", "#name?", "#null!"}
)
#: Nobody calls a category one of these, so they are gaps in text too.
TEXT_GAP_WORDS = frozenset({"", "?", "#N/A"})
#: A typed number that would read as thousands, such as 1.234, gets a zero added when made text.
LOOKS_GROUPED = r"^(-?[1-9]\d{0,2}\.\d{3})$"
#: More distinct numbers than this are measurements, not categories.
MAX_LEVELS = 12
BOOLEANS = {"true": 1.0, "false": 0.0}

_PLAIN = re.compile(r"[+-]?(?:(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?|inf|infinity)", re.IGNORECASE)
_GROUPED = re.compile(
    r"[+-]?[1-9]\d{0,2}(?:([, '’])\d{3}(?:\1\d{3})*|(?:,\d\d)+,\d{3})(?:\.\d*)?"  # or 1,23,456
)
_NEGATIVE = re.compile(r"\(([\d.,' ]+)\)|([\d.,' ]+)-")
_SWAP_MARKS = str.maketrans(".,", ",.")
_UNIT = re.compile(r"[-(]?([$€£¥₹]) ?-?[\d.,' ]+\)?|-?[\d.,' ]*\d(\s?[%$€£]|\s[^\W\d][^\d\s]{0,7})")
_GLUED_UNIT = re.compile(r"-?[\d.,]*\d([^\W\d][^\d\s]{0,3})")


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


def plain_numbers(text: pa.Array, gaps: Sequence[str]) -> NDArray[np.float64] | None:
    """Read strings (rows,) in bulk if each is a gap or a bare finite number, or return None."""
    text = pc.utf8_trim_whitespace(text)
    is_gap = pc.is_in(pc.utf8_lower(text), pa.array(GAP_WORDS, text.type))
    is_gap = pc.or_(is_gap, pc.is_in(text, pa.array(gaps, text.type)))
    try:
        numbers = pc.if_else(is_gap, None, text).cast(pa.float64())
    except pa.ArrowInvalid:
        return None
    is_clean = pc.all(pc.is_finite(numbers), min_count=0).as_py()
    return numbers.to_numpy(zero_copy_only=False) if is_clean else None


def is_zero_padded(word: str) -> bool:
    """Tell a code such as 007 from a number."""
    return len(word) > 1 and word[0] == "0" and word.isdecimal()


def common_unit(words: Sequence[str]) -> str:
    """Return the currency sign or unit that most words have beside a number, or ""."""
    sample = [word for word in words[:200] if word.lower() not in GAP_WORDS]
    matches = [_UNIT.fullmatch(word) for word in sample]
    is_varied = len(words) > MAX_LEVELS
    if is_varied:  # A few words such as "2wd" and "4wd" are categories.
        matches += [_GLUED_UNIT.fullmatch(word) for word in sample]
    units = [match[match.lastindex or 0].strip() for match in matches if match]
    unit = max(sorted(set(units)), key=units.count, default="")
    return unit if units.count(unit) >= (0.75 if is_varied else 1) * len(sample) else ""


def without_unit(word: str, unit: str) -> str:
    """Remove a unit from before or after a number."""
    if not unit:
        return word
    return re.sub(rf"^([-(]?){re.escape(unit)}\s*|\s*{re.escape(unit)}$", r"\1", word, count=1)
