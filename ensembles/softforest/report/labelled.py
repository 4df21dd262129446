"""A labelled table as the report scores it: beside a champion's predictions, and in groups."""

from typing import Any, NamedTuple

import numpy as np

from prtree.explanation.result import display_value
from prtree.jit.arrays import Booleans, Floats, Table
from prtree.model import Model
from prtree.table.column import Column
from prtree.table.inference import names_of
from prtree.table.reading import Source
from prtree.table.reading.values import Values
from prtree.table.settings import select_columns
from softforest.plots.errors import observed_and_predicted
from softforest.report.measures import read_champion

#: A column of numbers with more values is cut into fifths. Past the second, groups are joined.
_MAX_VALUES, _MAX_GROUPS = 12, 40


class Labelled(NamedTuple):
    """Each array is (rows, targets), or (rows, classes) of indicators or probabilities."""

    observed: Floats
    predicted: Floats
    champion: Floats | None

    @classmethod
    def of(cls, estimator: Any, X: Table, y: Any, compare: Any) -> "Labelled":
        """Predict a table, and read the champion's predictions."""
        observed, predicted = observed_and_predicted(estimator, X, y)
        if compare is None:
            return cls(observed, predicted, None)
        _refuse_another_order(X, compare, "compare")
        return cls(observed, predicted, read_champion(estimator.model_, compare, observed.shape))


def _refuse_another_order(X: Table, given: Any, name: str) -> None:
    """Rows are matched by position, which a pandas user may not expect."""
    are_pandas = hasattr(X, "iloc") and hasattr(given, "iloc")
    if are_pandas and not X.index.equals(given.index) and set(X.index) == set(given.index):
        raise ValueError(
            f"{name} has the index of X in another order. Pass {name}.loc[X.index] to match the "
            f"rows by label, or {name}.to_numpy() to match them by position."
        )


def groups_by(by: Any, model: Model, X: Table) -> tuple[str, dict[str, Booleans]]:
    """Return the name of a column or of some labels, and the rows (rows,) of each group."""
    source = Source(X)
    if np.ndim(by) == 0:
        names = names_of(source)
        at = int(select_columns([by], names, "by").argmax())
        name, values = names[at], source.column(at, 0, source.n_rows)
    elif np.shape(by) == (source.n_rows,):
        _refuse_another_order(X, by, "by")
        name = str(getattr(by, "name", None) or "group")
        values = Source({"by": by}).column(0, 0, len(by))
    else:
        raise ValueError("by must name a column of X, or hold a label for each of its rows.")
    known = {column.name: column for column in model.schema.columns if not column.ignored}
    column = known.get(name) if np.ndim(by) == 0 else None
    if values.is_declared or (column.is_categorical if column else values.kind == "text"):
        values = values.as_text(name)  # The model's reader would not tell new categories apart.
        cells, groups = values.numbers, _by_word(values)
    else:
        column = column or Column(name, values.kind)
        cells = column.reader.read(values).cells
        groups = _by_range(column, cells)
    by_label: dict[str, Booleans] = {}
    for label, rows in [*groups, ("(missing)", np.isnan(cells))]:
        if rows.any():  # A category may be spelled like a label of ours, and then shares its line.
            by_label[label] = rows | by_label.get(label, False)
    return name, by_label


def _by_word(values: Values) -> list[tuple[str, Booleans]]:
    present = values.numbers[values.numbers == values.numbers].astype(np.intp)
    largest = np.argsort(-np.bincount(present), kind="stable")[:_MAX_GROUPS].tolist()
    groups = {str(values.words[at]): values.numbers == at for at in largest}
    others = ~np.isin(values.numbers, largest) & ~np.isnan(values.numbers)
    return [*sorted(groups.items()), ("(others)", others)]


def _by_range(column: Column, cells: Floats) -> list[tuple[str, Booleans]]:
    def label(cell: float) -> str:
        if column.kind == "boolean":
            return str(bool(cell))
        if column.kind == "datetime":
            return display_value(column, cell)
        return format(cell, ".10g" if cell % 1 else ".16g")  # An ID needs all its digits.

    present = cells[cells == cells]
    if len(distinct := np.unique(present)) <= _MAX_VALUES:
        return [(label(cell), cells == cell) for cell in distinct]
    ends = np.unique(np.quantile(present, np.linspace(0, 1, 6)[1:], method="inverted_cdf"))
    fifths = (ends.searchsorted(cells) == at for at in range(len(ends)))
    return [(f"{label(cells[rows].min())} to {label(cells[rows].max())}", rows) for rows in fifths]
