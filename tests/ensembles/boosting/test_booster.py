import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit, softmax
from sklearn.metrics import log_loss
from sklearn.model_selection import KFold, TimeSeriesSplit

from softforest import SoftBoostClassifier, SoftBoostRegressor
from softforest.boosting.losses import _quantiles
from tests.problems import problem, quick, regression, rmse, truth


def booster(**parameters):
    return SoftBoostRegressor(random_state=0, **parameters)


@pytest.mark.parametrize("loss", ["absolute_error", "huber"])
@pytest.mark.parametrize("wild", [1e3, 1e12])
def test_robust_losses_ignore_wild_targets(loss, wild):
    (X, y), (new, _) = regression(500), regression(seed=1)
    y[::25] = wild
    assert rmse(booster(loss=loss).fit(X, y).predict(new), truth(new)) < 0.4


@pytest.mark.parametrize("level", [0.1, 0.9])
def test_a_quantile_has_its_share_of_rows_below_it(level):
    new, new_y = regression(4000, seed=1, noise=1)
    model = booster(loss="quantile", quantile=level)
    # One table's share varies by about 0.015, so take the mean over three.
    predicted = [model.fit(*regression(1000, seed, noise=1)).predict(new) for seed in (0, 2, 3)]
    assert np.mean(new_y <= predicted) == pytest.approx(level, abs=0.045)
    assert np.corrcoef(predicted[0], truth(new))[0, 1] > 0.95


@pytest.mark.parametrize(
    "options",
    [
        {"loss": "absolute_error"},
        {"loss": "huber"},
        {"loss": lambda y, raw: (np.sign(raw - y), np.ones_like(y))},
    ],
)
def test_steps_are_sized_by_the_rows_that_have_the_weight(options):
    X, y = regression(n_rows=600)
    is_light = np.arange(600) % 4 > 0
    wild = np.where(is_light, np.random.default_rng(0).normal(0, 1e3, 600), y)
    model = booster(**options).fit(X, wild, sample_weight=np.where(is_light, 1e-4, 1))
    alone = booster(**options).fit(X[~is_light], y[~is_light])
    assert rmse(model.predict(X), truth(X)) < 1.4 * rmse(alone.predict(X), truth(X))


@pytest.mark.parametrize("loss", ["absolute_error", "huber", "quantile"])
def test_a_small_group_far_away_is_reached(loss):
    X, y = regression(n_rows=600)
    is_far = np.arange(600) < 18
    X, y = np.c_[X, is_far], y - 3e4 * is_far
    errors = booster(loss=loss, quantile=0.7).fit(X, y).predict(X) - y
    assert np.abs(errors[is_far]).mean() < 3
    assert np.abs(errors[~is_far]).mean() < 1


@pytest.mark.parametrize("typical", [0.3, 1e4])
def test_poisson_recovers_the_rate(typical):
    X, _ = regression(2000)
    rate = typical * np.exp(0.8 * np.tanh(X[:, 0]))
    model = booster(loss="poisson").fit(X, np.random.default_rng(0).poisson(rate))
    assert rmse(np.log(model.predict(X)), np.log(rate)) < 0.2
    assert (model.predict_interval(X) >= 0).all()
    with pytest.raises(ValueError, match="negative"):
        model.fit(X, rate - rate.min() - 0.01)


@pytest.mark.parametrize("unit", [1, 1e6])
def test_a_users_squared_loss_matches_ours(unit):
    (X, y), (new, _) = regression(), regression(seed=1)
    own = booster(loss=lambda y, raw: (2 * (raw - y), np.full_like(y, 2))).fit(X, unit * (y + 100))
    error = rmse(own.predict(new) / unit - 100, truth(new))
    assert error < 1.2 * rmse(booster().fit(X, y).predict(new), truth(new))
    assert own.validation_loss_ == pytest.approx(unit**2 * (error**2 + 0.09 - y.var()), rel=0.03)


@pytest.mark.parametrize("n_classes", [2, 3])
def test_a_users_log_loss_matches_ours(n_classes):
    def own(y, raw):
        chance = expit(raw) if raw.ndim == 1 else softmax(raw, axis=1)
        return chance - (y if raw.ndim == 1 else np.eye(3)[y]), chance * (1 - chance)

    X, y = regression(800, noise=1)
    y = np.digitize(y, [-1, 1][: n_classes - 1])
    losses = [
        log_loss(
            y[400:],
            SoftBoostClassifier(loss=loss, random_state=0)
            .fit(X[:400], y[:400])
            .predict_proba(X[400:]),
        )
        for loss in (own, "log_loss")
    ]
    assert losses[0] < 1.1 * losses[1]


@pytest.mark.parametrize(
    ("loss", "message"),
    [
        (lambda y, raw: raw - y, r"return \(grad, hess\)"),
        (lambda y, raw: (raw * np.nan, np.ones_like(y)), "NaN or infinite"),
        (lambda y, raw: (raw - y, np.zeros_like(y)), "hess must be positive"),
    ],
)
def test_a_broken_loss_is_explained(loss, message):
    with pytest.raises(ValueError, match=message):
        booster(loss=loss).fit(*regression())


def test_a_number_of_trees_gives_a_plain_booster():
    model = booster(n_estimators=12, max_depth=2, learning_rate=0.3).fit(*regression())
    assert model.n_estimators_ == 12
    assert np.diff(model.model_.trees.first_split).max() == 3
    assert [family["learning_rate"] for family in model.families_] == [0.3]
    assert model.validation_loss_ is None


def test_stages_end_in_the_prediction_and_follow_the_training_curve():
    X, y = regression(gaps=0.1)
    model = booster(infer_missing=False).fit(X, y, offset=0 * y)  # so not pruned
    stages = list(model.staged_predict(X, offset=0))
    assert_allclose(stages[-1], model.model_.in_float64().predict(X, offset=0)[:, 0], atol=1e-10)
    assert_allclose(
        [rmse(stage, y) for stage in stages], model.learning_curves_["train"], rtol=1e-3
    )
    assert sum(family["weight"] for family in model.families_) == pytest.approx(1)


def test_a_classifiers_stages_and_logits_agree_with_its_probabilities():
    X, y = problem(SoftBoostClassifier)
    model = quick(SoftBoostClassifier).fit(X, y)
    assert_allclose(list(model.staged_predict_proba(X))[-1], model.predict_proba(X))
    assert_array_equal(list(model.staged_predict(X))[-1], model.predict(X))
    assert_allclose(expit(model.decision_function(X)), model.predict_proba(X)[:, 1])


def test_a_warm_start_leaves_the_earlier_stages_alone():
    X, y = regression()
    model = booster(n_estimators=5, warm_start=True).fit(X, y)
    before = model.predict(X)
    stages = list(model.set_params(n_estimators=9).fit(X, y + 1).staged_predict(X))
    assert len(stages) == len(model.learning_curves_["train"]) == 9
    assert_allclose(stages[4], before, atol=1e-10)
    assert np.mean(stages[8] - y) == pytest.approx(1, abs=0.05)


def test_a_time_splitter_keeps_the_future_out_of_the_pilot():
    X, y = np.arange(400.0)[:, None], np.random.default_rng(0).normal(size=400).cumsum()
    leaky, honest = (booster(cv=cv).fit(X, y).validation_loss_ for cv in (None, TimeSeriesSplit(3)))
    assert honest > 2 * leaky


def test_listed_folds_count_rows_as_the_user_does():
    X, y = regression()
    weight = np.arange(300) >= 100
    pairs = [(np.arange(200), np.arange(200, 300))]
    dropped = booster(cv=[(np.arange(100), np.arange(100, 200))]).fit(X[100:], y[100:])
    assert_array_equal(booster(cv=pairs).fit(X, y, weight).predict(X), dropped.predict(X))


def test_a_validation_set_judges_the_pilot_and_is_not_trained_on():
    (X, y), (new, new_y) = regression(), regression(seed=1)
    model = booster().fit(X, y, X_val=new, y_val=new_y + 1)
    assert model.validation_loss_ == pytest.approx(rmse(model.predict(new), new_y + 1), rel=0.05)
    assert abs(np.mean(model.predict(new) - new_y)) < 0.15
    with pytest.raises(ValueError, match="Give only one"):
        booster(cv=3).fit(X, y, X_val=new, y_val=new_y)


def test_a_plain_booster_gives_intervals_once_it_has_cv():
    X, y = regression()
    model = booster(n_estimators=40, cv=KFold(3)).fit(X, y)
    assert model.n_estimators_ == len(model.learning_curves_["validation plain"]) == 40
    assert (np.diff(model.predict_interval(X)) > 0).all()


def test_a_table_larger_than_one_window_is_fitted_on_all_its_rows():
    X, y = regression(20_000, noise=0)
    model = booster(n_estimators=25, max_depth=11, learning_rate=0.3).fit(X, y)
    assert rmse(model.predict(X), y) < 0.1
    assert model.learning_curves_["train"][-1] < 0.1


@pytest.mark.parametrize("n_rows", [1, 4, 301])
def test_the_quick_quantiles_of_errors_are_numpys(n_rows):
    rng, levels = np.random.default_rng(n_rows), [0.25, 0.75, 0.95]
    values = rng.normal(size=n_rows).round(1).astype(np.float32)
    for weight in np.ones(n_rows, np.float32), rng.lognormal(size=n_rows).astype(np.float32):
        expected = np.quantile(values, levels, weights=weight, method="inverted_cdf")
        assert_array_equal(_quantiles(values, weight, levels), expected)
