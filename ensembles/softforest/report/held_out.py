"""How well the model predicts rows that its fit held out, beside the best constant."""

import math

import numpy as np

from prtree.base.estimator import ModelEstimator
from softforest.plots.canvas import number
from softforest.plots.record import FitRecord
from softforest.plots.selection import target_name
from softforest.report.baseline import has_offset, training_baseline
from softforest.report.markup import Html, element, note, section, table
from softforest.report.measures import capitalised

_HEADING = "Error on held-out rows"
_SCORES = {
    "r2": ("R²", "z.3f"),
    "auc": ("ROC AUC", ".3f"),
    "accuracy": ("Accuracy", ".1%"),
    "integrated_brier_score": ("Integrated Brier score", ".3f"),
    "concordance": ("Concordance", ".3f"),
}


def held_out_section(estimator: ModelEstimator) -> Html:
    """Return the fit's own estimate of its error on new rows."""
    model, record = estimator.model_, FitRecord.of(estimator)
    of_constant = training_baseline(model)
    if record.sigma_search:
        # A single tree adds its targets' squared errors, where an ensemble averages their RMSEs.
        loss, name = float(np.nanmin(record.sigma_search["rmse"])), model.task.loss_name
        baseline = math.hypot(*model.target_scale)
    elif record.validation_loss is not None:
        loss, name = record.validation_loss, record.loss_name
        baseline = of_constant.get("loss", 0.0)
    else:
        advice = "For one, make this report on rows that the model was not trained on."
        text = f"The fit held out no rows, so it has no score. {advice}"
        return section(_HEADING, element("p", text))
    scores = record.validation_scores
    if (explained := scores.get("deviance_explained")) is not None and explained < 1:
        baseline = loss / (1 - explained)
    constant = f"{model.task.baseline_name} of the training rows"
    constant += ", moved by each row's offset or exposure" if has_offset(model) else ""
    headline = f"The held-out {name} is {number(loss, zeros=True)}"
    if baseline and loss:
        gain = 1 - loss / baseline
        headline += (
            f": {abs(gain):.0%} {'lower' if gain > 0 else 'higher'} than the baseline's "
            f"{number(baseline, zeros=True)}"
        )
    whose = f" of {target_name(model)}" if model.n_predicted == 1 else ""
    label = capitalised(name) + whose
    rows = [[label, number(loss, zeros=True), number(baseline, zeros=True) if baseline else "–"]]
    if explained is not None:
        rows.append(["Deviance explained", f"{explained:z.3f}", "0.000"])
    for key, (heading, style) in _SCORES.items():
        if key in scores:
            of_baseline = format(of_constant[key], style) if key in of_constant else "–"
            rows.append([heading, format(scores[key], style), of_baseline])
    method = (
        "The fit scored each of these rows with trees that had not seen it, so this is about "
        f"what to expect of new rows like them. The baseline predicts {constant}."
    )
    if (time_column := record.time_column) is not None:
        method = (
            f"These are later rows, by {time_column}, and were scored by trees that had seen only "
            "earlier ones. So this is about what to expect of the time after training. The "
            f"baseline is that of the whole training period, and predicts {constant}."
        )
    return section(
        _HEADING,
        element("p", f"{headline}.", kind="headline"),
        table(["Later rows" if time_column else "Held out", "Model", "Baseline"], rows),
        note(method),
    )
