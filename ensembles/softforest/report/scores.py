"""How well the model predicts on a table."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from prtree.jit.arrays import Booleans, Floats, Table
from prtree.model import Model
from prtree.model.tasks import Classification
from prtree.model.tasks.classification import choose_classes
from prtree.table.reading.messages import counted
from softforest import plots
from softforest.plots.canvas import BLUE, LITERAL, axes_or_new, number
from softforest.plots.errors import rows_with_gaps
from softforest.plots.selection import output_words, target_name
from softforest.report.labelled import Labelled
from softforest.report.markup import Html, element, gallery, note, picture, section, table
from softforest.report.measures import N_RESAMPLES, measure, resampled

_MAX_PICTURED_TARGETS = 6
_THRESHOLDS = (0.001, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95)
_MAY_FLATTER = "If the model was trained on any of these rows, the scores are optimistic."
_FLATTERS = "This is the training table, so the scores are optimistic. Expect worse of new rows."


def predictions_section(estimator: Any, X: Table) -> Html:
    """Return the predictions for a table that has no target."""
    model = estimator.model_
    predicted = model.predict(X, getattr(estimator, "n_jobs", 1))
    targets = range(min(model.task.n_targets, _MAX_PICTURED_TARGETS))
    outputs = targets if len(targets) > 1 else [model.task.main_output]
    spreads = [picture(partial(_spread, model, predicted, at)) for at in outputs]
    reason = note("The table has no target, so it has predictions but no scores.")
    return section("Predictions", reason, gallery(*spreads))


def scores_section(model: Model, rows: Labelled, is_training: bool) -> Html:
    """Return the table's scores with their intervals, beside any champion's and a constant's."""
    observed, predicted, champion = rows
    models = [predicted] if champion is None else [predicted, champion]
    ours, *theirs = (measure(model, observed, each) for each in models)
    baseline = measure(model, observed, np.tile(observed.mean(axis=0), (len(observed), 1)))
    draws, lines = resampled(model, observed, models), []
    for at, score in enumerate(ours):
        line = [score.label, score.shown(), score.interval(draws[0, :, at])]
        for other in theirs:
            line += [other[at].shown(), score.shown(score.value - other[at].value)]
            line.append(score.interval(draws[0, :, at] - draws[1, :, at]))
        lines.append([*line, baseline[at].shown()])
    compared = ["Champion", "Model − champion", "95% interval"] * len(theirs)
    loss, value, interval = lines[0][:3]
    constant, caveats = "mean", ""
    if isinstance(model.task, Classification):
        loss, constant = model.task.loss_name, "class shares"
        caveats = " A calibration slope below 1 means that the probabilities are too extreme."
        if model.task.threshold is not None:
            caveats += " Every accuracy is at the model's threshold."
    headline = f"On these {counted(len(observed), 'row')}, the {loss} is {value} ({interval})."
    key = (
        f"Intervals come from {N_RESAMPLES} bootstrap samples, and take the rows as independent. "
        f"The baseline predicts the table's {constant} for every row.{caveats}"
    )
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
    if isinstance(model.task, Classification):
        can_rank = np.count_nonzero(rows.observed.any(axis=0)) > 1
        ranking = [plots.plot_roc, plots.plot_precision_recall] if can_rank else []
        chosen = *ranking, plots.plot_predictions, plots.plot_confusion
        draws = [partial(plot, estimator, X, y) for plot in chosen]
        height = 5.2 if len(model.task.classes) > 8 else 4.0
    else:
        targets = range(min(model.task.n_targets, _MAX_PICTURED_TARGETS))
        pair, height = (plots.plot_predictions, plots.plot_residuals), 4.0
        draws = [partial(plot, estimator, X, y, output=at) for at in targets for plot in pair]
    return section("The errors", by_gaps, gallery(*(picture(d, (5.2, height)) for d in draws)))


def groups_section(model: Model, rows: Labelled, name: str, groups: dict[str, Booleans]) -> Html:
    """Return the scores in each group of the rows."""
    caveat = note("The scores of a group with few rows, or few of a class, are mostly chance.")
    return section(f"Scores by {name}", _scores_of_groups(model, rows, name, groups), caveat)


def _scores_of_groups(model: Model, rows: Labelled, name: str, groups: dict[str, Booleans]) -> Html:
    is_rate = isinstance(model.task, Classification)
    lines = []
    for label, chosen in groups.items():
        observed, predicted = rows.observed[chosen], rows.predicted[chosen]
        cells = {"Rows": f"{len(observed):,}"}
        if model.n_outputs == 1:
            for heading, values in (("Observed", observed), ("Predicted", predicted)):
                mean = values[:, -1].mean()
                text = f"{mean:.1%}" if is_rate else number(mean, zeros=True)
                cells[f"{heading} {'rate' if is_rate else 'mean'}"] = text
        cells |= {score.label: score.shown() for score in measure(model, observed, predicted)}
        if rows.champion is not None:
            loss = measure(model, observed, rows.champion[chosen])[0]
            cells[f"{loss.label} of the champion"] = loss.shown()
        lines.append([label, *cells.values()])
    return table([name, *cells], lines)


def thresholds_section(model: Model, rows: Labelled) -> Html:
    """Return what a classifier of two classes would decide at several thresholds."""
    if not isinstance(task := model.task, Classification) or len(task.classes) > 2:
        return Html()
    is_positive, probability = rows.observed[:, 1] > 0, rows.predicted[:, 1]
    own = 0.5 if task.threshold is None else task.threshold
    usual = [level for level in _THRESHOLDS if 0 < np.mean(probability >= level) < 1]
    lines = []
    for threshold in sorted({own, *usual}):
        applied = task.threshold if threshold == own else threshold
        picked = choose_classes(rows.predicted, applied) > 0
        parts = picked, is_positive[picked], picked[is_positive], ~picked[~is_positive]
        shares = [f"{part.mean():.1%}" if len(part) else "–" for part in parts]
        errors = (f"{(side & (picked != is_positive)).sum():,}" for side in (picked, ~picked))
        whose = " (the model's)" if threshold == own else ""
        lines.append([f"{threshold:.4g}{whose}", *shares, *errors])
    header = ["Threshold", "Rows picked", "Precision", "Recall", "Specificity"]
    event = " = ".join(output_words(model, 1, 32))
    return section(
        "Thresholds",
        note(f"A row is picked if its probability of {event} is at or above the threshold."),
        table([*header, "False positives", "False negatives"], lines),
    )


def _spread(model: Model, predicted: Floats, output: int | None, ax: Axes) -> Axes:
    """Draw how a column of a table's predictions is distributed, or else each row's largest."""
    noun = model.task.prediction_noun.capitalize()
    if output is None:
        values, label = predicted.max(axis=1), f"{noun} of the predicted {target_name(model)}"
    else:
        values, (target, *value) = predicted[:, output], output_words(model, output, 32)
        label = f"{noun} of {target} = {value[0]}" if value else f"Predicted {target}"
    pad = max(1e-9 * np.abs(values).max(), 0.5 * (np.ptp(values) == 0))
    ends = values.min() - pad, values.max() + pad
    axes_or_new(ax).hist(values, bins=30, range=ends, color=BLUE, edgecolor="white")
    ax.set(title="Predictions on the table", ylabel="Rows")
    ax.set_xlabel(label, **LITERAL)
    return ax
