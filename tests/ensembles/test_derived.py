"""Derived features: the calendar, whole numbers as names, and columns that nearly agree."""

import datetime as dt
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from dateutil import tz
from numpy.testing import assert_allclose, assert_array_equal

from prtree.features.derived import CYCLES, Derived, Steps
from prtree.table.zones import clock_changes
from softforest import (
    OffsetRegressor,
    PRTreeRegressor,
    SoftBoostClassifier,
    SoftBoostRegressor,
    SoftForestRegressor,
)
from tests.problems import derived_problem

pytestmark = pytest.mark.filterwarnings("ignore::softforest.InputWarning")
QUICK = {"n_jobs": 1, "random_state": 0}
X, y = derived_problem()


def derived_of(estimator):
    names = estimator.model_.schema.names
    features = estimator.model_.features.derived
    return {(each.kind, *sorted({names[each.column], names[each.partner]})) for each in features}


def kinds_of(estimator):
    return {kind for kind, *_ in derived_of(estimator)}


@pytest.fixture(scope="module")
def booster():
    return SoftBoostRegressor(150, learning_rate=0.2, **QUICK).fit(X[:1500], y[:1500])


@pytest.mark.parametrize("zone", ["UTC", "Europe/Berlin", "Australia/Lord_Howe", "Asia/Kolkata"])
def test_the_cycles_are_those_of_the_standard_library(zone):
    seconds = np.random.default_rng(0).integers(-2e9, 4e9, 20_000)
    changes, offsets = clock_changes(zone)
    seconds = np.r_[seconds, changes[changes > -2e9], changes[changes > -2e9] - 1].astype(int)
    local = [dt.datetime.fromtimestamp(at, ZoneInfo(zone)).replace(tzinfo=None) for at in seconds]
    local = pd.DatetimeIndex(local)
    expected = [
        local.hour + local.minute / 60 + local.second / 3600,
        local.day_of_week,
        local.day,
        local.day_of_year + (~local.is_leap_year & (local.month > 2)),
    ]
    for cycle, values in zip(CYCLES, expected, strict=True):
        feature = Derived(cycle, 0, 0, Steps(changes, offsets))
        assert_allclose(feature.values(np.r_[seconds, np.nan][:, None]), [*values, np.nan])


HOURS = pd.date_range("2023-01-01", periods=1200, freq="7h", tz="America/New_York")
WAYS_TO_WRITE = {
    "pandas": lambda: pd.DataFrame({"at": HOURS}),
    "dateutil": lambda: pd.DataFrame({"at": HOURS.tz_convert(tz.gettz("America/New_York"))}),
    "polars": lambda: pl.from_pandas(pd.DataFrame({"at": HOURS})),
    "pyarrow": lambda: pa.table({"at": HOURS}),
    "objects": lambda: {"at": list(HOURS.to_pydatetime())},
    "ISO text": lambda: {"at": [each.isoformat() for each in HOURS]},
    "other text": lambda: {"at": list(HOURS.strftime("%d %b %Y %H:%M %z"))},
}


@pytest.mark.parametrize("way", WAYS_TO_WRITE)
def test_the_calendar_follows_the_local_clock_beyond_training(way):
    model = SoftBoostRegressor(40, smoothing=0, learning_rate=0.5, max_features=1.0, **QUICK)
    model.fit(WAYS_TO_WRITE[way](), 1.0 * (HOURS.hour == 9))
    later = pd.date_range("2031-01-01", periods=500, freq="17h", tz="America/New_York")
    assert_allclose(model.predict({"at": later.tz_convert("UTC")}), later.hour == 9, atol=0.1)


@pytest.mark.parametrize(
    ("step", "periods", "expected"),
    [
        ("5min", 300, set()),
        ("h", 150, {"time of day"}),
        ("h", 400, {"time of day", "weekday"}),
        ("D", 400, {"weekday"}),
        ("D", 600, {"weekday", "season"}),
        ("7D", 150, {"season"}),
    ],
)
def test_a_cycle_needs_enough_turns_and_must_vary(step, periods, expected):
    dates = pd.date_range("2020-01-01", periods=periods, freq=step).to_series()
    dates.iloc[0] = dates.iloc[0] - pd.Timedelta(weeks=5000)
    noise = np.random.default_rng(0).normal(size=periods)
    assert kinds_of(SoftForestRegressor(2, **QUICK).fit(dates.to_frame(), noise)) == expected


def test_the_day_of_the_month_earns_its_place():
    days = pd.date_range("2020-01-01", periods=450)
    target = 3 * (days.day == 25) + np.random.default_rng(0).normal(size=450)
    assert "day of month" in kinds_of(SoftForestRegressor(2, **QUICK).fit({"day": days}, target))


def test_compact_dates_are_dates_and_digits_alone_are_not():
    days = pd.date_range("2014-05-02", periods=50)
    table = {"a": list(days.strftime("%Y%m%dT%H%M%S")), "b": list(days.strftime("%Y%m%d"))}
    schema = SoftForestRegressor(2, **QUICK).fit(table, np.arange(50.0)).model_.schema
    assert [column.kind for column in schema.columns] == ["datetime", "text"]
    assert schema.cells(table)[0, 0] == days[0].timestamp()


def test_each_kind_is_found_and_nothing_else(booster):
    found = derived_of(booster)
    assert found >= {("time of day", "at"), ("name", "shop"), ("difference", "due", "paid")}
    assert not any("x" in feature or "age" in feature for feature in found)
    assert booster.score(X[1500:], y[1500:]) > 0.9


def test_a_ratio_is_found_across_scales():
    rng = np.random.default_rng(0)
    size, share = rng.lognormal(0, 1.5, 1500), rng.uniform(0.9, 1.1, 1500)
    table = pd.DataFrame({"inlet": size, "outlet": 1000 * size * share})
    model = SoftBoostClassifier(30, **QUICK).fit(table[:1000], share[:1000] > 1)
    assert model.score(table[1000:], share[1000:] > 1) > 0.95


def test_noise_admits_nothing():
    rng = np.random.default_rng(0)
    shared = rng.normal(size=(1000, 1))
    table = np.c_[shared + 0.1 * rng.normal(size=(1000, 8)), rng.integers(40, size=(1000, 8))]
    target = table[:, 0] + table[:, -1] / 20 + rng.normal(size=1000)
    assert not derived_of(SoftForestRegressor(2, **QUICK).fit(table, target))


def test_a_number_that_only_names_a_group_is_no_name_for_new_groups():
    rng = np.random.default_rng(0)
    site = np.repeat(np.arange(50), 20)
    target = rng.normal(size=50)[site] + 0.3 * rng.normal(size=1000)
    assert derived_of(SoftForestRegressor(2, **QUICK).fit(site[:, None], target))
    assert not derived_of(SoftForestRegressor(2, **QUICK).fit(site[:, None], target, groups=site))


def test_an_unseen_name_follows_its_neighbours():
    rng = np.random.default_rng(0)
    shop = 2 * rng.integers(60, size=2000)
    target = shop / 10 + rng.normal(size=120)[shop] + 0.3 * rng.normal(size=2000)
    model = SoftBoostRegressor(100, **QUICK).fit(shop[:, None], target)
    unseen = np.arange(11, 110, 2)
    assert kinds_of(model) == {"name"}
    assert np.abs(model.predict(unseen[:, None]) - unseen / 10).mean() < 0.7


def test_shapley_values_add_up_by_column_and_credit_both_twins(booster):
    rows = X[:100].mask(np.random.default_rng(0).random((100, X.shape[1])) < 0.2)
    for table in (X[:100], rows):
        explanation = booster.explain(table)
        assert explanation.values.shape == table.shape
        total = explanation.values.sum(axis=1) + explanation.base_values
        assert_allclose(total, booster.predict(table), atol=1e-4)
    sizes = pd.Series(np.abs(booster.explain(X[:100]).values).mean(axis=0), X.columns)
    shares = pd.Series(booster.feature_importances_, X.columns)
    assert sizes["paid"] == pytest.approx(sizes["due"], rel=0.2)
    assert shares["paid"] == pytest.approx(shares["due"], rel=0.2)
    assert shares.sum() == pytest.approx(1)


@pytest.mark.parametrize("kind", ["difference", "ratio"])
def test_the_gradient_goes_through_a_pair(kind):
    rng = np.random.default_rng(0)
    a = rng.lognormal(0, 1, 600) * rng.choice([-1, 1], 600)
    b = a + 0.05 * rng.normal(size=600) * (a if kind == "ratio" else 1)
    table, target = np.c_[a, b], (b - a) / (np.abs(a) if kind == "ratio" else 1)
    model = SoftBoostRegressor(10, smoothing=0.5, **QUICK).fit(table, target)
    moved = [model.predict(table + step) - model.predict(table - step) for step in 1e-7 * np.eye(2)]
    assert kind in kinds_of(model)
    assert_allclose(model.gradient(table), np.transpose(moved) / 2e-7, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("column", ["at", "shop", "paid", "due"])
def test_a_lost_column_takes_its_features_along(booster, column):
    reduced = booster.without_columns([column])
    shuffled = X.assign(**{column: X[column].to_numpy()[::-1]})
    assert_array_equal(reduced.predict(X), reduced.predict(shuffled))
    assert reduced.score(X, y) > 0.4


def test_a_gap_in_a_derived_feature_is_as_expected_as_its_columns():
    rng = np.random.default_rng(0)
    gappy = X.assign(paid=X["paid"].mask(rng.random(len(X)) < 0.3))
    model = SoftBoostRegressor(5, **QUICK).fit(gappy, y).model_
    rows = X[:3].assign(paid=[np.nan, 400, 400], due=[400, np.nan, 400])
    cells = model.schema.cells(rows)
    pair = np.flatnonzero(np.ptp(model.features.columns_of_feature, axis=0))[0]
    imputations = model.impute(cells, model.features.matrix(cells)).imputations[:, pair]
    assert_allclose(imputations["unexpected"], [0, 1, 0], atol=0.1)
    assert imputations["weight"][[0, 2]].max() == 0


@pytest.mark.parametrize("kind", [SoftBoostRegressor, SoftForestRegressor])
def test_a_monotone_column_has_no_derived_feature(kind):
    model = kind(10, monotonic_cst={"at": 1, "shop": 1, "paid": -1}, **QUICK).fit(X, y)
    assert not derived_of(model)


def test_the_papers_trees_get_the_calendar_unless_sigma_is_by_column():
    def fitted(**options):
        tree = PRTreeRegressor(max_leaf_nodes=3, **options)
        return SoftForestRegressor(2, estimator=tree, **QUICK).fit(X[["at", "x"]][:300], y[:300])

    assert "time of day" in kinds_of(fitted(smoothing=0.1))
    assert not kinds_of(fitted(sigma=[1000.0, 0.1]))


@pytest.mark.parametrize("kind", [SoftBoostRegressor, SoftForestRegressor])
def test_a_warm_start_keeps_the_features(kind):
    model = kind(5, warm_start=True, **QUICK).fit(X[:1000], y[:1000])
    before = model.model_.features.matrix(model.model_.schema.cells(X))
    score = model.score(X, y)
    model.set_params(n_estimators=15).fit(X[1000:], y[1000:])
    assert_array_equal(model.model_.features.matrix(model.model_.schema.cells(X)), before)
    assert model.score(X, y) > score


def test_a_pair_of_boosters_keeps_the_features_of_both():
    pair = OffsetRegressor(SoftBoostRegressor(3, **QUICK), SoftBoostRegressor(9, **QUICK)).fit(X, y)
    in_turn = pair.second_.predict(X, offset=pair.first_.predict(X))
    assert derived_of(pair.first_)
    assert_allclose(pair.as_one_model().predict(X), in_turn, atol=1e-6)


def test_a_category_that_is_a_number_keeps_its_order():
    rng = np.random.default_rng(0)
    level = rng.integers(300, size=1500)
    table, target = pd.DataFrame({"level": pd.Categorical(level)}), np.sin(level / 50)
    model = SoftBoostRegressor(**QUICK).fit(table, target + rng.normal(size=1500))
    assert np.sqrt(np.mean((model.predict(table) - target) ** 2)) < 0.2
