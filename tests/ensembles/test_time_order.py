"""A table in time order is judged on later rows."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from sklearn.model_selection import KFold

from softforest import SoftBoostClassifier, SoftBoostRegressor, SoftForestRegressor
from softforest.training.time_order import blocks_of_time, split_in_time

pytestmark = pytest.mark.filterwarnings("ignore:The held-out loss was still falling")
QUICK = {"n_jobs": 1, "random_state": 0}
N_ROWS = 400
DAYS = pd.date_range("2020-01-01", periods=N_ROWS)
X = pd.DataFrame({"day": DAYS, "x": np.random.default_rng(0).normal(size=N_ROWS)})
y = X["x"] + np.random.default_rng(1).normal(size=N_ROWS)
SHUFFLED = np.random.default_rng(2).permutation(N_ROWS)


def quick_booster(**options):
    return SoftBoostRegressor(5, early_stopping=True, **QUICK, **options)


def wandering(seed):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"day": pd.date_range("2020", periods=800), "x": rng.normal(size=800)})
    return table, table["x"] + np.convolve(rng.normal(size=809), np.ones(10), "valid") / 2


@pytest.mark.parametrize("kind", [SoftBoostRegressor, SoftForestRegressor])
def test_the_scores_and_intervals_hold_on_later_rows(kind):
    ratios, covered = [], []
    for table, target in map(wandering, range(4)):
        model = kind(**QUICK).fit(table[:500], target[:500])
        errors = model.predict(table[500:]) - target[500:]
        low, high = model.predict_interval(table[500:]).T
        ratios.append(np.sqrt(np.mean(errors**2)) / model.validation_loss_)
        covered.append(np.mean((low <= target[500:]) & (target[500:] <= high)))
    assert (model.time_column_, model.validated_on_) == ("day", "later rows")
    assert 0.75 < np.median(ratios) < 1.25
    assert np.mean(covered) > 0.85


@pytest.mark.parametrize(
    ("days", "is_found"),
    [
        (DAYS[::-1], True),
        (np.tile(DAYS[:40], 10), True),
        (np.tile(DAYS[:8], 50), True),
        (DAYS[:40].repeat(10), True),
        (DAYS + pd.to_timedelta(SHUFFLED % 9, "D"), True),
        (DAYS.where(SHUFFLED > 50), True),
        (DAYS[SHUFFLED], False),
        (DAYS[np.sort(SHUFFLED.reshape(-1, 3 + 1)).ravel()], False),
        (DAYS[:4].repeat(100), False),
        (np.arange(N_ROWS), False),
    ],
)
def test_auto_takes_a_date_that_the_rows_follow(days, is_found):
    table = X.assign(day=days, born=DAYS[SHUFFLED] - pd.Timedelta(days=9000))
    assert quick_booster().fit(table, y).time_column_ == ("day" if is_found else None)


@pytest.mark.parametrize(
    ("options", "arguments", "validated_on"),
    [
        ({"cv": 3}, {}, "random rows"),
        ({"cv": KFold(3)}, {}, "given rows"),
        ({}, {"groups": SHUFFLED % 10}, "groups"),
        ({}, {"X_val": X[:50].assign(x=X["x"] + 0.01), "y_val": y[:50]}, "given rows"),
    ],
)
def test_auto_leaves_the_users_own_validation_alone(options, arguments, validated_on):
    model = quick_booster(**options).fit(X, y, **arguments)
    without = quick_booster(time_column=None, **options).fit(X, y, **arguments)
    assert (model.time_column_, model.validated_on_) == (None, validated_on)
    assert_array_equal(model.predict(X), without.predict(X))


@pytest.mark.parametrize("kind", [quick_booster, SoftForestRegressor])
def test_a_named_column_may_be_a_number_in_any_order(kind):
    table, is_late = np.c_[X["x"], SHUFFLED], SHUFFLED >= 300
    model = kind(time_column=1).fit(table, 10.0 * is_late + 0.1 * y)
    assert model.time_column_ == "x1"
    assert model.validation_loss_ == pytest.approx(10, abs=0.2)


def test_a_named_column_takes_folds_groups_and_later_validation_rows():
    for model in (
        quick_booster(time_column="day", cv=3).fit(X, y),
        quick_booster(time_column="day").fit(X, y, groups=SHUFFLED % 10),
        quick_booster(time_column="day").fit(X[:300], y[:300], X_val=X[300:], y_val=y[300:]),
    ):
        assert model.validated_on_ == "later rows"
    with pytest.raises(ValueError, match="not later"):
        quick_booster(time_column="day").fit(X[100:], y[100:], X_val=X[:100], y_val=y[:100])


@pytest.mark.parametrize(
    ("name", "message"),
    [("dya", "not a column"), ("word", "categories"), ("one", "fewer than two"), (1.5, "must be")],
)
def test_a_bad_time_column_is_named(name, message):
    with pytest.raises(ValueError, match=f"time_column.*{message}"):
        quick_booster(time_column=name).fit(X.assign(word=["a", "b"] * 200, one=1), y)


def test_rows_of_one_time_stay_together_and_those_with_none_are_never_later():
    times = np.r_[np.nan, np.nan, np.arange(7.0).repeat(30)]
    earlier, later = split_in_time(times)
    assert (pd.Series(blocks_of_time(times)).groupby(times).nunique() == 1).all()
    assert set(times[later]) == {5, 6}
    assert len(earlier) + len(later) == len(times)


@pytest.mark.parametrize("shared", [DAYS[0], DAYS[-1]])
def test_a_date_that_most_rows_share_is_not_held_out_at_once(shared):
    days = np.sort(DAYS.where(SHUFFLED < 15, shared))
    assert np.bincount(blocks_of_time(days.astype(float))).max() < 10
    forest = SoftForestRegressor(20, time_column="day", **QUICK).fit(X.assign(day=days), y)
    assert np.isfinite(forest.predict_interval(X)).all()


def test_a_forest_of_two_groups_leaves_one_out_of_bag():
    forest = SoftForestRegressor(20, **QUICK).fit(X, y, groups=SHUFFLED % 2)
    assert np.isfinite(forest.oob_prediction_).all()


@pytest.mark.parametrize(("n_days", "length"), [(500, 15), (3000, 12)])
def test_an_event_within_one_block_is_learned_from_its_own_column(n_days, length):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"day": pd.date_range("2015", periods=n_days), "strike": 0})
    table.loc[212 : 211 + length, "strike"] = 1
    model = SoftBoostRegressor(**QUICK).fit(table, rng.normal(-20 * table["strike"]))
    assert model.predict(table[-30:].assign(strike=1)).mean() == pytest.approx(-20, abs=3)


@pytest.mark.parametrize("kind", [SoftBoostRegressor, SoftForestRegressor])
def test_the_latest_level_is_carried_forward(kind):
    model = kind(**QUICK).fit(X, y + 30 * (X.index >= 385))
    assert model.predict(X.assign(day=DAYS[-1])).mean() == pytest.approx(30, abs=5)


def test_a_forest_follows_most_of_a_late_change_among_stronger_effects():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"at": pd.date_range("2024", periods=1600, freq="h")})
    table["x"] = rng.normal(size=1600)
    truth = 2 * table["x"] + 3 * np.sin(table["at"].dt.hour / 4) + 8 * (table.index >= 1360)
    forest = SoftForestRegressor(**QUICK).fit(table[:1400], rng.normal(truth[:1400]))
    assert np.mean(forest.predict(table[1400:]) - truth[1400:]) > -8 / 3


@pytest.mark.parametrize("kind", [SoftBoostRegressor, SoftForestRegressor])
def test_the_date_does_not_stand_in_for_the_hour(kind):
    hours = pd.DataFrame({"at": pd.date_range("2024-03-01", periods=900, freq="h")})
    load = 10.0 * hours["at"].dt.hour.between(6, 14)
    model = kind(**QUICK).fit(hours[:700], np.random.default_rng(0).normal(load[:700]))
    assert np.std(model.predict(hours[700:]) - load[700:]) < 0.6


def test_the_date_does_not_memorise_the_episodes_that_a_sensor_shows():
    rng, is_faulty = np.random.default_rng(1), np.arange(1500) % 170 >= 162
    log = pd.DataFrame({"week": np.arange(1500.0), "sensor": rng.normal(4 * is_faulty)})
    model = SoftBoostClassifier(time_column="week", **QUICK).fit(log[:900], is_faulty[:900])
    chances = model.predict_proba(log.assign(sensor=4.0)[900:])[:, 1]
    assert chances.min() > 0.7


def test_the_median_follows_skewed_errors_but_not_a_passing_bias():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"day": pd.date_range("2015", periods=1200), "x": rng.normal(size=1200)})

    def median_less_mean(errors):
        model = SoftBoostRegressor(**QUICK).fit(table, table["x"] + errors)
        return np.mean(model.predict_quantiles(table, [0.5])[:, 0] - model.predict(table))

    assert median_less_mean(rng.exponential(size=1200)) == pytest.approx(np.log(2) - 1, abs=0.12)
    # These lean one way for 400 days, and then the other way for 200.
    side = np.where(table.index % 600 < 400, 1, -1)
    assert median_less_mean(side * (rng.exponential(size=1200) - 1)) == pytest.approx(0, abs=0.02)


def test_later_rows_may_lack_a_class():
    model = SoftBoostClassifier(5, early_stopping=True, scoring="roc_auc", **QUICK)
    assert model.fit(X, (y > 0) & (X.index < 280)).validation_scores_["accuracy"] > 0


def test_check_input_notes_later_dates_only_after_random_folds():
    later = X.assign(day=DAYS + pd.Timedelta(days=N_ROWS))
    random, in_time = (quick_booster(time_column=name).fit(X, y) for name in (None, "auto"))
    assert random.check_input(later)[0]["status"] == "note"
    assert "random folds" in random.check_input(later)[0]["verdict"]
    assert "random folds" not in random.check_input(X[200:])[0]["verdict"]
    assert in_time.check_input(later)[0]["status"] == "ok"
