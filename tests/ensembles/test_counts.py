"""The totals of log-link models, and the quantiles of counts."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from lightgbm import LGBMRegressor
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.metrics import get_scorer

import softforest.dask
from prtree.model.state import model_from_state, model_to_state
from softforest import SoftBoostRegressor, from_model
from tests.format_3 import in_format_3
from tests.onnx_graphs import runner_of

pytestmark = pytest.mark.filterwarnings("ignore::softforest.InputWarning")
LEVELS = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
FIT, TEST = slice(3000), slice(3000, None)


def booster(*args, loss="poisson", **parameters):
    return SoftBoostRegressor(*args, loss=loss, n_jobs=1, random_state=0, **parameters)


def exposed_rows(level, n_rows=7000):
    """Return a table, its offsets and its means."""
    rng = np.random.default_rng(0)
    X, offset = rng.normal(size=(n_rows, 3)), rng.uniform(-3, 1, n_rows)
    return X, offset, level * np.exp(offset + X[:, 0] / 2)


def negative_binomial(mean, shape):
    return stats.nbinom(shape, shape / (shape + mean))


def with_gaps(X, share):
    return np.where(np.random.default_rng(2).random(X.shape) < share, np.nan, X)


def coverage(ends, y):
    return np.mean((ends[:, 0] <= y) & (y <= ends[:, -1]))


def pinball_loss(quantiles, y):
    errors = y[:, None] - quantiles
    return np.maximum(LEVELS * errors, (LEVELS - 1) * errors).mean()


@pytest.mark.parametrize("loss", ["poisson", "tweedie", "gamma"])
@pytest.mark.parametrize("n_estimators", ["auto", 5])
def test_weighted_predictions_add_up_to_the_targets(loss, n_estimators):
    rng, (X, offset, mean) = np.random.default_rng(1), exposed_rows(0.3, 800)
    X, weight, offset = with_gaps(X, 0.1), rng.integers(4, size=800), np.c_[offset, -offset]
    y = rng.lognormal(size=(800, 2)) * (1 if loss == "gamma" else rng.poisson(mean)[:, None])
    model = booster(n_estimators, loss=loss).fit(X, y, weight, offset=offset)
    assert_allclose(weight @ model.predict(X, offset=offset), weight @ y, rtol=1e-9)


def test_a_scorer_is_not_given_rates_for_counts():
    X, offset, mean = exposed_rows(2.0, 200)
    y, scorer = np.random.default_rng(0).poisson(mean), get_scorer("neg_mean_poisson_deviance")
    with pytest.raises(ValueError, match=r"scorers do not pass.*exposure_column"):
        scorer(booster(5).fit(X, y, offset=offset), X, y)
    with_column = np.column_stack([X, offset])
    assert -2 < scorer(booster(5, offset_column=3).fit(with_column, y), with_column, y) < 0


def test_a_warm_start_matches_the_total_and_keeps_its_earlier_stages():
    X, _, mean = exposed_rows(1, 1000)
    y = mean * np.random.default_rng(1).lognormal(size=1000)
    model = booster(10, loss="gamma", warm_start=True).fit(X[:500], y[:500])
    before = list(model.staged_predict(X))
    model.set_params(n_estimators=15).fit(X[500:], 2 * y[500:])
    assert_array_equal(list(model.staged_predict(X))[:10], before)
    assert model.predict(X[500:]).sum() == pytest.approx(2 * y[500:].sum())


def test_parts_on_dask_match_the_total_of_the_whole_frame():
    X, _, mean = exposed_rows(0.3, 10_000)
    rng = np.random.default_rng(1)
    X = pd.DataFrame(X, columns=list("abc"))
    frame = X.assign(y=rng.poisson(mean), weight=rng.integers(3, size=len(X)))
    with dask.config.set(scheduler="synchronous"):
        model = softforest.dask.fit(booster(), dd.from_pandas(frame, 3), "y", "weight", n_parts=2)
    assert frame["weight"] @ model.predict(X) == pytest.approx(frame["weight"] @ frame["y"])
    assert not (model.predict_interval(X) % 1).any()


@pytest.mark.parametrize(
    ("level", "law"),
    [
        pytest.param(0.1, stats.poisson, id="rare"),
        pytest.param(5, lambda mean: negative_binomial(mean, 1), id="overdispersed"),
        pytest.param(20, lambda mean: negative_binomial(mean, mean / 4), id="in clusters"),
        pytest.param(
            20,
            lambda mean: stats.binom(
                (1.3 * mean).astype(int) + 1, mean / ((1.3 * mean).astype(int) + 1)
            ),
            id="underdispersed",
        ),
        pytest.param(1e9, lambda mean: negative_binomial(mean, 20), id="huge"),
    ],
)
def test_quantiles_are_whole_and_nearly_the_true_ones_at_each_exposure(level, law):
    X, offset, mean = exposed_rows(level)
    y = law(mean).rvs(random_state=1)
    model = booster().fit(X[FIT], y[FIT], offset=offset[FIT])
    X, y, offset, true = X[TEST], y[TEST], offset[TEST], law(mean[TEST]).ppf(LEVELS[:, None]).T
    found = model.predict_quantiles(X, LEVELS, offset=offset)
    assert not (found % 1).any()
    assert (np.diff(found) >= 0).all()
    for rows in np.array_split(offset.argsort(), 3):
        assert coverage(found[rows], y[rows]) > 0.87
        assert pinball_loss(found[rows], y[rows]) < 1.1 * pinball_loss(true[rows], y[rows])
    assert coverage(model.predict_interval(with_gaps(X, 0.2), offset=offset), y) > 0.87


def test_the_dispersion_follows_the_weights():
    X, offset, mean = exposed_rows(20, 3000)
    is_trusted = np.arange(3000) % 2 == 0
    y = negative_binomial(mean, np.where(is_trusted, 10, 0.5)).rvs(random_state=1)
    model = booster().fit(X, y, np.where(is_trusted, 1, 1e-4), offset=offset)
    assert model.model_.intervals.dispersion[1, 0] == pytest.approx(0.1, abs=0.03)


def test_rates_and_other_losses_keep_continuous_quantiles():
    X, _, mean = exposed_rows(3, 300)
    y = np.random.default_rng(1).poisson(mean)
    for model in (booster().fit(X, y / 2), booster(loss="tweedie").fit(X, y)):
        assert (model.predict_interval(X) % 1).any()


def test_too_few_rows_give_all_the_counts():
    X, _, mean = exposed_rows(3, 30)
    model = booster().fit(X, np.random.default_rng(1).poisson(mean))
    with pytest.warns(UserWarning, match="Too few held-out rows"):
        assert model.predict_interval(X[:1], 0.999).tolist() == [[0, np.inf]]


def test_rows_in_time_order_are_covered():
    X, offset, mean = exposed_rows(5, 4000)
    X = pd.DataFrame({"x": X[:, 0], "day": pd.date_range("2010", periods=4000)})
    y = negative_binomial(mean, 3).rvs(random_state=1)
    model = booster().fit(X[FIT], y[FIT], offset=offset[FIT])
    ends = model.predict_interval(X[TEST], offset=offset[TEST])
    assert model.time_column_ == "day"
    assert not (ends % 1).any()
    assert 0.9 < coverage(ends, y[TEST]) < 0.99


@pytest.mark.parametrize("n_estimators", ["auto", 40])
def test_recalibrated_quantiles_are_counts_that_cover(n_estimators):
    X, offset, mean = exposed_rows(20)
    model = booster(n_estimators).fit(X, np.random.default_rng(1).poisson(mean), offset=offset)
    y = negative_binomial(2 * mean, 10).rvs(random_state=1)
    model = model.recalibrated(X[:600], y[:600], offset=offset[:600])
    ends = model.predict_interval(X[TEST], offset=offset[TEST])
    assert not (ends % 1).any()
    assert 0.88 < coverage(ends, y[TEST]) < 0.97


def test_an_adopted_poisson_model_keeps_its_predictions_and_gets_counts():
    X, _, mean = exposed_rows(1)
    y = np.random.default_rng(1).poisson(mean)
    original = LGBMRegressor(objective="poisson", n_estimators=20, verbose=-1, n_jobs=1)
    original.fit(X[FIT], y[FIT])
    model = from_model(original, X[FIT], X_val=X[TEST], y_val=y[TEST], random_state=0)
    assert_allclose(model.predict(X), original.predict(X))
    assert not (model.predict_interval(X) % 1).any()


@pytest.fixture(scope="module")
def two_counts():
    X, offset, mean = exposed_rows(10, 1500)
    y = negative_binomial(np.c_[mean / 20, mean], 4).rvs(random_state=1)
    return booster().fit(X, y, offset=np.c_[offset, offset])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_graph_gives_the_same_counts(two_counts, dtype):
    X = with_gaps(exposed_rows(1, 500)[0], 0.2)
    offset = np.column_stack([np.linspace(-12, 5, 500)] * 2)
    graph = runner_of(two_counts, dtype, offset=True, quantiles=LEVELS, check=X)
    found = graph.predict_quantiles(X, LEVELS, offset=offset)
    expected = two_counts.predict_quantiles(X, LEVELS, offset=offset)
    assert_allclose(found, expected, atol=1)
    assert np.mean(found != expected) <= (0.002 if dtype == np.float32 else 0)


@pytest.mark.parametrize(
    "dispersion", [np.ones((2, 2)), np.full((2, 1), 2.0), np.array([[2, 2], [np.nan, 0]]), None]
)
def test_a_damaged_dispersion_is_refused(two_counts, dispersion):
    state = model_to_state(two_counts.model_)
    state["intervals"]["dispersion"] = dispersion
    with pytest.raises(ValueError, match="Invalid model"):
        model_from_state(state)


def test_a_poisson_model_of_format_3_keeps_its_continuous_quantiles():
    X, _, mean = exposed_rows(3, 50)
    state = booster().fit(X, np.random.default_rng(1).poisson(mean)).__getstate__()
    intervals = state["model"]["intervals"]
    del intervals["dispersion"]
    intervals["mean_power"] = 0.5
    old = SoftBoostRegressor()
    old.__setstate__(in_format_3(state))
    predicted, score = old.predict(X), old.model_.intervals.scores_at(np.array([0.75]))[0]
    expected = (predicted + score * np.sqrt(predicted)).clip(*intervals["bounds"])
    assert_allclose(old.predict_quantiles(X, [0.75])[:, 0], expected)


def test_recalibrating_on_rates_gives_up_whole_quantiles():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(2000, 2))
    counts = rng.poisson(5 * np.exp(X[:, 0] / 2))
    model = SoftBoostRegressor(loss="poisson", n_jobs=1, random_state=0).fit(X[:600], counts[:600])
    rates = counts[600:] / 10
    low, high = model.recalibrated(X[600:], rates).predict_interval(X[600:], 0.5).T
    assert np.mean((low <= rates) & (rates <= high)) == pytest.approx(0.5, abs=0.08)
