"""What the forests and the boosters both do."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.ensemble import RandomForestRegressor
from sklearn.metrics import log_loss
from sklearn.model_selection import cross_val_predict

from softforest import PRTreeRegressor, SoftBoostRegressor, SoftForestRegressor
from tests.problems import (
    CLASSIFIERS,
    ENSEMBLE_REGRESSORS,
    ENSEMBLES,
    outputs,
    problem,
    quick,
    regression,
    rmse,
    truth,
)


@pytest.mark.parametrize("kind", ENSEMBLE_REGRESSORS)
def test_the_defaults_beat_a_random_forest_on_ozone(kind, ozone):
    ours = rmse(cross_val_predict(kind(random_state=0), *ozone, cv=3), ozone[1])
    peer = RandomForestRegressor(random_state=0)
    assert ours < rmse(cross_val_predict(peer, *ozone, cv=3), ozone[1])


@pytest.mark.parametrize("kind", CLASSIFIERS)
@pytest.mark.parametrize("n_classes", [2, 3])
def test_probabilities_are_close_to_the_true_ones(kind, n_classes):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(4000, 3))
    chances = np.exp(1.5 * X[:, :n_classes])
    chances /= chances.sum(axis=1, keepdims=True)
    y = (rng.random((4000, 1)) > chances.cumsum(axis=1)).sum(axis=1)
    predicted = kind(random_state=0).fit(X[:1500], y[:1500]).predict_proba(X[1500:])
    assert_allclose(predicted.sum(axis=1), 1)
    assert (predicted > 0).all()
    assert log_loss(y[1500:], predicted) < 1.04 * log_loss(y[1500:], chances[1500:])


@pytest.mark.parametrize("kind", CLASSIFIERS)
@pytest.mark.parametrize(
    "labels",
    [[False, True], [-7, 3], [2.0, 5.0], ["x", "y"], pd.to_datetime(["2020", "2021"])],
)
def test_labels_come_back_as_they_went_in(kind, labels):
    X = np.repeat([[0.0], [1.0]], 20, axis=0)
    y = pd.Series(labels).repeat(20)
    predicted = quick(kind).fit(X, y).predict(X)
    assert_array_equal(predicted, y)
    assert predicted.dtype == y.to_numpy().dtype


@pytest.mark.parametrize("kind", CLASSIFIERS)
def test_class_weight_is_a_sample_weight(kind):
    X, y = regression()
    y = y > 2
    weighted = quick(kind).fit(X, y, sample_weight=np.where(y, 4, 1)).predict_proba(X)
    assert_allclose(quick(kind, class_weight={True: 4}).fit(X, y).predict_proba(X), weighted)
    balanced = quick(kind, class_weight="balanced").fit(X, y).predict_proba(X)
    assert balanced[:, 1].mean() > quick(kind).fit(X, y).predict_proba(X)[:, 1].mean()


@pytest.mark.parametrize("kind", ENSEMBLE_REGRESSORS)
def test_weights_pull_the_fit(kind):
    X, y = np.zeros((400, 1)), np.tile([0.0, 1.0], 200)
    model = kind(random_state=0).fit(X, y, sample_weight=1 + 8 * y)
    assert model.predict(X[:1])[0] == pytest.approx(0.9, abs=0.01)


@pytest.mark.parametrize("kind", ENSEMBLE_REGRESSORS)
def test_targets_in_different_units_are_all_fitted(kind):
    (X, y), (new, _) = regression(), regression(seed=1)
    model = kind(random_state=0).fit(X, np.column_stack([y * 1e6, X[:, 2] * 1e-6]))
    predicted = model.predict(new)
    assert rmse(predicted[:, 0] / 1e6, truth(new)) < 0.6
    assert rmse(predicted[:, 1] * 1e6, new[:, 2]) < 0.3
    assert model.predict_interval(new).shape == (300, 2, 2)


@pytest.mark.parametrize("kind", ENSEMBLE_REGRESSORS)
def test_a_gap_that_is_the_signal_is_learned(kind):
    X, _ = regression(gaps=0.3)
    y = 5.0 * np.isnan(X[:, 2])
    assert rmse(kind(random_state=0).fit(X[:200], y[:200]).predict(X[200:]), y[200:]) < 0.25


@pytest.mark.parametrize("kind", [PRTreeRegressor, *ENSEMBLE_REGRESSORS])
@pytest.mark.parametrize("n_categories", [4, 40])
def test_text_columns_need_no_preprocessing(kind, n_categories):
    rng = np.random.default_rng(0)
    codes, effects = rng.integers(n_categories, size=900), rng.normal(size=n_categories)
    X = pd.DataFrame({"town": [f"t{code}" for code in codes], "noise": rng.normal(size=900)})
    y = effects[codes] + 0.1 * rng.normal(size=900)
    model = kind(random_state=0).fit(X[:700], y[:700])
    assert rmse(model.predict(X[700:]), effects[codes[700:]]) < 0.25 * effects.std()
    unseen, gap = (model.predict(X[:1].assign(town=town)) for town in ("new", None))
    assert_allclose(unseen, gap, rtol=1e-12)


@pytest.mark.parametrize("kind", ENSEMBLE_REGRESSORS)
def test_smoothing_and_missing_share_fix_every_split(kind):
    X, y = regression()
    X[:, 2] = X[:, 2] > 0
    y = y + 3 * X[:, 2]
    assert not quick(kind, smoothing=0).fit(X, y).model_.trees.sigma.any()
    model = quick(kind, smoothing=0.5, missing_share="half").fit(X, y)
    trees = model.model_.trees
    assert_allclose(trees.sigma, 0.5 * X.std(axis=0)[trees.feature], rtol=0.05)
    assert (model.smoothing_, model.hard_share_) == (pytest.approx(0.5, rel=0.03), 0)
    assert (trees.missing_share == 0.5).all()


@pytest.mark.parametrize("kind", ENSEMBLES)
@pytest.mark.parametrize("budget", [100, 1500])
def test_max_splits_caps_the_model_and_leaves_it_useful(kind, budget):
    model = kind(max_splits=budget, random_state=0).fit(*problem(kind))
    assert model.n_splits_ == model.model_.trees.n_splits <= budget
    assert model.score(*problem(kind, seed=1)) > 0.65


@pytest.mark.parametrize("kind", ENSEMBLES)
def test_warm_start_keeps_the_trees_and_adds_more(kind):
    X, y = problem(kind)
    model = quick(kind, n_estimators=5, warm_start=True).fit(X, y)
    before = model.model_.trees
    after = model.set_params(n_estimators=30).fit(X, y).model_.trees
    assert len(after) == 30
    assert_array_equal(after.threshold[: before.n_splits], before.threshold)
    new = problem(kind, seed=1)
    assert model.score(*new) > quick(kind, n_estimators=30).fit(X, y).score(*new) - 0.02
    with pytest.raises(ValueError, match="above the 30 already"):
        model.set_params(n_estimators=10).fit(X, y)


@pytest.mark.parametrize(
    ("kind", "whole"),
    [(SoftForestRegressor, {"max_samples": 1.0}), (SoftBoostRegressor, {"learning_rate": 1.0})],
)
@pytest.mark.parametrize("fill_type", [0, 1, 2])
def test_an_ensemble_of_one_paper_tree_is_that_tree(kind, whole, fill_type, ozone):
    tree = PRTreeRegressor(kernel="t", kernel_param=3, fill_type=fill_type, smoothing=0.5)
    model = quick(kind, n_estimators=1, estimator=tree, **whole).fit(*ozone)
    assert_allclose(model.predict(ozone[0]), tree.fit(*ozone).predict(ozone[0]), atol=1e-4)


@pytest.mark.parametrize("kind", ENSEMBLES)
def test_paper_trees_are_bagged_and_boosted(kind):
    tree = PRTreeRegressor(max_leaf_nodes=5, kernel="gamma", fill_type=1, smoothing=0.25)
    model = quick(kind, estimator=tree).fit(*problem(kind, gaps=0.05))
    assert (model.model_.routing.kernel, model.model_.routing.fill_type) == ("gamma", 1)
    assert model.score(*problem(kind, seed=1)) > 0.8
    with pytest.raises(ValueError, match="smoothing belongs to the built-in trees"):
        model.set_params(smoothing=0.5).fit(*problem(kind))


@pytest.mark.parametrize("kind", ENSEMBLE_REGRESSORS)
def test_intervals_cover_clean_and_blanked_rows(kind):
    model = kind(random_state=0).fit(*regression(1000))
    for gaps in (0, 0.2):
        X, y = regression(3000, seed=1, gaps=gaps)
        low, high = model.predict_interval(X).T
        assert 0.87 < np.mean((low <= y) & (y <= high)) < 0.96
    rows = np.array([[0, 0, 0, 0], [0, 0, 0, np.nan], [np.nan, 0, 0, 0]])
    whole, idle_gap, vital_gap = np.diff(model.predict_interval(rows))[:, 0]
    assert whole <= idle_gap < 1.2 * whole < 3 * whole < vital_gap


def test_intervals_are_refused_or_infinite_where_the_evidence_is_lacking():
    X, y = regression(8)
    with pytest.raises(ValueError, match="no held-out errors"):
        quick(SoftBoostRegressor).fit(X, y).predict_interval(X)
    with pytest.warns(UserWarning, match="Too few held-out rows"):
        assert np.isinf(SoftBoostRegressor().fit(X, y).predict_interval(X, 0.99)).all()


@pytest.mark.parametrize("kind", ENSEMBLE_REGRESSORS)
def test_groups_keep_twins_out_of_the_held_out_error(kind):
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(60, 5)).repeat(5, axis=0), rng.normal(size=60).repeat(5)
    X += rng.normal(0, 1e-3, X.shape)  # Exact copies would need no groups.
    assert kind(random_state=0).fit(X, y).validation_loss_ < 0.5 * y.std()
    honest = kind(random_state=0).fit(X, y, groups=np.arange(60).repeat(5))
    assert honest.validation_loss_ > 0.9 * y.std()


@pytest.mark.parametrize("kind", ENSEMBLE_REGRESSORS)
def test_verbose_draws_a_bar_on_stderr(kind, capsys):
    quick(kind).fit(*regression())
    assert capsys.readouterr() == ("", "")
    quick(kind, verbose=1).fit(*regression())
    assert "20/20" in capsys.readouterr().err


@pytest.mark.parametrize("kind", ENSEMBLES)
def test_a_failed_fit_leaves_the_last_model_whole(kind):
    X, y = problem(kind)
    model = quick(kind).fit(X, y)
    before = outputs(model, X)
    with pytest.raises(ValueError, match=r"'n_estimators' parameter must be .*Got 0"):
        model.set_params(n_estimators=0).fit(X[:, :2], y)
    assert_array_equal(outputs(model, X), before)


@pytest.mark.parametrize("kind", ENSEMBLES)
def test_every_parameter_is_checked(kind):
    for name in kind().get_params():
        with pytest.raises(ValueError, match=f"'{name}' parameter must be"):
            kind(**{name: object()}).fit(*problem(kind))
