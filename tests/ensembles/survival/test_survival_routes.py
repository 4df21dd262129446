"""A survival model in the command, the report, the plots, ONNX and MLflow.

tests/conformance compares the routes' answers. These are the refusals and the rest.
"""

import io
import shlex

import mlflow
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from lifelines import KaplanMeierFitter
from matplotlib.figure import Figure
from mlflow.exceptions import MlflowException
from numpy.testing import assert_allclose

from prtree.model.state import model_from_state, model_to_state
from softforest import InputWarning, SoftBoostClassifier, SoftBoostSurvival, plots
from softforest.plots.rows import equal_groups
from softforest.report import render_report
from softforest_cli import main
from softforest_export import load, to_onnx
from softforest_export.mlflow import save_model
from tests.ensembles.survival.test_survival import QUICK, cohort

X, y, _ = cohort(400, n_causes=2)
X = X.mask(np.random.default_rng(0).random(X.shape) < 0.1)
DEATHS = y.assign(event=y["event"] > 0)


@pytest.fixture(scope="module")
def single():
    return SoftBoostSurvival(20, cv=2, **QUICK).fit(X[:300], DEATHS[:300])


@pytest.fixture(scope="module")
def competing():
    return SoftBoostSurvival(20, cv=2, **QUICK).fit(X[:300], y[:300])


def run(line, status=0):
    result = CliRunner().invoke(main, shlex.split(line), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def test_the_command_fits_predicts_exports_and_reports(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = X.assign(years=y["time"] + 0.5, status=y["event"], start=np.arange(400) % 2 / 2)
    table.to_csv("cohort.csv", index=False)
    flags = "--target years --event status --entry start --set n_estimators=20"
    assert "concordance 0." in run(f"fit cohort.csv {flags} -o m").stdout
    model = load("m")
    assert model.feature_names_in_.tolist() == list(X)
    follow_up = table.iloc[:, 3:].set_axis(["time", "event", "entry"], axis=1)
    assert_allclose(
        model.predict(X), SoftBoostSurvival(20, **QUICK).fit(X, follow_up).predict(X), atol=1e-6
    )

    run("export m --onnx m.onnx --at 2")
    for source in ("m", "m.onnx"):
        written = pd.read_csv(io.StringIO(run(f"predict {source} cohort.csv --at 2").stdout))
        assert list(written) == ["prediction", "survival_2", "incidence_1_2", "incidence_2_2"]
        assert_allclose(
            written.iloc[:, 1:], model.predict_cumulative_incidence(X, 2)[..., 0], atol=1e-5
        )
    run("report m cohort.csv --at 2 -o page.html")
    assert "Risk of cause 2 by 2" in (tmp_path / "page.html").read_text()

    for line, message in {
        "predict m.onnx cohort.csv --at 3": "has the times [2.0]",
        "predict m cohort.csv --interval 0.9": "Try --at",
        "predict m cohort.csv --reasons 1": "several causes",
        "recalibrate m cohort.csv -o n": "cannot be recalibrated",
        "fit cohort.csv -t years --entry start -o n": "--entry needs it",
        "fit cohort.csv -t years --event status --model forest -o n": "--model boost",
        "fit cohort.csv -t years --event lab -o n": "--event needs in every row",
    }.items():
        assert message in run(line, status=1).stderr


def test_a_graph_has_the_outputs_that_were_asked_for(single, competing):
    def outputs(model, **options):
        return [output.name for output in to_onnx(model, check=X, **options).graph.output]

    assert outputs(competing) == ["risk"]
    assert outputs(single, times=[0, 1]) == ["risk", "survival"]
    with pytest.warns(InputWarning, match="beyond all follow-up"):
        assert outputs(competing, times=[100, 0]) == ["risk", "survival", "incidence"]
    for options in ({"quantiles": [0.5]}, {"offset": True}):
        with pytest.raises(ValueError, match=next(iter(options))):
            outputs(single, **options)
    with pytest.raises(ValueError, match="classifier has no survival curves"):
        outputs(SoftBoostClassifier(2).fit(X, y["event"]), times=[1])


@pytest.mark.parametrize(
    ("options", "times", "message"),
    [
        ({}, None, "times must be"),
        ({"lean": True}, [1.0], "onnx_options"),
        ({"lean": True, "onnx_options": {"times": [2]}}, [1.0], r"has the times \[2.0\]"),
    ],
)
def test_a_served_model_refuses_times_that_it_cannot_answer(
    single, tmp_path, options, times, message
):
    save_model(single, tmp_path / "m", **options)
    params = {"predict_method": "predict_survival_function"} | ({"times": times} if times else {})
    served = mlflow.pyfunc.load_model(str(tmp_path / "m"))
    with pytest.raises(MlflowException, match=message):
        served.predict(X, params=params)
    with pytest.raises(MlflowException, match="takes no times"):
        served.predict(X, params={"times": [2.0]})


@pytest.mark.parametrize(
    "damage", [{"baseline": -1.0}, {"interval": 2}, {"times": 0.0}, {"basis": np.nan}]
)
def test_a_damaged_baseline_is_refused(single, damage):
    state = model_to_state(single.model_)
    state["task"] |= {name: state["task"][name] * factor for name, factor in damage.items()}
    with pytest.raises(ValueError, match="baseline hazard"):
        model_from_state(state)


def test_the_calibration_plot_shows_kaplan_meier(single):
    ax = plots.plot_risk_calibration(single, X, DEATHS, Figure().subplots(), time=1)
    predicted, observed = ax.lines[0].get_data()
    risk = 1 - single.predict_survival_function(X, 1)[:, 0]
    groups = DEATHS.assign(risk=risk).groupby(equal_groups(risk, np.ones(400), len(observed)))
    assert_allclose(predicted, groups["risk"].mean())
    expected = [1 - KaplanMeierFitter().fit(g["time"], g["event"]).predict(1) for _, g in groups]
    assert_allclose(observed, expected)


def test_the_decision_curve_is_the_net_benefit(single):
    labels = y["time"] <= 1
    classifier = SoftBoostClassifier(10, **QUICK).fit(X, labels)
    risks = classifier.predict_proba(X)[:, 1], 1 - single.predict_survival_function(X, 1)[:, 0]
    drawn = (
        plots.plot_decision_curve(classifier, X, labels, Figure().subplots()),
        plots.plot_decision_curve(single, X, y.assign(event=1), Figure().subplots(), time=1),
    )
    for risk, ax in zip(risks, drawn, strict=True):
        threshold, benefit = ax.lines[0].get_xydata()[30]
        true, false = ((risk >= threshold) & labels).mean(), ((risk >= threshold) & ~labels).mean()
        assert benefit == pytest.approx(true - false * threshold / (1 - threshold))


def test_the_report_shows_what_a_reviewer_asks_for(single, competing):
    page = render_report(competing, X[300:], y[300:], times=[1], by=X["noise"][300:] > 0)
    for words in ("Calibration at 1", "Decision curve", "Time-dependent AUC", "by rising risk"):
        assert words in page
    assert f"integrated Brier score is {-competing.score(X[300:], y[300:]):.3f}" in page
    assert "Concordance" in render_report(single)
    with pytest.raises(ValueError, match="takes no compare"):
        render_report(single, X, DEATHS, compare=np.zeros(400))
