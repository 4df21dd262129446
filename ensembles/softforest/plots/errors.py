"""Plots of predicted against observed values."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from sklearn.metrics import confusion_matrix

from prtree.jit.arrays import Booleans, Floats, Table
from prtree.model import Model
from prtree.model.tasks import Classification, Regression
from prtree.model.tasks.classification import choose_classes
from softforest.plots.canvas import BLUE, GREY, LITERAL, ORANGE, add_heading, axes_or_new, shorten
from softforest.plots.selection import find_output, model_of, output_words, target_name

_MAX_POINTS = 3000
_MAX_CLASSES = 20


def plot_predictions(
    estimator: Any, X: Table, y: Any, ax: Axes | None = None, *, output: Any = None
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

    Returns
    -------
    matplotlib Axes
    """
    model = model_of(estimator)
    at = find_output(model, output)
    observed, predicted = observed_and_predicted(estimator, X, y)
    ax = axes_or_new(ax, (5.0, 4.6))
    if at is None:
        top = np.arange(len(predicted)), predicted.argmax(axis=1)
        _calibration(ax, predicted[top], observed[top], "the top class")
    elif isinstance(model.task, Classification):
        _calibration(ax, predicted[:, at], observed[:, at], " = ".join(output_words(model, at)))
    else:
        _scatter(ax, "Observed against predicted", model, X, predicted, observed, at)
        ends = min(ax.get_xlim()[0], ax.get_ylim()[0]), max(ax.get_xlim()[1], ax.get_ylim()[1])
        ax.set(xlim=ends, ylim=ends)
        _name_axes(ax, "Predicted", "Observed", target_name(model, at))
    ax.plot(ax.get_xlim(), ax.get_xlim(), color=GREY, linewidth=1, linestyle=":", zorder=0)
    return ax


def plot_residuals(
    estimator: Any, X: Table, y: Any, ax: Axes | None = None, *, output: int | None = None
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

    Returns
    -------
    matplotlib Axes
    """
    model = model_of(estimator)
    if isinstance(model.task, Classification):
        raise ValueError("A classifier has no residuals. Use plot_confusion or plot_predictions.")
    at = find_output(model, output) or 0
    observed, predicted = observed_and_predicted(estimator, X, y)
    ax = axes_or_new(ax)
    _scatter(ax, "Residuals", model, X, predicted, observed - predicted, at)
    ax.axhline(0, color=GREY, linewidth=1, linestyle=":", zorder=0)
    _name_axes(ax, "Predicted", "Observed − predicted", target_name(model, at))
    return ax


def plot_confusion(estimator: Any, X: Table, y: Any, ax: Axes | None = None) -> Axes:
    """Draw the confusion matrix, with each count shaded by its share of the observed class.

    Beyond 20 classes, the rarest are merged.

    Parameters
    ----------
    estimator : fitted classifier
    X : table of shape (rows, columns)
    y : array of shape (rows,)
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes
    """
    task = classification_of(estimator)
    classes = task.classes
    observed, predicted = observed_and_predicted(estimator, X, y)
    kept = np.arange(len(classes))
    if len(classes) > _MAX_CLASSES:
        kept = np.sort(np.argsort(-observed.sum(axis=0), kind="stable")[: _MAX_CLASSES - 1])
    labels = [shorten(label, 20) for label in classes[kept]]
    labels += ["(others)"] if len(kept) < len(classes) else []
    place = np.full(len(classes), len(kept))
    place[kept] = range(len(kept))
    ticks = np.arange(len(labels))
    chosen = choose_classes(predicted, task.threshold)
    counts = confusion_matrix(place[observed.argmax(1)], place[chosen], labels=ticks)
    shares = counts / np.maximum(counts.sum(axis=1, keepdims=True), 1)

    ax = axes_or_new(ax, (4.5 + 0.15 * len(labels), 4.0 + 0.15 * len(labels)))
    size = 10 if len(labels) <= 8 else 7
    ax.pcolormesh(ticks, ticks, shares, cmap="Blues", vmin=0, vmax=1, edgecolors="white")
    for row, column in np.argwhere(counts):
        colour = "white" if shares[row, column] > 0.55 else "black"
        count = f"{counts[row, column]:,}"
        ax.text(column, row, count, ha="center", va="center", color=colour, fontsize=size)
    crowded = len(labels) * max(map(len, labels)) > 36
    ax.set_xticks(ticks, labels, rotation=90 if crowded else 0, fontsize=size, **LITERAL)
    ax.set_yticks(ticks, labels, fontsize=size, **LITERAL)
    ax.set_title("Confusion matrix")
    _name_axes(ax, "Predicted", "Observed", target_name(estimator.model_))
    ax.set_ylim(len(labels) - 0.5, -0.5)
    return ax


def classification_of(estimator: object) -> Classification:
    """Return a classifier's task, and refuse any other model."""
    task = model_of(estimator).task
    if not isinstance(task, Classification):
        advice = "Use plot_residuals or plot_predictions for a regressor."
        raise ValueError(f"A {task.kind} model has no classes. {advice}")
    return task


def observed_and_predicted(estimator: object, X: Table, y: Table) -> tuple[Floats, Floats]:
    """Return targets and predictions (rows, targets), or indicators and probabilities."""
    model = model_of(estimator)
    task, predicted = model.task, model.predict(X, getattr(estimator, "n_jobs", 1))
    if not isinstance(task, Regression | Classification):
        raise ValueError(f"The predictions of a {task.kind} model cannot be set against y here.")
    if not len(predicted):
        raise ValueError("X has no rows, so there is nothing to compare.")
    targets = task.read(y, np.ones(len(predicted), bool))
    return targets if isinstance(task, Regression) else task.indicators(targets), predicted


def rows_with_gaps(model: Model, cells: Floats) -> Booleans:
    """Tell which rows of ``cells`` (rows, columns) lack a value, ignoring always-empty columns."""
    had_values = [column.gap_share < 1 for column in model.schema.columns]
    return np.asarray(model.schema.gaps(cells)[:, had_values].any(axis=1))


def _name_axes(ax: Axes, across: str, up: str, target: str) -> None:
    ax.set_xlabel(f"{across} {target}", **LITERAL)
    ax.set_ylabel(f"{up} {target}", **LITERAL)


def _scatter(ax: Axes, title: str, model: Model, X: Table, x: Floats, y: Floats, at: int) -> None:
    """Draw one target of two arrays (rows, targets) against each other."""
    drawn = np.sort(np.random.default_rng(0).permutation(len(x))[:_MAX_POINTS])
    has_gaps = rows_with_gaps(model, model.schema.cells(X)[drawn])
    look: dict[str, Any] = {"s": 16 if len(drawn) < 1000 else 7, "alpha": 0.6, "linewidths": 0}
    groups = [
        ax.scatter(x[rows, at], y[rows, at], color=colour, **look)
        for rows, colour in ((drawn[~has_gaps], BLUE), (drawn[has_gaps], ORANGE))
    ]
    ax.locator_params(nbins=6)
    labels = ["complete rows", "rows with missing values"] if has_gaps.any() else []
    suffix = f", {target_name(model, at)}" if model.task.n_targets > 1 else ""
    add_heading(ax, title + suffix, groups, labels)


def _calibration(ax: Axes, probability: Floats, happened: Floats, event: str) -> None:
    """Draw up to ten equal groups of rows, each with Wilson's 95% interval for its share."""
    cuts = np.quantile(probability, np.linspace(0, 1, np.clip(len(probability) // 20, 2, 10) + 1))
    group = np.unique(np.searchsorted(cuts[1:-1], probability), return_inverse=True)[1]
    count, z = np.bincount(group), 1.96
    mean, share = (np.bincount(group, values) / count for values in (probability, happened))
    centre = (count * share + z**2 / 2) / (count + z**2)
    reach = z * np.sqrt(count * share * (1 - share) + z**2 / 4) / (count + z**2)
    bars = ax.vlines(mean, centre - reach, centre + reach, color=BLUE, alpha=0.35)
    lines = ax.plot(mean, share, "o-", color=BLUE)
    add_heading(ax, "Calibration", [*lines, bars], ["groups of rows", "95% interval"])
    ax.set(xlim=(-0.02, 1.02), ylim=(-0.02, 1.02), ylabel="Observed frequency")
    ax.set_xlabel(f"Predicted probability of {event}", **LITERAL)
