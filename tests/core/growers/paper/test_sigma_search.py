import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import (
    GroupKFold,
    KFold,
    PredefinedSplit,
    ShuffleSplit,
    cross_val_predict,
)

from prtree import MissingnessKFold, PRTreeRegressor


def test_the_candidates_are_multiples_of_each_sd(ozone):
    tree = PRTreeRegressor(random_state=0).fit(*ozone)
    search = tree.sigma_search_
    np.testing.assert_array_equal(search["smoothing"], np.arange(9) / 4)
    np.testing.assert_allclose(search["sigma"], np.outer(search["smoothing"], ozone[0].std()))
    np.testing.assert_array_equal(tree.sigma_, search["sigma"][search["rmse"].argmin()])
    given = PRTreeRegressor(sigma=tree.sigma_).fit(*ozone)
    assert given.sigma_search_ is None
    np.testing.assert_array_equal(given.gamma_, tree.gamma_)


@pytest.mark.parametrize("cv", [KFold(3), MissingnessKFold(4, random_state=0), GroupKFold(3)])
def test_a_score_is_the_pooled_weighted_error(ozone, cv):
    X, y = ozone
    weight, sigmas = np.linspace(1, 3, len(y)), np.outer([0.2, 1.0], X.std())
    groups = np.arange(len(y)) // 30 if isinstance(cv, GroupKFold) else None
    search = PRTreeRegressor(sigma=sigmas, cv=cv).fit(X, y, weight, groups=groups).sigma_search_
    assert np.isnan(search["smoothing"]).all()
    for sigma, rmse in zip(sigmas, search["rmse"], strict=True):
        tree, params = PRTreeRegressor(sigma=sigma), {"sample_weight": weight}
        misses = y - cross_val_predict(tree, X, y, groups=groups, cv=cv, params=params)
        assert rmse == pytest.approx(np.sqrt(np.average(misses**2, weights=weight)))


def test_without_a_refit_the_tree_has_seen_only_the_training_part(ozone):
    (X, y), cv = ozone, ShuffleSplit(1, test_size=0.3, random_state=0)
    tree = PRTreeRegressor(cv=cv, refit=False).fit(X, y)
    seen = next(cv.split(X))[0]
    alone = PRTreeRegressor(sigma=tree.sigma_).fit(X.iloc[seen], y.iloc[seen])
    np.testing.assert_array_equal(tree.predict(X), alone.predict(X))


def test_given_rows_count_those_of_zero_weight(ozone):
    (X, y), fold = ozone, np.arange(361) % 3
    kept = np.arange(361) % 5 > 0
    expected = PRTreeRegressor(cv=PredefinedSplit(fold[kept])).fit(X[kept], y[kept]).sigma_search_
    for cv in (PredefinedSplit(fold), list(PredefinedSplit(fold).split())):
        found = PRTreeRegressor(cv=cv).fit(X, y, kept).sigma_search_
        np.testing.assert_array_equal(found["rmse"], expected["rmse"])


def test_held_out_targets_do_not_leak_through_a_columns_encoding():
    rng = np.random.default_rng(0)
    X, y = pd.DataFrame({"id": [f"k{i // 2}" for i in range(400)]}), rng.normal(size=400)
    tree = PRTreeRegressor(cv=4, cp=0, smoothing=[0, 0.5], random_state=0).fit(X, y)
    assert tree.sigma_search_["rmse"].min() > 0.97 * y.std()


def test_refining_halves_the_steps_around_the_winner():
    X = np.random.default_rng(0).normal(size=(300, 1))
    tree = PRTreeRegressor(smoothing=[64, 0, 0.25], by_node=True, refine=2, cv=5, random_state=0)
    smoothing, sigma, rmse = tree.fit(X, np.tanh(5 * X[:, 0])).sigma_search_.values()
    assert smoothing[:5].tolist() == [64, 0, 0.25, 0.125, 32.125]
    second_round = {0.125: [0.0625, 0.1875], 0.25: [0.1875, 16.1875]}[smoothing[rmse[:5].argmin()]]
    assert smoothing[5:].tolist() == second_round
    np.testing.assert_array_equal(tree.sigma_, sigma[rmse.argmin()])


def test_each_fold_gets_its_share_of_each_pattern_of_gaps(ozone):
    X = ozone[0].assign(text=np.where(np.arange(361) % 9, "a", None))
    folds = [test for _, test in MissingnessKFold(5, random_state=0).split(X)]
    assert sorted(np.concatenate(folds)) == list(range(361))
    pattern = np.unique(X.isna(), axis=0, return_inverse=True)[1]
    counts = [np.bincount(pattern[test], minlength=pattern.max() + 1) for test in folds]
    assert np.ptp(counts, axis=0).max() == 1
    with pytest.raises(ValueError, match="3 rows"):
        next(MissingnessKFold(5).split(X[:3]))
