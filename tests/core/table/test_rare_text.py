"""Text that fewer than three training rows hold is not stored."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from prtree import PRTreeRegressor
from softforest import SoftBoostRegressor, SoftForestRegressor

QUICK = {"random_state": 0, "n_jobs": 1}


def notes(rng, n_rows):
    """A third have no note, a third a stock phrase, and a third one of their own."""
    kind = rng.integers(3, size=n_rows)
    own = [f"call user{number}@example.com" for number in rng.integers(10**9, size=n_rows)]
    X = pd.DataFrame({"note": np.choose(kind, [None, "none given", np.array(own, object)])})
    X["x"] = rng.normal(size=n_rows)
    return X, 5.0 * kind + X["x"].to_numpy()


@pytest.mark.parametrize(
    "model", [PRTreeRegressor(), SoftForestRegressor(10, **QUICK), SoftBoostRegressor(**QUICK)]
)
def test_private_notes_are_not_stored_but_having_one_is_learned(model):
    rng = np.random.default_rng(0)
    (X, y), (new, truth) = notes(rng, 600), notes(rng, 300)
    with warnings.catch_warnings(action="error"):
        model.fit(X, y)
        predicted, checks = model.predict(new), model.check_input(new)
    assert b"@example" not in pickle.dumps(model)
    has_own = new["note"].str.contains("@", na=False)
    # The paper's tree cannot tell the missing notes apart, so it only gets near.
    assert np.abs(predicted - truth)[has_own].mean() < (3 if type(model) is PRTreeRegressor else 1)
    assert checks[0]["status"] == "ok"
    assert checks[0]["psi"] < 0.05


def test_only_what_three_rows_hold_or_the_user_ordered_is_stored():
    words = ["a"] * 20 + ["three"] * 3 + ["two"] * 2 + ["one", "A ", "n/a"]
    levels = pd.Categorical(words, sorted(set(words)), ordered=True)
    X = pd.DataFrame({"text": words, "category": pd.Categorical(words), "level": levels})
    text, category, level = PRTreeRegressor().fit(X, np.arange(28)).model_.schema.columns
    assert text.categories == category.categories == ("(rare)", "a", "three")
    assert_allclose(text.frequencies, np.array([3, 21, 3]) / 27)
    assert text.gap_share == pytest.approx(1 / 28)
    assert set(level.categories) == set(words)


def test_with_little_rare_text_an_unknown_word_is_still_missing():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"shop": ["only once", *rng.choice(["a", "b"], 199)]})
    X["x"] = rng.normal(size=200)
    y = 4.0 * (X["shop"] == "a") + X["x"]
    model = SoftBoostRegressor(20, warm_start=True, **QUICK).fit(X, y)
    assert_array_equal(
        model.predict({"shop": "new", "x": 0}), model.predict({"shop": "only once", "x": 0})
    )
    assert_allclose(
        model.predict({"shop": "new", "x": 0}), model.predict({"shop": None, "x": 0}), atol=0.1
    )
    # A warm start still knows its own rows, and so goes on at the full rate.
    assert model.set_params(n_estimators=40).fit(X, y).families_[0]["learning_rate"] == 0.1


def test_a_word_beside_a_lone_number_is_not_stored_as_its_unit():
    X = pd.DataFrame({"x": np.arange(50.0), "note": ["1 overdose"] + [None] * 49})
    model = PRTreeRegressor().fit(X, np.arange(50) % 7)
    assert b"overdose" not in pickle.dumps(model)
    assert_array_equal(model.predict(X.assign(note="call back")), model.predict(X))
