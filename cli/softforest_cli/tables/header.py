"""Finding the table among a file's first rows: below any title, with or without a header."""

import re
from collections.abc import Collection
from statistics import mode

from prtree.table.parsing import is_value
from prtree.table.reading import Notation
from prtree.table.reading.messages import counted, warn_of_input
from prtree.table.reading.names import loose_key
from prtree.table.reading.words import BOOLEANS, GAP_WORDS, tidy
from softforest_cli.errors import UserError
from softforest_cli.tables.cells import RawTable, Row
from softforest_cli.tables.file_layout import TableFile

#: How many rows show where the table starts.
HEAD_ROWS = 100
_MAX_TITLE_ROWS = 40


def find_table(head: list[Row], source: TableFile, separator: str | None) -> tuple[RawTable, int]:
    """Return a table that has no blocks yet, and the line where its rows start."""
    label, options = source.label, source.options
    filled = [(line, list(map(tidy, cells))) for line, cells in head if "".join(cells).strip()]
    if not filled:
        where = f" from line {options.header_line} on" if options.header_line else ""
        raise UserError(f"{label} is empty{where}. Give a table with at least one row.")
    rows = [cells for _, cells in filled]
    at = None if options.no_header else 0 if options.header_line else _header_of(filled, source)
    if at is None:
        names, first_line = [""] * (mode if separator else max)(map(len, rows)), 1
    else:
        names, first_line = _names(rows[at], rows[at + 1 :], separator), filled[at][0] + 1
        if len(names) > len(rows[at]) and separator:
            notice = "the header is one name short, so the first column is read as row labels"
            warn_of_input(f"{label}: {notice}.")
        if at:
            skipped = f"{counted(at, 'line')} above the header, which is line {first_line - 1}"
            warn_of_input(f"{label}: skipped {skipped}.")
    table = RawTable(label, [], iter(()), has_header=at is not None, separator=separator)
    table.names = [name or f"column{number}" for number, name in enumerate(names, 1)]
    if at is not None and re.fullmatch(r"(Unnamed: 0)?", names[0]):
        table.row_labels = 0
    return table, first_line


def _header_of(rows: list[Row], source: TableFile) -> int | None:
    """Find the header, by the flags that ``fit`` needed if they suit this file too."""
    expected, layout = source.expected, source.layout
    for at, (line, cells) in enumerate(rows):
        names = set(filter(None, cells))
        is_expected = line == layout.header_line or (at == 0 and names.issuperset(expected))
        if is_expected and names <= set(layout.names):
            return at
    found = _find_header([cells for _, cells in rows], expected)
    if layout.no_header and found is not None and set(expected).isdisjoint(rows[found][1]):
        return None
    return found


def _find_header(rows: list[list[str]], expected: Collection[str]) -> int | None:
    """Of the rows above the data, choose the one with most of the expected names, or most cells."""
    keys = set(map(loose_key, expected))
    # A cell of data may be 2020 or 3 too, so one such name alone shows nothing.
    words = {loose_key(name) for name in expected if not _is_value(name)} - {"first", "last"}
    fullest = max(map(_count_filled, rows))
    top = rows[:_MAX_TITLE_ROWS]
    # A header's first cell is empty above row labels.
    wide = {
        at: row for at, row in enumerate(top) if _count_filled(["label", *row[1:]]) > fullest / 2
    }
    for at, row in wide.items():
        if len(keys) > 1 and keys.issubset(map(loose_key, row)):
            return at
    scores: dict[int, tuple[int, int]] = {}
    for at, row in wide.items():
        n_names = len(words.intersection(map(loose_key, row)))
        has_more_names = n_names > max(scores.values(), default=(0, 0))[0]
        if has_more_names or _is_unlike_data(row, rows[at + 1 :], is_first=not scores):
            scores[at] = n_names, len(set(row) - {""})
        elif scores or _count_filled(row) > 2:  # Two cells may be "Exported, 2024-01-31".
            break
    return max(scores, key=scores.__getitem__, default=None)


def _is_unlike_data(row: list[str], below: list[list[str]], is_first: bool) -> bool:
    """Tell whether a row has words above numbers or dates, or else words that do not come again."""
    filled = [word for word in row if word]
    if len(filled) > 2 and filled == list(map(str, range(len(filled)))):
        return True  # as pandas numbers its columns
    verdicts, comes_again = [], False
    for at, word in enumerate(row):
        column = [cells[at] for cells in below if at < len(cells)]
        comes_again |= bool(word) and word in column
        present = [cell for cell in column if cell.lower() not in GAP_WORDS][-20:]
        if word.lower() not in GAP_WORDS and sum(map(_is_value, present)) > len(present) / 2:
            verdicts.append(not _is_value(word))
    if verdicts:
        return sum(verdicts) > len(verdicts) / 2
    return is_first and not comes_again and not any(map(_is_value, filled))


def _is_value(word: str) -> bool:
    return word.lower() in BOOLEANS or any(
        is_value(word, kind, Notation()) for kind in ("number", "datetime")
    )


def _count_filled(cells: list[str]) -> int:
    return sum(map(bool, cells))


def _names(header: list[str], body: list[list[str]], separator: str | None) -> list[str]:
    """Return a name, perhaps empty, for each column."""
    if separator is None:
        return header + [""] * (max(map(len, body), default=0) - len(header))
    one_longer = len(header) > 1 and {len(cells) for cells in body} == {len(header) + 1}
    is_labelled = len({cells[0] for cells in body}) == len(body)
    if one_longer and is_labelled and any(cells[-1] for cells in body):
        return ["", *header]  # R's write.table gives the row names no heading.
    while not header[-1] and not any(any(cells[len(header) - 1 :]) for cells in body):
        header = header[:-1]
    return header
