"""Telling what a column of a training file holds.

A text file has no types, so unlike ``fit`` in Python this takes plain digits for numbers, and
takes a rare string among them for an error.
"""

from dataclasses import replace

import numpy as np

from prtree.table.parsing import (
    MAX_LEVELS,
    Candidate,
    Finding,
    common_unit,
    find_candidate,
    find_reading,
)
from prtree.table.reading import Notation
from prtree.table.reading.messages import quoted, warn_of_input
from prtree.table.reading.notation import NOUNS
from prtree.table.reading.words import BOOLEANS, is_zero_padded
from softforest_cli.options import ReadOptions
from softforest_cli.tables.cells import Cells
from softforest_cli.tables.values import allowed_styles

#: Nobody calls a category one of these, so they are missing values in text too.
_TEXT_GAP_WORDS = frozenset({"", "?", "#N/A"})
_STRAY_SHARE = 0.05


def find_kind(cells: Cells, options: ReadOptions, as_text: str) -> Finding:
    """Tell a column's kind. ``as_text`` is the flag that would make it categories."""
    notation = Notation(gaps=options.gaps)
    if cells.are_numbers:
        return _as_stored(cells, options, as_text)
    counts = {word: count for word, count in cells.counts.items() if not notation.is_gap(word)}
    if not counts:
        return Finding("number", notation)
    if cells.stored_type is not None:
        return _as_stored(cells, options, as_text)
    if all(word.lower() in BOOLEANS for word in counts):
        return Finding("boolean", notation)
    if _holds_codes(cells, list(counts)):
        return Finding("text", notation)
    if cells.has_percent_format:
        notation = replace(notation, unit="%", is_fraction=True)
    candidate = find_candidate(counts, notation)
    if candidate is not None:
        makes_gaps = options.on_unreadable == "gap" and candidate.is_convincing
        if makes_gaps or _has_rare_strays(candidate):
            return Finding(candidate.kind, candidate.notation)
        noun = NOUNS[candidate.kind]
        problem = f"is not {noun}, so the column is read as categories. Pass {as_text} to agree."
        warn_of_input(cells.about(candidate.strays[0], problem))
    return Finding("text", Notation(gaps=options.gaps))


def as_numbers(cells: Cells, options: ReadOptions) -> Finding:
    """Return how to read a column that the user says holds numbers."""
    if cells.has_percent_format:
        return Finding("number", Notation(unit="%", is_fraction=True, gaps=options.gaps))
    unit = cells.stored_type.unit if cells.stored_type else ""
    return Finding("number", Notation(unit=unit or common_unit(cells.words), gaps=options.gaps))


def _as_stored(cells: Cells, options: ReadOptions, as_text: str) -> Finding:
    """Trust a type that the file declares. Its strings are parsed just as a frame's are."""
    assert cells.stored_type is not None
    kind, unit, _ = cells.stored_type
    notation = Notation(unit=unit, gaps=options.gaps)
    if kind != "text":
        return Finding(kind, notation)
    on_unreadable, styles = options.on_unreadable or "error", allowed_styles(options)
    finding = find_reading(cells.counts, notation, on_unreadable, styles)
    if finding.ambiguity is not None:
        held, cause, _ = finding.ambiguity
        others = "--date-order or --gap" if held == "dates" else f"--number {quoted(cells.name)}"
        warn_of_input(
            f"{cells.table.label}: column {quoted(cells.name)} holds {held}, but is read as "
            f"categories because {cause}. Pass {as_text} to agree, or else {others}."
        )
    return finding


def _has_rare_strays(candidate: Candidate) -> bool:
    n_rows, n_strays = candidate.n_rows, candidate.n_stray_rows
    is_rare = n_strays <= max(_STRAY_SHARE * n_rows, 1) and n_strays < n_rows / 2
    return is_rare or candidate.has_placeholders


def _holds_codes(cells: Cells, words: list[str]) -> bool:
    """Tell postcodes, and whole numbers that floats would merge, from quantities."""
    if not all(map(str.isdecimal, words)):
        return False
    padded = [word for word in words if is_zero_padded(word)]
    if not padded:
        return len(set(map(float, words))) < len(words)
    if max(map(len, padded)) < max(map(len, words)):
        return len(words) <= MAX_LEVELS
    if len(words) > MAX_LEVELS:
        fix = f"For quantities, pass --number {quoted(cells.name)}."
        problem = f"starts with a zero, so the column is read as codes. {fix}"
        warn_of_input(cells.about(padded[0], problem))
    return True


def text_of(cells: Cells, notation: Notation) -> np.ndarray:
    """Return a column's words with None where missing, shape (rows,)."""
    words = [None if w in _TEXT_GAP_WORDS or notation.is_gap_code(w) else w for w in cells.words]
    return np.array(words, dtype=object)[cells.codes]
