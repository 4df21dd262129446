"""What users of other libraries try first."""

import inspect

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn import metrics
from sklearn.compose import make_column_transformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

from prtree.model.tasks import Classification, Regression
from prtree.table.reading import source
from softforest import PRTreeRegressor, SoftBoostClassifier, SoftBoostRegressor, SoftForestRegressor

rng = np.random.default_rng(0)
X = rng.normal(size=(120, 4)) * (rng.random((120, 4)) < 0.4)
X[::9, 1] = np.nan
y = X[:, 0] + rng.normal(size=120) / 4


def booster(**params):
    return SoftBoostRegressor(n_estimators=4, n_jobs=1, random_state=0, **params)


@pytest.mark.parametrize("params", [{}, {"missing_values": 0}], ids=["plain", "0 is a gap"])
@pytest.mark.parametrize("kind", [sparse.csr_matrix, sparse.csc_array, sparse.coo_matrix])
def test_a_sparse_matrix_is_its_dense_twin(kind, params):
    dense, fitted = booster(**params).fit(X, y), booster(**params).fit(kind(X), y)
    assert_array_equal(fitted.predict(kind(X)), dense.predict(X))
    assert_array_equal(fitted.explain(kind(X)).values, dense.explain(X).values)


def test_a_sparse_matrix_is_predicted_in_blocks(monkeypatch):
    model, tall = booster().fit(X, y), sparse.vstack([sparse.csr_array(X)] * 8000)
    monkeypatch.setattr(source, "MAX_DENSE_CELLS", 3_000_000)
    with pytest.raises(ValueError, match="when made dense"):
        booster().fit(tall, np.tile(y, 8000))
    assert_allclose(model.predict(tall), np.tile(model.predict(X), 8000))


def test_a_one_hot_pipeline():
    frame, code = pd.DataFrame({"town": list("abcdefgh") * 15}), np.arange(120) % 8
    encoder = make_column_transformer((OneHotEncoder(), ["town"]))
    assert sparse.issparse(encoder.fit_transform(frame))
    forest = SoftForestRegressor(n_estimators=10, n_jobs=1, random_state=0)
    assert make_pipeline(encoder, forest).fit(frame, code).score(frame, code) > 0.9


@pytest.mark.parametrize(
    ("kind", "name", "advice"),
    [
        (SoftBoostRegressor, "num_leaves", "max_depth= to the constructor"),
        (SoftForestRegressor, "num_leaves", "max_leaf_nodes="),
        (SoftBoostClassifier, "cat_features", "categorical_features="),
        (SoftBoostRegressor, "reg_lambda", "l2_regularization="),
        (PRTreeRegressor, "reg_lambda", "alpha="),
        (SoftBoostRegressor, "objective", "loss="),
        (SoftBoostRegressor, "eval_set", "X_val= and y_val= to fit"),
        (SoftBoostRegressor, "early_stopping_rounds", "(early_stopping|n_estimators)"),
        (SoftForestRegressor, "eval_set", "nothing like"),
    ],
)
def test_another_librarys_parameter_names_ours(kind, name, advice):
    message = f"{kind.__name__} does not take .'{name}'.*{advice}"
    with pytest.raises(TypeError, match=message):
        kind(**{name: 1})
    with pytest.raises(ValueError, match=message):
        kind().set_params(**{name: 1})
    with pytest.raises(TypeError, match=message):
        kind().fit(X, y, **{name: 1})


def test_our_own_parameter_in_the_wrong_place_and_a_subclasss_own():
    with pytest.raises(TypeError, match="pass categorical_features= to the constructor"):
        booster().fit(X, y, categorical_features=[0])
    with pytest.raises(TypeError, match="unexpected keyword"):
        booster(colour=1)

    class Seeded(SoftBoostRegressor):
        def __init__(self, seed=0):
            super().__init__(random_state=seed)
            self.seed = seed

    assert Seeded(seed=3).set_params(seed=4).seed == 4
    assert "max_depth" in inspect.signature(SoftBoostRegressor).parameters


@pytest.mark.parametrize("n_classes", [2, 3])
def test_the_scores_are_scikit_learns(n_classes):
    index, weight = rng.integers(n_classes, size=120), rng.random(120)
    shares = rng.dirichlet(np.ones(n_classes), 10)[rng.integers(10, size=120)]  # with ties
    score = shares[:, 1] if n_classes == 2 else shares
    task = Classification(classes=np.arange(shares.shape[1]))
    assert task.scores(index[:, None], shares, weight) == pytest.approx(
        {
            "auc": metrics.roc_auc_score(index, score, sample_weight=weight, multi_class="ovr"),
            "accuracy": metrics.accuracy_score(index, shares.argmax(axis=1), sample_weight=weight),
        }
    )
    r2 = metrics.r2_score(y, X[:, 0], sample_weight=weight)
    assert Regression().scores(y[:, None], X[:, :1], weight) == pytest.approx({"r2": r2})


def test_a_boosters_scores_are_those_of_its_held_out_rows():
    labels, new = np.where(y > 0, "yes", "no"), slice(80, None)
    model = SoftBoostClassifier(n_estimators=20, n_jobs=1, random_state=0)
    model.fit(X[:80], labels[:80], X_val=X[new], y_val=labels[new])
    auc = metrics.roc_auc_score(labels[new], model.predict_proba(X[new])[:, 1])
    assert model.validation_scores_["auc"] == pytest.approx(auc, abs=0.1)
