"""Rows of an xlsx workbook."""

import datetime as dt
import re
import warnings
from collections.abc import Collection, Iterator
from typing import IO, Any

import openpyxl

from softforest_cli.errors import UserError, listed, quoted, suggestion
from softforest_cli.tables.cells import Row, name_key
from softforest_cli.tables.numbers import LOOKS_GROUPED


def workbook_rows(
    file: IO[bytes], label: str, sheet_name: str | None, expected: Collection[str]
) -> Iterator[Row]:
    """Yield the rows of a sheet, down to the last that holds anything."""
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles, which do not matter here
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        sheet = _choose_sheet(book, label, sheet_name, expected)
        last_filled = 0
        for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
            cells = list(map(_as_text, values))
            if any(cells):
                yield from ((blank, [""]) for blank in range(last_filled + 1, number))
                yield number, cells
                last_filled = number
    except UserError:
        raise
    except Exception as error:  # A damaged workbook fails in zip, XML or openpyxl's own ways.
        raise UserError(
            f"{label} is not a readable xlsx workbook ({error}). Save it again as xlsx or CSV."
        ) from error


def _choose_sheet(book: Any, label: str, name: str | None, expected: Collection[str]) -> Any:
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    for sheet in sheets.values():
        sheet.reset_dimensions()  # Some writers declare too few rows.
    if name is not None:
        if name not in sheets:
            raise UserError(f"{label} has no sheet {quoted(name)}. {suggestion(name, sheets)}")
        return sheets[name]
    filled = [
        title
        for title, sheet in sheets.items()
        if sheet.sheet_state == "visible" and any(map(any, sheet.iter_rows(values_only=True)))
    ]
    if len(filled) < 2:
        return sheets[filled[0]] if filled else book.worksheets[0]
    keys = set(map(name_key, expected))
    chosen = max(filled, key=lambda title: len(keys & _top_words(sheets[title])))
    warnings.warn(
        f"{label} has the sheets {listed(filled)}; read {quoted(chosen)}. --sheet picks another.",
        stacklevel=1,
    )
    return sheets[chosen]


def _top_words(sheet: Any) -> set[str]:
    rows = sheet.iter_rows(max_row=20, values_only=True)
    return {name_key(value) for row in rows for value in row if isinstance(value, str)}


def _as_text(value: Any) -> str:
    if isinstance(value, dt.timedelta):
        return repr(value.total_seconds())
    if isinstance(value, dt.datetime) and value.time() == dt.time():
        return value.date().isoformat()
    if isinstance(value, float):
        return re.sub(LOOKS_GROUPED, r"\g<1>0", repr(value))
    return "" if value is None else str(value)
