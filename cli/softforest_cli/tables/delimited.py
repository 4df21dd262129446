"""Rows of a text file, whatever its encoding and separator."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Generator, Iterable, Iterator
from contextlib import ExitStack, closing, suppress
from itertools import chain, islice
from typing import Any

from prtree.table.reading.messages import warn_of_input
from softforest_cli.errors import UserError
from softforest_cli.tables.cells import Row
from softforest_cli.tables.file_layout import FileLayout, TableFile

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
#: From the escape of each byte that is not UTF-8 to its letter in Windows-1252.
_WINDOWS_LETTERS = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)
}
_NOT_UTF8 = re.compile("[\udc80-\udcff]")
_SEPARATORS = "\t;|,"  # On a tie the comma loses, since it may be a decimal mark.
_SAMPLE_LINES = 200
_LONGEST_CELL = 1 << 24
_ALIGNED_NUMBERS = re.compile(r"\s*[-\d.?]+ {2,}[-\d.?]+ ")


def delimited_rows(
    stream: io.BufferedReader, source: TableFile, stack: ExitStack
) -> tuple[str, Iterator[Row]]:
    """Return a text file's separator and its rows. An empty line is a row of no cells."""
    csv.field_size_limit(_LONGEST_CELL)
    lines = stack.enter_context(closing(_decoded_lines(stream, source)))
    sample = list(islice(lines, _SAMPLE_LINES))
    separator = source.options.separator
    if sample and (declared := re.fullmatch(r'"?sep=(.)"?\s*', sample[0])):  # Excel's convention
        separator, sample[0] = separator or declared[1], "\n"
    filled = [line for line in sample if line.strip()]
    separator = separator or _find_separator(filled, source.layout)
    return separator, _rows(chain(sample, lines), separator, source.label)


def _find_encoding(start: bytes, label: str) -> str | None:
    """Return the UTF-16 or UTF-32 that a file starts in, if it does."""
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    for offset, encoding in enumerate(("utf-16-be", "utf-16-le")):
        if start[offset::2].count(0) > len(start) / 4 and not start[1 - offset :: 2].count(0):
            return encoding
    if len(re.findall(rb"[\x00-\x08\x0e-\x1a]", start)) > len(start) / 30:
        raise UserError(f"{label} is not a table. Give a CSV, TSV, Parquet or xlsx file.")
    return None


def _decoded_lines(stream: io.BufferedReader, source: TableFile) -> Generator[str]:
    label, in_training = source.label, source.layout.encoding
    encoding = source.options.encoding or _find_encoding(stream.peek()[:4096], label)
    errors = "strict" if encoding else "surrogateescape"
    text = io.TextIOWrapper(stream, encoding or "utf-8", errors, newline="")
    warned = False
    try:
        for number, line in enumerate(text, 1):
            if not line.isascii():
                line = line.removeprefix("\ufeff")
                if in_training and _NOT_UTF8.search(line):
                    with suppress(UnicodeError):
                        line = line.encode("utf-8", errors).decode(in_training)
                if _NOT_UTF8.search(line):
                    line = line.translate(_WINDOWS_LETTERS)
                    if not warned:
                        warned = True
                        warn_of_input(
                            f"{label}, line {number} is not UTF-8, so such letters were read as "
                            "Windows-1252. If that is wrong, pass --encoding."
                        )
            yield line
    except UnicodeError:
        raise UserError(f"{label} is not valid {encoding}. Pass the right --encoding.") from None
    finally:
        text.detach()  # Whoever opened the stream closes it.


def _split(lines: Iterable[str], separator: str, strict: bool = False) -> Any:
    if separator == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


def _rows(lines: Iterable[str], separator: str, label: str) -> Iterator[Row]:
    # Strict, or one unclosed quote would swallow the rest of the file in silence.
    reader = _split(lines, separator, strict=True)
    line = 1
    try:
        for cells in reader:
            yield line, cells
            line = reader.line_num + 1
    except csv.Error:
        raise UserError(
            f"{label}, line {line}: a quoted cell does not end where it should. Close the quote, "
            'and write a quote inside a cell as "".'
        ) from None


def usual_width(widths: Iterable[int]) -> int:
    """Return the length of row that holds most of the cells."""
    counts = Counter(widths)
    return max(counts, key=lambda width: (width * counts[width], counts[width]), default=0)


def _regularity(sample: list[str], separator: str) -> float:
    """Return the share of rows that a separator cuts into the usual number of cells."""
    try:
        widths = [len(cells) for cells in _split(sample, separator)]
    except csv.Error:
        return 0.0
    width = usual_width(widths)
    return widths.count(width) / len(widths) if width > 1 else 0.0


def _has_training_layout(sample: list[str], layout: FileLayout) -> bool:
    """Tell whether training's separator gives its columns, or a header of just one of them."""
    try:
        rows = list(_split(sample, layout.separator))
    except csv.Error:
        return False
    width = usual_width(map(len, rows))
    if width == 1:
        return rows[0][0].strip() in layout.names
    return width in (len(layout.names), len(layout.features))


def _find_separator(sample: list[str], layout: FileLayout) -> str:
    scores = {separator: _regularity(sample, separator) for separator in _SEPARATORS + " "}
    best = max(_SEPARATORS, key=scores.__getitem__)
    if layout.separator and _has_training_layout(sample, layout):
        regularity = _regularity(sample, layout.separator)  # 0 for one column
        if not regularity or regularity >= scores[best]:
            return layout.separator
    if scores[best] < 0.3:
        return " " if scores[" "] >= 0.5 else ","
    # Columns lined up with spaces may still have a tab before the last one.
    aligned = sum(bool(_ALIGNED_NUMBERS.match(line)) for line in sample) > len(sample) / 2
    return " " if best == "\t" and aligned else best
