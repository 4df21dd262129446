import numpy as np
import pytest
import sklearn
from ngboost import NGBRegressor
from numpy.testing import assert_allclose
from sklearn.calibration import CalibratedClassifierCV
from sklearn.ensemble import AdaBoostRegressor, BaggingRegressor, StackingRegressor, VotingRegressor
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from softforest import PRTreeRegressor, SoftBoostClassifier, SoftBoostRegressor, SoftForestRegressor
from tests.problems import ENSEMBLES, quick, regression


@pytest.mark.parametrize("kind", ENSEMBLES)
@pytest.mark.parametrize("size", ["small", pytest.param("default", marks=pytest.mark.slow)])
def test_check_estimator(kind, size):
    sampled = {
        f"check_sample_weight_equivalence_on_{form}_data": "rows are sampled"
        for form in ("dense", "sparse")
    }
    model = quick(kind) if size == "small" else kind(n_jobs=1)
    results = check_estimator(model, expected_failed_checks=sampled, on_skip=None)
    assert sum(result["status"] == "passed" for result in results) > 50


def test_a_grid_search_tunes_a_pipeline(ozone):
    pipeline = make_pipeline(StandardScaler(), quick(SoftForestRegressor))
    grid = {"softforestregressor__max_leaf_nodes": [2, 64]}
    search = GridSearchCV(pipeline, grid, cv=3).fit(*ozone)
    assert search.best_params_ == {"softforestregressor__max_leaf_nodes": 64}


def test_weights_and_groups_are_routed():
    X, y = regression()
    metadata = {"sample_weight": np.arange(300) % 3, "groups": np.arange(300) // 10}
    direct = quick(SoftBoostRegressor, cv=3).fit(X, y, **metadata)
    with sklearn.config_context(enable_metadata_routing=True):
        routed = quick(SoftBoostRegressor, cv=3).set_fit_request(sample_weight=True, groups=True)
        routed.set_score_request(sample_weight=True)
        search = GridSearchCV(routed, {"n_estimators": [20]}, cv=GroupKFold(2))
        search.fit(X, y, **metadata)
    assert search.best_estimator_.validation_loss_ == direct.validation_loss_


def test_calibration_wraps_a_classifier_of_text_and_gaps(titanic):
    calibrated = CalibratedClassifierCV(quick(SoftBoostClassifier), cv=3).fit(*titanic)
    assert calibrated.score(*titanic) > 0.75
    assert_allclose(calibrated.predict_proba(titanic[0]).sum(axis=1), 1)


TREE = PRTreeRegressor(smoothing=0.5, random_state=0)
MEMBERS = [("tree", TREE), ("forest", quick(SoftForestRegressor))]


@pytest.mark.parametrize(
    ("wrapper", "gaps"),
    [
        (BaggingRegressor(TREE, 5, random_state=0), 0.05),
        (StackingRegressor(MEMBERS, cv=2), 0.05),
        (VotingRegressor(MEMBERS), 0.05),
        (AdaBoostRegressor(TREE, n_estimators=5, random_state=0), 0),
        (NGBRegressor(Base=TREE, n_estimators=30, learning_rate=0.1, verbose=False), 0),
    ],
    ids=lambda value: type(value).__name__,
)
def test_the_tree_works_inside_other_ensembles(wrapper, gaps):
    X, y = regression(seed=1)
    assert np.corrcoef(wrapper.fit(*regression(gaps=gaps)).predict(X), y)[0, 1] > 0.9
