"""Reading columns that no model describes, by what the core finds in them and the flags say."""

from collections.abc import Mapping
from dataclasses import replace

import pandas as pd

from prtree.table.inference import notation_of_dates
from prtree.table.parsing import Finding
from prtree.table.reading import ColumnReader, Notation
from prtree.table.reading.messages import quoted, warn_of_input
from prtree.table.reading.words import as_word, tidy
from prtree.table.styles import FileStyles
from prtree.table.summaries import Evidence
from softforest_cli.errors import UserError
from softforest_cli.options import ReadOptions
from softforest_cli.tables.block_reader import BlockReader
from softforest_cli.tables.cells import Block, RawTable

#: Nobody calls a category one of these, so they are missing values in a file's text too.
_TEXT_GAP_WORDS = ["", "?", "#N/A"]
#: The flags whose column must be complete.
NEEDS = {
    "weight": "a weight of 0 or more",
    "group": "a group",
    "time": "a date or a number",
    "offset": "a number",
    "exposure": "a positive number",
    "compare": "a number",
}


def evidence_of(table: RawTable, block: Block, at: int, options: ReadOptions) -> Evidence:
    """Return the core's summary of a column."""
    notation = Notation(gaps=options.gaps)
    if at in table.percent_columns:
        notation = replace(notation, unit="%", is_fraction=True)
    return Evidence.of(table.names[at], table.values(block, at), notation, is_declared=False)


def find_kind(
    table: RawTable, evidence: Evidence, options: ReadOptions, role: str | None, as_text: str
) -> Finding:
    """Tell how to read a column, unless ``role`` says. ``as_text`` is the flag for categories."""
    if role == "number":
        return evidence.as_numbers()
    evidence = evidence._replace(is_declared=evidence.is_declared or role == "text")
    styles = FileStyles(options.decimal, options.date_order, table.separator).allowed
    finding = evidence.finding(options.on_unreadable or "error", styles, not table.is_typed)
    if finding.ambiguity is not None:
        held, cause, _ = finding.ambiguity
        name = quoted(evidence.name)
        others = "--date-order or --gap" if held == "dates" else f"--number {name} or --gap"
        warn_of_input(
            f"{table.label}: column {name} holds {held}, but is read as categories because "
            f"{cause}. Pass {as_text} to agree, or else {others}."
        )
    return finding


def read_columns(
    table: RawTable,
    block: Block,
    findings: Mapping[int, Finding],
    options: ReadOptions,
    as_text: Mapping[int, str] | None = None,
) -> tuple[dict[int, pd.Series], dict[int, Notation]]:
    """Return some columns, each (rows,), and their notations, by position."""
    columns = {
        at: ColumnReader(table.names[at], f.kind, (), f.notation) for at, f in findings.items()
    }
    reader = BlockReader(table, columns, options, as_text)
    reader.settle_styles(block)
    for at, column in columns.items():
        notation = reader.column(at).notation if column.kind != "text" else column.notation
        if column.kind == "datetime":
            notation = notation_of_dates(column.name, table.values(block, at), notation)
        reader.columns[at] = replace(column, notation=notation)
    cells = reader.read(block)
    reader.report()
    for at, column in columns.items():
        if column.kind in ("boolean", "code"):
            cells[at] = cells[at].astype("boolean" if column.kind == "boolean" else "category")
    return cells, {at: column.notation for at, column in reader.columns.items()}


def tidied(words: pd.Series) -> pd.Series:
    """Return categories (rows,) as strings without stray spaces, and without those for missing."""
    words = words.map(lambda word: tidy(as_word(word)), na_action="ignore").astype(object)
    return words.mask(words.isin(_TEXT_GAP_WORDS)).astype("category")


def read_column(
    table: RawTable, block: Block, at: int, options: ReadOptions, flag: str
) -> pd.Series:
    """Return the column (rows,) of a flag: one of ``NEEDS``, or else as ``fit`` would read it."""
    evidence = evidence_of(table, block, at, options)
    finding = evidence.finding(options.on_unreadable or "error", is_untyped=True)
    if flag == "group":
        finding = Finding("text", evidence.notation)
    elif flag in NEEDS and (flag, finding.kind) != ("time", "datetime"):
        finding = evidence.as_numbers()
    options = replace(options, on_unreadable="gap") if flag in NEEDS else options
    cells = read_columns(table, block, {at: finding}, options)[0][at]
    cells = tidied(cells) if finding.kind == "text" else cells
    return complete(table, block, at, cells, flag) if flag in NEEDS else cells


def complete(table: RawTable, block: Block, at: int, cells: pd.Series, flag: str) -> pd.Series:
    """Return a column (rows,), or refuse it if a row lacks what its flag needs."""
    is_bad = cells.isna()
    if flag in ("weight", "exposure"):
        is_bad |= cells < 0 if flag == "weight" else cells <= 0
    if is_bad.any():
        row = int(is_bad.argmax())
        raise UserError(
            f"{table.place(block, at, row)}: {quoted(table.word(block, at, row))} is not "
            f"{NEEDS[flag]}, which --{flag} needs in every row. Correct or remove it."
        )
    return cells
