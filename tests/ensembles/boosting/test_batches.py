"""Trees that grow from one residual, on any number of threads."""

import threading
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from softforest import SoftBoostClassifier, SoftBoostRegressor
from softforest.boosting import families, grower
from tests.problems import regression


@pytest.fixture
def batched(monkeypatch):
    monkeypatch.setattr(families, "_BATCHED_ROWS", 1000)
    return regression(2500, gaps=0.05)


@pytest.mark.parametrize("window", [1024, 1 << 18])
def test_the_model_does_not_depend_on_the_threads(batched, window, monkeypatch):
    monkeypatch.setattr(grower, "WINDOW_ROWS", window)
    (X, y), before = batched, threading.active_count()
    labels = np.digitize(y, np.quantile(y, [0.3, 0.6]))
    one, five = (
        SoftBoostClassifier(max_splits=3000, cv=2, n_jobs=n_jobs, random_state=0).fit(X, labels)
        for n_jobs in (1, 5)
    )
    assert_array_equal(one.predict_proba(X), five.predict_proba(X))
    assert one.validation_loss_ == five.validation_loss_
    assert threading.active_count() <= before


def test_batches_cost_little_and_keep_a_stage_for_each_tree(batched, monkeypatch):
    (X, y), (X_new, y_new) = batched, regression(3000, seed=1, gaps=0.05)
    together = SoftBoostRegressor(101, infer_missing=False, n_jobs=2, random_state=0).fit(X, y)
    errors = [np.sqrt(np.mean((stage - y) ** 2)) for stage in together.staged_predict(X)]
    assert len(errors) == 101
    assert_allclose(errors, together.learning_curves_["train"], rtol=0.03)
    monkeypatch.setattr(families, "_MAX_BATCH", 1)
    alone = SoftBoostRegressor(101, infer_missing=False, n_jobs=2, random_state=0).fit(X, y)
    assert together.score(X_new, y_new) > alone.score(X_new, y_new) - 0.005


@pytest.mark.parametrize("rate", [0.02, 0.12, 0.22, 0.6, 1.0])
def test_a_batch_never_takes_more_than_a_newton_step(rate):
    family = replace(families.PRELIMINARY, rate=rate, max_batch=8, max_rounds=100)
    sizes = [family.batch_after(n_trees) for n_trees in range(100)]
    assert sizes[0] == 1
    assert max(sizes) == max(size for size in (1, 2, 4, 8) if size * rate <= 1)
    assert all(n_trees + size <= 100 for n_trees, size in enumerate(sizes))
