"""The lines of a text file, in whichever encoding chardet finds."""

import codecs
import io
from collections.abc import Iterator
from functools import partial
from itertools import chain
from typing import IO

import chardet

from prtree.table.reading.messages import warn_of_input
from softforest_cli.errors import UserError
from softforest_cli.tables.file_layout import TableFile

_ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
_CHUNK_BYTES = 1 << 16


def decoded_lines(stream: IO[bytes], source: TableFile) -> Iterator[str]:
    """Yield each line with its line end, as written."""
    last = ""
    for text in _decoded_chunks(stream, source):
        # The last line may go on in the next chunk.
        *lines, last = io.StringIO(last + text, newline="").readlines() or [""]
        yield from lines
    if last:
        yield last


def _decoded_chunks(stream: IO[bytes], source: TableFile) -> Iterator[str]:
    chunks = iter(partial(stream.read, _CHUNK_BYTES), b"")
    encoding = source.options.encoding
    for chunk in chunks:
        if not encoding and chunk.isascii() and b"\0" not in chunk:
            yield chunk.decode()  # The first accent, which shows the encoding, may be far down.
            continue
        encoding = encoding or _find_encoding(chunk, source)
        try:
            yield from codecs.iterdecode(chain([chunk], chunks), encoding)
        except UnicodeError:
            raise UserError(
                f"{source.label} is not valid {encoding} throughout. Pass the right --encoding, "
                "or save it as UTF-8."
            ) from None


def _find_encoding(chunk: bytes, source: TableFile) -> str:
    found = chardet.detect(chunk, include_encodings=_ENCODINGS)["encoding"]
    if found is None:
        raise UserError(
            f"{source.label} is not a table. Give a CSV, TSV, Parquet or xlsx file, or --encoding."
        )
    if found.lower().startswith("utf"):
        return found
    in_training = source.layout.encoding
    if in_training and not codecs.lookup(in_training).name.startswith("utf"):
        return in_training
    warn_of_input(
        f"{source.label} is not UTF-8, so it was read as Windows-1252. If that is wrong, pass "
        "--encoding."
    )
    return found
