"""The imputer's guesses, and its place in scikit-learn."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LinearRegression
from sklearn.metrics import r2_score
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

from softforest import InputWarning, SoftBoostImputer


def imputer(**parameters):
    return SoftBoostImputer(**{"random_state": 0, "n_jobs": 1} | parameters)


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(2, 800))
    X = pd.DataFrame({"a": a, "b": b, "wave": np.sin(2 * a) + 0.1 * rng.normal(size=800)})
    return X.assign(side=np.where(a * b > 0, "same", "other"))


@pytest.fixture(scope="module")
def fitted(table):
    return imputer().fit(table[:600])


@pytest.mark.filterwarnings("ignore::softforest.InputWarning")
@parametrize_with_checks([imputer()])
def test_scikit_learn(estimator, check):
    check(estimator)


def test_columns_that_were_complete_in_training_are_imputed(table, fitted):
    new = table[600:]
    wave = fitted.transform(new.assign(wave=np.nan))["wave"]
    assert r2_score(new["wave"], wave) > 0.9  # A line would explain a tenth.
    assert (fitted.transform(new.assign(side=None))["side"] == new["side"]).mean() > 0.9


def test_a_row_with_nothing_gets_typical_values(fitted):
    row = fitted.transform(dict.fromkeys(fitted.feature_names_in_))
    assert abs(row["a"]) < 0.8
    assert row["side"] in ("same", "other")


def test_neither_the_batch_nor_the_threads_matter(table, fitted):
    X = table.mask(np.random.default_rng(1).random(table.shape) < 0.3)
    whole = fitted.transform(X)
    pd.testing.assert_frame_equal(
        pd.concat(fitted.transform(X[at : at + 37]) for at in range(0, len(X), 37)),
        whole,
        check_exact=True,
    )
    assert imputer(n_jobs=2).fit(table[:600]).transform(X).equals(whole)
    assert fitted.transform(X[:0]).shape == (0, 4)


def test_columns_come_back_in_training_order_under_their_own_names(table):
    X = table.mask(np.random.default_rng(1).random(table.shape) < 0.1)[:200]
    fitted = imputer().fit(X)
    expected = fitted.transform(X)
    assert fitted.transform(X.iloc[:, ::-1]).equals(expected)
    assert fitted.set_output(transform="pandas").transform(X.iloc[:, ::-1]).equals(expected)
    assert fitted.set_output(transform="polars").transform(X).equals(pl.from_pandas(expected))
    assert fitted.get_feature_names_out().tolist() == list(X)


def test_one_of_many_categories_is_found_from_another():
    rng = np.random.default_rng(0)
    postcode = rng.integers(0, 120, 2000)
    X = pd.DataFrame({"postcode": [f"p{at}" for at in postcode]})
    X["town"] = [f"t{at * 7 % 60}" for at in postcode]
    filled = imputer().fit(X[:1800]).transform(X[1800:].assign(town=None))
    assert (filled["town"] == X["town"][1800:]).mean() > 0.95


def test_a_calendar_is_read():
    days = pd.date_range("2024-01-01", periods=300)
    X = pd.DataFrame({"day": days, "open": (days.day_of_week < 5) * 1.0})
    filled = imputer().fit(X[:250]).transform(X[250:].assign(open=np.nan))
    assert filled["open"].equals(X["open"][250:])


@pytest.mark.parametrize(
    "cells",
    [[[1.5, np.nan], [np.nan, 2.0]], [[1.0], [np.nan], [3.0]], [[1e300, 1.0], [np.nan, 1.0]] * 20],
)
def test_tables_with_nothing_to_learn_get_the_mean(cells):
    cells = np.array(cells)
    expected = np.where(np.isnan(cells), np.nanmean(cells, axis=0), cells)
    np.testing.assert_allclose(imputer().fit_transform(cells), expected)
    assert np.isfinite(imputer().sample(cells, 1)).all()


def test_a_pipeline_predicts_from_incomplete_rows(table):
    X = table[["a", "wave"]].mask(np.random.default_rng(1).random((800, 2)) < 0.1)
    model = make_pipeline(imputer(), LinearRegression()).fit(X[:600], table["wave"][:600])
    assert model.score(X[600:], table["wave"][600:]) > 0.9


def test_it_warns_of_an_undeclared_code(table):
    with pytest.warns(InputWarning, match="missing_values={'a': \\[-999\\]}"):
        imputer().fit(table[:100].assign(a=[-999.0] * 10 + list(table["a"][10:100])))


def test_bad_input_is_named(table, fitted):
    with pytest.raises(NotFittedError):
        imputer().transform(table)
    with pytest.raises(ValueError, match="wave"):
        fitted.transform(table.drop(columns="wave"))
    with pytest.raises(ValueError, match="'a' holds 'high'"):
        fitted.transform(table.assign(a="high"))
    with pytest.raises(ValueError, match="n_jobs"):
        imputer(n_jobs=0).fit(table)
