"""The survival booster, against known truths and against lifelines' estimates."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from lifelines import AalenJohansenFitter, KaplanMeierFitter
from lifelines.utils import concordance_index
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import GridSearchCV, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import softforest.dask
from prtree.model.survival import likelihood
from prtree.model.survival.hazards import Hazards
from prtree.model.survival.scores import concordance, outcomes_at
from softforest import InputWarning, SoftBoostSurvival

QUICK = {"n_jobs": 1, "random_state": 0}
TIMES = np.array([0.3, 1.0, 2.0])


def cohort(n_rows, n_causes=1, seed=0):
    """Return rows with constant hazards, their y, and their true incidences at ``TIMES``."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.normal(size=(n_rows, 3)), columns=["age", "lab", "noise"])
    rates = np.c_[0.4 * np.exp(0.8 * X["age"]), 0.3 * np.exp(np.tanh(2 * X["lab"]))][:, :n_causes]
    waits = np.c_[rng.uniform(0, 6, n_rows), rng.exponential(1 / rates)]
    total = rates.sum(axis=1)[:, None, None]
    survival = np.exp(-total * TIMES)
    truth = np.hstack([survival, (1 - survival) * rates[..., None] / total])
    return X, pd.DataFrame({"event": waits.argmin(axis=1), "time": waits.min(axis=1)}), truth


def without_columns(y):
    return SoftBoostSurvival(3, **QUICK).fit(np.ones((len(y), 1)), y)


@pytest.fixture(scope="module")
def competing():
    X, y, _ = cohort(2500, n_causes=2)
    return SoftBoostSurvival(**QUICK).fit(X, y)


@pytest.mark.parametrize(
    ("n_rows", "step", "tolerance"), [(200, 0, 1e-6), (3000, 0, 3e-3), (3000, 1, 1e-6)]
)
def test_with_no_usable_column_it_is_kaplan_meier(n_rows, step, tolerance):
    y = cohort(n_rows)[1]
    y["time"] = np.floor(y["time"]) if step else y["time"]  # with ties, and events at time 0
    times = np.linspace(0, 4, 41)
    expected = KaplanMeierFitter().fit(y["time"], y["event"]).predict(times)
    assert_allclose(
        without_columns(y).predict_survival_function([[1]], times)[0], expected, atol=tolerance
    )


def test_with_weights_and_delayed_entry_too():
    y, rng = cohort(250)[1], np.random.default_rng(1)
    y["entry"] = y["time"] * rng.random(250) * (rng.random(250) < 0.5)
    weight = rng.integers(1, 4, 250)
    expected = KaplanMeierFitter().fit(y["time"], y["event"], entry=y["entry"], weights=weight)
    model = SoftBoostSurvival(3, **QUICK).fit(np.ones((250, 1)), y, weight)
    assert_allclose(
        model.predict_survival_function([[1]], TIMES)[0], expected.predict(TIMES), atol=1e-6
    )


def test_with_several_causes_it_is_aalen_johansen():
    y = cohort(250, n_causes=2)[1]
    curves = without_columns(y).predict_cumulative_incidence([[1]], TIMES)[0]
    for cause in (1, 2):
        fitted = AalenJohansenFitter(calculate_variance=False).fit(y["time"], y["event"], cause)
        assert_allclose(curves[cause], fitted.predict(TIMES), atol=1e-6)


def test_competing_risks_are_near_the_truth(competing):
    X, _, truth = cohort(1000, n_causes=2, seed=1)
    errors = competing.predict_cumulative_incidence(X, TIMES) - truth
    assert np.abs(errors).mean() < 0.025
    assert np.abs(errors.mean(axis=0)).max() < 0.02


def test_delayed_entry_is_near_the_truth():
    X, y, _ = cohort(5000)
    y["entry"] = np.random.default_rng(2).uniform(-0.3, 2, len(y)).clip(0)
    is_seen = y["entry"] < y["time"]
    model = SoftBoostSurvival(**QUICK).fit(X[is_seen], y[is_seen])
    new, _, truth = cohort(1000, seed=1)
    assert np.abs(model.predict_cumulative_incidence(new, TIMES) - truth).mean() < 0.03


def test_heavy_ties_do_not_weaken_an_effect():
    X, y, truth = cohort(4000)
    y["time"] = np.where(y["event"], np.ceil(y["time"]), np.floor(y["time"]))
    rows = X["age"] > 1
    curves = SoftBoostSurvival(**QUICK).fit(X, y).predict_survival_function(X[rows], TIMES[1:])
    assert_allclose(curves.mean(axis=0), truth[rows, 0, 1:].mean(axis=0), atol=0.04)


def test_curves_may_cross():
    rng = np.random.default_rng(0)
    is_treated = rng.random(2000) < 0.5
    y = pd.DataFrame({"event": True, "time": rng.weibull(np.where(is_treated, 0.6, 2.0))})
    model = SoftBoostSurvival(**QUICK).fit(is_treated[:, None] * 1.0, y)
    curves = model.predict_survival_function([[0.0], [1.0]], [0.4, 1.6])
    assert_allclose(curves, np.exp(-(np.array([0.4, 1.6]) ** np.c_[[2.0, 0.6]])), atol=0.05)


def test_the_curves_are_proper_for_any_row(competing):
    X = cohort(200, seed=3)[0] * np.random.default_rng(0).choice([1, 1e9, np.nan], (200, 3))
    with pytest.warns(InputWarning, match="beyond all follow-up"):
        curves = competing.predict_cumulative_incidence(X[:20], [*np.linspace(0, 6, 50), 7, 1e9])
    assert_allclose(curves.sum(axis=1), 1)
    assert np.diff(curves[:, 0]).max() <= 0 <= np.diff(curves[:, 1:]).min()
    assert_array_equal(curves[..., -1], curves[..., -2])


@pytest.mark.parametrize("n_causes", [1, 2])
def test_a_monotonic_constraint_holds_at_every_time(n_causes):
    X, y, _ = cohort(600, n_causes)
    X = X.assign(age=np.sin(2 * X["age"]) + X["age"] / 3).mask(X["noise"].abs().gt(1.5), axis=0)
    model = SoftBoostSurvival(monotonic_cst={"age": 1, "lab": -1}, **QUICK).fit(X, y)
    for name, sign in (("age", 1), ("lab", -1)):
        rows = X.iloc[np.arange(20).repeat(40)].assign(
            **{name: np.tile(np.linspace(-3, 3, 40), 20)}
        )
        curves = model.predict_survival_function(rows, TIMES).reshape(20, 40, -1)
        assert (sign * np.diff(curves, axis=1)).max() < 1e-6
    assert model.validation_scores_["concordance"] > 0.53


def test_shapley_values_add_up_to_the_risk_of_each_cause(competing):
    X, y, _ = cohort(300)
    X = X.mask(np.random.default_rng(0).random(X.shape) < 0.2)
    model = SoftBoostSurvival(30, **QUICK).fit(X, y)
    explanation = model.explain(X)
    assert_allclose(
        explanation.values.sum(axis=1) + explanation.base_values, model.predict(X), atol=1e-5
    )
    sizes = np.abs(competing.explain(X.dropna()).values).mean(axis=0)
    assert sizes.shape == (3, 2)
    assert sizes.argmax(axis=0).tolist() == [0, 1]


def test_the_gradient_is_that_of_the_risk_of_any_event():
    X, y, _ = cohort(200, n_causes=2)
    model = SoftBoostSurvival(10, smoothing=0.5, **QUICK).fit(X, y)
    moved = [model.predict(X + step) - model.predict(X - step) for step in 1e-6 * np.eye(3)]
    assert_allclose(model.gradient(X), np.transpose(moved) / 2e-6, atol=1e-5)


def test_informative_missingness_is_a_signal():
    X, y, _ = cohort(1000)
    X = X.assign(lab=X["lab"].mask(X["age"] > 0.5)).drop(columns="age")
    (signal,) = SoftBoostSurvival(**QUICK).fit(X, y).gap_signals()
    assert signal["column"] == "lab"
    assert signal["effect"] > 0.5


def test_the_gradient_is_that_of_the_loss():
    targets = cohort(80, n_causes=2)[1].assign(entry=0.0)[["time", "event", "entry"]].to_numpy()
    rng = np.random.default_rng(0)
    weight, raw = rng.uniform(0.5, 2, 80), rng.normal(0, 0.3, (6, 80))
    hazards = Hazards.of(targets, weight, 2)
    table = likelihood.likelihood_table(hazards, targets, weight)
    step = 1e-6 * rng.normal(size=raw.shape)
    up, down = (
        likelihood.row_losses(hazards.basis, table, raw + by) @ weight for by in (step, -step)
    )
    gradient = likelihood.derivatives(hazards.basis, table, raw)[0]
    assert (down - up) / 2 == pytest.approx((gradient * step * weight).sum(), rel=1e-5)


def test_the_scores_are_the_obvious_ones(competing):
    X, y, _ = cohort(300, n_causes=2, seed=4)
    y["time"] = y["time"].round(1)
    time, event = y["time"].to_numpy(), y["event"].to_numpy()
    targets, risk, task = np.c_[time, event, 0 * time], competing.predict(X), competing.model_.task
    assert concordance(targets, risk, np.ones(300)) == pytest.approx(
        concordance_index(time, -risk, event > 0)
    )

    censoring = KaplanMeierFitter().fit(time + 1e-6 * (event == 0), event == 0)
    horizons, scores = np.linspace(*task.scored_between, 20), []
    curves = competing.predict_cumulative_incidence(X, horizons)
    for at, horizon in enumerate(horizons):
        weight = (time > horizon) / censoring.predict(horizon + 2e-6)
        weight += (time <= horizon) * (event > 0) / censoring.predict(time).to_numpy()
        for cause in (1, 2):
            happened = (time <= horizon) & (event == cause)
            scores.append(np.mean(weight * (happened - curves[:, cause, at]) ** 2))
    assert competing.score(X, y) == pytest.approx(-np.mean(scores))


def test_late_entrants_are_judged_on_what_was_foretold_at_their_entry(competing):
    X, y, _ = cohort(6000, n_causes=2, seed=5)
    y["entry"] = np.random.default_rng(0).uniform(0, 1, len(y))
    X, y = X[y["entry"] < y["time"]], y[y["entry"] < y["time"]]
    model, targets = competing.model_, y[["time", "event", "entry"]].to_numpy()
    known = outcomes_at(TIMES[2:], model.task.hazards, targets, model.raw(X), np.ones(len(y)))
    observed = np.average(known.cause == 1, weights=known.weight)
    assert observed == pytest.approx(known.risk[:, 0].mean(), abs=0.03)


def test_it_works_in_pipelines_and_searches():
    X, y, _ = cohort(300)
    y = np.rec.fromarrays([y["event"] > 0, y["time"]], names="Status,Survival_in_days")
    pipeline = make_pipeline(StandardScaler(), SoftBoostSurvival(20, max_depth=2, **QUICK))
    assert (cross_validate(pipeline, X, y, cv=2)["test_score"] > -0.25).all()
    search = GridSearchCV(pipeline, {"softboostsurvival__learning_rate": [1e-4, 0.1]}, cv=2)
    assert search.fit(X, y).best_params_ == {"softboostsurvival__learning_rate": 0.1}


def test_every_form_of_y_gives_one_model():
    X, y, _ = cohort(100)
    forms = [
        y,
        y[["time", "event"]].set_axis([" Duration", "EVENT"], axis=1).assign(entry=0),
        y.set_axis(["event", "days"], axis=1),
        np.rec.fromarrays([y["time"], y["event"] > 0], names="days,died"),
    ]
    first, *others = (SoftBoostSurvival(5, **QUICK).fit(X, each).predict(X) for each in forms)
    assert_array_equal(others, [first] * 3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda y: y.assign(time=y["time"] - 1), "negative"),
        (lambda y: y.assign(entry=1.0), "entry after"),
        (lambda y: y.assign(event=0), "no events"),
        (lambda y: y.assign(time=y["time"].shift()), "missing"),
        (lambda y: y.assign(event="yes"), "must hold numbers"),
        (lambda y: y.assign(time=pd.to_timedelta(y["time"], "D")), "dates or durations"),
        (lambda y: y.set_axis(["time", "event"], axis=1), "event other than"),
        (lambda y: y.set_axis(["a", "b"], axis=1), "which is the event"),
        (lambda y: y.assign(start=0), "which is the event"),
        (lambda y: y.set_axis(["Censored", "time"], axis=1), "rows with no event"),
        (lambda y: y.to_numpy(), "no survival target"),
        (lambda y: y["time"], "no survival target"),
    ],
)
def test_a_wrong_y_is_refused(change, message):
    X, y, _ = cohort(50)
    with pytest.raises(ValueError, match=message):
        SoftBoostSurvival(2).fit(X, change(y))


def test_likely_mistakes_are_questioned():
    X, y, _ = cohort(300)
    with pytest.warns(InputWarning, match="subtract 1"):
        SoftBoostSurvival(2).fit(X, y.assign(event=y["event"] + 1))
    with pytest.warns(InputWarning, match="'days' alone gives the target away"):
        SoftBoostSurvival(2).fit(X.assign(days=365 * y["time"]), y)
    with pytest.warns(InputWarning, match=r"no row has \[1, 2\]"):
        model = SoftBoostSurvival(2).fit(X, y.assign(event=3 * y["event"]))
    assert model.score(X, y.assign(event=3 * y["event"])) < -0.1


def test_one_early_entrant_does_not_end_every_curve():
    y = cohort(400)[1].eval("time = time + 50").assign(entry=50.0)
    early = pd.concat([y, pd.DataFrame({"event": [1], "time": [41.0], "entry": [40.0]})])
    curves = (
        without_columns(each).predict_survival_function([[1]], 50 + TIMES) for each in (y, early)
    )
    assert_allclose(*curves, atol=0.005)


@pytest.mark.parametrize("seed", [1, 4])
def test_merging_steps_keeps_the_first_events_under_delayed_entry(seed):
    rng = np.random.default_rng(seed)
    entry = rng.normal(60, 8, 6000)
    wait = rng.exponential(15, 6000)
    y = pd.DataFrame({"event": wait < 10, "time": entry + wait.clip(max=10), "entry": entry})
    times = np.sort(y["time"][y["event"]])
    at_risk = np.sort(entry).searchsorted(times) - np.sort(y["time"]).searchsorted(times)
    expected = np.cumprod(1 - (at_risk >= 5) / at_risk)
    model = without_columns(y)
    assert_allclose(model.predict_survival_function([[1]], times)[0], expected, atol=0.01)
    with pytest.warns(InputWarning, match="time 5 is before any row of training entered"):
        model.predict_survival_function([[1]], [5])


def test_values_that_are_missing_at_random_are_no_signal():
    n_signals = 0
    for seed in range(5):
        X, y, _ = cohort(400, n_causes=2, seed=seed)
        X.loc[::7, "lab"] = np.nan
        n_signals += len(SoftBoostSurvival(**QUICK).fit(X, y).gap_signals())
    assert n_signals <= 1


@pytest.mark.parametrize("times", [None, [], [-1], [np.nan], [[1, 2]], "5 years"])
def test_wrong_times_are_refused(competing, times):
    with pytest.raises(ValueError, match="times must be"):
        competing.predict_survival_function(cohort(2)[0], times)


def test_what_does_not_apply_is_refused_by_name(competing):
    X, y, _ = cohort(200, n_causes=2)
    with pytest.raises(TypeError, match="survival model cannot be recalibrated"):
        competing.recalibrated(X, y)
    with pytest.raises(TypeError, match="offset"):
        SoftBoostSurvival().fit(X, y, offset=np.zeros(200))


@pytest.mark.parametrize("constraints", [None, {"age": 1}])
def test_dask_boosts_across_its_parts(constraints):
    X, y, _ = cohort(3000, n_causes=2)
    frame = dd.from_pandas(X.join(y), npartitions=3)
    model = SoftBoostSurvival(max_splits=1000, monotonic_cst=constraints, **QUICK)
    softforest.dask.fit(model, frame, ["event", "time"], n_parts=2)
    new, _, truth = cohort(500, n_causes=2, seed=1)
    assert np.abs(model.predict_cumulative_incidence(new, TIMES) - truth).mean() < 0.03
    lazy = dd.from_pandas(new, npartitions=2)
    curves = softforest.dask.predict_survival_function(model, lazy, [1, 2.5]).compute()
    assert list(curves) == ["survival_1", "survival_2.5"]
    assert_allclose(curves, model.predict_survival_function(new, [1, 2.5]))
    by_cause = softforest.dask.predict_cumulative_incidence(model, lazy, [1, 2.5]).compute()
    assert_allclose(
        by_cause["incidence_1_2.5"], model.predict_cumulative_incidence(new, 2.5)[:, 1, 0]
    )
    assert_allclose(softforest.dask.predict(model, lazy).compute(), model.predict(new))
