"""The model's columns: which matter, what they do, and what their gaps cost."""

from functools import partial
from typing import Any

import numpy as np

from prtree.arrays import Floats, Table
from prtree.columns.column import Column
from prtree.explanation.gaps import gap_effects
from prtree.explanation.result import display_value
from prtree.inspection import model_output_names
from softforest import plots
from softforest.plots.canvas import number, percent, shorten
from softforest.report.markup import Html, element, gallery, join, note, picture, section, table

_MOST_BARS = 15
_MOST_EFFECTS = 6
_MOST_GAP_ROWS = 300
_MOST_LISTED_GAPS = 10


def importance_section(estimator: Any) -> Html:
    """Return the importances, and how each column was read."""
    columns, shares = estimator.model_.schema.columns, estimator.feature_importances_
    height = 1.1 + 0.24 * min(len(columns), _MOST_BARS)
    draw = partial(plots.plot_importances, estimator, max_columns=_MOST_BARS)
    rows = [
        [columns[at].name, _describe(columns[at]), percent(shares[at])]
        for at in np.argsort(-shares, kind="stable")
    ]
    listing = table(["Column", "In training", "Importance"], rows, text_columns=2)
    return section(
        "Columns",
        gallery(picture(draw, (5.2, height)), listing),
        note("A range holds the middle 95% of the training values."),
    )


def effects_section(estimator: Any, X: Table) -> Html:
    """Return the effect of each of the most important columns."""
    shares = estimator.feature_importances_
    chosen = [at for at in np.argsort(-shares, kind="stable")[:_MOST_EFFECTS] if shares[at] > 0]
    if not chosen:
        return Html()
    rest = (
        "The other columns stay at their median or their commonest category."
        if X is None
        else "Each curve is the mean over up to 200 of the table's rows."
    )
    return section(
        "Effects",
        note(f"The prediction as one column varies. {rest} Ticks mark the training quantiles."),
        gallery(*(picture(partial(plots.plot_effect, estimator, at, X)) for at in chosen)),
    )


def gaps_section(estimator: Any, cells: Floats | None) -> Html:
    """Return the gaps of training and of ``cells`` (rows, columns), and which are worth filling."""
    columns = estimator.model_.schema.columns
    if cells is not None and np.isnan(cells).any():
        return section("Gaps", _table_gaps(estimator, cells))
    gappy = sorted((c for c in columns if c.gap_share > 0), key=lambda column: -column.gap_share)
    rows = [[column.name, percent(column.gap_share)] for column in gappy]
    return section(
        "Gaps",
        "" if cells is None else element("p", "The table has no gaps."),
        table(["Column", "Missing in training"], rows)
        if rows
        else element("p", "The training table had no gaps."),
    )


def _table_gaps(estimator: Any, cells: Floats) -> Html:
    model, gaps = estimator.model_, np.isnan(cells)
    gappy = np.flatnonzero(gaps.any(axis=1))
    tried = np.sort(np.random.default_rng(0).permutation(gappy)[:_MOST_GAP_ROWS])
    effects = gap_effects(model, cells[tried], getattr(estimator, "n_jobs", 1))
    # A gap is judged by the class that it moves most, or by the first target.
    outputs = effects.expected_change.argmax(axis=2)
    if model.classes is None or len(model.classes) == 2:
        outputs[:] = model.classes is not None
    change, low, high = (np.take_along_axis(a, outputs[..., None], 2)[..., 0] for a in effects)

    counts = gaps[tried].sum(axis=0)
    mean = change.sum(axis=0) / np.maximum(counts, 1)
    by_column = [
        [
            column.name,
            percent(column.gap_share),
            percent(gaps[:, at].mean()),
            number(mean[at]) if counts[at] else "–",
        ]
        for at in np.lexsort((-gaps.sum(axis=0), -mean))
        if (column := model.schema.columns[at]).gap_share > 0 or gaps[:, at].any()
    ]
    names = model_output_names(model)
    largest = np.argsort(-change, axis=None, kind="stable")[:_MOST_LISTED_GAPS]
    by_cell = [
        [f"{tried[row] + 1:,}", model.schema.names[at], number(change[row, at])]
        + [f"{number(low[row, at])} to {number(high[row, at])}"]
        + [shorten(names[outputs[row, at]])] * (len(names) > 1)
        for row, at in zip(*np.unravel_index(largest, change.shape), strict=True)
        if change[row, at] > 0
    ]
    quantity = "prediction" if model.classes is None else "probability"
    header = ["Row (from 1)", "Column", "Expected change", f"Range of the {quantity}"]
    sample = f" They come from {len(tried)} of the rows with gaps." * (len(tried) < len(gappy))
    return join(
        element("p", f"{len(gappy):,} of the table's {len(cells):,} rows have a gap."),
        note(
            "A category that training never saw counts as a gap. Expected changes tell how far the "
            f"{quantity} would move if the cell were filled with a training value.{sample}"
        ),
        table(["Column", "Missing in training", "Missing here", "Expected change"], by_column),
        element("p", "The cells most worth measuring:") if by_cell else "",
        table(header + ["Of"] * (len(names) > 1), by_cell, text_columns=2) if by_cell else "",
    )


def _describe(column: Column) -> str:
    if column.is_categorical:
        return f"{len(column.categories):,} categor{'y' if len(column.categories) == 1 else 'ies'}"
    if not len(column.quantiles):
        return "empty"
    if column.kind == "boolean":
        return "true or false"
    ends = column.quantiles[[0, -1]]
    if column.kind == "datetime":
        return " to ".join(display_value(column, end)[:10] for end in ends)
    return " to ".join(map(number, ends))
