"""A model must not be judged on what it has seen: copies, groups, and encodings."""

import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import GroupKFold

from prtree.base.training import read_rows
from prtree.model.tasks import Classification
from prtree.table.reading.messages import collecting_warnings
from prtree.table.settings import ReadingSettings
from softforest import SoftBoostRegressor, SoftForestRegressor
from softforest.training.grouping import find_copies, with_groups
from tests.prerequisites import shared_table

pytestmark = pytest.mark.filterwarnings("ignore::softforest.InputWarning")
QUICK = {"n_jobs": 1, "random_state": 0}


def coverage(model, X, y):
    low, high = model.predict_interval(X).T
    return np.mean((low <= y) & (y <= high))


@pytest.mark.parametrize("kind", [SoftBoostRegressor, SoftForestRegressor])
def test_oversampled_rows_leave_the_intervals_true(kind):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(2000, 4))
    y = X[:, 0] + rng.normal(size=2000)
    X[rng.random(X.shape) < 0.1] = np.nan
    drawn = rng.integers(400, size=1600)
    assert 0.85 < coverage(kind(**QUICK).fit(X[drawn], y[drawn]), X[400:], y[400:]) < 0.95


def test_copies_are_found_though_the_columns_have_few_values():
    rng = np.random.default_rng(0)
    rows = np.column_stack([rng.integers(4, size=(500, 3)), rng.normal(size=500)])
    original = np.r_[:500, :200]
    found = find_copies(list(rows[original].T))
    assert np.array_equal(found, original)


@pytest.mark.parametrize("name", ["titanic", "house_votes", "breast_cancer"])
def test_rows_that_coincide_by_chance_are_no_copies(name):
    X, y = shared_table(name)
    table = X.assign(y=y)
    assert table.duplicated().mean() > 0.1
    assert find_copies([pd.factorize(table[at])[0].astype(float) for at in table]) is None


@pytest.mark.parametrize("how", ["forest", "groups", "folds"])
def test_the_score_is_that_of_new_groups(how):
    rng = np.random.default_rng(1)
    site = np.repeat(np.arange(500), 6)
    X = pd.DataFrame({"x": rng.normal(size=len(site)), "site": [f"s{at}" for at in site]})
    y, old = 2 * X["x"] + 2 * rng.normal(size=500)[site], site < 200
    model = SoftForestRegressor(**QUICK) if how == "forest" else SoftBoostRegressor(**QUICK)
    if how == "folds":
        model.set_params(cv=GroupKFold(5).split(X[old], groups=site[old])).fit(X[old], y[old])
    else:
        model.fit(X[old], y[old], groups=site[old])
    assert abs(model.validation_scores_["r2"] - model.score(X[~old], y[~old])) < 0.12
    assert 0.84 < coverage(model, X[~old], y[~old]) < 0.95


def test_a_grid_without_noise_has_no_copies():
    day, hour = np.random.default_rng(0).integers((7, 24), size=(2000, 2)).T.astype(float)
    assert find_copies([day, hour, np.sin(day + 7 * hour)]) is None


def drawn_rows(how):
    rng, first = np.random.default_rng(0), np.arange(600)
    often = 1 / np.arange(1, 1001)
    return {
        "twice": np.r_[first, first],
        "a part five times": np.r_[first, np.tile(first[:80], 4)],
        "one class": np.r_[first, rng.choice(first[::4], 400)],
        "resampled": rng.integers(600, size=900),
        "recurring": rng.choice(1000, 1500, p=often / often.sum()),
    }[how]


@pytest.mark.parametrize(
    ("how", "are_grouped", "said"),
    [
        ("twice", True, ""),
        ("a part five times", True, ""),
        ("one class", True, ""),
        ("resampled", True, "assumed to be accidental"),
        ("recurring", False, "assumed to recur"),
    ],
)
def test_repeats_are_told_apart_and_a_guess_is_said(how, are_grouped, said):
    rows = drawn_rows(how)
    table = np.random.default_rng(1).normal(size=(1000, 3))[rows]
    data = read_rows(table, rows % 4 == 0, None, ReadingSettings(), Classification)
    with collecting_warnings() as messages:
        assert (with_groups(data).groups is not None) == are_grouped
    assert [said in message for message in messages] == [True] * bool(said)
