"""The page: its sections, in order."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from importlib import resources
from typing import Any

import numpy as np

from prtree import __version__
from prtree.jit.arrays import Table
from prtree.model import Model
from prtree.model.tasks.task import target_names_of
from prtree.table.inference import describe
from prtree.table.reading.messages import counted
from prtree.table.schema import Schema
from softforest import plots
from softforest.plots.canvas import percent, shorten
from softforest.plots.selection import model_of, target_name
from softforest.report.columns import effects_section, importance_section, shapley_section
from softforest.report.findings import findings_section
from softforest.report.gaps import gaps_section
from softforest.report.held_out import held_out_section
from softforest.report.labelled import Labelled, groups_by
from softforest.report.markup import Html, element, gallery, join, note, picture, section
from softforest.report.outages import outage_section
from softforest.report.scores import (
    errors_section,
    groups_section,
    predictions_section,
    scores_section,
    thresholds_section,
)

_HEAD = Html(
    '<meta charset="utf-8">\n<meta name="viewport" content="width=device-width, initial-scale=1">\n'
    '<meta http-equiv="Content-Security-Policy" '
    "content=\"default-src 'none'; img-src data:; style-src 'unsafe-inline'\">\n"
)


def render_report(
    estimator: Any,
    X: Table = None,
    y: Any = None,
    title: str = "softforest report",
    *,
    target: str | Sequence[str] | None = None,
    unit: str = "",
    by: Any = None,
    compare: Any = None,
) -> str:
    """Return one HTML page on a fitted estimator. It has no script and loads nothing.

    Parameters
    ----------
    estimator : fitted tree, forest or booster
    X : table of shape (rows, columns), optional
        Adds the findings of ``check_input``, Shapley values, and the effects of missing values.
    y : array of shape (rows,) or (rows, targets), optional
        Adds the scores on ``X``, which then lead the page, and pictures of the errors.
    title : str
    target : str or list of str, optional
        What to call the target on the axes. By default the name that ``y`` had in training.
    unit : str, optional
        The target's unit, such as "kg".
    by : column of X, or array of shape (rows,), optional
        Adds the scores in each of its groups. The model need not read this column.
    compare : array of shape (rows,), (rows, targets) or (rows, classes), optional
        A champion's predictions for ``X``, or its probabilities, to score beside the model's.

    Returns
    -------
    str
        Write it as UTF-8.
    """
    model = model_of(estimator)
    if X is None and y is not None:
        raise ValueError("y was given without X. Pass the table that it belongs to.")
    if y is None and (by is not None or compare is not None):
        raise ValueError("by and compare need rows to score. Pass X and y.")
    grouped = None if by is None else groups_by(by, model, X)
    if grouped is not None and np.ndim(by) == 0:  # X may have this column beside the model's.
        spare_names = *model.schema.spare_names, grouped[0]
        model = replace(model, schema=replace(model.schema, spare_names=spare_names))
    if X is not None and not model.schema.open(X).n_rows:
        raise ValueError("X has no rows. Pass some, or leave it out.")
    names = (target,) if target and isinstance(target, str) else tuple(target or ())
    if not names and not model.task.target_names:
        names = target_names_of(y)
    estimator = copy.copy(estimator)
    estimator.model_ = model = _with_target_names(model, names, unit)
    is_training = X is not None and _is_training_table(model.schema, X)
    scores = details = Html()
    if y is not None:
        rows = Labelled.of(estimator, X, y, compare)
        scores = scores_section(model, rows, is_training)
        details = join(
            groups_section(model, rows, *grouped) if grouped else "",
            thresholds_section(model, rows),
            errors_section(estimator, X, y, rows),
        )
    elif X is not None:
        details = predictions_section(estimator, X)
    leads = y is not None and not is_training
    main = element(
        "main",
        element("h1", title),
        element("p", _summary(estimator)),
        scores if leads else held_out_section(estimator),
        findings_section(estimator, X),
        "" if is_training else details,
        importance_section(estimator),
        shapley_section(estimator, X),
        effects_section(estimator, X),
        outage_section(estimator, X, y),
        gaps_section(estimator, X),
        join(scores, details) if is_training else "",
        held_out_section(estimator) if leads else "",
        _fit_section(estimator),
        _tree_section(estimator),
        note(f"Made by softforest {__version__}."),
    )
    style = Html(resources.files(__package__).joinpath("style.css").read_text(encoding="utf-8"))
    head = element("head", _HEAD, element("title", title), element("style", style))
    return f'<!DOCTYPE html>\n<html lang="en">\n{join(head, element("body", main))}</html>\n'


def _with_target_names(model: Model, names: tuple[str, ...], unit: str) -> Model:
    """Return a copy whose pictures call the targets so."""
    n_targets = model.task.n_targets
    if names and len(names) != n_targets:
        raise ValueError(f"The model has {counted(n_targets, 'target')}. Give one name for each.")
    names = names or tuple(target_name(model, at) for at in range(n_targets))
    labels = tuple(f"{shorten(name, 28)} ({unit})" if unit else name for name in names)
    return replace(model, task=replace(model.task, target_names=labels))


def _is_training_table(schema: Schema, X: Table) -> bool:
    """Tell whether a table has exactly the distribution that training recorded."""
    cells = schema.cells(X)
    known = np.where(schema.gaps(cells), np.nan, cells)
    pairs = ((column, describe(column, known[:, at])) for at, column in enumerate(schema.columns))
    return all(
        np.array_equal(getattr(before, fact), getattr(now, fact))
        for before, now in pairs
        for fact in ("gap_share", "quantiles", "frequencies")
        if not before.ignored
    )


def _summary(estimator: Any) -> str:
    model = estimator.model_
    trees, task = model.trees, model.task
    name = target_name(model) if task.n_targets == 1 else counted(task.n_targets, "target")
    soft = f", {percent(np.mean(trees.sigma > 0))} of them soft" if trees.n_splits else ""
    return (
        f"A {type(estimator).__name__} that predicts {task.describe_target(name, shorten)} from "
        f"{counted(len(model.schema.columns), 'column')}. It has {counted(len(trees), 'tree')} and "
        f"{counted(trees.n_splits, 'split')}{soft}."
    )


def _fit_section(estimator: Any) -> Html:
    drawn = []
    if getattr(estimator, "learning_curves_", None):
        drawn.append(picture(partial(plots.plot_learning_curve, estimator), (5.2, 4.4)))
    if getattr(estimator, "sigma_search_", None) is not None:
        drawn.append(picture(partial(plots.plot_sigma_search, estimator)))
    given = estimator.get_params(deep=False).items()
    settings = ", ".join(f"{name}={_setting(value)}" for name, value in given)
    call = element("p", f"{type(estimator).__name__}({settings})", kind="settings")
    return section("The fit", gallery(*drawn, call))


def _setting(value: Any) -> str:
    return shorten(getattr(value, "__name__", None) or repr(value), 120)


def _tree_section(estimator: Any) -> Html:
    n_trees = len(estimator.model_.trees)
    if not n_trees:
        return Html()
    drawn = picture(lambda ax: plots.plot_tree(estimator, ax=ax, resize=True))
    return section("The tree" if n_trees == 1 else "The first tree", drawn)
