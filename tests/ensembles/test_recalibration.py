"""``recalibrated``: the same splits, adapted to recent rows."""

import warnings

import lightgbm
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal, special
from sklearn.ensemble import RandomForestClassifier
from sklearn.metrics import log_loss

from softforest import (
    InputWarning,
    OffsetRegressor,
    SoftBoostClassifier,
    SoftBoostRegressor,
    SoftForestClassifier,
    SoftForestRegressor,
    from_model,
)
from softforest_export import load, save
from tests.format_3 import in_format_3
from tests.onnx_graphs import FLOATS, assert_same_answer

QUICK = {"n_jobs": 1, "random_state": 0}
rng = np.random.default_rng(0)
X, NOISE = rng.normal(size=(4000, 3)), rng.normal(size=4000)
OLD, RECENT, NEW = slice(600), slice(600, 1000), slice(1000, None)
y = 2 * X[:, 0] + NOISE


def adopted(**options):
    return from_model(lightgbm.LGBMRegressor(verbose=-1, **options).fit(X[OLD], y[OLD]), X[OLD])


def coverage(model, target):
    low, high = model.predict_interval(X[NEW]).T
    return np.mean((low <= target[NEW]) & (target[NEW] <= high))


@pytest.fixture(scope="module", params=["booster", "plain booster", "forest", "adopted"])
def regressor(request):
    if request.param == "adopted":
        return adopted()
    trees = {"booster": "auto", "plain booster": 50, "forest": 20}[request.param]
    kind = SoftForestRegressor if request.param == "forest" else SoftBoostRegressor
    return kind(trees, **QUICK).fit(X[OLD], y[OLD])


@pytest.mark.parametrize(("shift", "noise"), [(0, 1), (0, 3), (0, 0.3), (5, 1), (-5, 2)])
def test_a_regressor_follows_the_level_and_the_noise(regressor, shift, noise):
    target, before = 2 * X[:, 0] + shift + noise * NOISE, regressor.predict(X)
    changed = regressor.recalibrated(X[RECENT], target[RECENT])
    assert 0.86 < coverage(changed, target) < 0.95
    assert_allclose(changed.predict(X) - before, shift, rtol=0.06, atol=1e-12)
    assert_array_equal(regressor.predict(X), before)
    assert changed.model_.trees is regressor.model_.trees


def test_a_passing_swing_does_not_move_the_level(regressor):
    swing = 4.0 * (np.arange(400) < 100)
    changed = regressor.recalibrated(X[RECENT], y[RECENT] + swing)
    assert_array_equal(changed.predict(X), regressor.predict(X))


@pytest.mark.parametrize("growth", [1, 2, 4])
def test_a_growing_drift_is_followed_to_its_latest_level(regressor, growth):
    drift = 20 * np.linspace(0, 1, 400) ** growth
    changed = regressor.recalibrated(X[RECENT], y[RECENT] + drift)
    assert drift[200:].mean() - 1 < np.mean(changed.predict(X) - regressor.predict(X)) < 20


def test_a_change_within_the_rows_sets_both_the_level_and_the_intervals(regressor):
    changed = regressor.recalibrated(X[RECENT], y[RECENT] + 10 * (np.arange(400) >= 200))
    assert np.mean(changed.predict(X) - regressor.predict(X)) == pytest.approx(10, abs=0.3)
    assert 0.85 < coverage(changed, y + 10) < 0.96


@pytest.mark.parametrize("loss", ["squared_error", "absolute_error", "huber"])
@pytest.mark.parametrize(("memory", "drift", "n_expected"), [(0, 0, 0), (0.9, 0, 0), (0, 3, 20)])
def test_noise_is_told_from_a_modest_drift(loss, memory, drift, n_expected):
    model = SoftBoostRegressor(loss=loss, **QUICK).fit(X[OLD], y[OLD])
    predicted, n_moved = model.predict(X[RECENT]), 0
    for shocks in np.random.default_rng(1).normal(size=(20, 400)):
        errors = signal.lfilter([1], [1, -memory], shocks) + np.linspace(0, drift, 400)
        changed = model.recalibrated(X[RECENT], predicted + errors)
        n_moved += (changed.model_.base != model.model_.base).any()
    assert n_moved == pytest.approx(n_expected, abs=1)


SALES = np.exp(2 + X[:, 0] + NOISE / 5)


@pytest.mark.filterwarnings("ignore::softforest.InputWarning")
@pytest.mark.parametrize("factor", [0.01, 0.5, 1.22, 1000])
@pytest.mark.parametrize(
    "kind",
    ["squared_error", "absolute_error", "huber", "quantile", "poisson", "gamma", "forest", "copy"],
)
def test_sales_are_followed_by_a_factor(kind, factor):
    if kind == "copy":
        model = from_model(booster("lightgbm l2").fit(X[OLD], SALES[OLD]), X[OLD])
    elif kind == "forest":
        model = SoftForestRegressor(20, **QUICK).fit(X[OLD], SALES[OLD])
    else:
        model = SoftBoostRegressor(loss=kind, quantile=0.7, **QUICK).fit(X[OLD], SALES[OLD])
    changed = model.recalibrated(X[RECENT], factor * SALES[RECENT])
    predicted, (low, high) = changed.predict(X), changed.predict_interval(X).T
    assert_allclose(predicted, factor * model.predict(X), rtol=0.08)
    assert np.mean((low <= predicted) & (predicted <= high)) > 0.98
    assert 0.85 < coverage(changed, factor * SALES) < 0.96


@pytest.mark.parametrize("shift", [-30, 30])
def test_predictions_stay_between_the_floor_and_the_cap(shift):
    score = 50 + 30 * X[:, 0] + 5 * NOISE
    model = SoftForestRegressor(20, **QUICK).fit(X[OLD], score[OLD].clip(0, 100))
    moved, before = (score + shift).clip(0, 100), model.predict(X)
    after = model.recalibrated(X[RECENT], moved[RECENT]).predict(X)
    assert after[RECENT].mean() == pytest.approx(moved[RECENT].mean())
    assert min(before.min(), 0) <= after.min() < after.max() <= max(before.max(), 100)


def test_each_target_has_its_own_change_in_the_file_and_the_graph(tmp_path):
    rows = np.where(np.random.default_rng(1).random(X.shape) < [0, 0.2, 0], np.nan, X)
    targets = np.c_[SALES + 5 * np.isnan(rows[:, 1]), y, y]
    model = SoftBoostRegressor(**QUICK).fit(rows[OLD], targets[OLD])
    changed = model.recalibrated(rows[RECENT], targets[RECENT] * [0.5, 1, 1] + [0, 9, 0])
    rows = np.where(np.random.default_rng(2).random((200, 3)) < 0.2, np.nan, rows[:200])
    for original, copy in [(model, changed), (m.without_columns([1]) for m in (model, changed))]:
        expected = original.predict(rows) * [0.5, 1, 1] + [0, 9, 0]
        assert_allclose(copy.predict(rows), expected, rtol=0.03, atol=0.1)
    save(changed, tmp_path / "m")
    assert_allclose(load(tmp_path / "m").predict_interval(rows), changed.predict_interval(rows))
    for dtype in FLOATS:
        assert_same_answer(changed, rows, dtype)


def test_a_factor_leaves_the_offset_alone():
    offset = 5 + X[:, 1]
    model = SoftBoostRegressor(**QUICK).fit(X[OLD], (SALES + offset)[OLD], offset=offset[OLD])
    changed = model.recalibrated(X[RECENT], (SALES / 2 + offset)[RECENT], offset=offset[RECENT])
    own = model.predict(X, offset=offset) - offset
    assert_allclose(changed.predict(X, offset=offset) - offset, own / 2, rtol=0.06)


def test_an_offset_that_would_need_scaling_is_refused():
    model = SoftBoostRegressor(20, **QUICK).fit(X[OLD], (SALES + NOISE)[OLD], offset=SALES[OLD])
    with pytest.raises(ValueError, match="an offset cannot be scaled"):
        model.recalibrated(X[RECENT], SALES[RECENT] / 2, offset=SALES[RECENT])


def test_counts_that_are_a_fifth_higher_are_followed_and_rare_ones_may_be_absent():
    draw = np.random.default_rng(1).poisson
    model = SoftBoostRegressor(loss="poisson", **QUICK).fit(X[OLD], draw(2 * np.exp(X[OLD, 0] / 2)))
    expected = model.predict(X[RECENT])
    for counts in draw(1.2 * expected, (10, 400)):
        changed = model.recalibrated(X[RECENT], counts)
        assert changed.predict(X[RECENT]).sum() == pytest.approx(counts.sum())
    brief = np.full(400, np.log(2 / expected.sum()))
    quiet = model.recalibrated(X[RECENT], np.zeros(400), offset=brief)
    assert_array_equal(quiet.predict(X), model.predict(X))


def test_an_adopted_model_of_shares_meets_the_recent_mean():
    original = booster("lightgbm cross_entropy").fit(X[OLD], special.expit(y[OLD]))
    shares = special.expit(y[RECENT] + 2)
    changed = from_model(original, X[OLD]).recalibrated(X[RECENT], shares)
    assert changed.predict(X[RECENT]).mean() == pytest.approx(shares.mean())


@pytest.mark.parametrize(("loss", "level"), [("quantile", 0.9), ("absolute_error", 0.5)])
def test_a_quantile_stays_that_quantile(loss, level):
    skewed = X[:, 0] + np.exp(NOISE)
    model = SoftBoostRegressor(50, loss=loss, quantile=0.9, **QUICK).fit(X[OLD], skewed[OLD])
    predicted = model.recalibrated(X[RECENT], skewed[RECENT] + 9).predict(X[NEW])
    assert np.mean(skewed[NEW] + 9 < predicted) == pytest.approx(level, abs=0.05)


def test_an_unknown_loss_moves_only_the_intervals_and_says_so():
    model = adopted(objective="quantile")
    with pytest.warns(UserWarning, match="only its intervals"):
        changed = model.recalibrated(X[RECENT], y[RECENT] + 9)
    assert_array_equal(changed.predict(X), model.predict(X))
    assert coverage(changed, y + 9) > 0.85


def test_counts_are_scaled_with_their_exposure():
    offset, draw = X[:, 1] / 2, np.random.default_rng(1).poisson
    mean = np.exp(1 + X[:, 0] / 2 + offset)
    model = SoftBoostRegressor(50, loss="poisson", **QUICK)
    model.fit(X[OLD], draw(mean[OLD]), offset=offset[OLD])
    changed = model.recalibrated(X[RECENT], draw(3 * mean[RECENT]), offset=offset[RECENT])
    assert_allclose(changed.predict(X) / model.predict(X), 3, rtol=0.06)
    none = model.recalibrated(X[RECENT], np.zeros(400), offset=offset[RECENT])
    assert np.isfinite(none.predict_interval(X)).all()
    with pytest.raises(ValueError, match="fitted with an offset"):
        model.recalibrated(X[RECENT], draw(mean[RECENT]))
    with pytest.raises(ValueError, match="must lie between 0 and inf"):
        model.recalibrated(X[RECENT], y[RECENT], offset=offset[RECENT])


def test_a_robust_loss_moves_only_past_both_the_mean_and_the_median():
    skewed = X[:, 0] + np.exp(NOISE)
    model = SoftBoostRegressor(50, loss="huber", **QUICK).fit(X[OLD], skewed[OLD])
    for shift in (0, 9):
        moved = model.recalibrated(X[NEW], skewed[NEW] + shift).predict(X) - model.predict(X)
        assert_allclose(moved, shift, rtol=0.06)


def booster(loss):
    if loss.startswith("lightgbm"):
        return lightgbm.LGBMRegressor(objective=loss.split()[1], n_estimators=30, verbose=-1)
    return SoftBoostRegressor(30, loss=loss, quantile=0.9, **QUICK)


@pytest.mark.parametrize(
    ("first", "second", "statistic"),
    [
        ("lightgbm l2", "huber", "robust"),
        ("lightgbm l2", "quantile", 0.9),
        ("squared_error", "quantile", 0.9),
        ("squared_error", "lightgbm l1", 0.5),
        ("quantile", "lightgbm l2", "mean"),
        ("squared_error", "lightgbm quantile", None),
    ],
)
def test_a_saved_pair_aims_at_what_its_second_loss_estimates(first, second, statistic, tmp_path):
    skewed = X[:, 0] + np.exp(NOISE)
    save(OffsetRegressor(booster(first), booster(second)).fit(X[OLD], skewed[OLD]), tmp_path / "m")
    model = load(tmp_path / "m")
    assert model.statistic_ == statistic
    if statistic is None:
        with pytest.warns(UserWarning, match="only its intervals"):
            model.recalibrated(X[NEW], skewed[NEW] + 9)
        return
    errors = skewed[NEW] + 9 - model.recalibrated(X[NEW], skewed[NEW] + 9).predict(X[NEW])
    if statistic == "robust":  # From above, the mean is the nearer end.
        errors = skewed[NEW] - 9 - model.recalibrated(X[NEW], skewed[NEW] - 9).predict(X[NEW])
    left = errors.mean() if isinstance(statistic, str) else np.quantile(errors, statistic)
    assert left == pytest.approx(0, abs=0.02)


@pytest.mark.parametrize("is_from_an_earlier_release", [False, True])
def test_the_aim_is_that_of_the_fit(is_from_an_earlier_release):
    model = booster("quantile").fit(X[OLD], y[OLD])
    if is_from_an_earlier_release:
        model.__setstate__(in_format_3(model.__getstate__()))
    else:
        model.set_params(loss="huber", quantile=0.1)
    predicted = model.recalibrated(X[NEW], y[NEW] + 9).predict(X[NEW])
    assert np.mean(y[NEW] + 9 < predicted) == pytest.approx(0.9, abs=0.01)


def test_intervals_of_no_width_are_made_again():
    model = SoftForestRegressor(5, **QUICK).fit(X[OLD], np.zeros(600))
    assert coverage(model.recalibrated(X[RECENT], y[RECENT]), y) > 0.85


def test_recent_rows_are_put_in_the_order_of_the_time_column():
    shop, day = np.divmod(np.arange(1200), 200)
    table, sales = np.c_[shop, day], np.where(shop == 0, 100.0, 5.0) + NOISE[:1200]
    model = SoftForestRegressor(10, time_column=1, **QUICK).fit(table[day < 140], sales[day < 140])
    recent, risen = table[day >= 140], 1.2 * sales[day >= 140]
    assert model.recalibrated(recent, risen).predict(recent).mean() == pytest.approx(risen.mean())


def test_a_floor_that_recent_rows_cross_is_lifted():
    model = SoftForestRegressor(20, **QUICK).fit(X[OLD], y[OLD] + 20)
    assert coverage(model.recalibrated(X[RECENT], y[RECENT]), y) > 0.85


def probabilities(n_classes, slope, intercept):
    return special.softmax(slope * X[:, :n_classes] + intercept * np.eye(n_classes)[0], axis=1)


def labels_of(chances):
    return (chances.cumsum(axis=1) < special.ndtr(NOISE)[:, None]).sum(axis=1)


@pytest.mark.parametrize("n_classes", [2, 3])
@pytest.mark.parametrize(
    "kind", [SoftBoostClassifier, SoftForestClassifier, RandomForestClassifier]
)
def test_a_classifier_serves_a_new_site(kind, n_classes):
    model = kind(40, **QUICK).fit(X[OLD], labels_of(probabilities(n_classes, 1.5, 0))[OLD])
    model = from_model(model, X[OLD]) if kind is RandomForestClassifier else model
    truth = probabilities(n_classes, 0.7, 1.5)
    labels = labels_of(truth)
    least = log_loss(labels[NEW], truth[NEW])
    once = model.recalibrated(X[RECENT], labels[RECENT])
    for changed in (once, once.recalibrated(X[RECENT], labels[RECENT])):
        predicted = changed.predict_proba(X[NEW])
        assert_allclose(predicted.mean(axis=0), np.bincount(labels[RECENT]) / 400, atol=0.04)
        excess = log_loss(labels[NEW], predicted) - least
        assert excess < 0.3 * (log_loss(labels[NEW], model.predict_proba(X[NEW])) - least)


@pytest.mark.parametrize("kind", [SoftBoostClassifier, SoftForestClassifier])
@pytest.mark.parametrize("recent", [y < 0, y == y[RECENT].max()])
def test_contrary_labels_keep_the_order_and_the_threshold(kind, recent):
    model = kind(20, monotonic_cst=[1, 0, 0], **QUICK).fit(X[OLD], y[OLD] > 0).with_threshold(0.3)
    changed = model.recalibrated(X[RECENT], recent[RECENT])
    line = changed.predict_proba(np.c_[np.linspace(-3, 3, 50), np.zeros((50, 2))])[:, 1]
    assert (np.diff(line) >= -1e-9).all()
    assert 0 < line[0] < line[-1] < 1
    assert changed.model_.task.threshold == 0.3


@pytest.mark.parametrize("kind", [SoftBoostClassifier, SoftForestClassifier])
def test_a_class_may_be_absent_only_by_chance(kind):
    grade = np.digitize(y, [-1, 1])
    model = kind(20, **QUICK).fit(X[OLD], grade[OLD])
    with pytest.raises(ValueError, match="no row of the class '1', '2'"):
        model.recalibrated(X[RECENT], np.zeros(400, int))
    with pytest.warns(InputWarning, match="no row of the class '2'"):
        model.recalibrated(X[RECENT], grade[RECENT].clip(max=1))
    rare = kind(20, **QUICK).fit(X[OLD], y[OLD] > 5.5)
    with warnings.catch_warnings(action="error"):
        quiet = rare.recalibrated(X[RECENT][:100], np.zeros(100, bool))
    assert 0 < quiet.predict_proba(X)[:, 1].mean() < rare.predict_proba(X)[:, 1].mean()


def test_logits_and_shapley_values_follow():
    model = SoftBoostClassifier(30, **QUICK).fit(X[OLD], y[OLD] > 0)
    changed = model.recalibrated(X[RECENT], y[RECENT] > 2)
    rows = np.where(np.random.default_rng(0).random((50, 3)) < 0.3, np.nan, X[:50])
    explanation, logits = changed.explain(rows), special.logit(changed.predict_proba(rows)[:, 1])
    assert_allclose(changed.decision_function(rows), logits, atol=1e-8)
    assert_allclose(explanation.values.sum(axis=1) + explanation.base_values, logits, atol=1e-6)


def test_mistakes_are_named():
    model = SoftForestClassifier(3, **QUICK).fit(X[OLD], y[OLD] > 0)
    for rows, labels, options, message in [
        (X[:5], y[:5] > 0, {}, "at least 20"),
        (X[:50], np.arange(50) % 3, {}, "In y_recent: y has the label 2"),
        (X[:50, :2], y[:50] > 0, {}, "In X_recent"),
        (X[:50], y[:50] > 0, {"offset": np.ones(50)}, "no offset"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.recalibrated(rows, labels, **options)
