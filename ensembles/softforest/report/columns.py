"""The model's columns: which matter, and what they do."""

from functools import partial
from typing import Any

import numpy as np

from prtree.explanation.result import display_value
from prtree.jit.arrays import Table
from prtree.table.column import Column
from softforest import plots
from softforest.plots.canvas import number, percent
from softforest.plots.effect import cycles_of
from softforest.report.markup import Html, gallery, note, picture, section, table

_MAX_BARS = 15
_MAX_EFFECTS = 6
_MAX_SWARMS = 12


def importance_section(estimator: Any) -> Html:
    """Return the importances, and how each column was read."""
    columns, shares = estimator.model_.schema.columns, estimator.feature_importances_
    height = 1.2 + 0.28 * min(len(columns), _MAX_BARS)
    draw = partial(plots.plot_importances, estimator, max_columns=_MAX_BARS)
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


def shapley_section(estimator: Any, X: Table) -> Html:
    """Return a summary of a table's Shapley values."""
    if X is None or not estimator.model_.trees.n_splits:
        return Html()
    height = 1.6 + 0.35 * min(estimator.n_features_in_, _MAX_SWARMS)
    draw = partial(plots.plot_shapley, estimator, X, max_columns=_MAX_SWARMS)
    return section(
        "What moves each prediction",
        note(
            "Each dot is one of up to 200 of the table's rows. It shows how far that row's value "
            "in the column moves its prediction, up or down: its Shapley value."
        ),
        picture(draw, (7.5, height)),
    )


def effects_section(estimator: Any, X: Table) -> Html:
    """Return the effect of each of the most important columns."""
    shares = estimator.feature_importances_
    chosen = [at for at in np.argsort(-shares, kind="stable")[:_MAX_EFFECTS] if shares[at] > 0]
    if not chosen:
        return Html()
    pictures = [
        picture(partial(plots.plot_effect, estimator, at, X, cycle=cycle))
        for at in chosen
        for cycle in (None, *cycles_of(estimator.model_, at))
    ]
    rest = (
        "The other columns stay at their median or their commonest category."
        if X is None
        else "Each curve is the mean over up to 200 of the table's rows."
    )
    return section(
        "Effects",
        note(
            f"The prediction as one column varies. {rest} Ticks mark the training quantiles, and "
            "each plot has its own scale."
        ),
        gallery(*pictures),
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
