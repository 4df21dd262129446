"""ROC and precision-recall curves. scikit-learn's displays would import pyplot."""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike
from sklearn import metrics

from prtree.base.estimator import ModelEstimator
from prtree.jit.arrays import Floats, Table
from prtree.model import Model
from softforest.plots.canvas import COLOURS, GREY, LITERAL, add_heading, axes_or_new, shorten
from softforest.plots.errors import classification_of
from softforest.plots.rows import ScoredRows, scored_rows_of
from softforest.plots.selection import find_output, target_name

_SIZE = 5.0, 4.6
_SHARES = -0.02, 1.02


class _Event(NamedTuple):
    """One class, set against the rest."""

    name: str
    happened: Floats  # (rows,)
    probability: Floats  # (rows,)


def plot_roc(
    estimator: ModelEstimator,
    X: Table,
    y: ArrayLike,
    ax: Axes | None = None,
    *,
    output: str | float | None = None,
    sample_weight: ArrayLike | None = None,
    offset: ArrayLike | None = None,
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
    >>> ax = plot_roc(model, X[300:], y[300:])
    """
    return draw_roc(scored_rows_of(estimator, X, y, sample_weight, offset), output, ax)


def draw_roc(rows: ScoredRows, output: str | float | None, ax: Axes | None) -> Axes:
    """Draw ``plot_roc`` for rows that have been read."""
    events, weight = _events(rows, output), rows.weight
    ax, lines, labels = axes_or_new(ax, _SIZE), [], []
    for (name, happened, probability), colour in zip(events, COLOURS, strict=False):
        false_rate, true_rate, _ = metrics.roc_curve(happened, probability, sample_weight=weight)
        lines += ax.plot(false_rate, true_rate, color=colour)
        labels.append(f"{name}: AUC {metrics.auc(false_rate, true_rate):.3f}")
    lines += ax.plot([0, 1], [0, 1], color=GREY, linewidth=1, linestyle=":")
    add_heading(ax, "ROC curve", lines, [*labels, "chance level"])
    _label(ax, rows.model, events, "False positive rate", "True positive rate")
    return ax


def plot_precision_recall(
    estimator: ModelEstimator,
    X: Table,
    y: ArrayLike,
    ax: Axes | None = None,
    *,
    output: str | float | None = None,
    sample_weight: ArrayLike | None = None,
    offset: ArrayLike | None = None,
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
    >>> ax = plot_precision_recall(model, X[300:], y[300:])
    """
    return draw_precision_recall(scored_rows_of(estimator, X, y, sample_weight, offset), output, ax)


def draw_precision_recall(rows: ScoredRows, output: str | float | None, ax: Axes | None) -> Axes:
    """Draw ``plot_precision_recall`` for rows that have been read."""
    events, weight = _events(rows, output), rows.weight
    ax, lines, labels = axes_or_new(ax, _SIZE), [], []
    for (name, happened, probability), colour in zip(events, COLOURS, strict=False):
        precision, recall, _ = metrics.precision_recall_curve(
            happened, probability, sample_weight=weight
        )
        lines += ax.plot(recall, precision, color=colour, drawstyle="steps-post")
        average = metrics.average_precision_score(happened, probability, sample_weight=weight)
        labels.append(f"{name}: AP {average:.3f}")
        chance = ax.axhline(float(rows.mean(happened)), color=colour, linewidth=1, linestyle=":")
    add_heading(ax, "Precision and recall", [*lines, chance], [*labels, "chance level"])
    _label(ax, rows.model, events, "Recall", "Precision")
    return ax


def _events(rows: ScoredRows, output: str | float | None) -> list[_Event]:
    """Return the classes to draw."""
    classes, asked = classification_of(rows.model).classes, find_output(rows.model, output)
    observed, predicted = rows.observed, rows.predicted
    commonest = np.argsort(-rows.mean(observed), kind="stable")[: len(COLOURS)]
    chosen = commonest if asked is None else [asked]
    drawn = sorted(at for at in chosen if np.ptp(observed[:, at]))
    if not drawn:
        raise ValueError("y must hold rows of the class and rows of another, to rank them.")
    return [_Event(shorten(classes[at], 20), observed[:, at], predicted[:, at]) for at in drawn]


def _label(ax: Axes, model: Model, events: list[_Event], across: str, up: str) -> None:
    target = target_name(model)
    event = f"{target} = {events[0].name}" if len(events) == 1 else f"each class of {target}"
    ax.set(xlim=_SHARES, ylim=_SHARES)
    ax.set_xlabel(f"{across}, for {event}", **LITERAL)
    ax.set_ylabel(up)
