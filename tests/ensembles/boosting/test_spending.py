"""How many trees the pilot and the refit spend."""

import numpy as np
import pytest

from softforest import SoftBoostRegressor
from softforest.boosting.families import Family
from softforest.boosting.pilot import Trial
from softforest.boosting.refit import plan_members


def test_a_family_that_is_clearly_behind_ends_early_on_any_number_of_threads(monkeypatch):
    rng = np.random.default_rng(0)
    X = rng.random((900, 2))
    y = np.floor(9 * X[:, 0]) % 2 + X[:, 1] + 0.1 * rng.normal(size=900)  # too sharp for "linear"

    def fit(n_jobs):
        return SoftBoostRegressor(cv=2, n_jobs=n_jobs, random_state=0).fit(X, y)

    patient = fit(1).learning_curves_
    monkeypatch.setattr("softforest.boosting.pilot.MANY_ROWS", 100)
    alone, threaded = fit(1), fit(2)
    curves = alone.learning_curves_
    assert len(curves["validation linear"]) == 63 < len(patient["validation linear"])
    np.testing.assert_array_equal(curves["validation deep"], patient["validation deep"])
    np.testing.assert_array_equal(alone.predict(X), threaded.predict(X))


@pytest.mark.parametrize(
    ("n_rows", "splits", "slowdown"), [(1000, 90_000, 2), (9000, 90_000, 1), (9000, 6000, 2)]
)
def test_only_a_large_model_of_many_rows_keeps_the_pilots_rate(n_rows, splits, slowdown):
    family = Family("deep", 7, 0.5, 1.0, 6, 20, 1.0, 0.5, 0.8, rate=0.1, max_rounds=300)
    trial = Trial(family, 100, splits, np.empty(0), np.empty(0))
    (member,) = plan_members([trial], np.ones(1), np.inf, n_rows)
    assert (member.rounds, member.family.rate) == (150 * slowdown, 0.1 / slowdown)
