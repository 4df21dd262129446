"""The page: its sections, in order."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from importlib import resources

import numpy as np
from numpy.typing import ArrayLike

from prtree import __version__
from prtree.base.estimator import ModelEstimator
from prtree.jit.arrays import Floats, Table
from prtree.model import Model
from prtree.model.tasks import Survival
from prtree.model.tasks.task import target_names_of
from prtree.table.column import Column
from prtree.table.inference import describe
from prtree.table.reading.messages import counted
from softforest import plots
from softforest.plots.canvas import amount, percent, shorten
from softforest.plots.record import FitRecord
from softforest.plots.rows import Rows, ScoredRows, rows_of, scored_rows_of, typical_row
from softforest.plots.selection import has_values, model_of, target_name
from softforest.plots.survival import FollowedRows, followed_rows_of
from softforest.report.columns import (
    effects_section,
    gain_section,
    permutation_section,
    shapley_section,
)
from softforest.report.expected import expected_section
from softforest.report.findings import findings_section
from softforest.report.gaps import gaps_section, training_gaps_section
from softforest.report.held_out import held_out_section
from softforest.report.labelled import Groups, groups_by, read_champion, refuse_another_order
from softforest.report.markup import Html, element, gallery, join, note, picture, section
from softforest.report.measures import with_usable_loss
from softforest.report.outages import outage_section
from softforest.report.permutation import permutation_importances
from softforest.report.scores import (
    errors_section,
    groups_section,
    predictions_section,
    scores_section,
    thresholds_section,
)
from softforest.report.survival import horizons_of, survival_details, survival_scores_section

_HEAD = Html(
    '<meta charset="utf-8">\n<meta name="viewport" content="width=device-width, initial-scale=1">\n'
    '<meta http-equiv="Content-Security-Policy" '
    "content=\"default-src 'none'; img-src data:; style-src 'unsafe-inline'\">\n"
)


def render_report(
    estimator: ModelEstimator,
    X: Table = None,
    y: ArrayLike | None = None,
    title: str = "softforest report",
    *,
    target: str | Sequence[str] | None = None,
    unit: str = "",
    by: str | int | ArrayLike | None = None,
    compare: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    times: ArrayLike | None = None,
) -> str:
    """Return one HTML page on a fitted estimator. It has no script and loads nothing.

    Parameters
    ----------
    estimator : fitted tree, forest or booster
    X : table of shape (rows, columns), optional
        Adds the findings of ``check_input``, Shapley values, and the effects of missing values.
    y : array of shape (rows,) or (rows, targets), optional
        Adds the scores on ``X``, which then lead the page, and pictures of the errors. Columns are
        then ranked by permutation, and a model with a log link gets actual against expected.
    title : str
    target : str or list of str, optional
        What to call the target on the axes. By default the name that ``y`` had in training.
    unit : str, optional
        The target's unit, such as "kg".
    by : column of X, or array of shape (rows,), optional
        Adds the scores in each of its groups. The model need not read this column.
    compare : array of shape (rows,), (rows, targets) or (rows, classes), optional
        A champion's predictions for ``X``, or its probabilities, to score beside the model's.
        They must include any offset or exposure.
    sample_weight : array of shape (rows,), optional
        A zero drops a row. If all are whole numbers, each row counts as that many rows.
    offset : array of shape (rows,) or (rows, outputs), optional
        Required with ``y`` if ``fit`` was given one. An offset or exposure column is read from X.
    times : list of float, optional
        The horizons at which a survival model is judged. By default two within the table's events.

    Returns
    -------
    str
        Write it as UTF-8.

    Examples
    --------
    >>> from pathlib import Path
    >>> from sklearn.datasets import load_diabetes
    >>> from softforest import SoftBoostRegressor
    >>> X, y = load_diabetes(return_X_y=True, as_frame=True)
    >>> model = SoftBoostRegressor(n_estimators=20).fit(X[:300], y[:300])
    >>> page = render_report(model, X[300:], y[300:], title="Diabetes", by="sex")
    >>> _ = Path("diabetes.html").write_text(page, "utf-8")
    """
    model = model_of(estimator)
    if X is None and y is not None:
        raise ValueError("y was given without X. Pass the table that it belongs to.")
    if X is None and (sample_weight is not None or offset is not None):
        raise ValueError("sample_weight and offset belong to rows. Pass X too.")
    if y is None and (by is not None or compare is not None):
        raise ValueError("by and compare need rows to score. Pass X and y.")
    is_survival = isinstance(model.task, Survival)
    for name, given in (
        {"compare": compare, "offset": offset} if is_survival else {"times": times}
    ).items():
        if given is not None:
            raise ValueError(f"A {model.task.kind} model's report takes no {name}. Leave it out.")
    by_row = {"by": by, "compare": compare, "sample_weight": sample_weight, "offset": offset}
    for name, given in by_row.items():
        refuse_another_order(X, given, name)
    groups = None if by is None else groups_by(by, model, X, sample_weight)
    if groups is not None and np.isscalar(by):  # X may have this column beside the model's.
        spare_names = *model.schema.spare_names, groups.name
        model = replace(model, schema=replace(model.schema, spare_names=spare_names))
    estimator = copy.copy(estimator)
    estimator.model_ = model
    rows: Rows
    if y is not None and is_survival:
        rows = followed_rows_of(estimator, X, y, sample_weight)
    elif y is not None:
        rows = _scored_rows(estimator, X, y, sample_weight, offset, compare)
    else:
        rows = typical_row(estimator) if X is None else rows_of(estimator, X, sample_weight, offset)
    # The targets have been matched by the names of training, so they can get the page's.
    names = (target,) if target and isinstance(target, str) else tuple(target or ())
    if y is not None and not names and not model.task.target_names:
        names = target_names_of(y)
    estimator.model_ = _with_target_names(model, names, unit)
    rows = replace(rows, model=estimator.model_)
    if isinstance(rows, ScoredRows):
        sections = _on_scored_rows(estimator, X, with_usable_loss(rows), groups)
    elif isinstance(rows, FollowedRows):
        horizons = horizons_of(rows, times)
        scores = partial(survival_scores_section, rows, horizons)
        sections = _with_scores(
            estimator, X, rows, scores, survival_details(rows, horizons, groups)
        )
    else:
        sections = _on_the_model(estimator, rows) if X is None else _on_rows(estimator, X, rows)
    main = element(
        "main",
        element("h1", title),
        element("p", _summary(estimator)),
        _describe_offset(model),
        _describe_weights(rows),
        sections,
        _fit_section(estimator),
        _tree_section(estimator),
        note(f"Made by softforest {__version__}."),
    )
    style = Html(resources.files(__package__).joinpath("style.css").read_text(encoding="utf-8"))
    head = element("head", _HEAD, element("title", title), element("style", style))
    return f'<!DOCTYPE html>\n<html lang="en">\n{join(head, element("body", main))}</html>\n'


def _scored_rows(
    estimator: ModelEstimator,
    X: Table,
    y: ArrayLike,
    sample_weight: ArrayLike | None,
    offset: ArrayLike | None,
    compare: ArrayLike | None,
) -> ScoredRows:
    rows = scored_rows_of(estimator, X, y, sample_weight, offset)
    if compare is None:
        return rows
    shape = rows.model.schema.open(X).n_rows, rows.model.n_predicted
    return replace(rows, champion=read_champion(rows.model, compare, shape)[rows.position])


def _on_the_model(estimator: ModelEstimator, typical: Rows) -> Html:
    return join(
        held_out_section(estimator),
        gain_section(estimator),
        effects_section(typical, estimator.feature_importances_, is_typical=True),
        training_gaps_section(typical.model),
    )


def _on_rows(estimator: ModelEstimator, X: Table, rows: Rows) -> Html:
    return join(
        held_out_section(estimator),
        findings_section(estimator, X, rows),
        predictions_section(rows),
        gain_section(estimator),
        _explanations(X, rows, estimator.feature_importances_),
    )


def _on_scored_rows(
    estimator: ModelEstimator, X: Table, rows: ScoredRows, groups: Groups | None
) -> Html:
    details = join(
        expected_section(rows, groups),
        groups_section(rows, groups) if groups else "",
        thresholds_section(rows),
        errors_section(rows),
    )
    return _with_scores(estimator, X, rows, partial(scores_section, rows), details)


def _with_scores(
    estimator: ModelEstimator,
    X: Table,
    rows: ScoredRows | FollowedRows,
    scores_if_training: Callable[[bool], Html],
    details: Html,
) -> Html:
    is_training, rises = _is_training_table(rows), permutation_importances(rows)
    scores, held_out = scores_if_training(is_training), held_out_section(estimator)
    findings = findings_section(estimator, X, rows)
    columns = join(
        permutation_section(rows.model, rises, is_training), _explanations(X, rows, rises)
    )
    if is_training:  # Its scores flatter the model, so they come last.
        return join(held_out, findings, columns, scores, details)
    return join(scores, findings, details, columns, held_out)


def _explanations(X: Table, rows: Rows, importances: Floats) -> Html:
    return join(
        shapley_section(rows),
        effects_section(rows, importances, is_typical=False),
        outage_section(rows, importances),
        gaps_section(X, rows),
    )


def _with_target_names(model: Model, names: tuple[str, ...], unit: str) -> Model:
    """Return a copy whose pictures call the targets so."""
    n_targets = model.task.n_targets
    if names and len(names) != n_targets:
        raise ValueError(f"The model has {counted(n_targets, 'target')}. Give one name for each.")
    names = names or tuple(target_name(model, at) for at in range(n_targets))
    labels = tuple(f"{shorten(name, 28)} ({unit})" if unit else name for name in names)
    return replace(model, task=replace(model.task, target_names=labels))


def _is_training_table(rows: Rows) -> bool:
    """Tell whether some rows have the distribution that training recorded, in every column."""
    schema = rows.model.schema
    known = np.where(schema.gaps(rows.cells), np.nan, rows.cells)
    read = [at for at in schema.reader.wanted if has_values(schema.columns[at])]
    return bool(read) and all(_is_as_recorded(schema.columns[at], known[:, at]) for at in read)


def _is_as_recorded(column: Column, cells: Floats) -> bool:
    now = describe(column, cells)
    if column.is_categorical:  # The shares are compared among the categories that the model kept.
        shares = column.frequencies / (column.frequencies.sum() or 1)
        return np.allclose(now.frequencies, shares, rtol=1e-12, atol=0)
    return now.gap_share == column.gap_share and np.array_equal(now.quantiles, column.quantiles)


def _summary(estimator: ModelEstimator) -> str:
    model = estimator.model_
    trees, task = model.trees, model.task
    name = target_name(model) if task.n_targets == 1 else counted(task.n_targets, "target")
    n_features = len(model.schema.columns) - len(model.schema.reader.offsets)
    soft = f", {percent(float(np.mean(trees.sigma > 0)))} of them soft" if trees.n_splits else ""
    return (
        f"A {type(estimator).__name__} that predicts {task.describe_target(name, shorten)} from "
        f"{counted(n_features, 'column')}. It has {counted(len(trees), 'tree')} and "
        f"{counted(trees.n_splits, 'split')}{soft}."
    )


def _describe_offset(model: Model) -> Html:
    raw_name = model.link.traits.raw_name
    scale = f"the prediction's {raw_name}" if raw_name else "the prediction"
    sentences = []
    for column in (model.schema.columns[at] for at in model.schema.reader.offsets):
        does = "multiplies the prediction" if column.role == "exposure" else f"is added to {scale}"
        sentences.append(
            f"The column {column.name} is no feature, but the {column.role}: it {does}."
        )
    if model.takes_offset:
        sentences.append(f"The model was fitted with an offset, which is added to {scale}.")
    return element("p", " ".join(sentences)) if sentences else Html()


def _describe_weights(rows: Rows) -> Html:
    if (rows.weight == 1).all():
        return Html()
    text = (
        f"The table's figures are weighted: {counted(len(rows), 'row')} of positive weight, "
        f"{amount(rows.weight.sum())} in all."
    )
    if rows.count > len(rows):
        text += " The weights are whole numbers, so each row counts as that many rows."
    return element("p", text)


def _fit_section(estimator: ModelEstimator) -> Html:
    drawn, record = [], FitRecord.of(estimator)
    if record.learning_curves:
        drawn.append(picture(partial(plots.plot_learning_curve, estimator), (5.2, 4.4)))
    if record.sigma_search:
        drawn.append(picture(partial(plots.plot_sigma_search, estimator)))
    given = estimator.get_params(deep=False).items()
    settings = ", ".join(f"{name}={_setting(value)}" for name, value in given)
    call = element("p", f"{type(estimator).__name__}({settings})", kind="settings")
    return section("The fit", gallery(*drawn, call))


def _setting(value: object) -> str:
    return shorten(getattr(value, "__name__", None) or repr(value), 120)


def _tree_section(estimator: ModelEstimator) -> Html:
    n_trees = len(estimator.model_.trees)
    if not n_trees:
        return Html()
    drawn = picture(lambda ax: plots.plot_tree(estimator, ax=ax, resize=True))
    return section("The tree" if n_trees == 1 else "The first tree", drawn)
