"""``interaction_cst``: which columns one path through a tree may read."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from softforest import (
    SoftBoostClassifier,
    SoftBoostRegressor,
    SoftForestClassifier,
    SoftForestRegressor,
)
from softforest_export import load, save
from tests.problems import derived_problem

pytestmark = pytest.mark.filterwarnings("ignore::softforest.InputWarning")
QUICK = {"n_jobs": 1, "random_state": 0}
X, y = derived_problem()
X = X.assign(kind=pd.Series([f"k{at % 15}" for at in range(len(X))]))
y = y + X["x"] * (X["age"] > 40) * (X["shop"] > 30)
GAPPY = X.mask(np.random.default_rng(0).random(X.shape) < 0.05)


def columns_on_paths(estimator):
    model = estimator.model_
    trees, names = model.trees, np.array(model.schema.names)
    paths = {}
    for split in range(trees.n_splits):
        read = names[model.features.columns_of_feature[:, trees.feature[split]]]
        paths[split] = paths.get(split, frozenset()) | set(read.tolist())
        paths |= dict.fromkeys((trees.left[split], trees.right[split]), paths[split])
    return set(paths.values())


@pytest.mark.parametrize(
    "kind", [SoftBoostRegressor, SoftForestRegressor, SoftBoostClassifier, SoftForestClassifier]
)
def test_every_path_keeps_to_the_constraint(kind):
    def paths(constraint):
        target = np.digitize(y, [2, 4]) if "Classifier" in kind.__name__ else y
        return columns_on_paths(kind(8, interaction_cst=constraint, **QUICK).fit(GAPPY, target))

    assert max(map(len, paths("no_interactions"))) == 1
    assert max(map(len, paths("pairwise"))) == 2
    groups = [{"x", "age"}, {"x", "shop", "paid"}, {"at", "due", "kind"}]
    found = paths([["x", "age"], {"x", 1, "paid"}])
    assert all(any(path <= group for group in groups) for path in found)
    assert max(map(len, found)) == 3


def test_an_additive_booster_is_the_sum_of_its_effects():
    model = SoftBoostRegressor(interaction_cst="no_interactions", **QUICK).fit(GAPPY[:800], y[:800])
    rows, base = X[:20], X[20:21].iloc[[0] * 20].set_axis(range(20))
    effects = [model.predict(base.assign(**{name: rows[name]})) - model.predict(base) for name in X]
    assert_allclose(model.predict(base) + np.sum(effects, axis=0), model.predict(rows), atol=1e-4)
    assert model.score(X[800:], y[800:]) > 0.4


def test_a_pair_of_columns_gets_its_feature_only_if_they_may_interact():
    def kinds(constraint):
        model = SoftBoostRegressor(20, interaction_cst=constraint, **QUICK).fit(X, y).model_
        return {each.kind for each in model.features.derived}

    assert "difference" in kinds("pairwise") & kinds([["paid", "due"]])
    assert not {"difference", "ratio"} & (kinds("no_interactions") | kinds([["paid", "x"]]))


@pytest.mark.parametrize(
    ("constraint", "message"),
    [("none", "must be"), (["x", "age"], "list of lists"), ([["x", "aeg"]], "Did you mean 'age'")],
)
def test_a_bad_constraint_is_named(constraint, message):
    with pytest.raises(ValueError, match=f"interaction_cst.*{message}"):
        SoftForestRegressor(2, interaction_cst=constraint).fit(X[:50], y[:50])


def test_a_warm_start_cannot_add_one():
    model = SoftBoostRegressor(2, warm_start=True, **QUICK).fit(X[:50], y[:50])
    with pytest.raises(ValueError, match="did not have this interaction_cst"):
        model.set_params(n_estimators=4, interaction_cst="pairwise").fit(X[:50], y[:50])


def test_groups_of_any_type_are_saved(tmp_path):
    model = SoftBoostRegressor(2, interaction_cst=[X.columns[:2], range(2, 4)]).fit(X[:50], y[:50])
    save(model, tmp_path / "m")
    assert load(tmp_path / "m").interaction_cst == [["at", "shop"], [2, 3]]
