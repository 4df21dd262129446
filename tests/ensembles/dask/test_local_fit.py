"""A fit on Dask is the local one, whether its sample is the whole table or a part of it."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit
from sklearn.base import clone

import softforest.dask
from prtree import PRTreeRegressor
from prtree.features.encoding import target_means
from softforest import SoftBoostClassifier, SoftBoostRegressor, SoftForestRegressor
from tests.problems import derived_problem, rmse

pytestmark = pytest.mark.filterwarnings(
    "ignore::softforest.InputWarning", "ignore:The held-out loss was least"
)

#: More rows than the sample has, and enough for two parts by default.
MANY = 400_000
SIZES = [6000, pytest.param(MANY, marks=pytest.mark.slow)]


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def booster(n_trees=30, kind=SoftBoostRegressor, **options):
    return kind(n_trees, **{"learning_rate": 0.3, "n_jobs": 1, "random_state": 0} | options)


def forest():
    return SoftForestRegressor(8, max_leaf_nodes=128, n_jobs=1, random_state=0)


def fit(model, table, n_parts=3, **options):
    with dask.config.set(scheduler="synchronous"):
        return softforest.dask.fit(model, dd.from_pandas(table, 4), "y", n_parts=n_parts, **options)


def numbers(rng, n_rows):
    return pd.DataFrame(rng.normal(size=(n_rows, 3)), columns=list("abc"))


def coverage(model, table):
    low, high = model.predict_interval(table[model.feature_names_in_]).T
    return np.mean((low <= table["y"]) & (table["y"] <= high))


@pytest.mark.parametrize(("model", "n_parts"), [(booster(cv=2), None), (forest(), 8)])
def test_one_part_gives_exactly_the_local_model(model, n_parts, rng):
    X, y = derived_problem()
    weight, groups = rng.integers(3, size=len(X)), rng.integers(50, size=len(X))
    table = X.assign(y=y, w=weight, g=groups)
    ours = fit(clone(model), table, n_parts, sample_weight="w", groups="g")
    local = clone(model).fit(X, y, weight, groups=groups)
    assert ours.n_parts_ == 1
    assert_array_equal(ours.predict_interval(X), local.predict_interval(X))


def test_many_parts_are_boosted_as_one_table(rng):
    X = numbers(rng, 12_000)
    y = np.sin(3 * X["a"]) * X["b"] + rng.normal(size=len(X)) / 2
    ours, local = fit(booster(60), X.assign(y=y)[:8000], 4), booster(60).fit(X[:8000], y[:8000])
    assert ours.n_estimators_ == len(list(ours.staged_predict(X[:5]))) == 60
    assert rmse(ours.predict(X[8000:]), y[8000:]) < 1.06 * rmse(local.predict(X[8000:]), y[8000:])
    watched = ours.learning_curves_["train"][-1]
    assert watched == pytest.approx(rmse(ours.predict(X[:8000]), y[:8000]), rel=0.05)


def test_a_trees_steps_come_from_all_parts(rng):
    X = pd.DataFrame({"a": rng.integers(2, size=800)})
    table = X.assign(y=3 * X["a"] + rng.normal(size=800))
    model = fit(booster(1, learning_rate=1.0, max_depth=1, l2_regularization=0.0), table, 8)
    found = model.predict(pd.DataFrame({"a": [0, 1]}))
    assert_allclose(found, table.groupby("a")["y"].mean(), atol=0.02)


def test_on_a_huge_table_they_come_from_some_parts(rng, monkeypatch):
    X = pd.DataFrame({"a": rng.integers(2, size=800)})
    table = X.assign(y=3 * X["a"] + rng.normal(size=800))
    options = {"learning_rate": 1.0, "max_depth": 1, "l2_regularization": 0.0}
    of_all = fit(booster(1, **options), table, 8).predict(X)
    monkeypatch.setattr("softforest.boosting.sequence._SUMMED_ROWS", 400)
    assert 0 < np.abs(fit(booster(1, **options), table, 8).predict(X) - of_all).max() < 0.2


def test_the_papers_tree_is_boosted_across_parts(rng):
    X = numbers(rng, 600)
    table = X.assign(y=2 * X["a"] + 5 + rng.normal(size=600) / 4)
    model = fit(booster(12, estimator=PRTreeRegressor(max_depth=2, sigma=0.5), cv=2), table, 2)
    assert rmse(model.predict(X), table["y"]) < 0.4
    assert model.validation_loss_ < 0.5


def drifting(rng, n_rows):
    X = numbers(rng, n_rows).assign(at=pd.date_range("2020", periods=n_rows, freq="min"))
    return X.assign(y=X["a"] + 12 * np.arange(n_rows) / n_rows + rng.normal(size=n_rows) / 2)


@pytest.mark.parametrize(
    ("model", "n_rows"),
    [
        (booster(early_stopping=True), 6000),
        pytest.param(booster(early_stopping=True), MANY, marks=pytest.mark.slow),
        pytest.param(forest(), MANY, marks=pytest.mark.slow),
    ],
)
def test_intervals_cover_later_rows(model, n_rows, rng):
    table = drifting(rng, n_rows * 5 // 4)
    model, later = fit(clone(model), table[:n_rows]), table[n_rows:]
    assert model.n_parts_ > 1
    assert (model.validated_on_, model.time_column_) == ("later rows", "at")
    error = rmse(model.predict(later.drop(columns="y")), later["y"])
    # Random rows would give 0.55 of it, and one machine gives up to 1.4.
    assert 0.9 < model.validation_loss_ / error < 1.4
    assert coverage(model, later) > 0.85


def test_a_named_time_column_needs_no_order(rng):
    table = drifting(rng, 3000).sample(frac=1, random_state=0, ignore_index=True)
    assert fit(booster(5, early_stopping=True), table).validated_on_ == "random rows"
    model = fit(booster(early_stopping=True, time_column="at"), table)
    assert model.validated_on_ == "later rows"
    assert model.validation_loss_ > 1.5


@pytest.mark.slow
def test_the_order_of_short_series_is_detected(rng):
    days = pd.Timestamp("2020") + pd.to_timedelta(np.arange(2 * MANY) % 12, "D")
    table = pd.DataFrame({"at": days, "y": rng.normal(size=len(days))})
    assert fit(booster(1), table).time_column_ == "at"


def patients(rng, n_rows, n_patients):
    """A number and a category both tell the patient, whose own level is most of the target."""
    patient = rng.integers(n_patients, size=n_rows)
    height, level = rng.normal(size=(2, n_patients))[:, patient]
    X = pd.DataFrame({"a": rng.normal(size=n_rows), "height": height})
    X["room"] = [f"room {each}" for each in height.round(9)]
    return X.assign(patient=patient, y=X["a"] + 2 * level + rng.normal(size=n_rows) / 4)


@pytest.mark.parametrize(
    ("model", "n_rows"),
    [
        (booster(early_stopping=True), 6000),
        pytest.param(booster(early_stopping=True), MANY, marks=pytest.mark.slow),
        pytest.param(forest(), MANY, marks=pytest.mark.slow),
    ],
)
def test_no_group_leaks_into_the_scores(model, n_rows, rng):
    model, new = (
        fit(clone(model), patients(rng, n_rows, 300 + n_rows // 200), groups="patient"),
        patients(rng, 3000, 3000),
    )
    assert model.validated_on_ == "groups"
    assert list(model.feature_names_in_) == ["a", "height", "room"]
    assert model.validation_loss_ == pytest.approx(2, rel=0.15)
    assert coverage(model, new) > 0.85


@pytest.mark.parametrize("n_rows", SIZES)
def test_copies_are_held_out_together(n_rows, rng):
    table = numbers(rng, 600).assign(y=rng.normal(size=600))
    model = fit(booster(cv=2, max_depth=8), pd.concat([table] * (n_rows // 600), ignore_index=True))
    assert model.validation_loss_ > 0.95


@pytest.mark.parametrize("n_rows", SIZES)
def test_a_table_of_few_distinct_rows_is_dealt_at_random(n_rows, rng):
    X = pd.DataFrame({"kind": rng.integers(3, size=n_rows)})
    y = rng.random(n_rows) < 0.2 + 0.3 * X["kind"]
    model = fit(booster(kind=SoftBoostClassifier, early_stopping=True), X.assign(y=y), 8)
    found = model.predict_proba(pd.DataFrame({"kind": [0, 1, 2]}))[:, 1]
    assert_allclose(found, [0.2, 0.5, 0.8], atol=0.04)


@pytest.mark.parametrize("n_rows", SIZES)
def test_target_means_come_from_all_rows_and_leak_nothing(n_rows, rng):
    shop, weight = rng.integers(n_rows // 8, size=n_rows), rng.choice([1.0, 2.0], n_rows)
    table = pd.DataFrame({"shop": shop, "w": weight, "y": rng.normal(size=n_rows)})
    options = {"categorical_features": ["shop"], "cv": 2}
    model = fit(booster(10, **options), table, sample_weight="w")
    assert 0.97 < model.validation_loss_ < 1.05
    assert rmse(model.predict(table[["shop"]]), table["y"]) > 0.95
    codes = np.unique(shop, return_inverse=True)[1]
    expected = target_means(codes, codes.max() + 1, table[["y"]].to_numpy(), weight)
    assert_allclose(model.model_.features.tables[0][:, :1], expected, atol=2e-3)


@pytest.mark.parametrize("n_rows", SIZES)
def test_an_exposure_multiplies_the_rate_and_the_total_is_matched(n_rows, rng):
    X = numbers(rng, n_rows).assign(years=rng.uniform(0.1, 4, n_rows))
    mean = X["years"] * np.exp(X["a"] / 2)
    table = X.assign(y=rng.poisson(mean))
    model = fit(booster(loss="poisson", exposure_column="years", early_stopping=True), table)
    with dask.config.set(scheduler="synchronous"):
        found = softforest.dask.predict(model, dd.from_pandas(X[:6000], 3)).compute()
        kept = softforest.dask.predict(model, dd.from_pandas(X[:9], 2), keep="years").compute()
    assert_allclose(found, model.predict(X[:6000]))
    assert_allclose(kept["prediction"], found[:9])
    assert np.median(np.abs(found / mean[:6000] - 1)) < 0.08
    assert model.predict(X).sum() == pytest.approx(table["y"].sum())
    with pytest.raises(ValueError, match="years"):
        fit(clone(model), table.assign(years=table["years"].shift()))


def test_an_offset_column_moves_the_logit(rng):
    X = numbers(rng, 6000)
    chance = expit(X["a"] + X["c"])
    table = X.assign(y=rng.random(6000) < chance)
    model = fit(booster(10, SoftBoostClassifier, offset_column="c", max_depth=2), table)
    found = softforest.dask.predict_proba(model, dd.from_pandas(X, 2)).compute()
    assert np.abs(found["True"] - chance).mean() < 0.03
    with pytest.raises(ValueError, match="every class alike"):
        fit(clone(model), table.assign(y=np.arange(6000) % 3))


def test_a_model_that_needs_an_offset_array_is_refused_at_once(rng):
    X = numbers(rng, 200)
    model = booster(3).fit(X, X["a"], offset=X["b"])
    with pytest.raises(ValueError, match="offset"):
        softforest.dask.predict(model, dd.from_pandas(X, 2))


@pytest.mark.parametrize("n_rows", SIZES)
@pytest.mark.parametrize("class_weight", [None, "balanced"])
def test_rare_classes_keep_their_share(class_weight, n_rows, rng):
    X, labels = numbers(rng, n_rows), np.full(n_rows, "usual", object)
    labels[: n_rows // 50], labels[:40] = "scarce", "rare"
    model = booster(8, SoftBoostClassifier, class_weight=class_weight, max_depth=1)
    shares = fit(model, X.assign(y=labels)).predict_proba(X[-2000:]).mean(axis=0)
    expected = 1 / 3 if class_weight else [40 / n_rows, 0.02 - 40 / n_rows, 0.98]
    assert_allclose(shares, expected, rtol=0.15)


def test_the_least_leaf_is_a_share_of_the_whole_table(rng):
    X = pd.DataFrame({"a": rng.random(4000)})
    table = X.assign(y=5.0 * (X["a"] > 0.95) + rng.normal(size=4000) / 10)
    for least, is_found in ((100, True), (0.025, True), (600, False), (0.15, False)):
        model = fit(booster(1, learning_rate=1.0, smoothing=0, min_samples_leaf=least), table, 4)
        assert (model.predict(X).max() > 4) == is_found


@pytest.mark.slow
def test_one_row_outside_the_sample_opens_the_targets_bounds(rng):
    table = numbers(rng, MANY).assign(y=rng.normal(size=MANY).clip(0, 1))
    table.loc[0, "y"] = -1.0
    for seed in range(3):
        model = fit(booster(1, random_state=seed), table)
        assert_array_equal(model.target_bounds_, [[-np.inf], [1.0]])


@pytest.mark.slow
def test_a_forest_of_several_parts_is_as_large_and_as_good(rng):
    X = numbers(rng, MANY + 5000)
    y = np.sin(3 * X["a"]) * X["b"] + rng.normal(size=len(X)) / 2
    ours, local = fit(forest(), X.assign(y=y)[:MANY], 16), forest().fit(X[:MANY], y[:MANY])
    assert (ours.n_parts_, ours.n_estimators_, ours.n_splits_) == (2, 8, local.n_splits_)
    error = rmse(ours.predict(X[MANY:]), y[MANY:])
    assert error < 1.02 * rmse(local.predict(X[MANY:]), y[MANY:])
    assert ours.validation_loss_ == pytest.approx(local.validation_loss_, rel=0.05)
    assert not hasattr(ours, "oob_prediction_")


def test_the_parts_share_one_gap_model(rng):
    weight, gap = rng.normal(size=1200), rng.random((1200, 2)) < 0.1
    X = pd.DataFrame({"weight": weight, "length": weight + 0.2 * rng.normal(size=1200)}).mask(gap)
    rows = pd.DataFrame({"weight": [np.nan, 1.0], "length": [1.0, np.nan]})
    for signal, expected in ((True, [3, 8]), (["weight"], [3.5, 3.5])):
        model = booster(60, learning_rate=0.1, missing_as_signal=signal)
        fit(model, X.assign(y=3 * weight + 5 * gap[:, 1]), 2)
        assert len(model.model_.features.gap_model.copied)
        assert_allclose(model.predict(rows), expected, atol=0.8)


def test_the_parts_share_their_derived_features():
    X, y = derived_problem()
    model = fit(booster(), X.assign(y=y)[:1600], 2)
    assert {"time of day", "name"} <= {each.kind for each in model.model_.features.derived}
    assert model.score(X[1600:], y[1600:]) > 0.8
