"""The formulas of the ensembles' growers, written out in NumPy."""

import numpy as np
from scipy.special import ndtr

from prtree.growers import records as column
from prtree.growers.boosting.binning import bin_features
from prtree.growers.forest.node import BestFirstSettings
from prtree.growers.records import assemble_trees
from prtree.growers.scaling import fit_scaling, sort_features
from prtree.model import Model
from prtree.model.tasks import Regression
from prtree.table.schema import Schema
from tests.random_models import random_matrix

BEST_FIRST = BestFirstSettings(
    max_splits=12, depth=30, n_features=2, n_candidates=10, hard_share=0.3, widest_sigma=1.0,
    sigma_octaves=4.0, fixed_sigma=0.0, penalty=0.1, min_row_mass=0.0, min_node_mass=1.5,
    gap_cost=0.0, half=False, by_rows=False, min_leaf_mass=0.0,
)  # fmt: skip
USABLE = np.arange(3, dtype=np.int32)
UNCONSTRAINED = np.zeros(3, np.float32)


def make_problem(n_outputs, n_rows=150):
    rng = np.random.default_rng(n_outputs)
    matrix = random_matrix(rng, n_rows, 3, gaps=0.15) * [1, 50, 0.01] + [0, 1000, 0]
    signal = np.nan_to_num(np.sin(2 * matrix[:, 0])) + np.isnan(matrix[:, 1])
    residual = signal * rng.normal(size=(n_outputs, 1)) + 0.3 * rng.normal(size=(n_outputs, n_rows))
    ordered = sort_features(matrix)
    scaling = fit_scaling(ordered)
    binned = bin_features(scaling.standardise(matrix), ordered, scaling, 16)
    return rng, matrix, scaling, binned, residual.astype(np.float32)


def gate(x, threshold, sigma):
    return np.where(np.isnan(x), np.nan, ndtr((threshold - x) / sigma) if sigma else x <= threshold)


def obvious_fit(grown, values, gradient, curvature, penalty, half):
    """Refit the tree's splits one at a time; return its values on the rows, (outputs, rows)."""
    fitted, masses = np.zeros(gradient.shape) + grown.intercept[:, None], {-1: 1.0}
    for index, record in enumerate(grown.records.astype(float)):
        p, threshold = masses[record[column.PARENT]], record[column.THRESHOLD]
        s = gate(values[int(record[column.FEATURE])], threshold, record[column.SIGMA])
        present, weights = ~np.isnan(s), p**2 * curvature
        followed = np.average(s[present], weights=weights.sum(axis=0)[present])
        s[~present] = 0 if np.isinf(threshold) else 0.5 if half else followed
        u = p * (
            s - np.average(np.broadcast_to(s, gradient.shape), axis=1, weights=weights)[:, None]
        )
        residual = gradient - curvature * fitted
        fitted += (
            u * ((u * residual).sum(axis=1) / ((u**2 * curvature).sum(axis=1) + penalty))[:, None]
        )
        masses[2 * index], masses[2 * index + 1] = p * s, p * (1 - s)
    return fitted


def predict(grown, scaling, matrix):
    zeros = np.zeros(len(grown.intercept))
    trees = assemble_trees([grown], scaling)
    task = Regression(n_targets=len(zeros))
    model = Model(schema=Schema.numeric(3), trees=trees, base=zeros, target_scale=zeros, task=task)
    return model.raw(matrix).T
