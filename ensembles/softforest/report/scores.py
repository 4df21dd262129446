"""How well the model predicts on a table."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from sklearn import metrics

from prtree.base.training import read_labels
from prtree.jit.arrays import Floats, Table
from prtree.model import Model
from softforest import plots
from softforest.plots.canvas import BLUE, LITERAL, number, shorten
from softforest.plots.errors import observed_and_predicted, rows_with_gaps
from softforest.plots.selection import target_name
from softforest.report.markup import Html, element, gallery, join, note, picture, section, table

_MAX_PICTURED_TARGETS = 6
_MAY_FLATTER = "If the model was trained on any of these rows, the scores and pictures flatter it."
_FLATTERS = (
    "This is the training table, which flatters every model. Do not expect these scores of new "
    "rows."
)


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
        groups["Rows with gaps"] = observed[has_gaps], predicted[has_gaps]
    groups["Baseline"] = observed, np.tile(observed.mean(axis=0), (len(observed), 1))
    measure = (
        partial(_regression_scores, model) if model.classes is None else _classification_scores
    )
    columns = [{"Rows": f"{len(pair[0]):,}", **dict(measure(*pair))} for pair in groups.values()]
    rows = [[name, *(column[name] for column in columns)] for name in columns[0]]
    guess = "mean" if model.classes is None else "class shares"
    return join(
        table(["On the table", *groups], rows),
        note(f"The baseline predicts the table's {guess} for every row."),
    )


def _regression_scores(
    model: Model, observed: Floats, predicted: Floats
) -> Iterator[tuple[str, str]]:
    for at, (truth, errors) in enumerate(zip(observed.T, (observed - predicted).T, strict=True)):
        suffix, square = f", {target_name(model, at)}" * (model.n_outputs > 1), np.mean(errors**2)
        yield f"RMSE{suffix}", number(np.sqrt(square), zeros=True)
        yield f"Mean absolute error{suffix}", number(np.abs(errors).mean(), zeros=True)
        yield f"R²{suffix}", f"{1 - square / truth.var():z.3f}" if np.ptp(truth) > 0 else "–"


def _classification_scores(observed: Floats, predicted: Floats) -> Iterator[tuple[str, str]]:
    truth = observed.argmax(axis=1)
    loss = metrics.log_loss(truth, predicted, labels=range(observed.shape[1]))
    yield "Log loss", f"{loss:.3f}"
    yield "Accuracy", f"{np.mean(truth == predicted.argmax(axis=1)):.1%}"
    if observed.shape[1] == 2:
        both = np.ptp(truth) > 0
        yield "ROC AUC", f"{metrics.roc_auc_score(truth, predicted[:, 1]):.3f}" if both else "–"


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
