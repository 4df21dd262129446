"""What losing each of the most important columns would cost."""

from dataclasses import replace

import numpy as np

from prtree.jit.arrays import Floats
from prtree.model.outage import without_columns
from softforest.plots.canvas import number
from softforest.plots.rows import Rows, ScoredRows
from softforest.plots.selection import ranked_features
from softforest.report.markup import Html, note, section, table
from softforest.report.measures import measure

#: On fewer rows, the loss of a model of rare events would be mostly chance.
_MAX_ROWS = 30_000
_MAX_COLUMNS = 6


def outage_section(rows: Rows, importances: Floats) -> Html:
    """Return how far a table's predictions move, and its loss, with each top column down."""
    model, rows = rows.model, rows.sample(_MAX_ROWS)
    read = [at for at in ranked_features(model, importances) if at in model.schema.reader.wanted]
    chosen = [at for at in read[:_MAX_COLUMNS] if importances[at] > 0]
    if not chosen or len(read) < 2:
        return Html()

    def loss(predicted: Floats) -> dict[str, str]:
        scores = measure(rows, predicted) if isinstance(rows, ScoredRows) else []
        return {score.name: score.shown() for score in scores[:1]}

    of_whole, main = loss(rows.predicted), model.task.main_output
    lines = [["(none)", "–", *of_whole.values()]]
    for at in chosen:
        is_lost = np.arange(len(importances)) == at
        reduced, masked = without_columns(model, is_lost), np.where(is_lost, np.nan, rows.cells)
        predicted = replace(rows, model=reduced, cells=masked).predicted
        change = np.abs(predicted - rows.predicted)
        moved = float(rows.mean(change.max(axis=1) if main is None else change[:, main]))
        lines.append([model.schema.names[at], number(moved, zeros=True), *loss(predicted).values()])
    header = ["Column lost", f"Mean change in the {model.task.prediction_noun}", *of_whole]
    lack = ", at an offset of 0" if rows.lacks_offset else ""
    return section(
        "If a column goes down",
        note(
            "The model imputes a lost column from the others, so it needs least those that the "
            f"others predict well. This is without_columns, on {len(rows):,} of the table's "
            f"rows{lack}."
        ),
        table(header, lines),
    )
