import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from softforest import SoftForestClassifier, SoftForestRegressor
from softforest.forest.members import Bagging
from tests.problems import problem, quick, regression, rmse


def test_out_of_bag_predictions_average_the_trees_that_did_not_see_the_row():
    X, y = regression(60, gaps=0.1)
    forest = quick(SoftForestRegressor, n_estimators=8, infer_missing=False).fit(X, y)
    model, bagging = forest.model_, Bagging(forest.bagging_["seed"], 60, 0.8, None)
    leaves = forest.membership(X) * model.trees.gamma[:, 0] * 8
    by_tree = np.add.reduceat(leaves, model.trees.first_leaf[:-1], axis=1)
    unseen = np.array([~np.isin(np.arange(60), bagging.draw(tree)[0]) for tree in range(8)]).T
    with np.errstate(invalid="ignore"):
        expected = model.base + (by_tree * unseen).sum(axis=1) / unseen.sum(axis=1)
    assert np.isnan(expected).any()
    assert_allclose(forest.oob_prediction_, expected, atol=1e-8)
    known = ~np.isnan(expected)
    assert forest.validation_loss_ == pytest.approx(rmse(expected[known], y[known]))
    assert forest.oob_score_ == pytest.approx(1 - forest.validation_loss_**2 / y[known].var())


def test_a_classifiers_out_of_bag_score_is_its_accuracy():
    X, y = problem(SoftForestClassifier)
    forest = SoftForestClassifier(random_state=0).fit(X, y)
    predicted = forest.classes_[forest.oob_decision_function_.argmax(axis=1)]
    assert forest.oob_score_ == pytest.approx(np.mean(predicted == y))


def test_noise_calls_for_more_shrinkage():
    clean, noisy = (
        SoftForestRegressor(random_state=0).fit(*regression(noise=noise)) for noise in (0, 4)
    )
    assert clean.shrinkage_ < 2 < noisy.shrinkage_


def test_a_warm_start_on_the_same_rows_equals_one_fit():
    X, y = regression()
    warm = quick(SoftForestRegressor, n_estimators=6, shrinkage=2, warm_start=True).fit(X, y)
    warm.set_params(n_estimators=20).fit(X, y)
    cold = quick(SoftForestRegressor, shrinkage=2, max_leaf_nodes=1024).fit(X, y)  # so not pruned
    assert_allclose(warm.model_.in_float64().raw(X), cold.model_.in_float64().raw(X), atol=1e-10)
    assert warm.oob_score_ == pytest.approx(cold.oob_score_)


def test_size_limits_hold():
    X, y = regression()
    trees = quick(SoftForestRegressor, max_leaf_nodes=7).fit(X, y).model_.trees
    assert_array_equal(np.diff(trees.first_split), 6)
    assert (
        np.diff(quick(SoftForestRegressor, max_depth=2).fit(X, y).model_.trees.first_split).max()
        == 3
    )


def test_a_default_forest_is_pruned_at_almost_no_cost():
    X, y = regression()
    pruned, whole = (quick(SoftForestRegressor, max_leaf_nodes=n).fit(X, y) for n in ("auto", 1024))
    assert pruned.n_splits_ < 0.8 * whole.n_splits_
    assert np.std(pruned.predict(X) - whole.predict(X)) < 0.04 * whole.validation_loss_
