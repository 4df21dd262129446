"""Which columns of a table are missing together."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap

from prtree.base.parameters import READING_RULES, check_value, integer
from prtree.jit.arrays import Booleans, Floats, Table
from prtree.table.inference import infer_schema
from prtree.table.reading.source import Source, without_index
from prtree.table.settings import ReadingSettings
from softforest.plots.canvas import LITERAL, ORANGE, axes_or_new, percent, shorten

_PRESENT = "#E8E8E8"
MAX_COLUMNS, _MAX_PATTERNS = 20, 12


def plot_missingness(
    X: Table,
    ax: Axes | None = None,
    *,
    missing_values: Any = None,
    max_columns: int = MAX_COLUMNS,
    max_patterns: int = _MAX_PATTERNS,
) -> Axes:
    """Draw which columns are missing together, and in what share of the rows.

    Each line is a column that has missing values, with its share. Each strip is a pattern, the
    commonest first, and is coloured where the pattern lacks the column.

    Parameters
    ----------
    X : table of shape (rows, columns)
    ax : matplotlib Axes, optional
    missing_values : value, list of values, or dict of either by column, optional
        Codes for a missing value, as for the estimators.
    max_columns : int, default=20
        The most incomplete columns to draw. The patterns are those of these columns.
    max_patterns : int, default=12

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> X = {"age": [30, None, None, 41], "income": [5, -999, 2, 3]}
    >>> ax = plot_missingness(X, missing_values=-999)
    >>> [label.get_text() for label in ax.get_yticklabels()]
    ['age (50%)', 'income (25%)']
    """
    check_value("missing_values", missing_values, READING_RULES["missing_values"])
    check_value("max_columns", max_columns, integer(1))
    check_value("max_patterns", max_patterns, integer(1))
    source = Source(without_index(X))
    if not source.n_rows * source.n_columns:
        raise ValueError("X has no cells. Give a table with at least one row and one column.")
    schema, cells = infer_schema(source, ReadingSettings(missing_values=missing_values))
    weight = np.ones(len(cells))
    return draw_missingness(np.isnan(cells), schema.names, weight, ax, max_columns, max_patterns)


def size_for(n_columns: int) -> tuple[float, float]:
    """Return the inches of a figure that draws so many columns."""
    return 7.0, 1.5 + 0.28 * n_columns


def draw_missingness(
    gaps: Booleans,  # (rows, columns)
    names: Sequence[str],
    weight: Floats,  # (rows,)
    ax: Axes | None,
    max_columns: int = MAX_COLUMNS,
    max_patterns: int = _MAX_PATTERNS,
) -> Axes:
    """Draw ``plot_missingness`` for a table that has been read."""
    of_column = np.average(gaps, axis=0, weights=weight)
    incomplete = np.argsort(-of_column, kind="stable")[: np.count_nonzero(of_column)]
    columns = incomplete[:max_columns]
    ax = axes_or_new(ax, size_for(len(columns)))
    ax.spines[["left", "bottom"]].set_visible(False)
    ax.tick_params(length=0)
    if not len(columns):
        ax.set(title="The table has no missing values", xticks=[], yticks=[])
        return ax
    patterns, of_row = np.unique(gaps[:, columns], axis=0, return_inverse=True)
    shares = np.bincount(of_row.ravel(), weight) / weight.sum()
    shown = np.argsort(-shares, kind="stable")[:max_patterns]
    colours = ListedColormap([_PRESENT, ORANGE])
    ax.pcolormesh(patterns[shown].T, cmap=colours, vmin=0, vmax=1, edgecolors="white", linewidth=2)
    labels = [f"{shorten(names[at])} ({percent(of_column[at])})" for at in columns]
    ax.set_yticks(np.arange(len(columns)) + 0.5, labels, **LITERAL)
    ax.set_xticks(np.arange(len(shown)) + 0.5, list(map(percent, shares[shown])), fontsize="small")
    ax.set_ylim(len(columns), 0)
    label, title = "Share of the rows with each pattern", "Columns that are missing together"
    if len(shown) < len(shares):
        label += f"; {percent(1 - shares[shown].sum())} have other patterns"
    if len(columns) < len(incomplete):
        title += f" ({len(columns)} of {len(incomplete):,})"
    ax.set(xlabel=label, title=title)
    return ax
