"""How well the model predicts rows that its fit held out, beside the best constant."""

import math
from typing import Any

import numpy as np

from softforest.plots.canvas import number
from softforest.plots.selection import target_name
from softforest.report.markup import Html, element, note, section, table
from softforest.report.measures import training_baseline

_HEADING = "Error on held-out rows"


def held_out_section(estimator: Any) -> Html:
    """Return the fit's own estimate of its error on new rows."""
    model, search = estimator.model_, getattr(estimator, "sigma_search_", None)
    of_constant = training_baseline(model)
    if search is not None:
        # A single tree adds its targets' squared errors, where an ensemble averages their RMSEs.
        loss, baseline = np.nanmin(search["rmse"]), math.hypot(*model.target_scale)
        name = model.task.loss_name
    elif (loss := getattr(estimator, "validation_loss_", None)) is not None:
        name, baseline = estimator.loss_name_, of_constant.get("loss", 0.0)
    else:
        advice = "For one, make this report on rows that the model was not trained on."
        text = f"The fit held out no rows, so it has no score. {advice}"
        return section(_HEADING, element("p", text))
    scores = getattr(estimator, "validation_scores_", {})
    if (explained := scores.get("deviance_explained")) is not None and explained < 1:
        baseline = loss / (1 - explained)
    constant = f"{model.task.baseline_name} of the training rows"
    headline = f"The held-out {name} is {number(loss, zeros=True)}"
    if baseline and loss:
        gain = 1 - loss / baseline
        headline += (
            f": {abs(gain):.0%} {'lower' if gain > 0 else 'higher'} than the baseline's "
            f"{number(baseline, zeros=True)}"
        )
    whose = f" of {target_name(model)}" if model.n_predicted == 1 else ""
    label = name[0].upper() + name[1:] + whose
    rows = [[label, number(loss, zeros=True), number(baseline, zeros=True) if baseline else "–"]]
    if explained is not None:
        rows.append(["Deviance explained", f"{explained:z.3f}", "0.000"])
    if "r2" in scores:
        rows.append(["R²", f"{scores['r2']:z.3f}", "0.000"])
    if "auc" in scores:
        rows.append(["ROC AUC", f"{scores['auc']:.3f}", "0.500"])
    if "accuracy" in scores:
        rows.append(["Accuracy", f"{scores['accuracy']:.1%}", f"{of_constant['accuracy']:.1%}"])
    method = (
        "The fit scored each of these rows with trees that had not seen it, so this is about "
        f"what to expect of new rows like them. The baseline always predicts {constant}."
    )
    if (time_column := getattr(estimator, "time_column_", None)) is not None:
        method = (
            f"These are later rows, by {time_column}, and were scored by trees that had seen only "
            "earlier ones. So this is about what to expect of the time after training. The "
            f"baseline is that of the whole training period, and always predicts {constant}."
        )
    return section(
        _HEADING,
        element("p", f"{headline}.", kind="headline"),
        table(["Later rows" if time_column else "Held out", "Model", "Baseline"], rows),
        note(method),
    )
