"""Handing a table's blocks to the core, and adding places and flags to what it finds."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import count

import pandas as pd

from prtree.table.parsed import ParsedTable
from prtree.table.parsing import Finding, is_value
from prtree.table.reading.column_reader import Fault
from prtree.table.reading.messages import counted, quoted, warn_of_input
from prtree.table.reading.names import ANY_COLUMNS
from softforest_cli.errors import UserError
from softforest_cli.options import ReadOptions
from softforest_cli.tables.cells import Block, RawTable
from softforest_cli.tables.file_reader import FileReader, tidied
from softforest_cli.tables.styles import FileStyles

_STYLE_FLAGS = {"number": "--decimal", "datetime": "--date-order"}
#: The flags whose column must be complete.
_NEEDS = {
    "weight": "a weight of 0 or more",
    "group": "a group",
    "time": "a date or a number",
    "offset": "a number",
    "exposure": "a positive number",
    "event": "true, false, 0 (censored) or a cause's number",
    "entry": "a number",
    "compare": "a number",
}


class BlockReader:
    """Reads the columns that ``core`` has, and keeps their faults for ``report``."""

    def __init__(self, table: RawTable, options: ReadOptions, on_unreadable: str = "error") -> None:
        styles = FileStyles(options.decimal, options.date_order, table.separator)
        on_unreadable = options.on_unreadable or on_unreadable
        self.core = FileReader(
            styles, table.is_typed, table.percent_columns, options.gaps, on_unreadable
        )
        self.table = table
        self._as_text: dict[int, str] = {}  # the flag that would make a column categories
        self._faults: dict[int, tuple[str, str, int]] = {}  # the first, its fix, and how many
        self._ambiguities: dict[int, str] = {}

    @property
    def must_stop(self) -> bool:
        """Whether ``report`` will raise."""
        return bool(self._ambiguities or (self._faults and self.core.on_unreadable == "error"))

    def find(self, block: Block, at: int, held: str | None, as_text: str = "") -> Finding:
        """Tell how to read a column that no model describes, and warn if that is doubtful."""
        name = self.table.names[at]
        self._as_text[at] = as_text or f"--text {quoted(name)}"
        finding = self.core.find(at, name, block.columns[at], held)
        if finding.ambiguity is not None:
            noun, cause, _ = finding.ambiguity
            other = "--date-order" if noun == "dates" else f"--number {quoted(name)}"
            warn_of_input(
                f"{self.table.label}: {quoted(name)} holds {noun}, but is read as categories "
                f"because {cause}. Pass {self._as_text[at]} to agree, or else {other} or --gap."
            )
        return finding

    def read_new(self, block: Block, findings: Mapping[int, Finding]) -> dict[int, pd.Series]:
        """Return such columns, each (rows,), in the dtypes from which ``fit`` sees their kinds."""
        self.core.learn(block.columns, self.table.names, findings)
        columns, dtypes = self.read(block), {"boolean": "boolean", "code": "category"}
        self.report()
        return {at: c.astype(dtypes.get(findings[at].kind, c.dtype)) for at, c in columns.items()}

    def as_parsed(self, features: Mapping[int, pd.Series], is_untyped: bool = False) -> ParsedTable:
        """Return some of those columns as an ``X``, with how the file wrote them."""
        names = self.table.names
        self.table.match([names[at] for at in features], ANY_COLUMNS, features)  # No two are alike.
        notations = {names[at]: self.core.columns[at].notation for at in features}
        others = [name for at, name in enumerate(names) if at not in features]
        return ParsedTable(pd.concat(features.values(), axis=1), notations, others, is_untyped)

    def read(self, block: Block) -> dict[int, pd.Series]:
        """Return each column (rows,) by its position."""
        self.table.refuse_formulas(block, self.core.columns)
        columns, faults = self.core.read(block.columns)
        for at, fault in faults.items():
            first, fix, n_cells = self._faults.get(at) or (*self._describe(block, at, fault), 0)
            self._faults[at] = first, fix, n_cells + fault.n_cells
        for at in self.core.styles.ambiguous.keys() - self._ambiguities.keys():
            possible, _, word = self.core.styles.ambiguous[at]
            flags = (f"{_STYLE_FLAGS[self.core.column(at).kind]} {style!r}" for style in possible)
            row = next(row for row in count() if self.table.word(block, at, row) == word)
            problem = f"is ambiguous, and no other cell settles it. Pass {' or '.join(flags)}."
            self._ambiguities[at] = self.table.about(block, at, row, problem)
        return columns

    def report(self) -> None:
        """Raise for all the bad columns, or say how many cells of each became missing."""
        if self.must_stop:
            faults = {at: f"{first}. {fix}" for at, (first, fix, _) in self._faults.items()}
            raise UserError(*(faults | self._ambiguities).values())
        for at, (first, _, n_cells) in self._faults.items():
            cells = f"{counted(n_cells, 'value')} of {quoted(self.table.names[at])}"
            warn_of_input(f"Treated {cells} that could not be parsed as missing. First: {first}.")

    def _describe(self, block: Block, at: int, fault: Fault) -> tuple[str, str]:
        """Return the core's fault with its place in the file, and the flags that would mend it."""
        column, word = self.core.column(at), self.table.word(block, at, fault.row)
        held = fault.held.removesuffix(",").replace("as in training", "like the others")
        flags = [f"--gap {quoted(word)} if it means missing"]
        if column.notation.style and is_value(word, column.kind, column.notation):
            flags.append(f"{_STYLE_FLAGS[column.kind]} if the others were misread")
        if at in self._as_text:
            flags.append(f"{self._as_text[at]} for categories")
        fix = f"Correct it, or pass {', '.join(flags)}, or --on-unreadable gap for all such cells."
        return f"{self.table.place(block, at, fault.row)} holds {held}", fix


def read_column(
    table: RawTable, block: Block, name: str, flag: str, options: ReadOptions
) -> pd.Series:
    """Return the column (rows,) that a flag names, whether or not a model has it."""
    at = table.position(name, f"--{flag}")
    held = {"group": "text", "time": None, "by": None, "event": None}.get(flag, "number")
    # An unreadable cell becomes missing, so that the error says what the flag needs.
    reader = BlockReader(
        table, replace(options, on_unreadable="gap") if flag in _NEEDS else options
    )
    finding = reader.core.find(at, name, block.columns[at], held)
    if flag in ("time", "event") and finding.kind != ("datetime" if flag == "time" else "boolean"):
        finding = reader.core.find(at, name, block.columns[at], "number")
    cells = reader.read_new(block, {at: finding})[at]
    cells = tidied(cells) if finding.kind == "text" else cells
    return complete(table, block, at, cells, flag) if flag in _NEEDS else cells


def follow_up(time: pd.Series, facts: Mapping[str, pd.Series]) -> pd.DataFrame:
    """Return a survival target, from its times (rows,) and the columns of the flags."""
    parts = {flag: facts[flag].astype(float) for flag in ("event", "entry") if flag in facts}
    return pd.DataFrame({"time": time, **parts})


def complete(table: RawTable, block: Block, at: int, cells: pd.Series, flag: str) -> pd.Series:
    """Return a column (rows,), or refuse it if a row lacks what its flag needs."""
    is_bad = cells.isna()
    if flag in ("weight", "exposure"):
        is_bad |= cells < 0 if flag == "weight" else cells <= 0
    if is_bad.any():
        problem = f"is not {_NEEDS[flag]}, which --{flag} needs in every row. Correct or remove it."
        raise UserError(table.about(block, at, int(is_bad.argmax()), problem))
    return cells
