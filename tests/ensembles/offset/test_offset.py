import numpy as np
import pandas as pd
import pytest
from catboost import CatBoostClassifier, CatBoostRegressor
from lightgbm import LGBMClassifier, LGBMRegressor
from numpy.testing import assert_allclose
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import Ridge
from sklearn.metrics import log_loss
from xgboost import XGBClassifier, XGBRegressor

from softforest import OffsetClassifier, OffsetRegressor, SoftBoostClassifier, SoftBoostRegressor
from softforest_export import save, to_onnx
from tests.problems import quick, regression, rmse

SHORT = {"n_estimators": 8, "learning_rate": 0.1}
CATBOOST = SHORT | {"verbose": 0, "allow_writing_files": False, "thread_count": 1}
LIGHTGBM, XGBOOST = SHORT | {"verbose": -1, "n_jobs": 1}, SHORT | {"n_jobs": 1}
PEERS = {
    "lightgbm": (LGBMRegressor(**LIGHTGBM), LGBMClassifier(**LIGHTGBM)),
    "xgboost": (XGBRegressor(**XGBOOST), XGBClassifier(**XGBOOST)),
    "catboost": (CatBoostRegressor(**CATBOOST), CatBoostClassifier(**CATBOOST)),
}
pytestmark = pytest.mark.filterwarnings("ignore:X does not have valid feature names")


@pytest.mark.parametrize("library", PEERS)
@pytest.mark.parametrize("order", [1, -1])
def test_a_regressor_continues_from_the_other(library, order):
    X, y = regression(gaps=0.05)
    pair = OffsetRegressor(*[PEERS[library][0], quick(SoftBoostRegressor, **SHORT)][::order])
    predicted = pair.fit(X, y + 100).predict(X)
    assert rmse(predicted, y + 100) < 0.8 * rmse(pair.first_.predict(X), y + 100)
    assert predicted.mean() == pytest.approx(100 + y.mean(), abs=0.1)


@pytest.mark.parametrize("library", PEERS)
@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("cuts", [[1.5], [-1, 2]])
def test_a_classifier_continues_from_the_other(library, order, cuts):
    X, y = regression(gaps=0.05)
    labels = np.array(["a", "b", "c"])[np.digitize(y, cuts)]
    pair = OffsetClassifier(*[PEERS[library][1], quick(SoftBoostClassifier, **SHORT)][::order])
    chances = pair.fit(X, labels).predict_proba(X)
    first = pair.first_.predict_proba(X).astype(float)
    assert log_loss(labels, chances) < 0.9 * log_loss(labels, first / first.sum(1, keepdims=True))
    assert np.mean(pair.predict(X) == labels) > 0.85


def test_a_frozen_model_is_continued_as_it_is():
    X, y = regression()
    fitted = LGBMRegressor(**LIGHTGBM).fit(X[:100], y[:100])
    pair = OffsetRegressor(FrozenEstimator(fitted), quick(SoftBoostRegressor)).fit(X, y)
    assert pair.first_ is fitted
    assert_allclose(pair.predict(X), fitted.predict(X) + pair.second_.predict(X))


def test_counts_are_added_on_the_log_scale_or_refused():
    X, y = regression()
    counts, first = np.exp(y / 2).round(), LGBMRegressor(objective="poisson", **LIGHTGBM)
    pair = OffsetRegressor(first, quick(SoftBoostRegressor, loss="poisson")).fit(X, counts)
    assert_allclose(pair.predict(X), pair.first_.predict(X) * pair.second_.predict(X))
    with pytest.raises(ValueError, match="does not use the identity link"):
        OffsetRegressor(first, quick(SoftBoostRegressor)).fit(X, counts)


def test_what_cannot_work_is_refused_with_the_reason(tmp_path):
    X, y = regression()
    frame = pd.DataFrame(X, columns=list("abcd"))
    with pytest.raises(ValueError, match="A Ridge cannot be a part"):
        OffsetRegressor(Ridge(), quick(SoftBoostRegressor)).fit(X, y)
    pair = OffsetRegressor(PEERS["lightgbm"][0], quick(SoftBoostRegressor)).fit(frame, y)
    with pytest.raises(ValueError, match="name or order"):
        pair.predict(frame[list("dcba")])
    for export in (to_onnx, lambda model: save(model, tmp_path / "pair.softforest")):
        with pytest.raises((TypeError, ValueError), match="separately"):
            export(pair)
