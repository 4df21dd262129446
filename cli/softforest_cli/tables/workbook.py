"""The table in an xlsx workbook."""

import datetime as dt
import re
import warnings
from collections.abc import Hashable, Iterator
from decimal import Decimal
from itertools import chain, dropwhile, islice, zip_longest
from typing import IO, Any

import numpy as np
import openpyxl
import pyarrow as pa
from openpyxl.cell.read_only import EmptyCell

from prtree.table.reading.messages import listed, quoted, warn_of_input
from prtree.table.reading.names import loose_key
from softforest_cli.errors import UserError, suggestion
from softforest_cli.tables.cells import UNSAVED_FORMULA, Block, RawTable, Row, rows_per_block
from softforest_cli.tables.file_layout import TableFile
from softforest_cli.tables.header import HEAD_ROWS, find_table

#: A typed number that would read as thousands, such as 1.234, gets a zero added when made text.
_LOOKS_GROUPED = re.compile(r"-?[1-9]\d{0,2}\.\d{3}")
#: In a number format these only show a sign, and do not multiply by 100.
_LITERALS = re.compile(r'"[^"]*"|[\\_*].')


def workbook_table(file: IO[bytes], source: TableFile) -> RawTable:
    """Open the table in one of a workbook's sheets."""
    percent_columns: set[int] = set()
    rows = _rows(file, source, percent_columns)
    rows = islice(rows, (source.options.header_line or 1) - 1, None)
    head = list(islice(rows, HEAD_ROWS + (source.layout.header_line or 0)))
    table, first_row = find_table(head, source, separator=None)
    table.percent_columns = percent_columns
    table.blocks = _blocks(dropwhile(lambda row: row[0] < first_row, chain(head, rows)), table)
    return table


def _blocks(rows: Iterator[Row], table: RawTable) -> Iterator[Block]:
    while batch := list(islice(rows, rows_per_block(len(table.names)))):
        lines, cells = zip(*batch, strict=True)
        # A sheet omits a row's last cells if they are empty. The names make up the full width.
        columns = zip_longest(table.names, *cells, fillvalue="")
        arrays = [pa.array(column[1:], pa.large_string()) for column in columns]
        yield table.named_columns(Block(np.array(lines), arrays))


def _rows(file: IO[bytes], source: TableFile, percent_columns: set[int]) -> Iterator[Row]:
    """Yield a sheet's rows, down to the last that holds anything, and note ``percent_columns``."""
    try:
        sheet = _choose_sheet(_open(file, results=True), source)
        formulas = _rows_of_formulas(file, sheet.title)
        last_filled = 0
        for number, row in enumerate(sheet.iter_rows(), 1):
            cells = [_as_text(cell.value) for cell in row]
            for at in (at for at, cell in enumerate(row) if _is_percentage(cell)):
                cells[at] = _spelled(f"{Decimal(repr(row[at].value)).scaleb(2):f}") + "%"
                percent_columns.add(at)
            if valueless := [at for at, cell in enumerate(row) if _lacks_a_value(cell)]:
                written = next(values for line, values in formulas if line == number)
                for at in valueless:
                    cells[at] = "" if written[at] is None else UNSAVED_FORMULA
            if any(cells):
                yield from ((blank, [""]) for blank in range(last_filled + 1, number))
                yield number, cells
                last_filled = number
    except UserError:
        raise
    except Exception as error:  # A damaged workbook fails in zip, XML or openpyxl's own ways.
        raise UserError(
            f"{source.label} is not a readable xlsx workbook ({error}). Save it again as xlsx or "
            "CSV."
        ) from error


def _open(file: IO[bytes], results: bool) -> Any:
    with warnings.catch_warnings(action="ignore"):  # about styles, which do not matter here
        book = openpyxl.load_workbook(file, read_only=True, data_only=results)
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # Some writers declare too few rows.
    return book


def _rows_of_formulas(file: IO[bytes], title: str) -> Iterator[tuple[int, Any]]:
    """Read the sheet a second time, but only as far as it is asked."""
    yield from enumerate(_open(file, results=False)[title].iter_rows(values_only=True), 1)


def _lacks_a_value(cell: Any) -> bool:
    """Tell a cell that the file mentions without a value. A formula's result "" is of type str."""
    return cell.value is None and not isinstance(cell, EmptyCell) and cell.data_type != "str"


def _is_percentage(cell: Any) -> bool:
    if type(cell.value) not in (int, float):
        return False
    return "%" in cell.number_format and "%" in _LITERALS.sub("", cell.number_format)


def _choose_sheet(book: Any, source: TableFile) -> Any:
    label, name, usual = source.label, source.options.sheet, source.layout.sheet
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    if name is not None:
        if name not in sheets:
            raise UserError(f"{label} has no sheet {quoted(name)}. {suggestion(name, sheets)}")
        return sheets[name]
    filled = [
        title
        for title, sheet in sheets.items()
        if (sheet.sheet_state == "visible" or title == usual)
        and any(map(any, sheet.iter_rows(values_only=True)))
    ]
    if len(filled) < 2:
        return sheets[filled[0]] if filled else book.worksheets[0]
    keys = set(map(loose_key, source.expected))
    chosen = max(filled, key=lambda title: (len(keys & _top_words(sheets[title])), title == usual))
    warn_of_input(
        f"{label} has the sheets {listed(filled)}; read {quoted(chosen)}. --sheet picks another."
    )
    return sheets[chosen]


def _top_words(sheet: Any) -> set[Hashable]:
    rows = sheet.iter_rows(max_row=20, values_only=True)
    return {loose_key(value) for row in rows for value in row if isinstance(value, str)}


def _as_text(value: Any) -> str:
    if isinstance(value, dt.timedelta):
        return repr(value.total_seconds())
    if isinstance(value, dt.datetime) and value.time() == dt.time():
        return value.date().isoformat()
    if isinstance(value, float):
        return _spelled(repr(value))
    return "" if value is None else str(value)


def _spelled(number: str) -> str:
    return number + "0" if _LOOKS_GROUPED.fullmatch(number) else number
