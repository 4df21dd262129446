"""What ``pd.read_csv`` makes of a file, on the way to the same model in Python."""

from collections import Counter
from dataclasses import replace

import pandas as pd

from prtree.table.reading import Notation
from prtree.table.reading.messages import listed, quoted, warn_of_input
from prtree.table.reading.words import PANDAS_GAP_WORDS, exact_number


def are_floats(words: list[str]) -> bool:
    """Tell whether pandas reads some words as numbers, and not as text."""
    try:
        [float(word) for word in words if word and word not in PANDAS_GAP_WORDS]
    except ValueError:
        return False
    return True


def allow_for_pandas(column: pd.Series, notation: Notation, label: str) -> Notation:
    """If pandas would read one category as missing, read missing as it. Warn if that is unsafe."""
    words = sorted(column.dropna().unique())
    where = f"{label}: in column {quoted(str(column.name))}, pandas would"
    numbers = Counter(map(exact_number, words))
    if None not in numbers and len(numbers) < len(words):
        alike = [word for word in words if numbers[exact_number(word)] > 1]
        warn_of_input(f"{where} merge {listed(alike)}. In Python, read the file with dtype=str.")
    lost = tuple(word for word in words if word in PANDAS_GAP_WORDS)
    if len(lost) == 1 and column.notna().all():
        return replace(notation, gap_category=lost[0])
    if lost:
        warn_of_input(
            f"{where} take {listed(lost)} for missing, and this model does not. Pass --gap "
            f"{quoted(lost[0])} if it means missing, or in Python read the file with "
            "keep_default_na=False."
        )
    return replace(notation, lost_categories=lost)
