"""The report gives an unknown kind of answer what is generic, and never a regressor's scores."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import special

from prtree.model.tasks import TASKS, Regression, Task
from softforest import SoftBoostClassifier, SoftBoostRegressor, plots
from softforest.report import render_report
from softforest.report.held_out import held_out_section
from tests.ensembles.report.test_report import Page

X = np.random.default_rng(0).normal(size=(200, 2))
y = X[:, 0] + X[:, 1] ** 2
BORROWED = {name: vars(Regression)[name] for name in Task.__abstractmethods__}
Risk = type("Risk", (Task,), BORROWED | {"kind": "risk", "links": ("identity",)})


def test_another_kind_is_described_but_not_scored(monkeypatch):
    monkeypatch.setitem(TASKS, "risk", Risk)
    fitted = SoftBoostRegressor(random_state=0).fit(X, y)
    fitted.model_ = replace(fitted.model_, task=Risk(), intervals=None)
    monkeypatch.setattr(SoftBoostRegressor, "task_type", Risk)
    page = Page(render_report(fitted, X[:20]))
    assert "If a column goes down" in page.text
    assert page.row("RMSE of target")[1] == "–"
    for call in (render_report, plots.plot_predictions, plots.plot_residuals, plots.plot_roc):
        with pytest.raises(ValueError, match="risk model"):
            call(fitted, X, y)


def test_a_custom_loss_is_not_set_against_the_entropy_of_the_classes():
    def logistic(labels, raw):
        probability = special.expit(raw)
        return probability - labels, probability * (1 - probability)

    fitted = SoftBoostClassifier(loss=logistic, random_state=0).fit(X, y > 1)
    page = Page(held_out_section(fitted))
    assert page.row("Custom loss, less its starting value")[1] == "–"
    assert page.row("Accuracy")[1] == f"{np.mean(y <= 1):.1%}"
