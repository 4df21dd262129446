"""Stopping on a scorer, below a cap, and within a time limit."""

import itertools
import warnings

import numpy as np
import pytest
from sklearn.metrics import get_scorer, make_scorer

from softforest import SoftBoostClassifier, SoftBoostRegressor, SoftForestRegressor

QUICK = {"n_jobs": 1, "random_state": 0}
rng = np.random.default_rng(0)
X, X_VAL = rng.normal(size=(2, 400, 5))
Y, Y_VAL = (rows[:, 0] + rng.normal(size=400) for rows in (X, X_VAL))


def test_early_stopping_keeps_the_best_round():
    model = SoftBoostRegressor(500, early_stopping=True, **QUICK)
    curve = model.fit(X, Y, X_val=X_VAL, y_val=Y_VAL).learning_curves_["validation plain"]
    assert model.n_estimators_ < len(curve) < 100
    assert curve[model.n_estimators_ - 1] == pytest.approx(curve.min(), rel=1e-3)
    assert model.fit(X, Y).n_estimators_ < 100
    assert model.set_params(n_estimators=4).fit(X, Y).n_estimators_ == 4


def test_without_it_a_fit_far_past_its_best_round_warns():
    with pytest.warns(UserWarning, match="of 300.*early_stopping=True"):
        model = SoftBoostRegressor(300, **QUICK).fit(X, Y, X_val=X_VAL, y_val=Y_VAL)
    assert model.n_estimators_ == 300
    with warnings.catch_warnings(action="error"):
        SoftBoostRegressor(20, **QUICK).fit(X, Y, X_val=X_VAL, y_val=Y_VAL)


@pytest.mark.parametrize("scoring", ["roc_auc", "neg_log_loss", "balanced_accuracy"])
def test_the_pilots_score_is_the_scorers(scoring):
    labels, held_out = (np.where(y > 0, "yes", "no") for y in (Y, Y_VAL))
    model = SoftBoostClassifier(100, scoring=scoring, early_stopping=True, **QUICK)
    model.fit(X, labels, X_val=X_VAL, y_val=held_out)
    expected = get_scorer(scoring)(model, X_VAL, held_out)
    assert model.validation_scores_["scoring"] == pytest.approx(expected, abs=0.04)


def test_the_scorer_decides_when_to_stop():
    spread = make_scorer(lambda truth, predicted: -abs(predicted.std() - 0.4))
    model = SoftBoostRegressor(100, scoring=spread, early_stopping=True, **QUICK).fit(X, Y)
    assert model.predict(X).std() == pytest.approx(0.4, abs=0.08)
    assert SoftBoostRegressor(scoring=spread, **QUICK).fit(X, Y).predict(X_VAL).std() < 0.7


@pytest.mark.parametrize(
    ("scoring", "message"), [("auc", "get_scorer_names"), ("roc_auc", "suits")]
)
def test_a_wrong_scorer_is_named(scoring, message):
    with pytest.raises(ValueError, match=message):
        SoftBoostRegressor(scoring=scoring).fit(X, Y)


@pytest.mark.parametrize("kind", [SoftBoostRegressor, SoftForestRegressor])
def test_a_time_limit_gives_a_whole_smaller_model(kind, monkeypatch):
    unlimited = kind(**QUICK).fit(X, Y)
    assert np.array_equal(kind(time_limit=1e6, **QUICK).fit(X, Y).predict(X), unlimited.predict(X))
    ticks = itertools.count()  # Each look at the clock takes a second, on any machine.
    monkeypatch.setattr("softforest.training.deadline.seconds_at_work", lambda: next(ticks))
    for limit in (1e-9, 60):
        model = kind(time_limit=limit, **QUICK).fit(X, Y)
        assert 0 < model.n_splits_ < unlimited.n_splits_
        assert np.isfinite(model.predict_interval(X_VAL, 0.5)).all()
    assert model.score(X_VAL, Y_VAL) > 0.5 * unlimited.score(X_VAL, Y_VAL)
