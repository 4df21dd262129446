"""What comes with a labelled table: a champion's predictions, and groups of its rows."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from prtree.base.training import read_weights
from prtree.explanation.result import display_value
from prtree.jit.arrays import Booleans, Floats, Table
from prtree.model import Model
from prtree.model.tasks import Classification
from prtree.table.column import Column
from prtree.table.inference import names_of
from prtree.table.rare import MIN_ROWS
from prtree.table.reading import Source
from prtree.table.reading.values import Values
from prtree.table.settings import select_columns

#: A column of numbers with more values is cut into fifths. Past the second, groups are joined.
_MAX_VALUES, _MAX_GROUPS = 12, 40


class Groups(NamedTuple):
    """A division of the rows of positive weight."""

    name: str
    members: dict[str, Booleans]  # each (rows,)


def refuse_another_order(X: Table, given: Table, name: str) -> None:
    """Rows are matched by position, which a pandas user may not expect."""
    are_pandas = hasattr(X, "iloc") and hasattr(given, "iloc")
    if are_pandas and not X.index.equals(given.index) and set(X.index) == set(given.index):
        raise ValueError(
            f"{name} has the index of X in another order. Pass {name}.loc[X.index] to match the "
            f"rows by label, or {name}.to_numpy() to match them by position."
        )


def read_champion(model: Model, compare: Table, shape: tuple[int, ...]) -> Floats:
    """Return another model's predictions in the shape of this one's, or refuse them."""
    task, are_classes = model.task, isinstance(model.task, Classification)
    if hasattr(type(compare), "columns"):
        label_of = {str(label): label for label in compare.columns}
        names = task.target_names if set(label_of) == set(task.target_names) else task.output_names
        if set(label_of) == set(names):
            compare = np.column_stack([compare[label_of[name]] for name in names])
    wanted = "probabilities, as from predict_proba" if are_classes else "predictions"
    advice = f"compare must hold the champion's {wanted}, one for each of the {shape[0]:,} rows"
    try:
        given = np.asarray(compare, np.float64)
    except (TypeError, ValueError):
        raise ValueError(f"{advice}.") from None
    given = given[:, None] if given.ndim == 1 else given
    if are_classes and shape[1] == 2 and given.shape[1:] == (1,):
        given = np.hstack([1 - given, given])
    if given.shape != shape or not np.isfinite(given).all():
        raise ValueError(f"{advice}, with none missing. It has the shape {np.shape(compare)}.")
    if are_classes:
        are_shares = given.min() >= 0 and np.allclose(given.sum(axis=1), 1, atol=1e-3)
        if not are_shares or np.isin(given, (0, 1)).all():
            raise ValueError(f"{advice}. These are labels, or scores on another scale.")
    return given


def groups_by(by: Table, model: Model, X: Table, sample_weight: ArrayLike | None = None) -> Groups:
    """Divide the rows by a column of X, or by a label for each."""
    source = Source(X)
    if np.ndim(by) == 0:
        names = names_of(source)
        at = int(select_columns([by], names, "by").argmax())
        name, values = names[at], source.column(at, 0, source.n_rows)
    elif np.shape(by) == (source.n_rows,):
        name = str(getattr(by, "name", None) or "group")
        values = Source({"by": by}).column(0, 0, len(by))
    else:
        raise ValueError("by must name a column of X, or hold a label for each of its rows.")
    known = {column.name: column for column in model.schema.columns if not column.ignored}
    column = known.get(name) if np.ndim(by) == 0 else None
    weight = read_weights(sample_weight, source.n_rows)
    kept = weight > 0
    if values.is_declared or (column.is_categorical if column else values.kind == "text"):
        values = values.as_text(name)  # The model's reader would not tell new categories apart.
        cells = values.numbers[kept]
        groups = _by_word(values, cells, weight[kept])
    else:
        column = column or Column(name, values.kind)
        cells = column.reader.read(values).cells[kept]
        groups = _by_range(column, cells, weight[kept])
    if values.order is None:  # The levels of an ordered categorical were declared by the user.
        groups = [(label, rows) for label, rows in groups if rows.sum() >= MIN_ROWS]
    is_missing = np.isnan(cells)
    others = ~np.any([is_missing, *(rows for _, rows in groups)], axis=0)
    by_label: dict[str, Booleans] = {}
    for label, rows in [*groups, ("(others)", others), ("(missing)", is_missing)]:
        if rows.any():  # A category may be spelled like a label of ours, and then shares its line.
            by_label[label] = rows | by_label.get(label, False)
    return Groups(name, by_label)


def _by_word(values: Values, cells: Floats, weight: Floats) -> list[tuple[str, Booleans]]:
    is_present = ~np.isnan(cells)
    totals = np.bincount(cells[is_present].astype(np.intp), weight[is_present])
    largest = np.argsort(-totals, kind="stable")[:_MAX_GROUPS]
    return sorted({str(values.words[at]): cells == at for at in largest}.items())


def _by_range(column: Column, cells: Floats, weight: Floats) -> list[tuple[str, Booleans]]:
    def label(cell: float) -> str:
        if column.kind == "boolean":
            return str(bool(cell))
        if column.kind == "datetime":
            return display_value(column, cell)
        return format(cell, ".10g" if cell % 1 else ".16g")  # An ID needs all its digits.

    present, weight = cells[cells == cells], weight[cells == cells]
    if len(distinct := np.unique(present)) <= _MAX_VALUES:
        return [(label(cell), cells == cell) for cell in distinct]
    ends = np.unique(
        np.quantile(present, np.linspace(0, 1, 6)[1:], weights=weight, method="inverted_cdf")
    )
    fifths = (ends.searchsorted(cells) == at for at in range(len(ends)))
    return [(f"{label(cells[rows].min())} to {label(cells[rows].max())}", rows) for rows in fifths]
