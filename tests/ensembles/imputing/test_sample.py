"""Multiple imputation. ``benchmarks/multiple_imputation.py`` measures its bias and coverage."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special

from benchmarks.multiple_imputation import DESIGNS, simulate
from softforest import SoftBoostImputer
from softforest.imputing.conditional import Conditional


def sample(X, *arguments, n_jobs=1, **options):
    return SoftBoostImputer(random_state=0, n_jobs=n_jobs).sample(X, *arguments, **options)


@pytest.fixture(scope="module")
def X():
    rng = np.random.default_rng(0)
    z = rng.normal(size=300)
    columns = {
        "glucose": (100 + 15 * z + 5 * rng.normal(size=300)).round(),
        "z": z,
        "group": np.where(z + rng.logistic(size=300) > 0, "a", "b"),
        "seen": pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.integers(0, 99, 300), "D"),
    }
    return pd.DataFrame(columns).mask(rng.random((300, 4)) < 0.2)


def test_newton_finds_what_a_general_optimiser_does():
    rng = np.random.default_rng(0)
    terms, statistics = rng.normal(size=(200, 3)), rng.normal(size=(5, 2))
    bins = (terms[:, :2] @ statistics.T + rng.gumbel(size=(200, 5))).argmax(axis=1)
    weight, penalty = rng.exponential(size=200), np.array([[1.0, 2, 3], [4, np.inf, 5]])

    def chances(values):
        slopes = np.insert(values[:5], 4, 0).reshape(2, 3)
        scores = [[row @ slopes.T @ each for each in statistics] for row in terms]
        return special.softmax(scores + values[5:], axis=1)

    def cost(values):
        own = chances(values)[np.arange(200), bins]
        return np.arange(1, 6) @ values[:5] ** 2 / 2 - weight @ np.log(own)

    model = Conditional(statistics, penalty)
    ours = model.fitted(model.start(bins), terms, bins, weight, np.zeros(10))
    assert cost(ours) < optimize.minimize(cost, ours).fun + 0.1
    np.testing.assert_allclose(special.softmax(model.scores(ours, terms), axis=1), chances(ours))


@pytest.mark.parametrize("design", DESIGNS)
def test_a_coefficient_is_near_that_of_the_whole_table(design):
    errors = []
    for seed in range(3):
        whole, incomplete = simulate(design, 3000, np.random.default_rng(seed))
        (filled,) = sample(incomplete, 1)
        estimate, variance = DESIGNS[design].estimate(whole)
        errors.append((DESIGNS[design].estimate(filled)[0] - estimate) / np.sqrt(variance))
    assert abs(np.mean(errors)) < 2  # In standard errors. One best guess would be ten away.


def test_tables_differ_only_in_the_missing_cells_and_follow_the_seed(X):
    first, second = sample(X, 2)
    assert first.where(X.notna()).equals(X)
    assert first.notna().all(axis=None)
    assert (first != second)[X.isna()].any().all()
    assert all(map(pd.DataFrame.equals, (first, second), sample(X, 2, n_jobs=2)))


def test_draws_have_the_spread_of_the_truth(X):
    filled = pd.concat(sample(X, 5))[np.tile(X["glucose"].isna(), 5)]
    assert 4 < (filled["glucose"] - 15 * filled["z"]).std() < 6.5


def test_it_learns_from_the_table_that_it_is_given(X):
    fitted = SoftBoostImputer(random_state=0, n_jobs=1).fit(X)
    model, moved = fitted.model_, X.assign(glucose=X["glucose"] + 1000)
    assert fitted.sample(moved, 1)[0]["glucose"].min() > 1000
    assert fitted.model_ is model


def test_a_shift_moves_only_the_filled_cells_of_its_column(X):
    (plain,), (moved,) = sample(X, 1), sample(X, 1, {"glucose": 2.5, "seen": pd.Timedelta("3D")})
    assert (moved["glucose"] - plain["glucose"]).equals(2.5 * X["glucose"].isna())
    assert (moved["seen"] - plain["seen"]).dt.days.equals(3 * X["seen"].isna())
    assert moved[["z", "group"]].equals(plain[["z", "group"]])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_tables": 0}, "n_tables"),
        ({"shift": 20}, "must be a dict"),
        ({"shift": {"glucos": 20}}, "Did you mean 'glucose'"),
        ({"shift": {"group": 1}}, "only imputed numbers and dates"),
        ({"shift": {"seen": 3}}, "timedelta"),
        ({"shift": {"z": np.nan}}, "shift of z"),
    ],
)
def test_bad_arguments_are_named(X, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sample(X, **options)
