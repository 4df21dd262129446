"""How well the model predicts on a table."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from prtree.base.training import read_labels
from prtree.jit.arrays import Floats, Table
from prtree.model import Model
from softforest import plots
from softforest.plots.canvas import BLUE, LITERAL, number, shorten
from softforest.plots.errors import observed_and_predicted, rows_with_gaps
from softforest.plots.selection import target_name
from softforest.report.markup import Html, element, gallery, join, note, picture, section, table
from softforest.training.scores import Observed

_MAX_PICTURED_TARGETS = 6
_MAY_FLATTER = "If the model was trained on any of these rows, the scores are optimistic."
_FLATTERS = "This is the training table, so the scores are optimistic. Expect worse of new rows."


def scores_section(estimator: Any, X: Table, y: Any, is_training: bool) -> Html:
    """Return the table's scores, or its predictions if it has no target."""
    if X is None:
        return Html()
    model = estimator.model_
    if y is None:
        predicted = model.predict(X, getattr(estimator, "n_jobs", 1))
        targets = range(_pictured_targets(model) or 1)
        spreads = [picture(partial(_spread, model, predicted, at)) for at in targets]
        reason = note("The table has no target, so it has predictions but no scores.")
        return section("Predictions", reason, gallery(*spreads))
    heading, caveat = "Error on the table", note(_MAY_FLATTER)
    if is_training:
        heading, caveat = "Fit to the training rows", element("p", _FLATTERS, kind="alarm")
    return section(heading, caveat, _table_scores(estimator, X, y), _errors(estimator, X, y))


def _table_scores(estimator: Any, X: Table, y: Any) -> Html:
    model = estimator.model_
    observed, predicted = observed_and_predicted(estimator, X, y)
    has_gaps = rows_with_gaps(model, model.schema.cells(X))
    groups = {"All rows": (observed, predicted)}
    if has_gaps.any() and not has_gaps.all():
        groups["Complete rows"] = observed[~has_gaps], predicted[~has_gaps]
        groups["Rows with missing values"] = observed[has_gaps], predicted[has_gaps]
    groups["Baseline"] = observed, np.tile(observed.mean(axis=0), (len(observed), 1))
    columns = [
        {"Rows": f"{len(pair[0]):,}", **dict(_scores(model, *pair))} for pair in groups.values()
    ]
    rows = [[name, *(column[name] for column in columns)] for name in columns[0]]
    constant = "mean" if model.classes is None else "class shares"
    return join(
        table(["On the table", *groups], rows),
        note(f"The baseline predicts the table's {constant} for every row."),
    )


def _scores(model: Model, targets: Floats, predicted: Floats) -> Iterator[tuple[str, str]]:
    weight = np.ones(len(targets))
    if model.classes is not None:
        observed = Observed(targets, weight, are_classes=True)
        scores = observed.scores(predicted, model.threshold)
        yield "Log loss", f"{observed.loss(predicted):.3f}"
        yield "Accuracy", f"{scores['accuracy']:.1%}"
        yield "ROC AUC", f"{scores['auc']:.3f}" if "auc" in scores else "–"
        return
    for at in range(model.n_outputs):
        observed, own = Observed(targets[:, [at]], weight, are_classes=False), predicted[:, [at]]
        suffix, scores = f", {target_name(model, at)}" * (model.n_outputs > 1), observed.scores(own)
        yield f"RMSE{suffix}", number(observed.loss(own), zeros=True)
        yield f"Mean absolute error{suffix}", number(2 * observed.loss(own, 0.5), zeros=True)
        yield f"R²{suffix}", f"{scores['r2']:z.3f}" if scores else "–"


def _pictured_targets(model: Model) -> int:
    return min(model.n_outputs, _MAX_PICTURED_TARGETS) if model.classes is None else 0


def _errors(estimator: Any, X: Table, y: Any) -> Html:
    draws = [
        partial(plot, estimator, X, y, output=at)
        for at in range(_pictured_targets(estimator.model_))
        for plot in (plots.plot_predictions, plots.plot_residuals)
    ] or [partial(plot, estimator, X, y) for plot in _classifier_plots(y)]
    classes = estimator.model_.classes
    height = 5.2 if classes is not None and len(classes) > 8 else 4.0
    return gallery(*(picture(draw, (5.2, height)) for draw in draws))


def _classifier_plots(y: Any) -> list[Any]:
    can_rank = len(np.unique(read_labels(y, len(y)))) > 1
    ranking = [plots.plot_roc, plots.plot_precision_recall] * can_rank
    return [*ranking, plots.plot_predictions, plots.plot_confusion]


def _spread(model: Model, predicted: Floats, target: int, ax: Axes) -> Axes:
    """Draw how a table's predictions are distributed."""
    names = model.output_names
    if model.classes is None:
        values, label = predicted[:, target], f"Predicted {target_name(model, target)}"
    elif len(names) == 2:
        values, label = (
            predicted[:, 1],
            f"Probability of {target_name(model)} = {shorten(names[1])}",
        )
    else:
        values, label = predicted.max(axis=1), f"Probability of the predicted {target_name(model)}"
    pad = max(1e-9 * np.abs(values).max(), 0.5 * (np.ptp(values) == 0))
    ends = values.min() - pad, values.max() + pad
    ax.hist(values, bins=30, range=ends, color=BLUE, edgecolor="white")
    ax.spines[["top", "right"]].set_visible(False)
    ax.set(title="Predictions on the table", ylabel="Rows")
    ax.set_xlabel(label, **LITERAL)
    return ax
