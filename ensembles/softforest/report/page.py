"""The page: its sections, in order."""

from functools import partial
from importlib import resources
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from prtree import __version__
from prtree.jit.arrays import Table
from softforest import plots
from softforest.plots.canvas import percent, shorten
from softforest.plots.selection import model_of
from softforest.report.columns import effects_section, importance_section
from softforest.report.gaps import gaps_section
from softforest.report.markup import Html, element, gallery, join, note, picture, section
from softforest.report.scores import scores_section

_HEAD = Html(
    '<meta charset="utf-8">\n<meta name="viewport" content="width=device-width, initial-scale=1">\n'
    '<meta http-equiv="Content-Security-Policy" '
    "content=\"default-src 'none'; img-src data:; style-src 'unsafe-inline'\">\n"
)


def render_report(
    estimator: Any, X: Table = None, y: Any = None, title: str = "softforest report"
) -> str:
    """Return one HTML page on a fitted estimator. It has no script and loads nothing.

    Parameters
    ----------
    estimator : fitted tree, forest or booster
    X : table of shape (rows, columns), optional
        Adds the table's gaps, and which of them are most worth filling.
    y : array of shape (rows,) or (rows, targets), optional
        Adds the scores on ``X``, and pictures of the errors.
    title : str

    Returns
    -------
    str
        Write it as UTF-8.
    """
    model = model_of(estimator)
    if X is None and y is not None:
        raise ValueError("y was given without X. Pass the table that it belongs to.")
    if X is not None and not model.schema.open(X).n_rows:
        raise ValueError("X has no rows. Pass some, or leave it out.")
    style = Html(resources.files(__package__).joinpath("style.css").read_text(encoding="utf-8"))
    main = element(
        "main",
        element("h1", title),
        element("p", _summary(estimator)),
        scores_section(estimator, X, y),
        importance_section(estimator),
        effects_section(estimator, X),
        gaps_section(estimator, X),
        _fit_section(estimator),
        _tree_section(estimator),
        note(f"Made by softforest {__version__}."),
    )
    head = element("head", _HEAD, element("title", title), element("style", style))
    return f'<!DOCTYPE html>\n<html lang="en">\n{join(head, element("body", main))}</html>\n'


def _count(amount: int, noun: str) -> str:
    return f"{amount:,} {noun}{'s' * (amount != 1)}"


def _summary(estimator: Any) -> str:
    model = estimator.model_
    trees = model.trees
    aim = _count(model.n_outputs, "target")
    if model.classes is not None:
        labels = ", ".join(map(shorten, model.classes[:8])) + ", …" * (len(model.classes) > 8)
        aim = f"{len(model.classes):,} classes ({labels})"
    soft = f", {percent(np.mean(trees.sigma > 0))} of them soft" if trees.n_splits else ""
    return (
        f"A {type(estimator).__name__} that predicts {aim} from "
        f"{_count(len(model.schema.columns), 'column')}. It has {_count(len(trees), 'tree')} and "
        f"{_count(trees.n_splits, 'split')}{soft}."
    )


def _fit_section(estimator: Any) -> Html:
    drawn = []
    if curves := getattr(estimator, "learning_curves_", None):
        drawn.append(picture(partial(plots.plot_learning_curve, estimator)))
    if getattr(estimator, "sigma_search_", None) is not None:
        drawn.append(picture(partial(plots.plot_sigma_search, estimator)))
    given = estimator.get_params(deep=False).items()
    settings = ", ".join(f"{name}={_setting(value)}" for name, value in given)
    pilots = any(name.startswith("validation ") for name in curves or ())
    steps = note("Validation curves come from pilots, whose steps can be longer than the model's.")
    call = element("p", f"{type(estimator).__name__}({settings})", kind="settings")
    return section("The fit", steps if pilots else "", gallery(*drawn, call))


def _setting(value: Any) -> str:
    return shorten(getattr(value, "__name__", None) or repr(value), 120)


def _tree_section(estimator: Any) -> Html:
    n_trees = len(estimator.model_.trees)
    if not n_trees:
        return Html()
    drawn = picture(partial(_draw_first_tree, estimator))
    return section("The tree" if n_trees == 1 else "The first tree", drawn)


def _draw_first_tree(estimator: Any, ax: Axes) -> Axes:
    return plots.plot_tree(estimator, ax=ax, resize=True)
