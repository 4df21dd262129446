"""A warm start on new rows: it does no harm, learns a change, and refuses what it cannot learn."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import is_classifier
from sklearn.metrics import log_loss

from softforest import (
    SoftBoostClassifier,
    SoftBoostRegressor,
    SoftForestClassifier,
    SoftForestRegressor,
)

pytestmark = pytest.mark.filterwarnings("ignore:.*is unlike", "ignore:.*is empty in")
REGRESSORS = [SoftBoostRegressor, SoftForestRegressor]
KINDS = [*REGRESSORS, SoftBoostClassifier, SoftForestClassifier]


def rows(seed, n_rows=600, towns="abc"):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.normal(size=(n_rows, 3)), columns=["u", "v", "w"])
    X["town"] = rng.choice(list(towns), n_rows)
    return X, 2 * np.sin(X.u) + X.v + (X.town == "a") + rng.normal(size=n_rows)


def fit(model, X, y):
    return model.fit(X, y > 0 if is_classifier(model) else y)


def started(kind, X, y, **parameters):
    model = kind(n_estimators=40, warm_start=True, random_state=0, n_jobs=1, **parameters)
    return fit(model, X, y).set_params(n_estimators=120)


def loss(model, X, y):
    if is_classifier(model):
        return log_loss(y > 0, model.predict_proba(X))
    return np.sqrt(np.mean((model.predict(X) - y) ** 2))


@pytest.mark.parametrize("n_rows", [8, 40, 400])
@pytest.mark.parametrize("kind", KINDS)
def test_healthy_rows_do_no_harm(kind, n_rows):
    model, test = started(kind, *rows(0, 1500)), rows(2, 3000)
    before = loss(model, *test)
    X, y = rows(1, n_rows)
    X.loc[:2, "town"], X.loc[3:5, "v"] = "rare", np.nan
    assert fit(model, X, y).n_estimators_ == 120
    assert loss(model, *test) < 1.01 * before


@pytest.mark.parametrize("kind", KINDS)
def test_a_real_change_is_learned(kind):
    model, (X, y), (test, truth) = started(kind, *rows(0)), rows(1), rows(2)
    before = loss(model, test, truth + 3 * test.w)
    assert loss(fit(model, X, y + 3 * X.w), test, truth + 3 * test.w) < 0.6 * before


@pytest.mark.parametrize("kind", REGRESSORS)
def test_a_few_rows_leave_the_predictions_for_lost_cells_alone(kind):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(1508, 4))
    X[:, 0] = X[:, 1] * X[:, 2] + 0.1 * X[:, 0]  # The imputation model cannot follow a product.
    y = 3 * X[:, 0] + X[:, 3]
    model, lost = started(kind, X[:1500], y[:1500]), X[:200] * [np.nan, 1, 1, 1]
    assert model.model_.correction is not None
    before = model.predict(lost)
    assert_allclose(model.fit(X[1500:], y[1500:]).predict(lost), before, atol=1e-3)


@pytest.mark.parametrize("kind", REGRESSORS)
def test_a_change_in_a_category_is_learned_beside_the_earlier_rows(kind):
    towns = "abcdefghijklmnopqrst"
    (first, first_y), (X, y), (test, truth) = (rows(seed, 800, towns) for seed in range(3))
    y, truth = y + 8 * X.town.isin(list("bcdefg")), truth + 8 * test.town.isin(list("bcdefg"))
    model = started(kind, first, first_y)
    before = loss(model, test, truth)
    model.fit(pd.concat([first, X]), pd.concat([first_y, y]))
    assert loss(model, test, truth) < 0.8 * before


def test_the_same_rows_in_any_order_are_boosted_at_the_full_rate():
    X, y = rows(0)
    model = started(SoftBoostRegressor, X, y, learning_rate=0.3).fit(X[::-1], y[::-1])
    assert model.families_[0]["learning_rate"] == 0.3


@pytest.mark.parametrize("kind", KINDS)
def test_a_new_category_that_matters_is_refused(kind):
    model, (X, y) = started(kind, *rows(0)), rows(1, towns="abcxyz")
    before = model.predict(X)
    with pytest.raises(ValueError, match=r"'town'.*\('[xy]', '[xy]'\).*warm_start=False"):
        fit(model, X, y + 6 * (X.town == "x") - 6 * (X.town == "y"))
    assert_array_equal(model.predict(X), before)
    assert fit(model, X, y).n_estimators_ == 120


def test_new_ids_that_matter_are_refused():
    rng = np.random.default_rng(0)
    shop, effect = rng.integers(60, size=3000), rng.normal(0, 5, 60)
    X = pd.DataFrame({"shop": rng.permutation(900)[shop], "u": rng.normal(size=3000)})
    y, first = effect[shop] + X.u, (shop < 50) & (np.arange(3000) < 2000)
    model = started(SoftBoostRegressor, X[first], y[first])
    with pytest.raises(ValueError, match="'shop' has values that the first fit never saw"):
        model.fit(X[2000:], y[2000:])


@pytest.mark.parametrize("kind", KINDS)
def test_missingness_that_matters_is_refused_where_it_is_imputed(kind):
    model, (X, y) = started(kind, *rows(0)), rows(1)
    X.loc[:150, "w"] = np.nan
    with pytest.raises(ValueError, match="'w' is missing in 151 rows"):
        fit(model, X, y + 6 * X.w.isna())


def test_missingness_is_learned_where_it_is_expected():
    (first, first_y), (X, y) = rows(0), rows(1)
    first.loc[:150, "w"] = X.loc[:150, "w"] = np.nan
    y += 6 * X.w.isna()
    assert loss(started(SoftBoostRegressor, first, first_y).fit(X, y), X, y) < 1.2


def test_the_training_curve_ends_at_the_loss_of_predict():
    towns = "abcdefghijklmnopqrst"
    model, (X, y) = started(SoftBoostRegressor, *rows(0, towns=towns)), rows(1, towns=towns)
    X.loc[:7, "town"] = "rare"
    y += 4 * X.town.isin(list("bcdefgh")) + 8 * (X.town == "rare")
    curve = model.fit(X, y).learning_curves_["train"]
    assert_allclose(curve[-1], loss(model, X, y), rtol=0.01)
    assert curve[-1] < 1.5


def test_a_forests_score_on_new_rows_is_that_of_the_whole_forest():
    model, (X, y) = started(SoftForestRegressor, *rows(0, 1500)), rows(1, 40)
    before = model.score(X, y)
    assert model.fit(X, y).oob_score_ == pytest.approx(before, abs=0.02)
