"""How well the model predicts on a table."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from prtree.jit.arrays import Booleans, Floats, Table
from prtree.model import Model
from prtree.model.tasks.classification import choose_classes, read_labels
from prtree.table.reading.messages import counted
from softforest import plots
from softforest.plots.canvas import BLUE, LITERAL, number, shorten
from softforest.plots.errors import rows_with_gaps
from softforest.plots.selection import target_name
from softforest.report.labelled import Labelled
from softforest.report.markup import Html, element, gallery, note, picture, section, table
from softforest.report.measures import N_RESAMPLES, measure, resampled, shown, shown_interval

_MAX_PICTURED_TARGETS = 6
_THRESHOLDS = (0.001, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95)
_MAY_FLATTER = "If the model was trained on any of these rows, the scores are optimistic."
_FLATTERS = "This is the training table, so the scores are optimistic. Expect worse of new rows."


def predictions_section(estimator: Any, X: Table) -> Html:
    """Return the predictions for a table that has no target."""
    model = estimator.model_
    predicted = model.predict(X, getattr(estimator, "n_jobs", 1))
    targets = range(_pictured_targets(model) or 1)
    spreads = [picture(partial(_spread, model, predicted, at)) for at in targets]
    reason = note("The table has no target, so it has predictions but no scores.")
    return section("Predictions", reason, gallery(*spreads))


def scores_section(model: Model, rows: Labelled, is_training: bool) -> Html:
    """Return the table's scores with their intervals, beside any champion's and a constant's."""
    observed, predicted, champion = rows
    models = [predicted] if champion is None else [predicted, champion]
    ours, *theirs = (measure(model, observed, each) for each in models)
    baseline = measure(model, observed, np.tile(observed.mean(axis=0), (len(observed), 1)))
    draws, lines = resampled(model, observed, models), []
    for at, name in enumerate(ours):
        line = [name, shown(name, ours[name]), shown_interval(name, draws[0, :, at])]
        for other in theirs:
            line += [shown(name, other[name]), shown(name, ours[name] - other[name])]
            line.append(shown_interval(name, draws[0, :, at] - draws[1, :, at]))
        lines.append([*line, shown(name, baseline[name])])
    compared = ["Champion", "Model − champion", "95% interval"] * len(theirs)
    loss, value, interval = lines[0][:3]
    loss = loss[0].lower() + loss[1:] if model.classes is not None else loss
    headline = f"On these {counted(len(observed), 'row')}, the {loss} is {value} ({interval})."
    constant = "mean" if model.classes is None else "class shares"
    key = (
        f"Intervals come from {N_RESAMPLES} bootstrap samples, and take the rows as independent. "
        f"The baseline predicts the table's {constant} for every row."
    )
    if model.classes is not None:
        key += " A calibration slope below 1 means that the probabilities are too extreme."
        key += " Every accuracy is at the model's threshold." * (model.threshold is not None)
    lead, kind = (_FLATTERS, "alarm") if is_training else (headline, "headline")
    return section(
        "Fit to the training rows" if is_training else "Error on the table",
        element("p", lead, kind=kind),
        table(["On the table", "Model", "95% interval", *compared, "Baseline"], lines),
        note(key if is_training else f"{key} {_MAY_FLATTER}"),
    )


def errors_section(estimator: Any, X: Table, y: Any, rows: Labelled) -> Html:
    """Return pictures of the errors, and the scores of rows with and without missing values."""
    model = estimator.model_
    has_gaps, by_gaps = rows_with_gaps(model, model.schema.cells(X)), Html()
    if has_gaps.any() and not has_gaps.all():
        groups = {"Complete rows": ~has_gaps, "Rows with missing values": has_gaps}
        by_gaps = _scores_of_groups(model, rows, "", groups)
    draws = [
        partial(plot, estimator, X, y, output=at)
        for at in range(_pictured_targets(model))
        for plot in (plots.plot_predictions, plots.plot_residuals)
    ] or [partial(plot, estimator, X, y) for plot in _classifier_plots(y)]
    height = 5.2 if model.classes is not None and len(model.classes) > 8 else 4.0
    return section("The errors", by_gaps, gallery(*(picture(d, (5.2, height)) for d in draws)))


def groups_section(model: Model, rows: Labelled, name: str, groups: dict[str, Booleans]) -> Html:
    """Return the scores in each group of the rows."""
    caveat = note("The scores of a group with few rows, or few of a class, are mostly chance.")
    return section(f"Scores by {name}", _scores_of_groups(model, rows, name, groups), caveat)


def _scores_of_groups(model: Model, rows: Labelled, name: str, groups: dict[str, Booleans]) -> Html:
    is_binary = model.classes is not None and model.n_outputs == 1
    lines = []
    for label, chosen in groups.items():
        observed, predicted = rows.observed[chosen], rows.predicted[chosen]
        cells = {"Rows": f"{len(observed):,}"}
        if model.n_outputs == 1:
            for heading, values in (("Observed", observed), ("Predicted", predicted)):
                mean = values[:, -1].mean()
                text = f"{mean:.1%}" if is_binary else number(mean, zeros=True)
                cells[f"{heading} {'rate' if is_binary else 'mean'}"] = text
        for score, value in measure(model, observed, predicted).items():
            cells[score] = shown(score, value)
        if rows.champion is not None:
            loss, value = next(iter(measure(model, observed, rows.champion[chosen]).items()))
            cells[f"{loss} of the champion"] = shown(loss, value)
        lines.append([label, *cells.values()])
    return table([name, *cells], lines)


def thresholds_section(model: Model, rows: Labelled) -> Html:
    """Return what a classifier of two classes would decide at several thresholds."""
    if model.classes is None or len(model.classes) > 2:
        return Html()
    is_positive, probability = rows.observed[:, 1] > 0, rows.predicted[:, 1]
    own = 0.5 if model.threshold is None else model.threshold
    usual = [level for level in _THRESHOLDS if 0 < np.mean(probability >= level) < 1]
    lines = []
    for threshold in sorted({own, *usual}):
        applied = model.threshold if threshold == own else threshold
        picked = choose_classes(rows.predicted, applied) > 0
        parts = picked, is_positive[picked], picked[is_positive], ~picked[~is_positive]
        shares = [f"{part.mean():.1%}" if len(part) else "–" for part in parts]
        errors = (f"{(side & (picked != is_positive)).sum():,}" for side in (picked, ~picked))
        lines.append([f"{threshold:.4g}" + " (the model's)" * (threshold == own), *shares, *errors])
    header = ["Threshold", "Rows picked", "Precision", "Recall", "Specificity"]
    event = f"{target_name(model)} = {shorten(model.classes[1])}"
    return section(
        "Thresholds",
        note(f"A row is picked if its probability of {event} is at or above the threshold."),
        table([*header, "False positives", "False negatives"], lines),
    )


def _pictured_targets(model: Model) -> int:
    return min(model.n_outputs, _MAX_PICTURED_TARGETS) if model.classes is None else 0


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
        values = predicted[:, 1]
        label = f"Probability of {target_name(model)} = {shorten(names[1])}"
    else:
        values, label = predicted.max(axis=1), f"Probability of the predicted {target_name(model)}"
    pad = max(1e-9 * np.abs(values).max(), 0.5 * (np.ptp(values) == 0))
    ends = values.min() - pad, values.max() + pad
    ax.hist(values, bins=30, range=ends, color=BLUE, edgecolor="white")
    ax.spines[["top", "right"]].set_visible(False)
    ax.set(title="Predictions on the table", ylabel="Rows")
    ax.set_xlabel(label, **LITERAL)
    return ax
