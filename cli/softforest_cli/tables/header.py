"""Finding the table among a file's rows: below any title, with or without a header."""

import re
from collections.abc import Collection, Hashable, Iterable, Iterator
from itertools import chain, dropwhile, islice

import numpy as np
import pyarrow as pa

from prtree.table.parsing import is_value
from prtree.table.reading import Notation
from prtree.table.reading.messages import counted, warn_of_input
from prtree.table.reading.names import loose_key
from prtree.table.reading.words import BOOLEANS, GAP_WORDS, tidy
from softforest_cli.errors import UserError
from softforest_cli.tables.cells import Block, RawTable, Row, rows_per_block
from softforest_cli.tables.delimited import usual_width
from softforest_cli.tables.file_layout import FileLayout, TableFile

_SAMPLE_ROWS = 100
_MAX_TITLE_ROWS = 40
_PLAIN = Notation()


def table_of_rows(rows: Iterator[Row], source: TableFile, separator: str | None) -> RawTable:
    """Find the header, helped by the names expected in it, and put the rest in blocks."""
    label, options, expected, layout = source
    first_line = options.header_line or 1
    rows = dropwhile(lambda row: row[0] < first_line, rows)
    sample = list(islice(rows, _SAMPLE_ROWS + (layout.header_line or 0)))
    filled = [(line, list(map(tidy, cells))) for line, cells in sample if "".join(cells).strip()]
    if not filled:
        where = f" from line {first_line} on" if first_line > 1 else ""
        raise UserError(f"{label} is empty{where}. Give a table with at least one row.")
    at = None
    if not options.no_header:
        at = 0 if options.header_line else _header_as_in_training(filled, expected, layout)
    if at is None:
        lengths = [len(cells) for _, cells in filled]
        width = usual_width(lengths) if separator else max(lengths)
        names, first_line = [""] * width, 1
    else:
        body = [cells for _, cells in filled[at + 1 :]]
        names, first_line = _names(filled[at][1], body, separator), filled[at][0] + 1
        if len(names) > len(filled[at][1]) and separator:
            notice = "the header is one name short, so the first column is read as row labels"
            warn_of_input(f"{label}: {notice}.")
        if at:
            skipped = f"{counted(at, 'line')} above the header, which is line {first_line - 1}"
            warn_of_input(f"{label}: skipped {skipped}.")
    data = dropwhile(lambda row: row[0] < first_line, chain(sample, rows))
    table = RawTable(label, [], iter(()), has_header=at is not None, separator=separator)
    table.names = [name or f"column{number}" for number, name in enumerate(names, 1)]
    if at is not None and re.fullmatch(r"(Unnamed: 0)?", names[0]):
        table.row_labels = 0
    table.blocks = _blocks(_even_rows(data, table), len(names))
    return table


def _header_as_in_training(
    rows: list[Row], expected: Collection[str], layout: FileLayout
) -> int | None:
    """Find the header, by the flags that ``fit`` needed if they suit this file too."""
    for at, (line, cells) in enumerate(rows):
        names = set(filter(None, cells))
        is_expected = line == layout.header_line or (at == 0 and names.issuperset(expected))
        if is_expected and names <= set(layout.names):
            return at
    found = _find_header([cells for _, cells in rows], expected)
    if layout.no_header and found is not None and set(expected).isdisjoint(rows[found][1]):
        return None
    return found


def _is_value(word: str) -> bool:
    return word.lower() in BOOLEANS or any(
        is_value(word, kind, _PLAIN) for kind in ("number", "datetime")
    )


def _count_filled(cells: list[str]) -> int:
    return sum(map(bool, cells))


def _find_header(rows: list[list[str]], expected: Collection[str]) -> int | None:
    """Return the position of the row of names among rows that are not blank."""
    fullest = max(map(_count_filled, rows))
    top = rows[:_MAX_TITLE_ROWS]
    wide = [at for at, row in enumerate(top) if _count_filled(row) > fullest / 2] or [0]
    keys = set(map(loose_key, expected))
    found = {at: keys.intersection(map(loose_key, rows[at])) for at in wide}
    complete = [at for at in wide if found[at] == keys]
    if complete and len(keys) > 1:
        return complete[0]
    candidates: list[int] = []
    for at in wide:
        row, below = rows[at], rows[at + 1 :]
        is_header = _is_above_values(row, below)
        if is_header is None:
            is_header = not candidates and _is_unlike_text(row, below, keys)
        if is_header or _holds_a_name(below, found[at]):
            candidates.append(at)
        elif candidates or _count_filled(row) > 2:  # Two cells may be "Exported, 2024-01-31".
            break
    if not candidates and _holds_a_name(rows[1:], keys.intersection(map(loose_key, rows[0]))):
        return 0
    return max(candidates, key=lambda at: (len(found[at]), len(set(rows[at]) - {""})), default=None)


def _column(rows: list[list[str]], at: int) -> list[str]:
    return [cells[at] for cells in rows if at < len(cells)]


def _is_above_values(row: list[str], below: list[list[str]]) -> bool | None:
    """Tell whether a row has words where the rest have numbers or dates. None if all is text."""
    filled = [word for word in row if word]
    if len(filled) > 2 and filled == list(map(str, range(len(filled)))):
        return True  # as pandas numbers its columns
    verdicts = []
    for at, word in enumerate(row):
        present = [cell for cell in _column(below, at) if cell.lower() not in GAP_WORDS][-20:]
        if word.lower() not in GAP_WORDS and sum(map(_is_value, present)) > len(present) / 2:
            verdicts.append(not _is_value(word))
    return sum(verdicts) > len(verdicts) / 2 if verdicts else None


def _is_unlike_text(row: list[str], below: list[list[str]], keys: Collection[Hashable]) -> bool:
    """Tell whether a row is words that do not come again, but for those expected as names."""
    return not any(
        _is_value(word) or (word in _column(below, at) and loose_key(word) not in keys)
        for at, word in enumerate(row)
        if word
    )


def _holds_a_name(below: list[list[str]], found: Collection[Hashable]) -> bool:
    """Tell whether a word found in a row can only be a name, even beside years such as 2020."""
    words = {key for key in found if not _is_value(str(key)) and key not in ("first", "last")}
    cells = (cell for row in below for cell in row if cell[:1].isalpha())
    return bool(words and words - set(map(loose_key, cells)))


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


def _even_rows(rows: Iterable[Row], table: RawTable) -> Iterator[Row]:
    """Yield rows of the table's width, without the empty lines."""
    width = len(table.names)
    for line, cells in rows:
        if len(cells) != width:
            # In a table of one column, an empty line is a missing value.
            if table.separator and width > 1 and not "".join(cells).strip():
                continue
            is_short = len(cells) < width and table.separator and width > 1
            if is_short or "".join(cells[width:]).strip():
                raise UserError(
                    f"{table.label}, {table.row_noun} {line} has {counted(len(cells), 'cell')}, "
                    f"but the table has {counted(width, 'column')}. Correct or remove it, quote "
                    "any cell that holds the separator, or pass --separator or --header-line."
                )
            cells = (cells + [""] * width)[:width]
        yield line, cells


def _blocks(rows: Iterator[Row], width: int) -> Iterator[Block]:
    while parts := list(_parts(islice(rows, rows_per_block(width)))):
        yield Block.joined(parts)


def _parts(rows: Iterator[Row]) -> Iterator[Block]:
    # A few rows at a time, because many live lists keep Python's garbage collector busy.
    while batch := list(islice(rows, 256)):
        lines, cells = zip(*batch, strict=True)
        columns = [pa.array(column, pa.large_string()) for column in zip(*cells, strict=True)]
        yield Block(np.array(lines), columns)
