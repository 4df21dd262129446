"""What losing each of the most important columns would cost."""

from typing import Any

import numpy as np

from prtree.jit.arrays import Floats, Table
from prtree.model import Model
from prtree.model.outage import without_columns
from softforest.plots.canvas import number
from softforest.plots.errors import observed_and_predicted
from softforest.report.markup import Html, note, section, table
from softforest.training.scores import Observed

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
    whole = model.map_cells(cells, model.predict_cells, n_jobs)
    rows = [["(none)", "–", *_loss(model, observed, whole)]]
    for at in chosen:
        is_lost = np.arange(len(shares)) == at
        reduced, masked = without_columns(model, is_lost), np.where(is_lost, np.nan, cells)
        predicted = reduced.map_cells(masked, reduced.predict_cells, n_jobs)
        change = np.abs(predicted - whole)
        moved = change[:, 0] if model.classes is None else change.max(axis=1)
        name = model.schema.names[at]
        rows.append([name, number(moved.mean(), zeros=True), *_loss(model, observed, predicted)])
    quantity = "prediction" if model.classes is None else "probability"
    loss = "RMSE" if model.classes is None else "Log loss"
    return section(
        "If a column goes down",
        note(
            "The model imputes a lost column from the others, so it needs least those that the "
            f"others predict well. This is without_columns, on {len(cells):,} of the table's rows."
        ),
        table(["Column lost", f"Mean change in the {quantity}", *[loss] * (y is not None)], rows),
    )


def _loss(model: Model, observed: Floats | None, predicted: Floats) -> list[str]:
    """Return the first target's RMSE or the log loss, if the targets are known."""
    if observed is None:
        return []
    is_classifier = model.classes is not None
    columns = slice(None if is_classifier else 1)
    truth = Observed(observed[:, columns], np.ones(len(observed)), is_classifier)
    loss = truth.loss(predicted[:, columns])
    return [f"{loss:.3f}" if is_classifier else number(loss, zeros=True)]
