"""An offset in a column or beside the table, and the calls that must not drop it."""

import pickle
from functools import partial

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit
from sklearn import config_context
from sklearn.model_selection import cross_validate

import softforest.dask
from softforest import OffsetRegressor, SoftBoostClassifier, SoftBoostRegressor
from tests.format_3 import in_format_3

QUICK = {"random_state": 0, "n_jobs": 1}


@pytest.fixture(scope="module")
def claims():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"age": rng.normal(size=900), "years": rng.uniform(0.05, 1, 900)})
    X["power"] = X["age"] + rng.normal(size=900)
    y = rng.poisson(10 * X["years"] * np.exp(X["age"] / 2))
    X.loc[::7, "age"] = np.nan
    return X, y


@pytest.fixture(scope="module")
def priced(claims):
    return SoftBoostRegressor(loss="poisson", exposure_column="years", **QUICK).fit(*claims)


@pytest.fixture(scope="module")
def scored():
    rng = np.random.default_rng(0)
    X, offset = pd.DataFrame({"x": rng.normal(size=400)}), rng.normal(2, 2, 400)
    y = rng.random(400) < expit(offset + X["x"])
    return SoftBoostClassifier(20, **QUICK).fit(X, y, offset=offset), X, y, offset


def test_an_exposure_column_fits_as_its_logarithm_beside_the_table_does(claims, priced):
    X, y = claims
    flat, offset = X.assign(years=1.0), np.log(X["years"])
    beside = SoftBoostRegressor(loss="poisson", **QUICK).fit(flat, y, offset=offset)
    for method in ("predict", "predict_raw", "predict_interval"):
        assert_allclose(getattr(priced, method)(X), getattr(beside, method)(flat, offset=offset))
    assert priced.score(X, y) == pytest.approx(beside.score(flat, y, offset=offset))
    assert_allclose(
        priced.recalibrated(X, 2 * y).predict(X),
        beside.recalibrated(flat, 2 * y, offset=offset).predict(flat, offset=offset),
    )


@pytest.mark.filterwarnings("ignore::softforest.InputWarning")
def test_an_exposure_only_multiplies_also_where_a_cell_is_imputed(claims, priced):
    X = claims[0].assign(power=np.nan)[:20]
    longer = X.assign(years=3 * X["years"])
    assert_allclose(priced.predict(longer), 3 * priced.predict(X))
    assert_allclose(priced.gap_range(longer), 3 * priced.gap_range(X))
    assert priced.feature_importances_[1] == 0


def test_the_stages_and_explanations_add_up_with_the_exposure(claims, priced):
    X = claims[0][:30]
    predicted, explanation = priced.predict(X), priced.explain(X)
    assert_allclose(list(priced.staged_predict(X))[-1], predicted, rtol=1e-5)
    assert_allclose(
        explanation.values.sum(axis=1) + explanation.base_values, np.log(predicted), atol=1e-5
    )
    assert not explanation.values[:, 1].any()
    assert_allclose(priced.gradient(X)[:, 1], predicted / X["years"], rtol=1e-5)


@pytest.mark.parametrize("cell", [np.nan, 0.0, -1.0])
def test_a_missing_or_non_positive_exposure_is_refused(claims, priced, cell):
    X, y = claims[0].copy(), claims[1]
    X.loc[5, "years"] = cell
    unfitted = SoftBoostRegressor(3, loss="poisson", exposure_column="years", on_unreadable="gap")
    for call in (priced.predict, priced.explain, lambda X: unfitted.fit(X, y)):
        with pytest.raises(ValueError, match=r"'years' .* row 5, .* positive exposure"):
            call(X)
    unfitted.fit(X, y, sample_weight=np.arange(len(X)) != 5)


def test_a_role_that_does_not_suit_is_refused(claims, priced):
    X, y = claims
    for model, table, message in [
        (SoftBoostRegressor(exposure_column="years"), X, "log link"),
        (SoftBoostRegressor(offset_column="year"), X, "Did you mean 'years'"),
        (SoftBoostRegressor(offset_column="kind"), X.assign(kind="a"), "must hold numbers"),
        (SoftBoostClassifier(offset_column="years"), X, "every class alike"),
        (OffsetRegressor(priced, SoftBoostRegressor()), X, "for a feature"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.fit(table, y % 3)
    with pytest.raises(ValueError, match="exposure_column"):
        priced.without_columns("years")


def test_validation_rows_and_a_warm_start_bring_their_own_column(claims):
    X, y = claims
    model = SoftBoostRegressor(30, loss="poisson", exposure_column=1, warm_start=True, **QUICK)
    model.fit(X[:600], y[:600], X_val=X[600:], y_val=y[600:])
    assert model.validation_loss_ == pytest.approx(
        model.model_.task.loss(y[600:, None], model.predict(X[600:])[:, None], np.ones(300)),
        rel=0.1,
    )
    model.set_params(n_estimators=40).fit(X[:600], y[:600])
    assert model.predict(X[:600]).sum() == pytest.approx(y[:600].sum())
    with pytest.raises(ValueError, match="exposure_column"):
        model.set_params(n_estimators=50, exposure_column=None).fit(X, y)


def test_an_offset_beside_the_table_is_never_dropped(scored):
    model, X, y, offset = scored
    restored = SoftBoostClassifier()
    restored.__setstate__(in_format_3(model.__getstate__()))
    for each in (model, restored, pickle.loads(pickle.dumps(model))):
        for call in (
            each.predict,
            each.predict_proba,
            each.decision_function,
            lambda X, each=each: list(each.staged_predict(X)),
            lambda X, each=each: each.score(X, y),
            lambda X, each=each: each.recalibrated(X, y),
        ):
            with pytest.raises(ValueError, match="offset_column"):
                call(X)
    assert_array_equal(model.decision_function(X, offset=0), model.predict_raw(X))
    assert model.score(X, y, offset=offset) == np.mean(model.predict(X, offset=offset) == y)


def test_under_a_log_link_a_rate_is_predicted_but_not_scored(claims):
    X, y = claims[0].drop(columns="years"), claims[1]
    offset = np.log(claims[0]["years"])
    model = SoftBoostRegressor(40, loss="poisson", **QUICK).fit(X, y, offset=offset)
    assert_allclose(model.predict(X) * np.exp(offset), model.predict(X, offset=offset))
    with pytest.raises(ValueError, match="offset"):
        model.score(X, y)
    with config_context(enable_metadata_routing=True):
        model.set_fit_request(offset=True).set_score_request(offset=True)
        scores = cross_validate(model, X, y, cv=2, params={"offset": offset})["test_score"]
    assert scores.min() > 0.5


def test_an_exposure_is_not_counted_twice_and_may_be_one_throughout(claims, priced):
    (X, y), offset = claims, np.log(claims[0]["years"])
    for call in (priced.predict, priced.predict_raw, partial(priced.recalibrated, y_recent=y)):
        with pytest.raises(ValueError, match="count twice"):
            call(X, offset=offset)
    assert not priced.check_input(X.assign(years=1))[1]["problem"]


def test_the_offsets_of_several_targets_are_matched_by_name():
    rng = np.random.default_rng(0)
    X, offset = (
        rng.normal(size=(200, 2)),
        pd.DataFrame(rng.normal([0, 50], 5, (200, 2)), columns=["u", "v"]),
    )
    y, swapped = offset + X, offset[["v", "u"]]
    model = SoftBoostRegressor(20, **QUICK).fit(X, y, offset=swapped)
    assert_array_equal(model.predict(X, offset=swapped), model.predict(X, offset=offset.to_numpy()))
    assert model.score(X, y[["v", "u"]], offset=swapped) > 0.99


def districts(kind, n_rows):
    """Return a table whose exposure differs by district, and each row's log rate."""
    rng = np.random.default_rng(0)
    district, (a, b) = rng.integers(50, size=n_rows), rng.normal(size=(2, n_rows))
    years = np.exp(rng.normal(size=50)[district] + rng.normal(0, 0.5, n_rows))
    labels = district if kind is int else [f"d{each}" for each in district]
    X = pd.DataFrame({"a": a, "b": b, "district": labels, "years": years})
    return X, 0.5 * rng.normal(size=50)[district] + 0.3 * np.sign(a + b)


@pytest.mark.parametrize(("kind", "n_parts"), [(int, 1), (str, 1), (str, 2)])
def test_an_exposure_is_no_feature_and_teaches_as_much_as_a_weighted_rate(kind, n_parts):
    X, log_rate = districts(kind, 2000)
    y = np.random.default_rng(1).poisson(X["years"] * np.exp(log_rate))
    booster = partial(SoftBoostRegressor, loss="poisson", **QUICK)
    with dask.config.set(scheduler="synchronous"):
        frame = dd.from_pandas(X.assign(y=y), 2)
        model = softforest.dask.fit(booster(exposure_column="years"), frame, "y", n_parts=n_parts)
    rates = model.predict(X.assign(years=1))
    assert_allclose(model.predict(X), rates * X["years"])
    rest = X.drop(columns="years")
    of_peer = booster().fit(rest, y / X["years"], X["years"]).predict(rest)
    assert np.std(np.log(rates) - log_rate) < 1.1 * np.std(np.log(of_peer) - log_rate)


def test_so_is_an_offset_beside_the_residual():
    X, effect = districts(str, 2000)
    residual, rest = np.random.default_rng(1).normal(effect, 0.5), X.drop(columns="years")
    model = SoftBoostRegressor(offset_column="years", **QUICK).fit(X, X["years"] + residual)
    predicted = model.predict(X.assign(years=0))
    assert_allclose(model.predict(X), predicted + X["years"], atol=1e-9)
    of_peer = SoftBoostRegressor(**QUICK).fit(rest, residual).predict(rest)
    assert np.std(predicted - effect) < 1.1 * np.std(of_peer - effect)
