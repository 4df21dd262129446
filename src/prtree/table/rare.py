"""Keeping rare text out of a model, since it may be a name, an address or a private note."""

from dataclasses import replace

import numpy as np

from prtree.jit.arrays import Floats
from prtree.table.column import RARE, UNSEEN, Column
from prtree.table.schema import Schema

#: Text that fewer training rows hold is not stored, nor printed in a report. Nor is an ID's mean.
MIN_ROWS = 3
#: With this many rows of rare text, and this share, training has shown what new text means.
_MIN_OPEN_ROWS, _MIN_OPEN_SHARE = 10, 0.1


def without_rare_text(schema: Schema, cells: Floats, n_rows: int) -> Schema:
    """Merge each column's rare text into one category, and recode the cells in place.

    The schema describes ``n_rows`` rows, and ``cells`` (rows, columns) may be some of them.
    """
    columns = list(schema.columns)
    for at, column in enumerate(columns):
        counts = np.round(column.frequencies * (1 - column.gap_share) * n_rows)
        # The user has declared the levels of an ordered column.
        if column.kind == "text" and not column.ranks and (counts < MIN_ROWS).any():
            columns[at], positions = _merged(column, counts, n_rows)
            present = ~np.isnan(cells[:, at])
            cells[present, at] = positions[cells[present, at].astype(np.int64)]
    return replace(schema, columns=tuple(columns))


def _merged(column: Column, counts: Floats, n_rows: int) -> tuple[Column, Floats]:
    """Return the column, and the new cell of each old category. Both arrays are (categories,)."""
    common = {
        word for word, count in zip(column.categories, counts, strict=True) if count >= MIN_ROWS
    }
    # A rare word may be another spelling of a common one, or of a missing value.
    merged = replace(column, categories=tuple(sorted(common)))
    positions = np.array([merged.reader.category_of(word) for word in column.categories])
    is_rare = positions == UNSEEN
    if is_rare.any():
        merged = replace(column, categories=tuple(sorted({*common, RARE})))
        place = merged.categories.index(RARE)
        positions += (positions >= place) & (RARE not in common)
        positions[is_rare] = place
    present = ~np.isnan(positions)
    n_present, n_rare = counts[present].sum(), counts[is_rare].sum()
    totals = np.bincount(positions[present].astype(int), counts[present], len(merged.categories))
    # Without its own row, a word of three rows is rare too. That is what a new row can expect.
    n_unknown = n_rare and n_rare + counts[counts == MIN_ROWS].sum()
    merged = replace(
        merged,
        gap_share=float(1 - n_present / n_rows),
        frequencies=totals / max(n_present, 1),
        rare_share=float(n_unknown / max(n_present, 1)),
        is_open=bool(n_rare >= max(_MIN_OPEN_ROWS, _MIN_OPEN_SHARE * n_present)),
    )
    return merged, positions
