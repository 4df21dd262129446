"""One column's effect on the prediction, beside the prediction when it is missing."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, date2num
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from prtree.base.estimator import ModelEstimator
from prtree.explanation.result import display_value
from prtree.features.derived import CYCLES, DAILY_CYCLES, SEASON, TIME_OF_DAY, WEEKDAY
from prtree.jit.arrays import Floats, Table
from prtree.model import Model
from prtree.table.column import Column
from prtree.table.reading.words import as_word
from prtree.table.settings import select_columns
from softforest.plots.canvas import COLOURS, GREY, LITERAL, add_heading, axes_or_new, shorten
from softforest.plots.rows import Rows, rows_of, typical_row
from softforest.plots.selection import find_output, has_values, model_of, output_words

_POINTS = 100
_MAX_ROWS = 200
_MAX_CATEGORIES = 12
_MAX_CURVES = 4
_CYCLE_GRIDS = {TIME_OF_DAY: np.arange(0, 24, 0.25)} | {
    cycle: np.unique(days)[:: len(np.unique(days)) // _POINTS + 1]
    for cycle, days in DAILY_CYCLES.items()
}
_CYCLE_TICKS: dict[Any, dict[int, str]] = {
    TIME_OF_DAY: {hour: f"{hour}:00" for hour in range(0, 25, 6)},
    WEEKDAY: dict(enumerate(["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"])),
    SEASON: {1: "Jan", 92: "Apr", 183: "Jul", 275: "Oct"},
}
#: Matplotlib draws no date beyond the years 1 and 9999.
_DRAWN_DATES = np.array(["0002", "9999"], "M8[s]").astype(np.float64)


def plot_effect(
    estimator: ModelEstimator,
    column: str | int,
    X: Table = None,
    ax: Axes | None = None,
    *,
    output: str | float | None = None,
    cycle: str | None = None,
    sample_weight: ArrayLike | None = None,
    offset: ArrayLike | None = None,
) -> Axes:
    """Draw the prediction against one column, and the prediction when that column is missing.

    The curve covers the middle 95% of the training values, and ticks mark 20 of their quantiles. A
    categorical column shows its 12 commonest categories, in the order of their effects.

    Parameters
    ----------
    estimator : fitted tree, forest or booster
    column : str or int
        A name or a position.
    X : table of shape (rows, columns), optional
        Average over up to 200 of these rows, which gives the partial dependence. Without it, the
        other columns are held at their median or their commonest category.
    ax : matplotlib Axes, optional
    output : class label or int, optional
        The class, or the position of the target. By default the first target, the second of two
        classes, or the four classes that move most.
    cycle : "time of day", "weekday", "day of month" or "season", optional
        Draw this cycle of a date. Without it, a date's curve is its trend, with the cycles fixed.
    sample_weight : array of shape (rows,), optional
    offset : array of shape (rows,) or (rows, outputs), optional
        If ``fit`` was given one and this is not, the axis says that the offset is 0.

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from softforest import SoftBoostRegressor
    >>> X, y = load_diabetes(return_X_y=True, as_frame=True)
    >>> model = SoftBoostRegressor(n_estimators=20).fit(X[:300], y[:300])
    >>> plot_effect(model, "bmi", X).figure.savefig("bmi.png")
    """
    model = model_of(estimator)
    at = int(select_columns([column], model.schema.names, "column").argmax())
    if (role := model.schema.columns[at].role) != "feature":
        raise ValueError(
            f"{model.schema.names[at]!r} is the {role}_column, so its effect is fixed and was not "
            "learned. Choose a feature."
        )
    if X is None and (sample_weight is not None or offset is not None):
        raise ValueError("sample_weight and offset belong to rows. Pass X too.")
    rows = typical_row(estimator) if X is None else rows_of(estimator, X, sample_weight, offset)
    return draw_effect(rows, at, output, cycle, ax, is_typical=X is None)


def draw_effect(
    rows: Rows,
    at: int,
    output: str | float | None,
    cycle: str | None,
    ax: Axes | None,
    *,
    is_typical: bool,
) -> Axes:
    """Draw ``plot_effect`` for rows that have been read, and the column at a position."""
    model, rows = rows.model, rows.sample(_MAX_ROWS)
    described, asked = model.schema.columns[at], find_output(model, output)
    if cycle is not None and cycle not in cycles_of(model, at):
        raise ValueError(
            f"The model reads no {cycle!r} from {described.name!r}. Leave cycle out, or choose "
            f"from those that it reads: {list(cycles_of(model, at))}."
        )
    grid = _CYCLE_GRIDS[cycle] if cycle else _grid(described)
    means = np.array([_mean_at(rows, at, cycle, value) for value in [*grid, np.nan]])
    chosen = sorted(np.argsort(-np.ptp(means, axis=0))[:_MAX_CURVES]) if asked is None else [asked]
    if described.is_categorical:
        order = np.argsort(means[:-1, chosen[0]], kind="stable")
        grid, means[:-1] = grid[order], means[order]

    ax = axes_or_new(ax)
    lines = _draw(ax, Column(cycle) if cycle else described, grid, means[:, chosen])
    if cycle in _CYCLE_TICKS:
        ax.set_xticks(*zip(*_CYCLE_TICKS[cycle].items(), strict=True))
    names = [shorten(model.task.output_names[position], 24) for position in chosen]
    missing = Line2D([], [], color=GREY if len(chosen) > 1 else COLOURS[1], linestyle="--")
    labels = [*(names if len(names) > 1 else ["when present"]), "when missing"]
    add_heading(ax, f"Effect of {shorten(described.name)}", [*lines, missing], labels)
    ax.set_xlabel(cycle.capitalize() if cycle else shorten(described.name, 48), **LITERAL)
    whose, words = "Typical row's" if is_typical else "Mean", output_words(model, chosen[0])
    subject = " = ".join(words) if len(chosen) == 1 else words[0]
    subject += ", at an offset of 0" if rows.lacks_offset else ""
    ax.set_ylabel(f"{whose} {model.task.prediction_noun}\nof {subject}", **LITERAL)
    return ax


def cycles_of(model: Model, column: int) -> dict[str, int]:
    """Return the cycles that a model reads from a column, each with its feature."""
    derived = enumerate(model.features.derived, model.features.first_derived)
    return {each.kind: at for at, each in derived if each.column == column and each.kind in CYCLES}


def _mean_at(rows: Rows, column: int, cycle: str | None, value: float) -> Floats:
    """Return the mean prediction with a column, or else one of its cycles, set to a value."""
    model = rows.model
    raw = model.map_cells(rows.cells, partial(_raw_at, model, column, cycle, value), rows.n_jobs)
    return rows.mean(model.link(raw + rows.total_offset))


def _raw_at(model: Model, column: int, cycle: str | None, value: float, rows: Floats) -> Floats:
    cells, cycles = rows.copy(), cycles_of(model, column)
    if cycle is None or np.isnan(value):
        cells[:, column] = value
    if not cycles or np.isnan(value):
        return model.raw_of_cells(cells)
    matrix, held = model.features.matrix(cells), list(cycles.values())
    matrix[:, held] = model.features.matrix(rows)[:, held]
    if cycle is not None:
        matrix[:, cycles[cycle]] = value
    return model.raw_of_matrix(matrix, model.impute(cells, matrix))


def training_grid(estimator: Any, X: Table) -> dict[str | int, list[Any]]:
    """Return ``custom_values`` for scikit-learn's partial dependence, from the training values.

    scikit-learn's grid is NaN for numbers with many missing values, and fails for text with any.

    Parameters
    ----------
    estimator : fitted tree, forest or booster
    X : table of shape (rows, columns)
        The table that scikit-learn gets. Only the order of its columns is read.

    Returns
    -------
    dict
        The values at which ``plot_effect`` draws each column. Each is there by name and by
        position, since ``PartialDependenceDisplay`` looks up only the position.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from sklearn.inspection import partial_dependence
    >>> from softforest import SoftBoostRegressor
    >>> X, y = load_diabetes(return_X_y=True, as_frame=True)
    >>> model = SoftBoostRegressor(n_estimators=20).fit(X[:300], y[:300])
    >>> effect = partial_dependence(model, X, ["bmi"], custom_values=training_grid(model, X))
    """
    schema = model_of(estimator).schema
    positions = schema.open(X).positions
    grids: dict[str | int, list[Any]] = {}
    for column, position in zip(schema.columns, positions, strict=True):
        if has_values(column) and position is not None:
            values = [display_value(column, cell) for cell in _grid(column)]
            grids[column.name] = grids[position] = values
    return grids


def _grid(column: Column) -> Floats:
    if not has_values(column):
        raise ValueError(
            f"Column {column.name!r} was empty in training, or held only rare values, so it has "
            "no effect."
        )
    if column.is_categorical:
        commonest = np.argsort(-column.frequencies, kind="stable")[:_MAX_CATEGORIES]
        return np.sort(commonest).astype(np.float64)
    if column.kind == "boolean":
        return np.array([0.0, 1.0])
    return np.unique(np.linspace(column.quantiles[0], column.quantiles[-1], _POINTS))


def _draw(ax: Axes, column: Column, grid: Floats, means: Floats) -> list[Line2D]:
    """Draw ``means`` (grid + 1, curves), whose last row is for a missing value."""
    discrete = column.is_categorical or column.kind == "boolean"
    x = np.arange(len(grid)) if discrete else _on_axis(column, grid)
    style = "o" if discrete or len(x) == 1 else "-"
    lines = []
    for curve, colour in zip(means.T, COLOURS, strict=False):
        lines += ax.plot(x, curve[:-1], style, color=colour)
        gap_colour = colour if means.shape[1] > 1 else COLOURS[1]
        ax.axhline(curve[-1], color=gap_colour, linestyle="--", linewidth=1.2)
    ax.margins(y=0.1)
    if discrete:
        words = [as_word(column.categories[int(at)]) for at in grid] if column.categories else None
        labels = [shorten(word, 18) for word in words or ("False", "True")]
        crowded = len(labels) * max(map(len, labels)) > 40
        slant: dict[str, Any] = {"rotation": 35, "ha": "right", "rotation_mode": "anchor"}
        ax.set_xticks(x, labels, **LITERAL, **(slant if crowded else {}))
        ax.set_xlim(-0.5, len(x) - 0.5)
        return lines
    ticks = _on_axis(column, column.quantiles)
    ax.vlines(ticks, 0, 0.025, transform=ax.get_xaxis_transform(), color=GREY, linewidth=0.8)
    if column.kind == "datetime":
        ax.set_xlim(np.clip(ax.get_xlim(), *date2num(_on_axis(column, _DRAWN_DATES))))
        ax.xaxis.set_major_formatter(ConciseDateFormatter(AutoDateLocator()))
    else:
        whole = bool((column.quantiles % 1 == 0).all())
        locator = MaxNLocator(6, steps=[1, 2, 5, 10], integer=whole, min_n_ticks=1)
        ax.xaxis.set_major_locator(locator)
    return lines


def _on_axis(column: Column, cells: Floats) -> Any:
    return (cells * 1000).astype("datetime64[ms]") if column.kind == "datetime" else cells
