"""ROC and precision-recall curves. scikit-learn's displays would import pyplot."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from sklearn import metrics

from prtree.jit.arrays import Floats, Table
from softforest.plots.canvas import COLOURS, GREY, LITERAL, add_heading, axes_or_new, shorten
from softforest.plots.errors import classification_of, observed_and_predicted
from softforest.plots.selection import find_output, model_of, target_name

_SIZE = 5.0, 4.6
_SHARES = -0.02, 1.02


def plot_roc(
    estimator: Any, X: Table, y: Any, ax: Axes | None = None, *, output: Any = None
) -> Axes:
    """Draw a classifier's ROC curve, with the area under it.

    Parameters
    ----------
    estimator : fitted classifier
    X : table of shape (rows, columns)
    y : array of shape (rows,)
    ax : matplotlib Axes, optional
    output : class label, optional
        The class to set against the rest. By default the second of two, or the six commonest.

    Returns
    -------
    matplotlib Axes
    """
    events = _events(estimator, X, y, output)
    ax, lines, labels = axes_or_new(ax, _SIZE), [], []
    for (name, happened, probability), colour in zip(events, COLOURS, strict=False):
        false_rate, true_rate, _ = metrics.roc_curve(happened, probability)
        lines += ax.plot(false_rate, true_rate, color=colour)
        labels.append(f"{name}: AUC {metrics.auc(false_rate, true_rate):.3f}")
    lines += ax.plot([0, 1], [0, 1], color=GREY, linewidth=1, linestyle=":")
    add_heading(ax, "ROC curve", lines, [*labels, "chance level"])
    _label(ax, estimator, events, "False positive rate", "True positive rate")
    return ax


def plot_precision_recall(
    estimator: Any, X: Table, y: Any, ax: Axes | None = None, *, output: Any = None
) -> Axes:
    """Draw a classifier's precision against its recall, with the average precision (AP).

    Parameters
    ----------
    estimator : fitted classifier
    X : table of shape (rows, columns)
    y : array of shape (rows,)
    ax : matplotlib Axes, optional
    output : class label, optional
        The class to set against the rest. By default the second of two, or the six commonest.

    Returns
    -------
    matplotlib Axes
    """
    events = _events(estimator, X, y, output)
    ax, lines, labels = axes_or_new(ax, _SIZE), [], []
    for (name, happened, probability), colour in zip(events, COLOURS, strict=False):
        precision, recall, _ = metrics.precision_recall_curve(happened, probability)
        lines += ax.plot(recall, precision, color=colour, drawstyle="steps-post")
        labels.append(f"{name}: AP {metrics.average_precision_score(happened, probability):.3f}")
        chance = ax.axhline(happened.mean(), color=colour, linewidth=1, linestyle=":")
    add_heading(ax, "Precision and recall", [*lines, chance], [*labels, "chance level"])
    _label(ax, estimator, events, "Recall", "Precision")
    return ax


def _events(estimator: Any, X: Table, y: Any, output: Any) -> list[tuple[str, Floats, Floats]]:
    """Return the classes to draw: the name, the indicator (rows,) and the probability (rows,)."""
    classes, asked = classification_of(estimator).classes, find_output(model_of(estimator), output)
    observed, predicted = observed_and_predicted(estimator, X, y)
    counts = observed.sum(axis=0)
    chosen = np.argsort(-counts, kind="stable")[: len(COLOURS)] if asked is None else [asked]
    drawn = sorted(at for at in chosen if 0 < counts[at] < len(observed))
    if not drawn:
        raise ValueError("y must hold rows of the class and rows of another, to rank them.")
    return [(shorten(classes[at], 20), observed[:, at], predicted[:, at]) for at in drawn]


def _label(ax: Axes, estimator: Any, events: list[Any], across: str, up: str) -> None:
    target = target_name(estimator.model_)
    event = f"{target} = {events[0][0]}" if len(events) == 1 else f"each class of {target}"
    ax.set(xlim=_SHARES, ylim=_SHARES)
    ax.set_xlabel(f"{across}, for {event}", **LITERAL)
    ax.set_ylabel(up)
