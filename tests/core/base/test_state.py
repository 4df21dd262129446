import copy
import pickle
from dataclasses import replace

import joblib
import numpy as np
import pytest
import sklearn
from sklearn.base import clone
from sklearn.model_selection import KFold

from prtree import PRTreeRegressor
from prtree.features import Features
from prtree.model.invariants import check_model
from prtree.model.links import Link
from prtree.model.migrations import FORMAT_VERSION
from prtree.model.state import model_to_state
from prtree.model.tasks import Aim, Classification, Regression
from prtree.table.column import Column
from prtree.table.schema import Schema
from prtree.trees import Trees, limits
from prtree.trees.routing import Routing
from tests.random_models import random_matrix, random_model

X = random_matrix(np.random.default_rng(0), 20, 4)


class Shifted(PRTreeRegressor):
    def __init__(self, shift=0.0):
        super().__init__(max_leaf_nodes=3)
        self.shift = shift

    def predict(self, X):
        return super().predict(X) + self.shift


def fitted(estimator=None):
    estimator = estimator or PRTreeRegressor()
    estimator.model_ = random_model(np.random.default_rng(1))
    return estimator


def restored(state):
    estimator = object.__new__(PRTreeRegressor)
    estimator.__setstate__(state)
    return estimator


def test_a_pickle_names_no_class_of_ours_but_the_estimator():
    content = pickle.dumps(fitted())
    assert content.count(b"prtree") == 1
    np.testing.assert_array_equal(pickle.loads(content).predict(X), fitted().predict(X))


def test_a_bare_models_pickle_names_no_other_class_and_has_a_version():
    model = fitted().model_
    assert pickle.dumps(model).count(b"prtree") == 1
    newer = model.__getstate__() | {"format_version": FORMAT_VERSION + 1}
    with pytest.raises(ValueError, match=r"newer format.*upgrade"):
        object.__new__(type(model)).__setstate__(newer)


def test_a_bare_model_is_copied_exactly(tmp_path):
    model = fitted().model_
    joblib.dump(model, tmp_path / "model")
    mapped = joblib.load(tmp_path / "model", mmap_mode="r")
    for other in (mapped, copy.copy(model), copy.deepcopy(model), replace(model)):
        np.testing.assert_equal(model_to_state(other), model_to_state(model))
        np.testing.assert_array_equal(other.predict(X), model.predict(X))


def test_joblib_with_memory_maps_and_deepcopy(tmp_path):
    joblib.dump(fitted(), tmp_path / "model")
    for other in (joblib.load(tmp_path / "model", mmap_mode="r"), copy.deepcopy(fitted())):
        np.testing.assert_array_equal(other.predict(X), fitted().predict(X))


def test_a_pickle_keeps_code_and_metadata_requests():
    with sklearn.config_context(enable_metadata_routing=True):
        tree = PRTreeRegressor(cv=KFold(3)).set_fit_request(sample_weight="w")
        other = pickle.loads(pickle.dumps(tree))
        assert other.get_metadata_routing().fit.requests["sample_weight"] == "w"
    assert other.cv.n_splits == 3
    assert vars(other).keys() == vars(tree).keys()


def test_a_users_subclass_pickles():
    other = pickle.loads(pickle.dumps(fitted(Shifted(2.0))))
    np.testing.assert_array_equal(other.predict(X), fitted().predict(X) + 2)
    assert (clone(other).shift, other.max_leaf_nodes) == (2, 3)


def test_parameters_of_other_releases():
    state = fitted(PRTreeRegressor(cp=0.5, alpha=3.0)).__getstate__()
    del state["parameters"]["alpha"]
    state["parameters"]["novelty"] = 1
    with pytest.warns(UserWarning, match="no parameters.*novelty"):
        assert restored(state).get_params() == PRTreeRegressor(cp=0.5).get_params()


def test_unpickling_checks_the_version_and_the_model():
    state = fitted().__getstate__()
    with pytest.raises(ValueError, match=r"newer format.*upgrade"):
        restored(state | {"format_version": FORMAT_VERSION + 1})
    state["model"]["trees"]["feature"] = state["model"]["trees"]["feature"] + 4
    with pytest.raises(ValueError, match="feature points outside"):
        restored(state)


def test_an_index_is_not_wrapped_into_range():
    state = fitted().__getstate__()
    state["model"]["trees"]["left"] = state["model"]["trees"]["left"].astype(np.int64) + 2**32
    with pytest.raises(ValueError, match="left is not an array of int32"):
        restored(state)


@pytest.mark.parametrize("seed", range(10))
def test_random_models_are_valid_and_no_other_child_is(seed):
    rng = np.random.default_rng(seed)
    model = random_model(rng, n_trees=4, max_splits=4, routing=Routing() if seed % 2 else None)
    check_model(model)
    trees = model.trees
    for at in range(trees.n_splits):
        for child in set(range(-trees.n_leaves - 1, trees.n_splits + 1)) - {trees.left[at]}:
            left = np.where(np.arange(trees.n_splits) == at, child, trees.left)
            with pytest.raises(ValueError, match="index"):
                check_model(replace(model, trees=replace(trees, left=left)))


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("first_split", 1),
        ("feature", -1),
        ("right", 2**31 - 1),
        ("threshold", np.nan),
        ("lower", np.nan),
        ("upper", np.nan),
        ("sigma", np.inf),
        ("sigma", -1),
        ("missing_share", 2),
        ("training_share", np.nan),
    ],
)
def test_a_bad_value_is_named(name, value):
    model = fitted().model_
    values = getattr(model.trees, name).copy()
    values[0] = value
    with pytest.raises(ValueError, match=name):
        check_model(replace(model, trees=replace(model.trees, **{name: values})))


def with_column(table=None, **fields):
    schema = Schema((*Schema.numeric(4).columns, Column("c", **fields)))
    return {"schema": schema, "features": Features((*[None] * 4, table))}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"base": [0.0, 1.0]}, "base"),
        ({"target_scale": [0.0]}, "target_scale"),
        ({"task": Regression(link=Link("cube"))}, "link 'cube'"),
        ({"task": Regression(link=Link("softmax"))}, "classes"),
        ({"task": Regression(aim=Aim("mode"))}, "statistic"),
        ({"task": Regression(aim=Aim(power=7.0))}, "power"),
        ({"task": Classification(classes=np.arange(3))}, "classes"),
        ({"task": Classification(link=Link("floored"), classes=np.arange(2))}, "floor"),
        ({"routing": Routing("cauchy")}, "kernel 'cauchy'"),
        ({"routing": Routing("t", np.nan)}, "kernel_param"),
        ({"routing": Routing(fill_type=3)}, "fill_type"),
        (with_column(kind="colour"), "unknown kind"),
        (with_column(kind="text", categories=("a",)), "sizes"),
        (with_column(kind="text", table=np.empty((0, 10**12))), "sizes"),
        (with_column(kind="code", categories=("a",)), "categories"),
    ],
)
def test_a_bad_part_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        check_model(replace(fitted().model_, **change))


def chain(depth):
    right = np.append(np.arange(1, depth), ~depth)
    numbers = dict.fromkeys(Trees.constant(np.zeros((1, 1))).arrays(), np.zeros(depth))
    shape = {"first_split": [0, depth], "left": ~np.arange(depth), "right": right}
    return Trees(**numbers | shape | {"gamma": np.zeros((depth + 1, 1))})


def test_limits():
    model = fitted().model_
    check_model(replace(model, trees=chain(limits.MAX_DEPTH)))
    for trees in (
        chain(limits.MAX_DEPTH + 1),
        chain(limits.MAX_LEAVES),
        Trees.constant(np.zeros((limits.MAX_TREES + 1, 1))),
    ):
        with pytest.raises(ValueError, match="past the limit"):
            check_model(replace(model, trees=trees))
