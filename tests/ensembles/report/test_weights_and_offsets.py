"""A weight is a repeated row, and whatever meets a target has its offset."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special
from sklearn import metrics

from softforest import SoftBoostClassifier, SoftBoostRegressor, SoftForestClassifier
from softforest.plots.canvas import number
from softforest.report import render_report
from tests.ensembles.report.test_report import Page

N_ROWS = 600
SMALL = {"n_estimators": 10, "cv": 2, "n_jobs": 1, "random_state": 0}
rng = np.random.default_rng(0)
TABLE = pd.DataFrame({"age": rng.normal(size=2 * N_ROWS), "zone": rng.choice([*"abc"], 2 * N_ROWS)})
YEARS, SCORE = rng.uniform(0.05, 1, 2 * N_ROWS), rng.normal(1, 2, 2 * N_ROWS)
CLAIMS = rng.poisson(3 * YEARS * np.exp(TABLE["age"] / 2 + (TABLE["zone"] == "a")))
LAPSES = np.asarray(rng.random(2 * N_ROWS) < special.expit(TABLE["age"] + SCORE - 2))
TABLE.loc[::7, "age"] = np.nan
OLD, NEW = slice(N_ROWS), slice(N_ROWS, None)
X, years, claims, score, lapses = TABLE[NEW], YEARS[NEW], CLAIMS[NEW], SCORE[NEW], LAPSES[NEW]
POLICIES = TABLE.assign(years=YEARS)


@pytest.fixture(scope="module")
def pricing():
    model = SoftBoostRegressor(loss="poisson", exposure_column="years", **SMALL)
    return model.fit(POLICIES[OLD], CLAIMS[OLD])


@pytest.fixture(scope="module")
def lapsing():
    return SoftBoostClassifier(**SMALL).fit(TABLE[OLD], LAPSES[OLD], offset=SCORE[OLD])


@pytest.fixture(scope="module")
def priced(pricing):
    return Page(render_report(pricing, POLICIES[NEW], claims, by="zone"))


@pytest.mark.parametrize("kind", ["pricing", "lapsing"])
def test_whole_weights_give_the_page_of_repeated_rows(kind, request):
    model, weight = request.getfixturevalue(kind), np.random.default_rng(1).integers(0, 4, N_ROWS)
    table, y, offset = (POLICIES[NEW], claims, None) if kind == "pricing" else (X, lapses, score)
    champion = np.linspace(0.1, 0.9, N_ROWS)

    def page(rows, **weights):
        given = {"compare": champion[rows], "offset": None if offset is None else offset[rows]}
        return Page(render_report(model, table.iloc[rows], y[rows], by="age", **given, **weights))

    weighted = page(np.arange(N_ROWS), sample_weight=weight)
    repeated = page(np.arange(N_ROWS).repeat(weight))
    # The last table of cells lists a row once, however many copies it has.
    n_lines = [row[0] for row in weighted.rows].index("Row")
    assert weighted.rows[:n_lines] == repeated.rows[:n_lines]
    assert weighted.pictures == repeated.pictures


def test_other_weights_count_only_beside_each_other(lapsing):
    weight = np.where(lapses, 0.1, 0.7)
    small, large = (
        Page(render_report(lapsing, X, lapses, sample_weight=each, offset=score))
        for each in (weight / 1024, weight)
    )
    probability = lapsing.predict_proba(X, offset=score)
    expected = metrics.log_loss(lapses, probability, sample_weight=weight)
    assert small.row("Log loss") == large.row("Log loss")
    assert small.row("Log loss")[0] == f"{expected:.3f}"


@pytest.mark.parametrize("form", [pd.DataFrame, lambda table: table.to_dict("list")])
def test_a_row_of_no_weight_is_not_checked(lapsing, form):
    broken = pd.concat([X, X.assign(zone="junk")])
    page = Page(render_report(lapsing, form(broken), sample_weight=np.repeat([1, 0], N_ROWS)))
    assert "no column has a problem" in page.text


def test_the_deviance_and_its_baseline_have_the_exposure(pricing, priced):
    ours = metrics.mean_poisson_deviance(claims, pricing.predict(POLICIES[NEW]))
    baseline = metrics.mean_poisson_deviance(claims, years * claims.sum() / years.sum())
    assert priced.row("Poisson deviance")[::2] == [f"{ours:#.4g}", f"{baseline:#.4g}"]
    assert f"explains {1 - ours / baseline:.1%}" in priced.text


def test_deciles_have_equal_exposure_and_rising_rates(priced):
    deciles = np.array([priced.row(str(decile))[1:6] for decile in range(1, 11)], float)
    exposure, actual, _, _, expected_rate = deciles.T
    assert exposure == pytest.approx(years.sum() / 10, rel=0.25)
    assert actual.sum() == claims.sum()
    assert (np.diff(expected_rate) >= 0).all()


def test_actual_against_expected_in_a_group(pricing, priced):
    rows = (X["zone"] == "a").to_numpy()
    actual, expected = claims[rows].sum(), pricing.predict(POLICIES[NEW])[rows].sum()
    assert priced.row("a")[1:4] == [number(years[rows].sum()), str(actual), number(expected)]
    assert priced.row("a")[6] == f"{actual / expected:.3f}"


def test_an_exposure_is_named_but_is_no_feature(pricing, priced):
    for page in priced, Page(render_report(pricing)):
        assert "years is no feature, but the exposure" in page.text
        assert "years" not in [row[0] for row in page.rows]
        assert not any("years" in words for words in page.pictures.values())


def test_a_classifiers_baseline_is_its_offset_with_an_intercept(lapsing):
    page = Page(render_report(lapsing, X, lapses, offset=score))
    intercept = optimize.brentq(lambda c: special.expit(score + c).sum() - lapses.sum(), -9, 9)
    for name, measure in ("Log loss", metrics.log_loss), ("ROC AUC", metrics.roc_auc_score):
        ours = measure(lapses, lapsing.predict_proba(X, offset=score)[:, 1])
        baseline = measure(lapses, special.expit(score + intercept))
        assert page.row(name)[::2] == [f"{ours:.3f}", f"{baseline:.3f}"]
        assert page.last_row(name)[1] == "–"  # The fit did not record what its offset scored.


def test_without_its_offset_a_model_is_explained_but_predicts_nothing(lapsing):
    page = Page(render_report(lapsing, X))
    assert "Predictions on the table" not in page.pictures
    assert "at an offset of 0" in " ".join(page.pictures["Effect of age"])
    assert "Predictions on the table" in Page(render_report(lapsing, X, offset=score)).pictures


def test_a_gamma_model_is_scored_on_a_table_with_a_zero():
    model = SoftBoostRegressor(loss="gamma", **SMALL).fit(TABLE[OLD], CLAIMS[OLD] + 1)
    page = Page(render_report(model, X, claims))
    assert page.row("RMSE")[0] == number(metrics.root_mean_squared_error(claims, model.predict(X)))


def test_targets_are_matched_by_name_whatever_the_page_calls_them():
    targets = pd.DataFrame({"few": CLAIMS, "many": 100 * YEARS + 50 * CLAIMS})
    model = SoftBoostRegressor(**SMALL).fit(TABLE[OLD], targets[OLD])
    swapped = targets[NEW][["many", "few"]]
    page = Page(render_report(model, X, swapped, unit="kg", compare=swapped + 2))
    error = metrics.root_mean_squared_error(claims, model.predict(X)[:, 0])
    assert page.row("RMSE, few (kg)")[:3:2] == [number(error, zeros=True), "2.00"]


def test_mistakes_are_named(lapsing):
    forest = SoftForestClassifier(3, n_jobs=1, random_state=0).fit(X, lapses)
    reversed_weights = pd.Series(years, X.index)[::-1]
    for call, message in [
        (lambda: render_report(lapsing, X, lapses), "Pass offset="),
        (lambda: render_report(lapsing, offset=score), "Pass X too"),
        (lambda: render_report(lapsing, X, sample_weight=reversed_weights), "another order"),
        (lambda: render_report(forest, X, lapses, offset=score), "take no offset"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
