import copy
import itertools
import math
import pickle
import sys
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import NotFittedError

from prtree.explanation import shapley
from prtree.trees import Trees
from prtree.trees.routing import Routing
from tests.inspected_models import GivenRegressor, estimator_of, mixed_columns, mixed_table
from tests.random_models import obvious_membership, random_matrix, random_model, random_tree

pytestmark = pytest.mark.compiled


def coalition_value(model, matrix, members):
    trees = model.trees
    known = np.isin(model.features.column_of_feature, members)
    follows_training = np.isinf(trees.threshold) & ~known[trees.feature]
    share = np.where(follows_training, trees.training_share, trees.missing_share)
    model = replace(model, trees=replace(trees, missing_share=share))
    return model.base + obvious_membership(model, np.where(known, matrix, np.nan)) @ trees.gamma


def assert_equals_brute_force(model, X):
    matrix, n = model.features.matrix(model.schema.cells(X)), len(model.schema.columns)
    expected = np.zeros((len(matrix), n, model.n_outputs))
    for size in range(n + 1):
        for members in itertools.combinations(range(n), size):
            value = coalition_value(model, matrix, members)
            for column in range(n):
                if column in members:
                    expected[:, column] += value / (n * math.comb(n - 1, size - 1))
                else:
                    expected[:, column] -= value / (n * math.comb(n - 1, size))
    explanation = estimator_of(model).explain(X)
    assert_allclose(explanation.values.reshape(expected.shape), expected, atol=2e-9)
    base = explanation.base_values.reshape(len(matrix), -1)
    assert_allclose(base, coalition_value(model, matrix, ()), atol=1e-12)


@pytest.mark.parametrize(("n_columns", "n_outputs"), [(1, 1), (2, 3), (5, 1), (6, 2)])
def test_tuned_trees_equal_brute_force(n_columns, n_outputs):
    rng = np.random.default_rng(n_columns)
    model = random_model(rng, n_columns, n_trees=4, max_splits=30, n_outputs=n_outputs)
    assert_equals_brute_force(model, random_matrix(rng, 37, n_columns))


@pytest.mark.parametrize("scope", ["path", "row"])
@pytest.mark.parametrize("fill_type", [0, 1, 2])
@pytest.mark.parametrize(("kernel", "parameter"), [("gaussian", 1), ("t", 3), ("gamma", 0.5)])
def test_the_papers_trees_equal_brute_force(kernel, parameter, fill_type, scope):
    rng = np.random.default_rng(fill_type)
    model = random_model(rng, n_outputs=2, routing=Routing(kernel, parameter, fill_type, scope))
    assert_equals_brute_force(model, random_matrix(rng, 20, 4, gaps=0.15))


def test_a_text_column_is_one_player():
    rng = np.random.default_rng(0)
    model = random_model(rng, 5, max_splits=25, **mixed_columns())
    assert_equals_brute_force(model, mixed_table(rng, 20))


def test_informative_missingness_gets_its_credit():
    rng = np.random.default_rng(0)
    stump = replace(
        random_tree(rng, 1, 1), threshold=[np.inf], sigma=[0], missing_share=[0],
        training_share=[0.75], gamma=[[0], [4]],
    )  # fmt: skip
    model = replace(random_model(rng, 2), trees=stump, base=[0])
    explanation = estimator_of(model).explain([[np.nan, 0], [5, 0]])
    assert_allclose(explanation.values, [[3, 0], [-1, 0]])
    assert_allclose(explanation.base_values, [1, 1])


def test_a_long_path_of_distinct_columns_is_exact():
    """Sixty alike gates that all lead to one leaf share its value equally."""
    n, rng = 60, np.random.default_rng(0)
    chain = replace(
        random_tree(rng, n, n), feature=np.arange(n), threshold=np.zeros(n), sigma=np.zeros(n),
        missing_share=np.full(n, 0.5), left=[*range(1, n), ~n], right=~np.arange(n),
        gamma=np.eye(n + 1)[:, n:],
    )  # fmt: skip
    model = replace(random_model(rng, n), trees=chain)
    assert_allclose(estimator_of(model).explain(-np.ones((1, n))).values, 1 / n, rtol=1e-11)


def test_values_add_up_on_any_batch_and_any_number_of_threads(monkeypatch):
    monkeypatch.setattr(shapley, "_GROUP_SPLITS", 100)
    rng = np.random.default_rng(0)
    model = random_model(rng, 12, n_trees=6, max_splits=120)
    estimator, X = estimator_of(model), random_matrix(rng, 70, 12)
    whole = estimator.explain(X)
    assert_allclose(whole.values.sum(axis=1) + whole.base_values, model.raw(X)[:, 0], atol=1e-12)
    assert_array_equal(estimator.explain(X[40:41]).values, whole.values[40:41])
    estimator.n_jobs = 2
    assert_array_equal(estimator.explain(X).values, whole.values)
    assert estimator.explain(X[:0]).shape == (0, 12)


@pytest.mark.parametrize("n_trees", [0, 2])
def test_a_model_without_splits_explains_nothing(n_trees):
    rng = np.random.default_rng(0)
    model = replace(random_model(rng), trees=Trees.constant(np.ones((n_trees, 1))))
    estimator, X = estimator_of(model), random_matrix(rng, 3, 4)
    assert_array_equal(estimator.explain(X).values, np.zeros((3, 4)))
    assert_allclose(estimator.explain(X).base_values, estimator.predict(X))
    assert_array_equal(estimator.gradient(X), np.zeros((3, 4)))
    assert_array_equal(estimator.feature_importances_, np.zeros(4))


@pytest.mark.parametrize("method", ["explain", "gradient", "gap_effects"])
def test_an_unfitted_estimator_says_so(method):
    with pytest.raises(NotFittedError):
        getattr(GivenRegressor(), method)([[0.0]])


@pytest.fixture
def explanation():
    rng = np.random.default_rng(0)
    model = random_model(rng, 5, n_outputs=3, **mixed_columns(), classes=np.array([*"abc"]))
    return estimator_of(model).explain(mixed_table(rng, 12))


def test_the_result_stands_without_shap(explanation, monkeypatch):
    monkeypatch.setitem(sys.modules, "shap", None)
    assert (len(explanation), explanation.shape) == (12, (12, 3, 3))
    assert explanation.output_names == ["a", "b", "c"]
    assert {"blue", "red"} <= set(explanation.display_data[:, 1])
    assert not hasattr(explanation, "abs")
    with pytest.raises(ImportError, match="pip install shap"):
        explanation[0]


def test_shap_plots_take_the_result_as_it_is(explanation):
    import matplotlib.pyplot as plt
    import shap

    rng = np.random.default_rng(1)
    single = estimator_of(random_model(rng, 5, **mixed_columns())).explain(mixed_table(rng, 12))
    for plot, argument in [
        (shap.plots.beeswarm, single),
        (shap.plots.bar, single),
        (shap.plots.waterfall, single[0]),
        (shap.plots.beeswarm, explanation[:, :, "b"]),
        (shap.plots.waterfall, explanation[0, :, 2]),
    ]:
        plot(argument, show=False)
        labels = " ".join(label.get_text() for label in plt.gcf().axes[0].get_yticklabels())
        plt.close("all")
        assert all(name in labels for name in ("x0", "x1", "x2"))
    assert_array_equal(explanation[:, :, "b"].values, explanation.values[..., 1])
    for clone in (pickle.loads(pickle.dumps(single)), copy.deepcopy(single)):
        assert type(clone) is type(single)
        assert_array_equal(clone.values, single.values)
