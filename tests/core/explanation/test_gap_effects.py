from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from prtree.explanation.gaps import likely_cells
from prtree.model.links import Link
from prtree.table.column import Column
from tests.inspected_models import estimator_of, mixed_columns, mixed_table
from tests.random_models import random_matrix, random_model


@pytest.mark.parametrize("kind", [{}, {"link": Link("softmax"), "classes": np.arange(2)}])
def test_effects_equal_filling_each_gap_by_hand(kind):
    rng = np.random.default_rng(0)
    model = random_model(rng, 5, max_splits=25, **mixed_columns(), **kind)
    X = mixed_table(rng, 12)
    effects = estimator_of(model).gap_effects(X)
    assert effects.low.shape == ((12, 3, 2) if kind else (12, 3))
    assert effects.expected_change.max() > 0.05
    gaps, now = np.isnan(model.schema.cells(X)), model.predict(X)
    for (row, at), gap in np.ndenumerate(gaps):
        column = model.schema.columns[at]
        values = (column.categories or column.quantiles) if gap else [X[row, at]]
        filled = np.repeat(X[row : row + 1], len(values), axis=0)
        filled[:, at] = values
        tried = model.predict(filled)
        shares = column.frequencies if gap and column.categories else None
        change = np.average(np.abs(tried - now[row]), axis=0, weights=shares)
        assert_allclose(effects.expected_change[row, at], change, atol=1e-12)
        assert_allclose(effects.low[row, at], tried.min(axis=0))
        assert_allclose(effects.high[row, at], tried.max(axis=0))


def test_a_column_that_training_never_saw_filled_moves_nothing():
    rng = np.random.default_rng(0)
    effects = estimator_of(random_model(rng)).gap_effects(random_matrix(rng, 9, 4))
    assert_array_equal(effects.expected_change, 0)


def test_many_categories_are_represented_by_a_few_of_the_same_distribution():
    rng = np.random.default_rng(0)
    frequencies, table = rng.dirichlet(np.ones(5000)) / 2, rng.normal(size=(5000, 1))
    frequencies[7] += 0.5
    cells, shares = likely_cells(Column("id", "text", 0, [], (*range(5000),), frequencies), table)
    assert len(cells) <= 50
    assert shares[cells == 7] == pytest.approx(0.5, abs=0.02)
    assert shares @ table[cells.astype(int)] == pytest.approx(frequencies @ table, abs=0.03)


def test_importances_are_each_columns_share_of_the_gain():
    model = random_model(np.random.default_rng(0), 5, **mixed_columns())
    n = model.trees.n_splits
    trees = replace(model.trees, feature=np.arange(n) % 4, gain=np.arange(n) < 4)
    assert_allclose(estimator_of(replace(model, trees=trees)).feature_importances_, [0.25, 0.75, 0])
