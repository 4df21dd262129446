"""A survival model beside what happened: calibration, scores over time, and risk groups."""

from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from numpy.typing import ArrayLike

from prtree.base.estimator import ModelEstimator
from prtree.base.parameters import check_value, integer, one_of, real
from prtree.jit.arrays import Floats, Table
from prtree.model.survival.follow_up import ENTRY, EVENT, TIME
from prtree.model.survival.hazards import Hazards
from prtree.model.survival.scores import outcomes_at
from prtree.model.tasks import Survival
from softforest.plots.canvas import BLUE, COLOURS, GREY, add_heading, axes_or_new
from softforest.plots.rows import Events, Rows, equal_groups, read_targets, rows_of
from softforest.plots.selection import model_of

_SIZE = 5.0, 4.2
#: A calibration plot has a group for about this many events, within the two limits.
_EVENTS_PER_GROUP, _MIN_GROUPS, _MAX_GROUPS = 25, 3, 10
_N_RISK_GROUPS, _N_TIMES = 4, 30


@dataclass(frozen=True, eq=False, kw_only=True)
class FollowedRows(Rows):
    """Rows of a survival model, with their follow-up."""

    task: Survival
    targets: Floats  # (rows, 3)

    @property
    def loss(self) -> float:
        """The task's."""
        return self.task.loss(self.targets, self.raw, self.weight)

    def events_by(self, times: ArrayLike, cause: int) -> list[Events]:
        """Return, for each time, who has had an event of a cause, weighted for censoring."""
        check_value("cause", cause, integer(1, self.task.n_causes))
        times = self.task.checked_times(times)
        known = outcomes_at(times, self.task.hazards, self.targets, self.raw, self.weight)
        return [
            Events(known.cause[:, at] == cause, known.risk[:, cause - 1, at], known.weight[:, at])
            for at in range(len(times))
        ]

    def known_events_by(self, time: float | None, cause: int) -> Events:
        """Return the same for one time, or refuse a time at which nothing is known."""
        check_value("time", time, real(0))
        (events,) = self.events_by(np.array([time]), cause)
        if not events.weight.any():
            raise ValueError(f"No row is followed up beyond the time {time:g}. Choose another.")
        return events

    def name_of(self, cause: int) -> str:
        """Return what to call the event of a cause."""
        return f"cause {cause}" if self.task.n_causes > 1 else "the event"


def followed_rows_of(
    estimator: ModelEstimator, X: Table, y: ArrayLike, sample_weight: ArrayLike | None = None
) -> FollowedRows:
    """Read a survival model's table with its target."""
    if not isinstance(task := model_of(estimator).task, Survival):
        raise ValueError(f"A {task.kind} model has no survival curves. Use plot_predictions.")
    rows = rows_of(estimator, X, sample_weight)
    return FollowedRows(**vars(rows), task=task, targets=read_targets(rows, X, y))


def plot_risk_calibration(
    estimator: ModelEstimator,
    X: Table,
    y: ArrayLike,
    ax: Axes | None = None,
    *,
    time: float,
    cause: int = 1,
    sample_weight: ArrayLike | None = None,
) -> Axes:
    """Draw the observed against the predicted risk by a time, in groups of similar risk.

    The observed risk is Kaplan and Meier's estimate, or under competing risks Aalen and Johansen's.

    Parameters
    ----------
    estimator : fitted SoftBoostSurvival
    X : table of shape (rows, columns)
    y : as in ``fit``
    ax : matplotlib Axes, optional
    time : float
    cause : int, default=1
    sample_weight : array of shape (rows,), optional

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> import numpy as np
    >>> from softforest import SoftBoostSurvival
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(400, 2))
    >>> years = rng.exponential(np.exp(1 - X[:, 0]))
    >>> y = np.rec.fromarrays([years < 5, years.clip(max=5)], names="event,time")
    >>> model = SoftBoostSurvival(n_estimators=20).fit(X[:200], y[:200])
    >>> ax = plot_risk_calibration(model, X[200:], y[200:], time=2)
    """
    return draw_risk_calibration(followed_rows_of(estimator, X, y, sample_weight), time, cause, ax)


def draw_risk_calibration(rows: FollowedRows, time: float, cause: int, ax: Axes | None) -> Axes:
    """Draw ``plot_risk_calibration`` for rows that have been read."""
    events = rows.known_events_by(time, cause)
    n_groups = np.clip(events.happened.sum() // _EVENTS_PER_GROUP, _MIN_GROUPS, _MAX_GROUPS)
    group, points = equal_groups(events.probability, rows.weight, int(n_groups)), []
    for at in range(group.max() + 1):
        # Within a group, these weights for censoring give just those estimates.
        some = rows.take(group == at)
        known = outcomes_at(
            np.array([time]), rows.task.hazards, some.targets, some.raw, some.weight
        )
        if known.weight.any():
            has_entered = known.risk[:, cause - 1, 0] > 0
            predicted = np.average(
                known.risk[:, cause - 1, 0], weights=some.weight * has_entered + 1e-300
            )
            points.append([predicted, np.average(known.cause == cause, weights=known.weight)])
    ax, (predicted, observed) = axes_or_new(ax, _SIZE), np.reshape(points, (-1, 2)).T
    end = min(1.1 * np.max(points, initial=0.01), 1.02)
    lines = ax.plot(predicted, observed, color=BLUE, marker="o")
    lines += ax.plot([0, end], [0, end], color=GREY, linewidth=1, linestyle=":")
    add_heading(ax, f"Calibration at {time:g}", lines, ["groups of rows", "perfect"])
    estimate = "Aalen–Johansen" if rows.task.n_causes > 1 else "Kaplan–Meier"
    ax.set(xlabel=f"Predicted risk of {rows.name_of(cause)}", ylabel=f"Observed risk ({estimate})")
    return ax


def plot_score_over_time(
    estimator: ModelEstimator,
    X: Table,
    y: ArrayLike,
    ax: Axes | None = None,
    *,
    score: str = "auc",
    cause: int = 1,
    sample_weight: ArrayLike | None = None,
) -> Axes:
    """Draw the time-dependent AUC or the Brier score, beside that of one risk for all rows.

    The AUC sets the rows that have had the cause by a time against all the others.

    Parameters
    ----------
    estimator : fitted SoftBoostSurvival
    X : table of shape (rows, columns)
    y : as in ``fit``
    ax : matplotlib Axes, optional
    score : "auc" or "brier", default="auc"
    cause : int, default=1
    sample_weight : array of shape (rows,), optional

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> import numpy as np
    >>> from softforest import SoftBoostSurvival
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(400, 2))
    >>> years = rng.exponential(np.exp(1 - X[:, 0]))
    >>> y = np.rec.fromarrays([years < 5, years.clip(max=5)], names="event,time")
    >>> model = SoftBoostSurvival(n_estimators=20).fit(X[:200], y[:200])
    >>> ax = plot_score_over_time(model, X[200:], y[200:], score="brier")
    """
    check_value("score", score, one_of("auc", "brier"))
    return draw_score_over_time(followed_rows_of(estimator, X, y, sample_weight), score, cause, ax)


def draw_score_over_time(rows: FollowedRows, score: str, cause: int, ax: Axes | None) -> Axes:
    """Draw ``plot_score_over_time`` for rows that have been read."""
    times, ax = np.unique(np.linspace(*rows.task.scored_between, _N_TIMES)), axes_or_new(ax, _SIZE)
    events, lines = rows.events_by(times, cause), []
    for colour, judged in ((BLUE, events), (GREY, [each.without_features() for each in events])):
        values = [each.auc if score == "auc" else each.brier_score for each in judged]
        lines += ax.plot(times, values, color=colour, marker=".")
    name = "Time-dependent AUC" if score == "auc" else "Brier score"
    add_heading(ax, name, lines, ["model", "one risk for all"])
    ax.set(xlabel="Time", ylabel=f"{name}, for {rows.name_of(cause)}")
    return ax


def plot_risk_groups(
    estimator: ModelEstimator,
    X: Table,
    y: ArrayLike,
    ax: Axes | None = None,
    *,
    sample_weight: ArrayLike | None = None,
) -> Axes:
    """Draw the Kaplan–Meier curve of each quarter of the rows by risk, and its predicted curve.

    Parameters
    ----------
    estimator : fitted SoftBoostSurvival
    X : table of shape (rows, columns)
    y : as in ``fit``
    ax : matplotlib Axes, optional
    sample_weight : array of shape (rows,), optional

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> import numpy as np
    >>> from softforest import SoftBoostSurvival
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(400, 2))
    >>> years = rng.exponential(np.exp(1 - X[:, 0]))
    >>> y = np.rec.fromarrays([years < 5, years.clip(max=5)], names="event,time")
    >>> model = SoftBoostSurvival(n_estimators=20).fit(X[:200], y[:200])
    >>> ax = plot_risk_groups(model, X[200:], y[200:])
    """
    return draw_risk_groups(followed_rows_of(estimator, X, y, sample_weight), ax)


def draw_risk_groups(rows: FollowedRows, ax: Axes | None) -> Axes:
    """Draw ``plot_risk_groups`` for rows that have been read."""
    group, ax = (
        equal_groups(rows.predicted[:, 0], rows.weight, _N_RISK_GROUPS),
        axes_or_new(ax, _SIZE),
    )
    lines, n_causes = [], rows.task.n_causes
    for at, colour in zip(range(group.max() + 1), COLOURS, strict=False):
        some = rows.take(group == at)
        times = np.linspace(
            rows.targets[:, ENTRY].min(),
            min(some.targets[:, TIME].max(), rows.task.follow_up),
            10 * _N_TIMES,
        )
        observed = np.ones_like(times)
        if some.targets[:, EVENT].any():
            own = Hazards.of(some.targets, some.weight, n_causes)
            observed = np.exp(-np.append(0, own.baseline.sum(axis=0).cumsum()))[own.steps_by(times)]
        lines += ax.plot(times, observed, color=colour, drawstyle="steps-post")
        drawn = some.sample(2000)
        predicted = drawn.mean(rows.task.incidence(drawn.raw, times)[:, 0])
        ax.plot(times, predicted, color=colour, linewidth=1, linestyle="--")
    labels = [f"group {at + 1}" for at in range(len(lines))]
    dashed = Line2D([], [], color=GREY, linewidth=1, linestyle="--")
    add_heading(ax, "Survival by rising risk", [*lines, dashed], [*labels, "predicted"])
    ax.set(xlabel="Time", ylabel="Share with no event (Kaplan–Meier)", ylim=(None, 1.02))
    return ax
