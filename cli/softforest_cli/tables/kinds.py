"""Telling what a column of a training table holds."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from softforest_cli.errors import quoted
from softforest_cli.tables.cells import Cells
from softforest_cli.tables.notation import GRAMMARS, present_words
from softforest_cli.tables.numbers import (
    BOOLEANS,
    MAX_LEVELS,
    TEXT_GAP_WORDS,
    common_unit,
    is_zero_padded,
    without_unit,
)

_STRAY_SHARE = 0.05


class Finding(NamedTuple):
    """A column's kind: "number", "datetime", "boolean", "text" or "empty"."""

    kind: str
    unit: str = ""


def find_kind(cells: Cells, gaps: Sequence[str], as_text: str) -> Finding:
    """Tell a column's kind. ``as_text`` is the flag that would make it categories."""
    words = present_words(cells, gaps)
    if not words:
        return Finding("empty")
    if all(word.lower() in BOOLEANS for word in words):
        return Finding("boolean")
    if _holds_codes(cells, words):
        return Finding("text")
    for finding in (Finding("number", common_unit(words)), Finding("datetime")):
        grammar = GRAMMARS[finding.kind]
        strays = [word for word in words if not grammar.reads(without_unit(word, finding.unit))]
        if not strays:
            return finding
        if len(strays) < len(words):
            _judge_mixture(cells, words, strays, grammar.noun, as_text)
    return Finding("text")


def _holds_codes(cells: Cells, words: list[str]) -> bool:
    """Tell whole numbers padded with zeros to one width, such as postcodes, from quantities."""
    padded = [word for word in words if is_zero_padded(word)]
    if not padded or not all(map(str.isdecimal, words)):
        return False
    if max(map(len, padded)) < max(map(len, words)):
        return len(words) <= MAX_LEVELS
    if len(words) > MAX_LEVELS:
        fix = f"For quantities, pass --number {quoted(cells.name)}."
        problem = f"starts with a zero, so the column is read as codes. {fix}"
        warnings.warn(str(cells.error(padded[0], problem)), stacklevel=1)
    return True


def _count_rows(cells: Cells, words: list[str]) -> int:
    chosen = set(words)
    return int(np.array([word in chosen for word in cells.words])[cells.codes].sum())


def _judge_mixture(
    cells: Cells, words: list[str], strays: list[str], noun: str, as_text: str
) -> None:
    """Refuse values with a few stray words, and mention any column that is mostly values."""
    n_rows, n_strays = _count_rows(cells, words), _count_rows(cells, strays)
    is_rare = n_strays <= max(_STRAY_SHARE * n_rows, 1) and n_strays < n_rows / 2
    is_placeholder = len(strays) <= 3 and len(words) - len(strays) > MAX_LEVELS
    if is_rare or is_placeholder:
        raise cells.error(
            strays[0],
            f"is not {noun}, unlike {n_rows - n_strays:,} other cells. Correct it, or pass --gap "
            f"{quoted(strays[0])} if it means missing, or {as_text} for categories.",
        )
    if n_strays <= n_rows / 2:
        problem = f"is not {noun}, so the column is read as categories. Pass {as_text} to agree."
        warnings.warn(str(cells.error(strays[0], problem)), stacklevel=1)


def text_of(cells: Cells, gaps: Sequence[str]) -> np.ndarray:
    """Return a column's words with None for a gap, shape (rows,)."""
    words = [None if word in TEXT_GAP_WORDS or word in gaps else word for word in cells.words]
    return np.array(words, dtype=object)[cells.codes]


def is_identifier(text: np.ndarray) -> bool:
    """Tell whether text (rows,) repeats too little to learn from."""
    present = [word for word in text if word is not None]
    distinct = len(set(present))
    return distinct == len(present) >= 10 or distinct >= max(0.7 * len(present), 20)
