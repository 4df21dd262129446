"""Plots of predicted against observed values."""

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike
from sklearn.metrics import confusion_matrix

from prtree.base.estimator import ModelEstimator
from prtree.jit.arrays import Floats, Table
from prtree.model import Model
from prtree.model.tasks import Classification
from prtree.model.tasks.classification import choose_classes
from softforest.plots.canvas import (
    BLUE,
    GREY,
    LITERAL,
    ORANGE,
    add_heading,
    amount,
    axes_or_new,
    dot_areas,
    shorten,
)
from softforest.plots.rows import ScoredRows, equal_groups, scored_rows_of
from softforest.plots.selection import find_output, model_of, output_words, target_name

_MAX_POINTS = 3000
_MAX_CLASSES = 20


def plot_predictions(
    estimator: ModelEstimator,
    X: Table,
    y: ArrayLike,
    ax: Axes | None = None,
    *,
    output: str | float | None = None,
    sample_weight: ArrayLike | None = None,
    offset: ArrayLike | None = None,
) -> Axes:
    """Draw observed against predicted values; for a classifier, its calibration.

    Rows with missing values have their own colour. At most 3,000 rows are drawn, as a sample.

    Parameters
    ----------
    estimator : fitted tree, forest or booster
    X : table of shape (rows, columns)
    y : array of shape (rows,) or (rows, targets)
    ax : matplotlib Axes, optional
    output : class label or int, optional
        The class, or the position of the target. By default the first target, the second of two
        classes, or each row's most probable class.
    sample_weight : array of shape (rows,), optional
    offset : array of shape (rows,) or (rows, outputs), optional
        Required if ``fit`` was given one.

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from softforest import SoftBoostRegressor
    >>> X, y = load_diabetes(return_X_y=True, as_frame=True)
    >>> model = SoftBoostRegressor(n_estimators=20).fit(X[:300], y[:300])
    >>> ax = plot_predictions(model, X[300:], y[300:])
    """
    return draw_predictions(scored_rows_of(estimator, X, y, sample_weight, offset), output, ax)


def draw_predictions(rows: ScoredRows, output: str | float | None, ax: Axes | None) -> Axes:
    """Draw ``plot_predictions`` for rows that have been read."""
    model, observed, predicted = rows.model, rows.observed, rows.predicted
    at = find_output(model, output)
    ax = axes_or_new(ax, (5.0, 4.6))
    if at is None:
        top = np.arange(len(predicted)), predicted.argmax(axis=1)
        _calibration(ax, rows, predicted[top], observed[top], "the top class")
    elif isinstance(model.task, Classification):
        event = " = ".join(output_words(model, at))
        _calibration(ax, rows, predicted[:, at], observed[:, at], event)
    else:
        drawn = rows.sample(_MAX_POINTS)
        _scatter(ax, "Observed against predicted", drawn, drawn.observed, at)
        ends = min(ax.get_xlim()[0], ax.get_ylim()[0]), max(ax.get_xlim()[1], ax.get_ylim()[1])
        ax.set(xlim=ends, ylim=ends)
        _name_axes(ax, "Predicted", "Observed", target_name(model, at))
    ax.plot(ax.get_xlim(), ax.get_xlim(), color=GREY, linewidth=1, linestyle=":", zorder=0)
    return ax


def plot_residuals(
    estimator: ModelEstimator,
    X: Table,
    y: ArrayLike,
    ax: Axes | None = None,
    *,
    output: int | None = None,
    sample_weight: ArrayLike | None = None,
    offset: ArrayLike | None = None,
) -> Axes:
    """Draw a regressor's residuals against its predictions.

    Parameters
    ----------
    estimator : fitted regressor
    X : table of shape (rows, columns)
    y : array of shape (rows,) or (rows, targets)
    ax : matplotlib Axes, optional
    output : int, optional
        The position of the target, by default the first.
    sample_weight : array of shape (rows,), optional
    offset : array of shape (rows,) or (rows, outputs), optional
        Required if ``fit`` was given one.

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from softforest import SoftBoostRegressor
    >>> X, y = load_diabetes(return_X_y=True, as_frame=True)
    >>> model = SoftBoostRegressor(n_estimators=20).fit(X[:300], y[:300])
    >>> ax = plot_residuals(model, X[300:], y[300:])
    """
    if isinstance(model_of(estimator).task, Classification):
        raise ValueError("A classifier has no residuals. Use plot_confusion or plot_predictions.")
    return draw_residuals(scored_rows_of(estimator, X, y, sample_weight, offset), output, ax)


def draw_residuals(rows: ScoredRows, output: int | None, ax: Axes | None) -> Axes:
    """Draw ``plot_residuals`` for rows that have been read."""
    model, drawn = rows.model, rows.sample(_MAX_POINTS)
    at = find_output(model, output) or 0
    ax = axes_or_new(ax)
    _scatter(ax, "Residuals", drawn, drawn.observed - drawn.predicted, at)
    ax.axhline(0, color=GREY, linewidth=1, linestyle=":", zorder=0)
    _name_axes(ax, "Predicted", "Observed − predicted", target_name(model, at))
    return ax


def plot_confusion(
    estimator: ModelEstimator,
    X: Table,
    y: ArrayLike,
    ax: Axes | None = None,
    *,
    sample_weight: ArrayLike | None = None,
    offset: ArrayLike | None = None,
) -> Axes:
    """Draw the confusion matrix, with each count shaded by its share of the observed class.

    Beyond 20 classes, the rarest are merged.

    Parameters
    ----------
    estimator : fitted classifier
    X : table of shape (rows, columns)
    y : array of shape (rows,)
    ax : matplotlib Axes, optional
    sample_weight : array of shape (rows,), optional
    offset : array of shape (rows,) or (rows, outputs), optional
        Required if ``fit`` was given one.

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> from sklearn.datasets import load_breast_cancer
    >>> from softforest import SoftBoostClassifier
    >>> X, y = load_breast_cancer(return_X_y=True, as_frame=True)
    >>> model = SoftBoostClassifier(n_estimators=20).fit(X[:300], y[:300])
    >>> ax = plot_confusion(model, X[300:], y[300:])
    """
    return draw_confusion(scored_rows_of(estimator, X, y, sample_weight, offset), ax)


def draw_confusion(rows: ScoredRows, ax: Axes | None) -> Axes:
    """Draw ``plot_confusion`` for rows that have been read."""
    task = classification_of(rows.model)
    classes = task.classes
    kept = np.arange(len(classes))
    if len(classes) > _MAX_CLASSES:
        kept = np.sort(np.argsort(-rows.mean(rows.observed), kind="stable")[: _MAX_CLASSES - 1])
    labels = [shorten(label, 20) for label in classes[kept]]
    labels += ["(others)"] if len(kept) < len(classes) else []
    place = np.full(len(classes), len(kept))
    place[kept] = range(len(kept))
    ticks = np.arange(len(labels))
    pairs = place[rows.observed.argmax(1)], place[choose_classes(rows.predicted, task.threshold)]
    counts = confusion_matrix(*pairs, labels=ticks, sample_weight=rows.weight)
    totals = counts.sum(axis=1, keepdims=True)
    shares = counts / np.where(totals > 0, totals, 1)

    ax = axes_or_new(ax, (4.5 + 0.15 * len(labels), 4.0 + 0.15 * len(labels)))
    size = 10 if len(labels) <= 8 else 7
    ax.pcolormesh(ticks, ticks, shares, cmap="Blues", vmin=0, vmax=1, edgecolors="white")
    for row, column in np.argwhere(counts):
        colour = "white" if shares[row, column] > 0.55 else "black"
        count = amount(counts[row, column])
        ax.text(column, row, count, ha="center", va="center", color=colour, fontsize=size)
    crowded = len(labels) * max(map(len, labels)) > 36
    ax.set_xticks(ticks, labels, rotation=90 if crowded else 0, fontsize=size, **LITERAL)
    ax.set_yticks(ticks, labels, fontsize=size, **LITERAL)
    ax.set_title("Confusion matrix")
    _name_axes(ax, "Predicted", "Observed", target_name(rows.model))
    ax.set_ylim(len(labels) - 0.5, -0.5)
    return ax


def classification_of(model: Model) -> Classification:
    """Return a classifier's task, and refuse any other model."""
    task = model.task
    if not isinstance(task, Classification):
        advice = "Use plot_residuals or plot_predictions for a regressor."
        raise ValueError(f"A {task.kind} model has no classes. {advice}")
    return task


def _name_axes(ax: Axes, across: str, up: str, target: str) -> None:
    ax.set_xlabel(f"{across} {target}", **LITERAL)
    ax.set_ylabel(f"{up} {target}", **LITERAL)


def _scatter(ax: Axes, title: str, rows: ScoredRows, heights: Floats, at: int) -> None:
    """Draw one target's heights (rows, targets) against its predictions."""
    model, has_gaps = rows.model, rows.has_gaps
    x, y = rows.predicted[:, at], heights[:, at]
    areas = dot_areas(rows.weight, 16 if len(rows) < 1000 else 7)
    groups = [
        ax.scatter(x[chosen], y[chosen], s=areas[chosen], color=colour, alpha=0.6, linewidths=0)
        for chosen, colour in ((~has_gaps, BLUE), (has_gaps, ORANGE))
    ]
    ax.locator_params(nbins=6)
    labels = ["complete rows", "rows with missing values"] if has_gaps.any() else []
    suffix = f", {target_name(model, at)}" if model.task.n_targets > 1 else ""
    add_heading(ax, title + suffix, groups, labels)


def _calibration(
    ax: Axes, rows: ScoredRows, probability: Floats, happened: Floats, event: str
) -> None:
    """Draw up to ten equal groups of rows, each with Wilson's 95% interval for its share."""
    weight, z = rows.weight / rows.weight.max(), 1.96
    group = equal_groups(probability, rows.weight, min(max(rows.count // 20, 2), 10))
    total = np.bincount(group, weight)
    mean, share = (np.bincount(group, weight * each) / total for each in (probability, happened))
    # Observations of unequal weight tell as much as this smaller number of equal ones (Kish).
    count = total**2 / np.bincount(group, weight**2 / rows.copies)
    centre = (count * share + z**2 / 2) / (count + z**2)
    reach = z * np.sqrt(count * share * (1 - share) + z**2 / 4) / (count + z**2)
    bars = ax.vlines(mean, centre - reach, centre + reach, color=BLUE, alpha=0.35)
    lines = ax.plot(mean, share, "o-", color=BLUE)
    add_heading(ax, "Calibration", [*lines, bars], ["groups of rows", "95% interval"])
    ax.set(xlim=(-0.02, 1.02), ylim=(-0.02, 1.02), ylabel="Observed frequency")
    ax.set_xlabel(f"Predicted probability of {event}", **LITERAL)
