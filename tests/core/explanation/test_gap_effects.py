from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from prtree.explanation.draws import fill_with_draws
from prtree.features import Features
from prtree.model.links import Link
from prtree.table.column import Column
from prtree.table.schema import Schema
from tests.inspected_models import estimator_of, mixed_columns, mixed_table
from tests.random_models import random_matrix, random_model


def test_effects_equal_filling_each_gap_by_hand():
    rng = np.random.default_rng(0)
    model = random_model(rng, 5, max_splits=25, **mixed_columns())
    X = mixed_table(rng, 12)
    effects = estimator_of(model).gap_effects(X)
    assert effects.low.shape == (12, 3)
    assert effects.expected_change.max() > 0.05
    gaps, now = np.isnan(model.schema.cells(X)), model.predict(X)[:, 0]
    for (row, at), gap in np.ndenumerate(gaps):
        column = model.schema.columns[at]
        values = (column.categories or column.quantiles) if gap else [X[row, at]]
        filled = np.repeat(X[row : row + 1], len(values), axis=0)
        filled[:, at] = values
        tried = model.predict(filled)[:, 0]
        shares = column.frequencies if gap and column.categories else None
        change = tried - np.average(tried, weights=shares)
        # Twenty draws have a category's share only to within a twentieth.
        tolerance = 1e-12 + (shares is not None) * np.ptp(tried) / 10
        expected = (
            np.average(np.abs(change), weights=shares),
            *np.sort([now[row], *tried])[[0, -1]],
        )
        assert_allclose([each[row, at] for each in effects], expected, atol=tolerance)


@pytest.mark.parametrize("link", ["softmax", "logistic", "exp"])
def test_ranges_stay_within_the_link_and_around_the_prediction(link):
    rng = np.random.default_rng(0)
    classes = np.arange(2) if link == "softmax" else None
    model = random_model(rng, 5, max_splits=25, **mixed_columns(), link=Link(link), classes=classes)
    X = mixed_table(rng, 30)
    now, estimator = model.predict(X), estimator_of(model)
    _, lows, highs = (each.reshape(30, 3, -1) for each in estimator.gap_effects(X))
    ends = estimator.gap_range(X).reshape(30, -1, 2)
    for low, high in ((lows.min(axis=1), highs.max(axis=1)), (ends[..., 0], ends[..., 1])):
        assert (high - low).max() > 0.05
        assert ((low > 0) & (low <= now + 1e-6) & (now <= high + 1e-6)).all()
        assert link == "exp" or high.max() < 1


def test_a_column_that_training_never_saw_filled_moves_nothing():
    rng = np.random.default_rng(0)
    effects = estimator_of(random_model(rng)).gap_effects(random_matrix(rng, 9, 4))
    assert_array_equal(effects.expected_change, 0)


def test_many_categories_are_represented_by_a_few_of_the_same_distribution():
    rng = np.random.default_rng(0)
    frequencies, table = rng.dirichlet(np.ones(5000)) / 2, rng.normal(size=(5000, 1))
    frequencies[7] += 0.5
    schema = Schema((Column("id", "code", 0, [], (*range(5000),), frequencies),), named=False)
    model = replace(random_model(rng, 1), schema=schema, features=Features((table,)))
    cells = fill_with_draws(model, np.array([[np.nan]]), np.array([[True]]), 100).ravel()
    assert len(set(cells)) <= 50
    assert np.mean(cells == 7) == pytest.approx(0.5, abs=0.02)
    assert table[cells.astype(int)].mean() == pytest.approx(frequencies @ table[:, 0], abs=0.03)


def test_importances_are_each_columns_share_of_the_gain():
    model = random_model(np.random.default_rng(0), 5, **mixed_columns())
    n = model.trees.n_splits
    trees = replace(model.trees, feature=np.arange(n) % 4, gain=np.arange(n) < 4)
    assert_allclose(estimator_of(replace(model, trees=trees)).feature_importances_, [0.25, 0.75, 0])
