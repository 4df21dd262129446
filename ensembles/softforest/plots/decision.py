"""The decision curve of Vickers and Elkin (2006), for a classifier or a survival model."""

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from prtree.base.estimator import ModelEstimator
from prtree.jit.arrays import Floats, Table
from prtree.model.tasks import Survival
from softforest.plots.canvas import BLUE, GREY, LITERAL, ORANGE, add_heading, axes_or_new
from softforest.plots.errors import classification_of
from softforest.plots.rows import Events, ScoredRows, scored_rows_of
from softforest.plots.selection import find_output, model_of, output_words
from softforest.plots.survival import FollowedRows, followed_rows_of

_N_THRESHOLDS = 60


def plot_decision_curve(
    estimator: ModelEstimator,
    X: Table,
    y: ArrayLike,
    ax: Axes | None = None,
    *,
    output: str | float | None = None,
    time: float | None = None,
    cause: int = 1,
    sample_weight: ArrayLike | None = None,
    offset: ArrayLike | None = None,
) -> Axes:
    """Draw the net benefit of acting on the rows whose risk reaches each threshold.

    That is the share of the rows that are true positives, less the share that are false positives
    times the threshold's odds. It is drawn beside acting on all rows, and on none.

    Parameters
    ----------
    estimator : fitted classifier or SoftBoostSurvival
    X : table of shape (rows, columns)
    y : as in ``fit``
    ax : matplotlib Axes, optional
    output : class label, optional
        The class to act on. By default the second of two, or else the rarest.
    time, cause : optional
        For a survival model, the event to act on and the time by which it happens.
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
    >>> ax = plot_decision_curve(model, X[300:], y[300:])
    """
    if isinstance(model_of(estimator).task, Survival):
        return draw_decisions_by(followed_rows_of(estimator, X, y, sample_weight), time, cause, ax)
    return draw_decisions(scored_rows_of(estimator, X, y, sample_weight, offset), output, ax)


def draw_decisions(rows: ScoredRows, output: str | float | None, ax: Axes | None) -> Axes:
    """Draw ``plot_decision_curve`` for a classifier's rows."""
    classification_of(rows.model)
    at = find_output(rows.model, output)
    at = int(rows.mean(rows.predicted).argmin()) if at is None else at
    events = Events(rows.observed[:, at] > 0, rows.predicted[:, at], rows.weight)
    return _draw(events, " = ".join(output_words(rows.model, at)), ax)


def draw_decisions_by(rows: FollowedRows, time: float | None, cause: int, ax: Axes | None) -> Axes:
    """Draw ``plot_decision_curve`` for a survival model's rows."""
    return _draw(rows.known_events_by(time, cause), f"{rows.name_of(cause)} by {time:g}", ax)


def _draw(events: Events, name: str, ax: Axes | None) -> Axes:
    highest = np.clip(np.quantile(events.probability, 0.99), 1e-3, 0.95)
    thresholds, ax = np.linspace(0, highest, _N_THRESHOLDS), axes_or_new(ax, (5.0, 4.2))
    of_all = _net_benefit(events._replace(probability=np.ones_like(events.probability)), thresholds)
    lines = ax.plot(thresholds, _net_benefit(events, thresholds), color=BLUE)
    lines += ax.plot(thresholds, of_all, color=ORANGE, linewidth=1)
    lines.append(ax.axhline(0, color=GREY, linewidth=1, linestyle=":"))
    add_heading(ax, "Decision curve", lines, ["model", "act on all", "act on none"])
    ax.set(ylabel="Net benefit", ylim=np.array([-0.2, 1.1]) * max(of_all[0], 1e-3))
    ax.set_xlabel(f"Threshold on the risk of {name}", **LITERAL)
    return ax


def _net_benefit(events: Events, thresholds: Floats) -> Floats:
    worth = (
        np.where(events.happened, 1, -at / (1 - at)) * (events.probability >= at)
        for at in thresholds
    )
    return np.array([np.average(each, weights=events.weight) for each in worth])
