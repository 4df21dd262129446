"""The table in a text file. ``csv.Sniffer`` finds its separator, and pyarrow parses its rows."""

import csv
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain, dropwhile, islice
from typing import TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.csv

from prtree.table.parsing import is_value
from prtree.table.reading import Notation
from prtree.table.reading.names import loose_key
from softforest_cli.errors import UserError
from softforest_cli.tables.cells import Block, RawTable, rows_per_block
from softforest_cli.tables.file_layout import TableFile
from softforest_cli.tables.header import HEAD_ROWS, find_table

#: The line that a row starts on, and its text, which is several lines if a cell holds line breaks.
Record: TypeAlias = tuple[int, str]

_SEPARATORS = "\t;|,"  # On a tie the comma loses, since it may be a decimal mark.
_LONGEST_CELL = 1 << 24
_QUOTED = '"[^"]*(?:""[^"]*)*"'
_ALIGNED_NUMBERS = re.compile(r"\s*[-\d.?]+ {2,}[-\d.?]+ ")
_CLOSE_THE_QUOTE = 'Close the quote, and write a quote inside a cell as "".'


def delimited_table(lines: Iterator[str], source: TableFile) -> RawTable:
    """Open the table among a text file's lines."""
    csv.field_size_limit(_LONGEST_CELL)
    separator, first_line = source.options.separator, source.options.header_line or 1
    top = next(lines, "").removeprefix("\ufeff")
    if declared := re.fullmatch(r'"?sep=(.)"?\s*', top):  # Excel's convention
        separator, top = separator or declared[1], "\n"
    lines = islice(chain([top], lines), first_line - 1, None)
    sample = list(islice(lines, HEAD_ROWS))
    separator = separator or _find_separator("".join(sample), source)
    lines = chain(sample, lines)
    if separator == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)

    records = _records(lines, first_line, separator, source.label)
    head = list(islice(records, HEAD_ROWS + (source.layout.header_line or 0)))
    # A title is narrower than its table, and pyarrow only takes rows of one width.
    rows = [(line, _first_row([text], separator)) for line, text in head]
    table, first_line = find_table(rows, source, separator)
    # Some programs end every row with a separator.
    widths = [len(cells) for line, cells in rows if line >= first_line and any(cells)]
    width = min((n for n in widths if n >= len(table.names)), default=len(table.names))
    body = dropwhile(lambda record: record[0] < first_line, chain(head, records))
    table.blocks = _blocks(body, table, separator, width)
    return table


def _find_separator(sample: str, source: TableFile) -> str:
    # Quoted cells may hold anything, and Sniffer would take an apostrophe for a quote.
    lines = [line for line in re.sub(f"{_QUOTED}|'", "x", sample).splitlines() if line.strip()]
    layout, names = source.layout, set(map(loose_key, source.expected))
    if not lines:
        return ","
    is_one_name = loose_key(sample.lstrip().splitlines()[0].strip('" ')) in names
    if is_one_name and len(names) == 1 and layout.separator:
        return layout.separator  # In a table of one column, a comma may be a decimal mark.
    words = {line: set(map(loose_key, re.split(r"\W+", line))) for line in sample.splitlines()}
    headers = [line for line in words if names <= words[line]]
    sniffer = csv.Sniffer()
    sniffer.preferred = list(_SEPARATORS)
    is_aligned = _ALIGNED_NUMBERS.match(lines[-1])
    lines = [re.sub(" +", " ", line).strip(" ") for line in lines]
    width = lines[-1].count(layout.separator) + 1
    if layout.separator and width in (len(layout.names), len(layout.features)):
        sniffer.preferred.insert(0, layout.separator)
    for start in (0, 1, len(lines) // 3, 2 * len(lines) // 3):  # One of these is below any title.
        with suppress(csv.Error):
            found = sniffer.sniff("\n".join(lines[start:]), "".join(sniffer.preferred)).delimiter
            # A mark that only the last line has, or that the header lacks, is part of a cell.
            is_shared = start == 0 or sum(found in line for line in lines) > 1
            if is_shared and any(found in line for line in headers or [found]):
                # Columns lined up with spaces may still have a tab before the last one.
                return " " if found == "\t" and is_aligned else found
    is_spaced = sum(map(_has_spaced_cells, lines)) > len(lines) / 2
    return " " if is_spaced and not is_one_name else ","


def _has_spaced_cells(line: str) -> bool:
    return len(line.split()) > 1 and not is_value(line.strip(), "datetime", Notation())


def _first_row(lines: Iterable[str], separator: str, strict: bool = False) -> list[str]:
    return next(csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict))


def _records(lines: Iterator[str], number: int, separator: str, label: str) -> Iterator[Record]:
    """Yield each row. pyarrow counts no lines, and lets an open quote swallow the rows below."""
    for line in lines:
        if line.count('"') % 2 == 0:
            yield number, line
            number += 1
            continue
        taken: list[str] = []
        try:
            _first_row(_noting(chain([line], lines), taken), separator, strict=True)
        except csv.Error:
            problem = "a quoted cell does not end where it should"
            raise UserError(f"{label}, line {number}: {problem}. {_CLOSE_THE_QUOTE}") from None
        yield number, "".join(taken)
        number += len(taken)


def _noting(lines: Iterator[str], taken: list[str]) -> Iterator[str]:
    for line in lines:
        taken.append(line)
        yield line


def _blocks(
    records: Iterator[Record], table: RawTable, separator: str, width: int
) -> Iterator[Block]:
    # A blank line is a row only if it has every cell, as an empty one has in a table of one column.
    blank = f"{separator} \t\r\n"
    while batch := dict(islice(records, rows_per_block(width))):
        rows = {
            line: text
            for line, text in batch.items()
            if text.lstrip(blank) or text.count(separator) == width - 1
        }
        if rows:
            yield table.named_columns(_parse(rows, table, separator, width))


def _without_padding(text: str, separator: str) -> str:
    """Remove the spaces before each cell, which would hide its quotes from pyarrow."""
    if separator + " " not in text:
        return text
    padded_cell = f"([{re.escape(separator)}\r\n])(?: *({_QUOTED})| +)"
    # Splitting keeps just the two groups, and is much quicker than re.sub with a template.
    return "".join(filter(None, re.split(padded_cell, "\n" + text)))[1:]


def _parse(rows: dict[int, str], table: RawTable, separator: str, width: int) -> Block:
    ragged: list[pyarrow.csv.InvalidRow] = []

    def note(row: pyarrow.csv.InvalidRow) -> str:
        ragged.append(row)
        return "skip"

    lines, names = list(rows), list(map(str, range(width)))
    data = _without_padding("".join(rows.values()), separator).encode()
    parsed = pyarrow.csv.read_csv(
        pa.py_buffer(data),
        pyarrow.csv.ReadOptions(use_threads=False, block_size=len(data), column_names=names),
        pyarrow.csv.ParseOptions(
            delimiter=separator,
            newlines_in_values=True,
            ignore_empty_lines=False,
            invalid_row_handler=note,
        ),
        pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.large_string())),
    )
    if ragged:
        raise table.ragged(lines[ragged[0].number - 1], ragged[0].actual_columns, width)
    if len(parsed) != len(lines):
        raise UserError(
            f"{table.label}, lines {lines[0]} to {lines[-1]}: a stray quote joins two rows. "
            f"{_CLOSE_THE_QUOTE}"
        )
    return Block(np.array(lines), [column.combine_chunks() for column in parsed.columns])
