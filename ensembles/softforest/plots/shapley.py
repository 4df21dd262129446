"""A summary of a table's Shapley values."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.lines import Line2D
from numpy.typing import ArrayLike

from prtree.base.estimator import ModelEstimator
from prtree.base.parameters import check_value, integer
from prtree.explanation.shapley import shapley_values
from prtree.jit.arrays import Floats, Table
from prtree.table.column import Column
from softforest.plots.canvas import (
    BLUE,
    GREY,
    LITERAL,
    ORANGE,
    add_heading,
    axes_or_new,
    dot_areas,
    shorten,
)
from softforest.plots.rows import Rows, rows_of
from softforest.plots.selection import explained_words, find_explained, ranked_features

_SHADES = LinearSegmentedColormap.from_list("low to high", [BLUE, "#B9A6C9", ORANGE])
_CATEGORY, _GAP = "#009E73", "#333333"
_SWARM_BINS, _SWARM_HEIGHT = 60, 0.38
_MAX_ROWS = 200


def plot_shapley(
    estimator: ModelEstimator,
    X: Table,
    ax: Axes | None = None,
    *,
    max_columns: int = 12,
    output: str | float | None = None,
    sample_weight: ArrayLike | None = None,
) -> Axes:
    """Draw how far each column moves each row's prediction, for up to 200 rows.

    A dot is one row's Shapley value, coloured by the column's value in that row. An offset or
    exposure is part of the row's base value, and is not drawn.

    Parameters
    ----------
    estimator : fitted tree, forest or booster
    X : table of shape (rows, columns)
    ax : matplotlib Axes, optional
    max_columns : int, default=12
        Those with the largest mean absolute value are shown.
    output : class label or int, optional
        The class, the cause, or the position of the target. By default the first, the second of two
        classes, or the class that the columns move most.
    sample_weight : array of shape (rows,), optional

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from softforest import SoftBoostRegressor
    >>> X, y = load_diabetes(return_X_y=True, as_frame=True)
    >>> model = SoftBoostRegressor(n_estimators=20).fit(X[:300], y[:300])
    >>> ax = plot_shapley(model, X[300:])
    """
    check_value("max_columns", max_columns, integer(1))
    return draw_shapley(rows_of(estimator, X, sample_weight), max_columns, output, ax)


def draw_shapley(rows: Rows, max_columns: int, output: str | float | None, ax: Axes | None) -> Axes:
    """Draw ``plot_shapley`` for rows that have been read."""
    model, rows = rows.model, rows.sample(_MAX_ROWS)
    at, cells, areas = find_explained(model, output), rows.cells, dot_areas(rows.weight, 11)
    values = shapley_values(model, cells, rows.n_jobs)
    if at is None:
        at = int(rows.mean(np.abs(values)).sum(axis=0).argmax())
    raw_output, sign = model.task.raw_output(at)
    values, gaps = sign * values[..., raw_output], model.schema.gaps(cells)
    shown = ranked_features(model, rows.mean(np.abs(values)))[:max_columns]
    columns = [model.schema.columns[position] for position in shown]

    ax = axes_or_new(ax, (6.4, 1.6 + 0.35 * len(shown)))
    ax.axvline(0, color=GREY, linewidth=0.8, zorder=0)
    for line, (position, column) in enumerate(zip(shown, columns, strict=True)):
        x, is_gap = values[:, position], gaps[:, position]
        y = line + _swarm(x, np.ptp(values))
        colours = _colours(column, cells[~is_gap, position])
        ax.scatter(
            x[~is_gap], y[~is_gap], s=areas[~is_gap], color=colours, linewidths=0, alpha=0.85
        )
        ax.scatter(x[is_gap], y[is_gap], s=areas[is_gap], color=_GAP, marker="x", linewidths=0.7)
    ax.set_yticks(range(len(shown)), [shorten(column.name, 24) for column in columns], **LITERAL)
    ax.set_ylim(len(shown) - 0.4, -0.6)
    ax.locator_params(axis="x", nbins=6)
    subject, link = " = ".join(explained_words(model, at)), model.link
    scale = "raw score" if link.is_logit and model.n_outputs > 1 else link.traits.raw_name
    ax.set_xlabel(f"Change in {f'the {scale} of {subject}' if scale else subject}", **LITERAL)
    key = {"low value": (BLUE, "o"), "high value": (ORANGE, "o")}
    key |= {"category": (_CATEGORY, "o")} if any(c.is_categorical for c in columns) else {}
    key |= {"missing": (_GAP, "x")} if gaps[:, shown].any() else {}
    dots = [Line2D([], [], color=c, marker=m, linestyle="", markersize=5) for c, m in key.values()]
    add_heading(ax, "Shapley values", dots, list(key))
    return ax


def _swarm(x: Floats, width: float) -> Floats:
    """Return offsets (rows,) that spread the dots where they crowd."""
    bins = ((x - x.min()) / (width or 1) * _SWARM_BINS).astype(np.intp)
    others = np.bincount(bins)[bins] - 1
    reach = _SWARM_HEIGHT * np.sqrt(others / max(others.max(), 1))
    return reach * np.random.default_rng(0).uniform(-1, 1, len(x))


def _colours(column: Column, cells: Floats) -> Any:
    """Shade present cells (rows,) by their rank among the training values."""
    if column.is_categorical or not len(column.quantiles) or not len(cells):
        return _CATEGORY
    if column.kind == "boolean":
        return _SHADES(cells)
    ranks = column.quantiles.searchsorted(cells) + column.quantiles.searchsorted(cells, "right")
    return _SHADES(ranks / (2 * len(column.quantiles)))
