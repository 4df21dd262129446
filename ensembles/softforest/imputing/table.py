"""A table to impute: the columns that can be, and the features that each is predicted from."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from prtree.base.training import TrainingSet, read_rows
from prtree.checks.training_table import find_identifiers, misread_columns
from prtree.features import Features
from prtree.features.gaps.fitting import fit_gap_model
from prtree.features.rich_encoding import encoding_without_target
from prtree.jit.arrays import Booleans, Floats, Table
from prtree.model.calendars import with_calendars
from prtree.table.column import Column
from prtree.table.rare import MIN_ROWS
from prtree.table.reading import Source
from prtree.table.reading.messages import listed, warn_of_input
from prtree.table.schema import Schema
from prtree.table.settings import ReadingSettings
from softforest.deriving.calendar import calendar_features

#: Text is free if this share of it is rare. Any one value would then mostly be wrong.
_FREE_TEXT_SHARE = 0.5


class IncompleteTable(NamedTuple):
    """A table that has been read. The columns that are left as they are have no cells."""

    schema: Schema
    cells: Floats  # (rows, columns)
    features: Features  # with a gap model

    def known_rows(self, at: int) -> Booleans:
        """Tell the rows (rows,) whose cell in a column is a value that may be filled in."""
        column, cells = self.schema.columns[at], self.cells[:, at]
        if column.is_categorical:
            return (cells >= 0) & (cells != column.rare_cell)
        return cells == cells


def is_left(column: Column) -> bool:
    """Tell whether an imputer neither reads a column nor fills it."""
    return column.gap_share == 1


def read_table(X: Table, settings: ReadingSettings, rng: np.random.Generator) -> IncompleteTable:
    """Learn a table's schema, encodings and gap model, and warn of what cannot be imputed."""
    rows = read_rows(X, np.zeros(Source(X).n_rows), None, settings)
    reasons = _reasons_to_leave(rows.schema, rows.cells)
    # Text with no categories may hold anything, and stores none of it.
    columns = tuple(
        Column(each.name, "text", gap_share=1.0) if each.name in reasons else each
        for each in rows.schema.columns
    )
    cells = np.where(list(map(is_left, columns)), np.nan, rows.cells)
    rows = replace(rows, schema=replace(rows.schema, columns=columns), cells=cells)
    if problems := _about_left(reasons) + misread_columns(rows.schema, cells):
        warn_of_input(" ".join(problems))
    data = rows.encoded_by(encoding_without_target(rows.schema, cells, rng), rng)
    features = _with_gap_model_and_calendars(data, rng)
    schema = with_calendars(data.schema, features, [range(len(features))])
    return IncompleteTable(schema, cells, features)


def _with_gap_model_and_calendars(data: TrainingSet, rng: np.random.Generator) -> Features:
    n_columns, features = len(data.schema.columns), data.features
    everywhere = np.ones(n_columns, bool)
    gap_model = fit_gap_model(data.matrix, features.column_of_feature, data.weight, everywhere, rng)
    calendars = tuple(calendar_features(data, list(range(n_columns))))
    return replace(features, gap_model=gap_model, derived=calendars)


def _reasons_to_leave(schema: Schema, cells: Floats) -> dict[str, str]:
    identifiers, reasons = dict(find_identifiers(schema, cells, len(cells))), {}
    for column in schema.columns:
        if column.gap_share == 1:
            reasons[column.name] = "every cell is missing"
        elif column.name in identifiers:
            reasons[column.name] = "most cells differ, as in an ID or free text"
        elif column.rare_share and column.frequencies[int(column.rare_cell)] >= _FREE_TEXT_SHARE:
            reasons[column.name] = f"most of the text is in fewer than {MIN_ROWS} rows"
    return reasons


def _about_left(reasons: dict[str, str]) -> list[str]:
    return [
        f"The imputer neither reads nor fills "
        f"{listed(name for name in reasons if reasons[name] == reason)}, because {reason}."
        for reason in dict.fromkeys(reasons.values())
    ]


def filled_matrix(features: Features, cells: Floats, hidden: int) -> Floats:
    """Return (rows, features), with the gap model's means where values are missing.

    The ``hidden`` column has no say in those means, or they would give it away to its own booster.
    """
    assert features.gap_model is not None
    cells = cells.copy()
    cells[:, hidden] = np.nan
    matrix, gap_model = features.matrix(cells), features.gap_model
    encoded = matrix[:, : features.first_derived]
    means = gap_model.impute(cells, encoded)["mean"]
    for feature, gaps in enumerate(np.isnan(encoded).T):
        matrix[gaps, feature] = gap_model.warp.invert(feature, means[gaps, feature])
    return matrix
