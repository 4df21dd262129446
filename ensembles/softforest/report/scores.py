"""How well the model predicts on a table."""

from functools import partial

import numpy as np
from matplotlib.axes import Axes

from prtree.jit.arrays import Booleans
from prtree.model.tasks import Classification
from prtree.model.tasks.classification import choose_classes
from prtree.table.reading.messages import counted
from softforest.plots.canvas import BLUE, LITERAL, amount, axes_or_new, number
from softforest.plots.decision import draw_decisions
from softforest.plots.errors import draw_confusion, draw_predictions, draw_residuals
from softforest.plots.ranking import draw_precision_recall, draw_roc
from softforest.plots.rows import Rows, ScoredRows
from softforest.plots.selection import output_words, target_name
from softforest.report.baseline import baseline_of
from softforest.report.labelled import Groups
from softforest.report.markup import Html, element, gallery, note, picture, section, table
from softforest.report.measures import N_RESAMPLES, contenders, measure, resampled

_MAX_PICTURED_TARGETS = 6
#: A baseline with less is exact, but for rounding.
_LEAST_DEVIANCE = 1e-12
_THRESHOLDS = (0.001, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95)
MAY_FLATTER = "If the model was trained on any of these rows, the scores are optimistic."
FLATTERS = "This is the training table, so the scores are optimistic. Expect worse of new rows."


def predictions_section(rows: Rows) -> Html:
    """Return the predictions for a table that has no target."""
    model = rows.model
    if rows.lacks_offset and model.needs_offset:
        reason = "These rows came without their offset, so the page cannot show their predictions."
        return section("Predictions", element("p", reason, kind="alarm"))
    targets = range(min(model.task.n_targets, _MAX_PICTURED_TARGETS))
    outputs = targets if len(targets) > 1 else [model.task.main_output]
    spreads = [picture(partial(_spread, rows, at)) for at in outputs]
    reason = "The table has no target, so it has predictions but no scores."
    if rows.lacks_offset:
        reason += " It came without its offset, so they are rates: predictions at an offset of 0."
    return section("Predictions", note(reason), gallery(*spreads))


def scores_section(rows: ScoredRows, is_training: bool) -> Html:
    """Return the table's scores with their intervals, beside any champion's and a constant's."""
    model = rows.model
    ours, *theirs = (measure(rows, each) for each in contenders(rows))
    baseline, draws, lines = measure(rows, baseline_of(rows)), resampled(rows), []
    for at, score in enumerate(ours):
        line = [score.label, score.shown(), score.interval(draws[0, :, at])]
        for other in theirs:
            line += [other[at].shown(), score.shown(score.value - other[at].value)]
            line.append(score.interval(draws[0, :, at] - draws[1, :, at]))
        lines.append([*line, baseline[at].shown()])
    compared = ["Champion", "Model − champion", "95% interval"] * len(theirs)
    loss, value, interval = lines[0][:3]
    caveats = ""
    if isinstance(model.task, Classification):
        loss = model.task.loss_name
        caveats = " A calibration slope below 1 means that the probabilities are too extreme."
        if model.task.threshold is not None:
            caveats += " Every accuracy is at the model's threshold."
    headline = f"On these {counted(rows.count, 'row')}, the {loss} is {value} ({interval})."
    if model.task.aim.power:
        caveats = " The deviance is a mean over the rows."
        if baseline[0].value > _LEAST_DEVIANCE:
            explained = 1 - ours[0].value / baseline[0].value
            caveats += f" The model explains {explained:z.1%} of the baseline's."
    key = (
        f"Intervals come from {N_RESAMPLES} bootstrap samples, and take the rows as independent. "
        f"The baseline predicts {_describe_baseline(rows)}.{caveats}"
    )
    lead, kind = (FLATTERS, "alarm") if is_training else (headline, "headline")
    return section(
        "Fit to the training rows" if is_training else "Error on the table",
        element("p", lead, kind=kind),
        table(["On the table", "Model", "95% interval", *compared, "Baseline"], lines),
        note(key if is_training else f"{key} {MAY_FLATTER}"),
    )


def _describe_baseline(rows: ScoredRows) -> str:
    if not rows.total_offset.any():
        constant = "class shares" if isinstance(rows.model.task, Classification) else "mean"
        return f"the table's {constant} for every row"
    if rows.model.link.is_log:
        return "the table's overall rate times each row's exposure"
    return "from each row's offset and one constant, which is fitted to the table"


def errors_section(rows: ScoredRows) -> Html:
    """Return pictures of the errors, and the scores of rows with and without missing values."""
    task, has_gaps, by_gaps = rows.model.task, rows.has_gaps, Html()
    if has_gaps.any() and not has_gaps.all():
        members = {"Complete rows": ~has_gaps, "Rows with missing values": has_gaps}
        by_gaps = _scores_of_groups(rows, Groups("", members))
    if isinstance(task, Classification):
        can_rank = np.count_nonzero(rows.observed.any(axis=0)) > 1
        ranking = [draw_roc, draw_precision_recall, draw_decisions] if can_rank else []
        draws = [partial(draw, rows, None) for draw in (*ranking, draw_predictions)]
        draws.append(partial(draw_confusion, rows))
        height = 5.2 if len(task.classes) > 8 else 4.0
    else:
        targets = range(min(task.n_targets, _MAX_PICTURED_TARGETS))
        pair, height = (draw_predictions, draw_residuals), 4.0
        draws = [partial(draw, rows, at) for at in targets for draw in pair]
    return section("The errors", by_gaps, gallery(*(picture(d, (5.2, height)) for d in draws)))


def groups_section(rows: ScoredRows, groups: Groups) -> Html:
    """Return the scores in each group of the rows."""
    caveat = note("The scores of a group with few rows, or few of a class, are mostly chance.")
    return section(f"Scores by {groups.name}", _scores_of_groups(rows, groups), caveat)


def _scores_of_groups(rows: ScoredRows, groups: Groups) -> Html:
    is_rate = isinstance(rows.model.task, Classification)
    lines = []
    for label, chosen in groups.members.items():
        group, predicted = rows.take(chosen), rows.predicted[chosen]
        cells = {"Rows": f"{group.count:,}"}
        if rows.model.n_outputs == 1:
            for heading, values in (("Observed", group.observed), ("Predicted", predicted)):
                mean = group.mean(values)[-1]
                text = f"{mean:.1%}" if is_rate else number(mean, zeros=True)
                cells[f"{heading} {'rate' if is_rate else 'mean'}"] = text
        cells |= {score.label: score.shown() for score in measure(group, predicted)}
        if group.champion is not None:
            loss = measure(group, group.champion)[0]
            cells[f"{loss.label} of the champion"] = loss.shown()
        lines.append([label, *cells.values()])
    return table([groups.name, *cells], lines)


def thresholds_section(rows: ScoredRows) -> Html:
    """Return what a classifier of two classes would decide at several thresholds."""
    model, weight = rows.model, rows.weight
    if not isinstance(task := model.task, Classification) or len(task.classes) > 2:
        return Html()

    def share(part: Booleans, whole: Booleans) -> str:
        return f"{weight[part & whole].sum() / weight[whole].sum():.1%}" if whole.any() else "–"

    is_positive, probability = rows.observed[:, 1] > 0, rows.predicted[:, 1]
    own = 0.5 if task.threshold is None else task.threshold
    usual = [level for level in _THRESHOLDS if probability.min() < level <= probability.max()]
    lines = []
    for threshold in sorted({own, *usual}):
        applied = task.threshold if threshold == own else threshold
        picked = choose_classes(rows.predicted, applied) > 0
        shares = [
            f"{rows.mean(picked):.1%}",
            share(is_positive, picked),
            share(picked, is_positive),
            share(~picked, ~is_positive),
        ]
        is_wrong = picked != is_positive
        errors = (amount(weight[side & is_wrong].sum()) for side in (picked, ~picked))
        whose = " (the model's)" if threshold == own else ""
        lines.append([f"{threshold:.4g}{whose}", *shares, *errors])
    header = ["Threshold", "Rows picked", "Precision", "Recall", "Specificity"]
    event = " = ".join(output_words(model, 1, 32))
    return section(
        "Thresholds",
        note(f"A row is picked if its probability of {event} is at or above the threshold."),
        table([*header, "False positives", "False negatives"], lines),
    )


def _spread(rows: Rows, output: int | None, ax: Axes) -> Axes:
    """Draw how a column of a table's predictions is distributed, or else each row's largest."""
    model, predicted = rows.model, rows.predicted
    noun = model.task.prediction_noun.capitalize()
    if output is None:
        values, label = predicted.max(axis=1), f"{noun} of the predicted {target_name(model)}"
    else:
        values, (target, *value) = predicted[:, output], output_words(model, output, 32)
        subject = " = ".join([target, *value])
        label = f"Predicted {target}" if noun == "Prediction" else f"{noun} of {subject}"
    label += ", at an offset of 0" if rows.lacks_offset else ""
    pad = max(1e-9 * np.abs(values).max(), 0.5 * (np.ptp(values) == 0))
    ends = values.min() - pad, values.max() + pad
    axes_or_new(ax).hist(
        values, bins=30, range=ends, weights=rows.weight, color=BLUE, edgecolor="white"
    )
    ax.set(
        title="Predictions on the table",
        ylabel="Rows" if (rows.weight == rows.copies).all() else "Weight",
    )
    ax.set_xlabel(label, **LITERAL)
    return ax
