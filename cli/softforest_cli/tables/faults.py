"""The cells that could not be read, kept until every column has been tried."""

from dataclasses import dataclass, replace

import pyarrow.compute as pc

from prtree.table.reading.messages import counted, quoted, warn_of_input
from softforest_cli.errors import UserError
from softforest_cli.tables.cells import UNSAVED_FORMULA, Cells


@dataclass
class _BadColumn:
    problem: str  # of its first bad cell, with the place
    fix: str
    n_cells: int
    is_fatal: bool


class Faults:
    """The first bad cell of each column, and how many there are."""

    def __init__(self, on_unreadable: str | None) -> None:
        self.makes_missing = on_unreadable == "gap"
        self._columns: dict[str, _BadColumn] = {}

    @property
    def are_fatal(self) -> bool:
        """Whether ``report`` will raise."""
        return any(column.is_fatal for column in self._columns.values())

    def add(
        self, cells: Cells, word: str, problem: str, fix: str, n_cells: int, is_fatal: bool = False
    ) -> None:
        """Note bad cells, of which ``word`` is the first. A fatal fault is always an error."""
        is_fatal = is_fatal or not self.makes_missing
        earlier = self._columns.get(cells.name)
        if earlier is None or (is_fatal and not earlier.is_fatal):
            self._columns[cells.name] = _BadColumn(cells.about(word, problem), fix, 0, is_fatal)
        self._columns[cells.name].n_cells += n_cells

    def without_formulas(self, cells: Cells) -> Cells:
        """Note the formulas that have no stored result, and return the column without them."""
        if (
            cells.table.separator is not None
            or cells.table.types
            or UNSAVED_FORMULA not in cells.words
        ):
            return cells
        is_formula = pc.equal(cells.text, UNSAVED_FORMULA)
        fix = "Open the workbook in a spreadsheet and save it, which computes the results."
        self.add(cells, UNSAVED_FORMULA, "has no value", fix, pc.sum(is_formula).as_py())
        return replace(cells, stored=pc.if_else(is_formula, "", cells.text))

    def report(self) -> None:
        """Raise for all the bad columns, or say how many cells of each became missing."""
        if self.are_fatal:
            fatal = (column for column in self._columns.values() if column.is_fatal)
            raise UserError(*(f"{column.problem}. {column.fix}" for column in fatal))
        for name, column in self._columns.items():
            count = counted(column.n_cells, "value")
            warn_of_input(
                f"Treated {count} of {quoted(name)} that could not be parsed as missing. "
                f"The first: {column.problem}."
            )
