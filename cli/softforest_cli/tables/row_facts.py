"""The columns that say how a row counts: its weight, group, place in time and offset."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from prtree.table.parsing import find_candidate
from prtree.table.reading import ColumnReader, Notation
from prtree.table.reading.messages import quoted
from softforest_cli.errors import UserError
from softforest_cli.options import ReadOptions
from softforest_cli.tables.cells import Block, Cells, RawTable
from softforest_cli.tables.faults import Faults
from softforest_cli.tables.kinds import as_numbers, text_of
from softforest_cli.tables.scoring import FeatureReader
from softforest_cli.tables.values import ValueReader, read_values

_NEEDS = {
    "weight": "a weight of 0 or more",
    "group": "a group",
    "time": "a date or a number",
    "offset": "a number",
    "compare": "a number",
}


def find_facts(names: Mapping[str, Any], table: RawTable, at_target: int) -> dict[str, int]:
    """Return the position of the column that each of these flags gives."""
    found = {f: table.position(names[f], f"--{f}") for f in _NEEDS if names.get(f) is not None}
    for fact, at in found.items():
        if at == at_target:
            raise UserError(
                f"{quoted(names[fact])} is given to both --target and --{fact}. Keep one."
            )
    if "group" in found and "time" in found:
        raise UserError(
            "--group holds out whole groups, and --time the latest rows. Keep the one that matches "
            "what the model will be asked."
        )
    return found


def read_fact(fact: str, cells: Cells, options: ReadOptions) -> pd.Series:
    """Return a complete column (rows,): strings for a group, and otherwise numbers."""
    faults = Faults("error")
    cells = faults.without_formulas(cells)
    if fact == "group":
        values = text_of(cells, Notation(gaps=options.gaps))
    else:
        kind, notation, _ = as_numbers(cells, options)
        if fact == "time" and (candidate := find_candidate(cells.counts, Notation())):
            kind = candidate.kind
        column = ColumnReader(cells.name, kind, notation=notation)
        reader = ValueReader(column, options, cells.table.is_typed(cells.position))
        values = read_values({0: cells}, {0: reader}, faults)[0]
    _refuse_gaps(fact, cells, values)
    faults.report()
    return pd.Series(values, name=cells.name)


def offset_reader(reader: FeatureReader, name: str) -> Callable[[Block], Any]:
    """Return a function that reads a block's offsets, shape (rows,)."""
    at = reader.table.position(name, "--offset")
    values = {at: reader.value_reader(at, ColumnReader(reader.table.names[at]))}

    def read(block: Block) -> Any:
        faults = Faults("error")
        cells = faults.without_formulas(reader.table.cells(block, at))
        offsets = read_values({at: cells}, values, faults)[at]
        _refuse_gaps("offset", cells, offsets)
        return offsets

    return read


def _refuse_gaps(fact: str, cells: Cells, values: Any) -> None:
    is_bad = ~(values >= 0) if fact == "weight" else pd.isna(values)
    if is_bad.any():
        word = cells.words[cells.codes[np.argmax(is_bad)]]
        problem = f"is not {_NEEDS[fact]}, which --{fact} needs in every row. Correct or remove it."
        raise UserError(cells.about(word, problem))
