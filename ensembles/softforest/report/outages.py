"""What losing each of the most important columns would cost."""

from typing import Any

import numpy as np

from prtree.jit.arrays import Floats, Table
from prtree.model.outage import without_columns
from softforest.plots.canvas import number
from softforest.plots.errors import observed_and_predicted
from softforest.report.markup import Html, note, section, table
from softforest.report.measures import measure

_MAX_COLUMNS, _MAX_ROWS = 6, 2000


def outage_section(estimator: Any, X: Table, y: Any) -> Html:
    """Return how far a table's predictions move, and its loss, with each top column down."""
    model, shares = estimator.model_, estimator.feature_importances_
    shares = shares * [not column.ignored for column in model.schema.columns]
    chosen = [at for at in np.argsort(-shares, kind="stable")[:_MAX_COLUMNS] if shares[at] > 0]
    if X is None or not chosen or len(model.schema.reader.wanted) < 2:
        return Html()
    cells, n_jobs = model.schema.cells(X), getattr(estimator, "n_jobs", 1)
    sample = np.random.default_rng(0).permutation(len(cells))[:_MAX_ROWS]
    cells = cells[sample]
    observed = None if y is None else observed_and_predicted(estimator, X, y)[0][sample]
    whole, main = model.map_cells(cells, model.predict_cells, n_jobs), model.task.main_output

    def loss(predicted: Floats) -> dict[str, str]:
        scores = [] if observed is None else measure(model, observed, predicted)
        return {score.name: score.shown() for score in scores[:1]}

    of_whole = loss(whole)
    rows = [["(none)", "–", *of_whole.values()]]
    for at in chosen:
        is_lost = np.arange(len(shares)) == at
        reduced, masked = without_columns(model, is_lost), np.where(is_lost, np.nan, cells)
        predicted = reduced.map_cells(masked, reduced.predict_cells, n_jobs)
        change = np.abs(predicted - whole)
        moved = (change.max(axis=1) if main is None else change[:, main]).mean()
        rows.append([model.schema.names[at], number(moved, zeros=True), *loss(predicted).values()])
    header = ["Column lost", f"Mean change in the {model.task.prediction_noun}", *of_whole]
    return section(
        "If a column goes down",
        note(
            "The model imputes a lost column from the others, so it needs least those that the "
            f"others predict well. This is without_columns, on {len(cells):,} of the table's rows."
        ),
        table(header, rows),
    )
