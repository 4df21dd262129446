"""Fits recorded from the R package PRTree 1.1.0. Every tenth row, from the first, is a test row."""

import json
from pathlib import Path

import numpy as np
import pytest

from prtree import PRTreeRegressor
from tests.prerequisites import shared_path, shared_table

OZONE_FITS = json.loads((Path(__file__).parent / "data" / "r_ozone_trees.json").read_text())
KERNEL_NAMES = {"norm": "gaussian", "t": "t", "lnorm": "lognormal", "gamma": "gamma"}


def check_against(fit, X, y):
    X, y, test = X.to_numpy(float), y.to_numpy(float), np.arange(len(y)) % 10 == 0
    tree = PRTreeRegressor(
        max_leaf_nodes=fit["max_leaves"],
        cp=0.001,
        by_node=True,
        kernel=KERNEL_NAMES[fit["dist"]],
        kernel_param=fit["dist_param"],
        **{name: fit[name] for name in ("fill_type", "proxy_crit", "n_candidates", "sigma")},
    ).fit(X[~test], y[~test])

    split_nodes = np.array(fit["father"][1::2], dtype=int) - 1
    trees = tree.model_.trees
    np.testing.assert_array_equal(trees.feature + 1, np.take(fit["feature"], split_nodes))
    np.testing.assert_allclose(trees.threshold, np.take(fit["threshold"], split_nodes), rtol=1e-12)
    np.testing.assert_allclose(tree.membership(X[test]), fit["P"], rtol=0, atol=1e-8)
    np.testing.assert_allclose(tree.predict(X[test]), fit["yhat"], rtol=0, atol=1e-6 * y.std())
    np.testing.assert_allclose(tree.gamma_, fit["gamma"], rtol=0, atol=1e-6 * y.std())
    assert np.mean((tree.predict(X[~test]) - y[~test]) ** 2) == pytest.approx(fit["train_mse"])


@pytest.mark.compiled
@pytest.mark.parametrize("fit", OZONE_FITS, ids="{0[dist]}-fill{0[fill_type]}".format)
def test_ozone_trees_are_rs(fit, ozone):
    check_against(fit, *ozone)


def test_every_recorded_tree_is_rs():
    fits = json.loads(shared_path("reference/r_trees.json").read_text())
    tables = {name: shared_table(name) for name in {fit["dataset"] for fit in fits}}
    for fit in fits:
        check_against(fit, *tables[fit["dataset"]])
