"""Cells that are lost after training: the correction, the signals, and what a cell could change."""

import pickle
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.ensemble import HistGradientBoostingRegressor

from softforest import (
    InputWarning,
    PRTreeRegressor,
    SoftBoostClassifier,
    SoftBoostRegressor,
    SoftForestClassifier,
    SoftForestRegressor,
    from_model,
)
from softforest.report import render_report
from softforest_export import load, save
from tests.onnx_graphs import FLOATS, assert_same_answer
from tests.problems import outputs, quick, rmse

pytestmark = pytest.mark.filterwarnings("ignore::softforest.InputWarning")


def people(n_rows=1000, seed=0):
    """Only adults have a wage, so its being missing tells of the age."""
    rng = np.random.default_rng(seed)
    age = rng.uniform(0, 60, n_rows)
    wage = np.where(age > 18, rng.normal(size=n_rows), np.nan)
    X = pd.DataFrame({"age": age, "wage": wage, "sleep": rng.normal(size=n_rows)})
    return X, age + 3 * X["sleep"].to_numpy() + rng.normal(size=n_rows)


def ward(n_rows=2000, seed=0):
    """The sickest patients cannot answer the interview. The pulse is missing at random."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.normal(size=(n_rows, 4)), columns=["interview", "pulse", "age", "bed"])
    is_sick = rng.random(n_rows) < 0.3
    logit = -2 + 2.5 * is_sick + 0.5 * X["pulse"] + 0.5 * X["interview"]
    X = X.assign(interview=X["interview"].mask(is_sick))
    X = X.assign(pulse=X["pulse"].mask(rng.random(n_rows) < 0.1))
    return X, rng.logistic(size=n_rows) < logit


def related(n_rows=1000, seed=0):
    rng = np.random.default_rng(seed)
    X = 0.7 * rng.normal(size=(n_rows, 1)) + 0.7 * rng.normal(size=(n_rows, 5))
    return X, X @ [2, 1, 1, -1, 0] + np.sin(2 * X[:, 1]) + 0.2 * rng.normal(size=n_rows)


@pytest.fixture(scope="module")
def clinic():
    return quick(SoftBoostClassifier, n_estimators=40).fit(*ward())


def adopted(X, y):
    return from_model(HistGradientBoostingRegressor(max_iter=40).fit(X, y), X)


FITS = {
    "booster": lambda X, y: quick(SoftBoostRegressor, n_estimators=60).fit(X, y),
    "counts": lambda X, y: quick(SoftBoostRegressor, n_estimators=60, loss="poisson").fit(
        X, y + 20
    ),
    "forest": lambda X, y: quick(SoftForestRegressor, n_estimators=10).fit(X, y),
    "two classes": lambda X, y: quick(SoftForestClassifier, n_estimators=30).fit(X, y > 18),
    "three classes": lambda X, y: quick(SoftBoostClassifier, n_estimators=60).fit(
        X, np.digitize(y, [18, 40])
    ),
    "adopted": adopted,
}


@pytest.mark.parametrize("kind", FITS)
def test_the_correction_learns_what_the_imputation_misses_and_travels(kind, tmp_path):
    model, (new, _) = FITS[kind](*people()), people(200, seed=1)
    plain, lost = replace(model.model_, correction=None), new.assign(age=np.nan)
    whole = plain.predict(new)
    assert_array_equal(model.model_.predict(new), whole)
    children = new["wage"].isna()
    ours, theirs = (rmse(m.predict(lost[children]), whole[children]) for m in (model.model_, plain))
    assert ours < 0.6 * theirs

    rows = pd.concat([lost[:20], new[:20]])
    save(model, tmp_path / "model.softforest")
    for copy in (load(tmp_path / "model.softforest"), pickle.loads(pickle.dumps(model))):
        assert_array_equal(outputs(copy, rows), outputs(model, rows))
        assert copy.gap_signals() == model.gap_signals()
    for dtype in FLOATS:
        assert_same_answer(model, rows, dtype, single_rows=2)
    explanation = model.explain(rows)
    raw = explanation.values.sum(axis=1) + explanation.base_values
    assert_allclose(raw, model.model_.raw(rows).squeeze(), atol=1e-4)
    if hasattr(model, "staged_predict"):
        *_, last = getattr(model, "staged_predict_proba", model.staged_predict)(rows)
        assert_allclose(last, outputs(model, rows), atol=1e-4)


@pytest.mark.parametrize("kind", [SoftBoostRegressor, SoftForestRegressor])
@pytest.mark.parametrize("is_informative", [False, True])
def test_an_outage_does_not_get_the_correction_of_another_column(kind, is_informative):
    # The date is never missing in training, so only its loss is unexpected in a single row.
    rng = np.random.default_rng(0)
    at = pd.date_range("2024-04-01", periods=2800, freq="h")
    heat = rng.normal(18, 4, len(at)) - 5 * np.cos(at.hour * np.pi / 12)
    X = pd.DataFrame({"outside": heat, "roof": rng.normal(heat, 1), "damp": rng.normal(-heat, 4)})
    X = X.mask(rng.random(X.shape) < 0.03).assign(at=at)
    y = 25 * ((at.hour >= 8) & (at.hour < 18)) + 3 * np.maximum(heat - 16, 0)
    y = rng.normal(y + 5 * is_informative * X["outside"].isna(), 3)
    model = kind(random_state=1).fit(X[:2100], y[:2100])
    standby = model.without_columns(["outside"]).model_
    corrected, plain = (
        np.std(each.predict(X[2100:]).ravel() - y[2100:])
        for each in (standby, replace(standby, correction=None))
    )
    assert standby.correction is not None
    assert corrected < 1.05 * plain


def test_a_model_that_a_correction_cannot_improve_has_none():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(1000, 3))
    model = quick(SoftBoostRegressor, n_estimators=60, max_depth=1).fit(X, X.sum(axis=1))
    assert model.model_.correction is None


def test_the_correction_keeps_a_monotonic_constraint():
    X, y = people()
    model = quick(SoftBoostRegressor, n_estimators=60, monotonic_cst={"sleep": 1}).fit(X, y)
    assert model.model_.correction is not None
    rows = X[:50].assign(age=np.nan)
    curves = [model.predict(rows.assign(sleep=hours)) for hours in np.linspace(-3, 3, 40)]
    assert np.diff(curves, axis=0).min() > -1e-5


@pytest.mark.parametrize("infer", [True, False])
def test_losing_a_column_whose_gaps_were_a_signal_keeps_the_mean(infer):
    model = quick(SoftBoostClassifier, n_estimators=40, infer_missing=infer).fit(*ward())
    new, _ = ward(seed=1)
    before, after = (m.predict_proba(new)[:, 1] for m in (model, model.without_columns([0])))
    assert after.mean() == pytest.approx(before.mean(), abs=0.015)
    twice = model.without_columns([0]).without_columns([0])
    assert_array_equal(twice.predict_proba(new)[:, 1], after)


@pytest.mark.parametrize("offset", [-4.0, 3.0])
def test_losing_a_signal_keeps_the_mean_under_an_offset(offset):
    X, y = ward()
    offset = np.full(len(X), offset)
    model = quick(SoftBoostClassifier, n_estimators=40).fit(X, y, offset=offset)
    before, after = (m.predict_proba(X, offset=offset) for m in (model, model.without_columns([0])))
    assert_allclose(after.mean(axis=0), before.mean(axis=0), atol=0.015)


@pytest.mark.parametrize("disagreeing", [0.0, 0.05])
def test_losing_columns_that_are_missing_together_keeps_the_mean(disagreeing):
    X, _ = ward()
    is_sick = X["interview"].isna()
    has_no_bed = is_sick ^ (np.random.default_rng(1).random(len(X)) < disagreeing)
    X, visits = X.assign(bed=X["bed"].mask(has_no_bed)), np.where(is_sick, 10, 0.5)
    model = quick(SoftBoostRegressor, n_estimators=40, loss="poisson").fit(X, visits)
    half = model.without_columns(["interview"])
    for copy in (half, half.without_columns(["bed"]), model.without_columns(["interview", "bed"])):
        assert copy.predict(X).mean() == pytest.approx(model.predict(X).mean(), rel=0.1)


def test_one_unexpected_gap_leaves_a_signal_elsewhere(clinic):
    rows = ward(seed=1)[0].query("interview.isna()")
    before, after = (clinic.predict_proba(X)[:, 1] for X in (rows, rows.assign(bed=np.nan)))
    assert after.mean() == pytest.approx(before.mean(), abs=0.03)


def test_signals_are_the_gaps_that_move_the_prediction(clinic):
    X, _ = ward()
    (signal,), present = clinic.gap_signals(), X.dropna(subset="interview")
    moved = clinic.predict_raw(present.assign(interview=np.nan)) - clinic.predict_raw(present)
    assert signal == {
        "column": "interview",
        "share": pytest.approx(X["interview"].isna().mean()),
        "effect": pytest.approx(moved.mean(), rel=0.1),
    }
    assert "as informative" in render_report(clinic)
    assert clinic.without_columns(["interview"]).gap_signals() == []
    assert quick(SoftBoostClassifier, missing_as_signal=False).fit(*ward()).gap_signals() == []
    with pytest.raises(ValueError, match="fit or adopt it again"):
        PRTreeRegressor(sigma=0.1).fit(*people(100)).gap_signals()


def test_informative_gaps_that_vanish_are_an_alarm(clinic):
    X, _ = ward(500, seed=1)
    filled = X.fillna(X.median())
    assert [row["column"] for row in clinic.check_input(filled) if row["problem"]] == ["interview"]
    with pytest.warns(InputWarning, match="'interview' is empty in 0% of the rows"):
        clinic.predict(filled)
    with warnings.catch_warnings(action="error"):
        clinic.predict(X)
        clinic.predict(filled[:20])


@pytest.mark.parametrize("kind", ["booster", "forest", "adopted"])
def test_a_range_holds_the_prediction_for_the_complete_row(kind):
    model, (new, _) = FITS[kind](*related()), related(400, seed=1)
    blanked = np.where(np.random.default_rng(0).random(new.shape) < 0.25, np.nan, new)
    ends, whole, has_gap = model.gap_range(blanked), model.predict(new), np.isnan(blanked).any(1)
    low, high = ends.T
    assert 0.85 < ((low <= whole) & (whole <= high))[has_gap].mean() < 0.95
    assert_array_equal(low[~has_gap], high[~has_gap])
    assert_array_equal(model.gap_range(blanked[30:7:-1]), ends[30:7:-1])
    assert (np.ptp(model.gap_range(blanked, 0.5), axis=1) <= high - low).all()
    with pytest.raises(ValueError, match="coverage"):
        model.gap_range(blanked, 90)


@pytest.mark.parametrize("effects", [(3, 3, 3, 3), (3, -3, 3, -3)])
@pytest.mark.parametrize("kind", [SoftBoostRegressor, SoftForestRegressor, SoftBoostClassifier])
def test_a_range_holds_the_prediction_once_informative_cells_are_measured(kind, effects):
    rng = np.random.default_rng(0)
    complete = rng.normal(size=(1000, 4))
    X = np.where(rng.random(complete.shape) < 0.3, np.nan, complete)
    y = np.isnan(X) @ effects + np.nansum(X, axis=1)
    y = y > np.median(y) if kind is SoftBoostClassifier else y
    model = quick(kind, n_estimators=40).fit(X[:800], y[:800])
    damaged = np.where(rng.random((200, 4)) < 0.2, np.nan, X[800:])
    has_lost = (np.isnan(damaged) > np.isnan(X[800:])).any(axis=1)
    low, high = np.moveaxis(model.gap_range(damaged[has_lost]), -1, 0)
    for measured in (X[800:], complete[800:]):
        truth = getattr(model, "predict_proba", model.predict)(measured[has_lost])
        assert np.mean((low <= truth) & (truth <= high)) > 0.83


def test_measuring_a_cell_is_worth_its_value_and_not_its_signal(clinic):
    rows = ward(300, seed=1)[0].dropna(subset="pulse").query("interview.isna()")
    risk = clinic.predict_proba(rows)[:, 1]
    measured = clinic.predict_proba(rows.assign(interview=0.0))[:, 1]
    change, low, high = (part[:, 0, 1] for part in clinic.gap_effects(rows))
    assert ((low <= measured) & (measured < risk) & (risk <= high)).all()
    assert change.mean() < (risk - measured).mean() / 4


def test_a_cell_that_its_neighbour_gives_away_is_not_worth_measuring():
    height, age, noise = np.random.default_rng(0).normal(size=(3, 1000))
    X = pd.DataFrame({"cm": height, "inches": height + 0.02 * noise, "age": age})
    model = FITS["booster"](X, 8 * height + 2 * age)
    cm, _, age = model.gap_effects(X[:50].assign(cm=np.nan, age=np.nan)).expected_change.T
    assert cm.mean() < age.mean() / 2
