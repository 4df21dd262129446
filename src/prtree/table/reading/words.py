"""Spelling a cell as a word, and the words that stand for a missing value or a boolean."""

import re
import unicodedata
from decimal import Decimal
from typing import Any

import numpy as np

#: In a column of numbers, dates or booleans these mean "missing", in upper or lower case.
GAP_WORDS = frozenset(
    {"", "na", "n/a", "n.a.", "<na>", "nan", "-nan", "nat", "null", "none", "?", ".", "\\n"}
    | {"#n/a", "#div/0!", "#value!", "#num!", "#ref!", "#name?", "#null!"}
    | {"#n/a n/a", "#na", "1.#ind", "-1.#ind", "1.#qnan", "-1.#qnan"}
)
#: What ``pd.read_csv`` turns into NaN in any column.
PANDAS_GAP_WORDS = frozenset(
    {"NA", "N/A", "n/a", "<NA>", "NaN", "nan", "-NaN", "-nan", "NULL", "null", "None"}
    | {"#N/A", "#N/A N/A", "#NA", "1.#IND", "-1.#IND", "1.#QNAN", "-1.#QNAN"}
)
BOOLEANS = {"true": 1.0, "false": 0.0}
#: What a column known to hold booleans takes.
TRUTHS = BOOLEANS | {"1": 1.0, "0": 0.0, "1.0": 1.0, "0.0": 0.0, "yes": 1.0, "no": 0.0}

_INVISIBLE = "\0\ufeff\u200b"
_DECIMAL = re.compile(r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d{1,3})?")


def tidy(text: str) -> str:
    """Trim a cell, and normalise its Unicode."""
    text = text.strip()
    if text.isascii() and "\0" not in text:
        return text
    return unicodedata.normalize("NFC", text.strip(_INVISIBLE).strip())


def as_word(value: Any) -> str:
    """Spell a category or a column's name, so that 3, 3.0 and "3" are one value."""
    if isinstance(value, float | np.floating) and value.is_integer():
        return str(int(value))
    if isinstance(value, tuple):
        return str(tuple(part.item() if isinstance(part, np.generic) else part for part in value))
    return str(value)


def exact_number(word: str) -> Decimal | None:
    """Return the number that a word plainly is, with every digit."""
    return Decimal(word) if _DECIMAL.fullmatch(word) else None


def is_zero_padded(word: str) -> bool:
    """Tell a code such as 007 or 038.9 from a number."""
    return word[:1] == "0" and word[1:2].isdecimal()


def is_gap(value: Any) -> bool:
    """Tell None, NaN, NaT, ``pd.NA`` and the empty string from a value."""
    if isinstance(value, str):
        return not value
    return value is None or type(value).__name__ == "NAType" or bool(value != value)
