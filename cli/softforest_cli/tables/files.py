"""Opening a table, whose format is told by its first bytes and never by its name."""

import gzip
import io
import shutil
import sys
import tempfile
import zlib
from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from softforest_cli.errors import UserError
from softforest_cli.options import ReadOptions
from softforest_cli.tables.cells import RawTable
from softforest_cli.tables.decoding import decoded_lines
from softforest_cli.tables.delimited import delimited_table
from softforest_cli.tables.file_layout import FileLayout, TableFile

_PARQUET, _ZIP, _GZIP = b"PAR1", b"PK\x03\x04", b"\x1f\x8b"
_REFUSED = {
    (b"\xd0\xcf\x11\xe0",): "an old or password-protected Excel workbook",
    (b'{"', b"[{", b"[\n", b"{\n"): "JSON",
    (b"<?xml", b"<!DOCTYPE", b"<html"): "XML or a web page",
    (b"%PDF",): "a PDF",
}


@contextmanager
def open_table(
    path: str | Path,
    options: ReadOptions,
    expected: Collection[str] = (),
    layout: FileLayout | None = None,
) -> Iterator[RawTable]:
    """Open a file, or standard input for "-". ``expected`` are names to look for in its header."""
    label = "standard input" if str(path) == "-" else str(path)
    with ExitStack() as stack:
        file: Any = sys.stdin.buffer
        if str(path) != "-":
            file = stack.enter_context(Path(path).open("rb"))
        stream = io.BufferedReader(file)
        stack.callback(stream.detach)  # Standard input stays open.
        try:
            if stream.peek().startswith(_GZIP):
                file = gzip.GzipFile(fileobj=stream)
                stream = stack.enter_context(io.BufferedReader(file))
            yield _table_of(
                stream, TableFile(label, options, expected, layout or FileLayout()), stack
            )
        except (gzip.BadGzipFile, zlib.error, EOFError) as error:
            raise UserError(f"{label} is a damaged gzip file ({error}). Get it again.") from error


def _table_of(stream: io.BufferedReader, source: TableFile, stack: ExitStack) -> RawTable:
    start = stream.peek()
    for magic, description in _REFUSED.items():
        if start.startswith(magic):
            raise UserError(f"{source.label} is {description}. Save it as CSV, Parquet or xlsx.")
    if not start.startswith((_PARQUET + b"\x15", _PARQUET + b"\0", _ZIP)):
        return delimited_table(decoded_lines(stream, source), source)
    file: Any = stream
    if not stream.seekable():  # Both formats keep their index at the end.
        file = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        shutil.copyfileobj(stream, file)
    if start.startswith(_PARQUET):
        from softforest_cli.tables.parquet import parquet_table

        return parquet_table(file, source.label)
    from softforest_cli.tables.workbook import workbook_table

    return workbook_table(file, source)
