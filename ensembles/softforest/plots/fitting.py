"""Plots of what a fit found: importances, the learning curve and the search for σ."""

from itertools import cycle

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullFormatter, StrMethodFormatter

from prtree.base.estimator import ModelEstimator
from prtree.base.parameters import check_value, integer
from softforest.plots.canvas import (
    BLUE,
    COLOURS,
    GREY,
    LITERAL,
    ORANGE,
    add_heading,
    axes_or_new,
    percent,
    shorten,
)
from softforest.plots.record import FitRecord
from softforest.plots.selection import model_of, ranked_features, target_name

_CURVE_NAMES = {"train": "the model, on training rows", "out of bag": "held out (out of bag)"}
#: Beyond this ratio of lengths, the shortest curve is only readable on a logarithmic axis.
_MAX_LINEAR_RATIO = 4


def plot_importances(
    estimator: ModelEstimator, ax: Axes | None = None, *, max_columns: int = 20
) -> Axes:
    """Draw ``feature_importances_`` as bars, the largest first. An offset or exposure has none.

    Parameters
    ----------
    estimator : fitted tree, forest or booster
    ax : matplotlib Axes, optional
    max_columns : int, default=20
        The maximum number of bars.

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from softforest import SoftBoostRegressor
    >>> X, y = load_diabetes(return_X_y=True, as_frame=True)
    >>> model = SoftBoostRegressor(n_estimators=20).fit(X[:300], y[:300])
    >>> ax = plot_importances(model, max_columns=5)
    """
    check_value("max_columns", max_columns, integer(1))
    model = model_of(estimator)
    names, importances = model.schema.names, estimator.feature_importances_
    order = ranked_features(model, importances)
    shown, rest = order[:max_columns], order[max_columns:]
    shares = importances[shown]

    ax = axes_or_new(ax, (6.0, 1.3 + 0.25 * len(shown)))
    bars = ax.barh(range(len(shown)), shares, height=0.7, color=BLUE)
    ax.bar_label(bars, list(map(percent, shares)), padding=3, fontsize="small")
    ax.set_yticks(range(len(shown)), [shorten(names[at]) for at in shown], **LITERAL)
    ax.xaxis.set_major_formatter(FuncFormatter(lambda share, _: f"{100 * share:g}%"))
    ax.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    ax.set(xlim=(0, 1.15 * (max(shares) or 1)), ylim=(len(shown) - 0.4, -0.6))
    others = f"\n({len(rest):,} more columns have {percent(importances[rest].sum())})"
    ax.set_xlabel(f"Share of the reduction in training loss{others if len(rest) else ''}")
    ax.set_title("Importances")
    return ax


def plot_learning_curve(estimator: ModelEstimator, ax: Axes | None = None) -> Axes:
    """Draw an ensemble's ``learning_curves_``, and mark the round at which the model ends.

    A booster's held-out curves are those of its pilot fits, with a dot at the best round of each.
    They use a higher learning rate than the final model, and so end sooner.

    Parameters
    ----------
    estimator : fitted forest or booster
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from softforest import SoftBoostRegressor
    >>> X, y = load_diabetes(return_X_y=True, as_frame=True)
    >>> ax = plot_learning_curve(SoftBoostRegressor(n_estimators=20, cv=3).fit(X, y))
    """
    targets = _all_targets(estimator)
    record = FitRecord.of(estimator)
    curves = record.learning_curves
    if not curves:
        raise ValueError(
            f"This {type(estimator).__name__} has no learning curve. A booster has one, and so "
            "does a forest with out-of-bag rows; for a single tree, see plot_sigma_search."
        )
    ax, lines, colours = axes_or_new(ax), [], cycle(COLOURS)
    labels = [_CURVE_NAMES.get(name, "") for name in curves]
    for at, (name, losses) in enumerate(curves.items()):
        rounds, held_out = np.arange(1, len(losses) + 1), name != "train"
        colour = next(colours) if held_out else GREY
        lines += ax.plot(rounds, losses, color=colour, linestyle="-" if held_out else "--")
        is_pilot = name not in _CURVE_NAMES
        if is_pilot:
            labels[at] = f"held out, pilot with {name.removeprefix('validation ')} trees"
        if np.isfinite(losses).any() and (is_pilot or len(losses) == 1):
            best = np.nanargmin(losses)
            ax.plot(rounds[best], losses[best], "o", color=colour, markersize=5)
    unit, n_rounds = "tree" if "out of bag" in curves else "round", len(next(iter(curves.values())))
    lines.append(ax.axvline(n_rounds, color="black", linewidth=1, linestyle=":"))
    labels.append(f"the model ends at {unit} {n_rounds:,}")
    lengths = list(map(len, curves.values()))
    across = "Trees" if unit == "tree" else "Boosting round"
    if max(lengths) > _MAX_LINEAR_RATIO * min(lengths):
        ax.set_xscale("log")
        ax.xaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
        ax.xaxis.set_minor_formatter(NullFormatter())
    else:
        ax.xaxis.set_major_locator(MaxNLocator(7, steps=[1, 2, 5, 10], integer=True, min_n_ticks=1))
    if len(curves) > 1:
        across += "\n(a dot is a pilot fit's best round;\npilot fits use a higher learning rate)"
    ax.set_xlabel(across)
    ax.set_ylabel(f"{shorten(record.loss_name)} of {targets}\n(lower is better)", **LITERAL)
    add_heading(ax, "Learning curve", lines, labels)
    return ax


def plot_sigma_search(estimator: ModelEstimator, ax: Axes | None = None) -> Axes:
    """Draw the held-out error of each σ that a ``PRTreeRegressor`` tried.

    Parameters
    ----------
    estimator : fitted PRTreeRegressor
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from softforest import PRTreeRegressor
    >>> X, y = load_diabetes(return_X_y=True, as_frame=True)
    >>> ax = plot_sigma_search(PRTreeRegressor().fit(X, y))
    """
    targets = _all_targets(estimator)
    search = FitRecord.of(estimator).sigma_search
    if not search:
        raise ValueError(
            f"This {type(estimator).__name__} did not search for σ. A PRTreeRegressor does, when "
            "smoothing or sigma has several candidates."
        )
    rmse, relative = search["rmse"], np.isfinite(search["smoothing"]).all()
    position = search["smoothing"] if relative else np.arange(len(rmse))
    order, best = np.argsort(position), np.nanargmin(rmse)
    ax = axes_or_new(ax)
    tried = ax.plot(position[order], rmse[order], "o-" if relative else "o", color=BLUE)
    chosen = ax.plot(position[best], rmse[best], "o", markersize=12, color=ORANGE, fillstyle="none")
    ax.set_ylabel(f"Held-out RMSE of {targets}", **LITERAL)
    if relative:
        ax.set_xlabel("σ, in standard deviations of each column (0 is a hard tree)")
    else:
        ax.set_xlabel("Candidate (row of the sigma parameter)")
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    add_heading(ax, "The search for σ", [*tried, *chosen], ["tried", "chosen"])
    return ax


def _all_targets(estimator: object) -> str:
    model = model_of(estimator)
    return "the targets" if model.task.n_targets > 1 else target_name(model)
