"""Results print as tables, and stay the lists and arrays that they are."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest

from softforest import SoftBoostClassifier, SoftBoostRegressor

rng = np.random.default_rng(0)
NAME = "<b>\x1b$x$"


def table(n_rows, shift=0.0, shares=(0.6, 0.3, 0.1), gap_share=0.2):
    return pd.DataFrame(
        {
            NAME: np.where(rng.random(n_rows) < gap_share, np.nan, rng.normal(size=n_rows)),
            "size": rng.normal(shift, size=n_rows),
            "grade": rng.choice(3, n_rows, p=shares),
            "kind": rng.choice(["a", "b", "c"], n_rows, p=shares),
        }
    )


X = table(5000)
y = X[NAME].fillna(3) + X["size"]


@pytest.fixture(scope="module")
def model():
    return SoftBoostRegressor(20, random_state=0).fit(X, y)


def psi(before, now):
    return np.subtract(now, before) @ np.log(np.divide(now, before))


def test_the_stability_index_is_the_textbooks(model):
    assert max(row["psi"] for row in model.check_input(table(5000))) < 0.015
    new = table(5000, 0.5, (0.3, 0.3, 0.4), 0.5)
    edges = np.r_[-np.inf, np.quantile(X["size"], np.arange(1, 10) / 10), np.inf]
    of_shares = psi([0.6, 0.3, 0.1], [0.3, 0.3, 0.4])
    of_size = psi([0.1] * 10, np.histogram(new["size"], edges)[0] / 5000)
    expected = [psi([0.8, 0.2], [0.5, 0.5]), of_size, of_shares, of_shares]
    assert [row["psi"] for row in model.check_input(new)] == pytest.approx(expected, rel=0.2)


def test_a_large_index_is_never_called_like_training(model):
    row = model.check_input(X.assign(size=X["size"].clip(-1, 1)))[1]
    assert row["psi"] > 0.25
    assert row["status"] != "ok"


def test_a_shift_in_a_short_table_is_noted_and_chance_is_not(model):
    tables = [table(300, shift) for shift in np.linspace(0, 1, 41)]
    rows = [row for each in tables for row in model.check_input(each)]
    assert all(row["status"] != "ok" for row in rows if row["psi"] > 0.25)
    assert all(row["status"] == "ok" for row in rows if row["column"] != "size")


def test_a_note_names_missing_values_that_have_become_rarer():
    model = SoftBoostRegressor(2).fit(table(1000, gap_share=0.6), np.arange(1000) % 2)
    row = model.check_input(table(300, gap_share=0.2))[0]
    assert row["status"] == "note"
    assert row["verdict"].startswith("is empty in")


@pytest.mark.parametrize("method", ["check_input", "gap_signals", "gap_effects"])
def test_a_result_prints_its_columns_as_text(model, method):
    result = model.gap_signals() if method == "gap_signals" else getattr(model, method)(X[:500])
    header, first, *_ = repr(result).splitlines()
    assert header.index("Column") == first.index(repr(NAME))
    assert "&lt;b&gt;" in result._repr_html_()
    assert "<b>" not in result._repr_html_()
    assert str(pickle.loads(pickle.dumps(result))) == repr(result)


def test_results_are_still_lists_and_arrays(model):
    checks, (change, low, high) = model.check_input(X), model.gap_effects(X[:500])
    assert pd.DataFrame(checks)["column"].tolist() == list(X)
    assert json.loads(json.dumps(model.gap_signals())) == model.gap_signals()
    assert change.shape == low.shape == high.shape == (500, 4)
    assert f"and {X[NAME][:500].isna().sum() - 40} more rows" in repr(model.gap_effects(X[:500]))
    assert "No missing cell" in repr(model.gap_effects(X.dropna()))


def test_a_classifiers_effects_name_the_second_class():
    model = SoftBoostClassifier(10).fit(X[:500], np.where(y[:500] > 1, "yes", "no"))
    assert " yes " in repr(model.gap_effects(X[:50])).splitlines()[1]
