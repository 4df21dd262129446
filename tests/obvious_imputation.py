"""Random models with a gap model, and its guesses computed slowly from the stored arrays."""

from dataclasses import replace

import numpy as np
from scipy import special, stats

from prtree.features.gaps.fitting import fit_gap_model
from tests.random_models import obvious_membership, random_model


def related_cells(rng, schema, n_rows=200, gaps=0.15):
    """Columns that share a factor, so that each says something of the others."""
    cells = rng.normal(size=(n_rows, 1)) + 0.4 * rng.normal(size=(n_rows, len(schema.columns)))
    for at, column in enumerate(schema.columns):
        if column.is_categorical:
            cells[:, at] = np.floor(stats.norm.cdf(cells[:, at]) * len(column.categories))
    cells[:, :-1][rng.random((n_rows, cells.shape[1] - 1)) < gaps] = np.nan
    return cells


def guessing_model(rng, **settings):
    """Its first and last features have copies, and every part of the gap model is at work."""
    model = random_model(rng, **settings)
    cells, features = related_cells(rng, model.schema), model.features
    n_columns = cells.shape[1]
    uninformative = np.arange(n_columns) == 2
    gap_model = replace(
        fit_gap_model(
            features.matrix(cells), features.column_of_feature, np.ones(200), uninformative, rng
        ),
        copied=np.array([0, len(features) - 1], np.int32),
        shrinkage=rng.uniform(0, 2, n_columns),
        tempering=rng.uniform(0, 2, n_columns) * (model.link.name == "softmax"),
    )
    feature = rng.integers(len(features) + 2, size=model.trees.n_splits)
    feature[np.isinf(model.trees.threshold)] %= len(features)
    trees = replace(model.trees, feature=feature)
    correction = random_model(rng, len(features), n_outputs=model.n_outputs).trees
    features = replace(features, gap_model=gap_model)
    return replace(model, trees=trees, features=features, correction=correction)


def obvious_moments(gap_model, row):
    """Return each feature's mean and variance, given the others that are present."""
    knots, values, _ = gap_model.warp
    z = np.array([np.interp(x, *pair) for x, *pair in zip(row, knots, values, strict=False)])
    present = ~np.isnan(z)
    share, mean, variance = gap_model.classes
    fit = stats.norm.logpdf(z[present, None], mean[present], np.sqrt(variance[present]))
    posterior = special.softmax(np.log(share) + fit.sum(axis=0))
    means, variances = np.empty((2, 2, len(z)))
    means[0] = mean @ posterior
    variances[0] = (variance + (mean - means[0, :, None]) ** 2) @ posterior
    for feature, (others, matrix) in enumerate(zip(*gap_model.neighbours, strict=True)):
        used = np.flatnonzero(present[others])
        among = matrix[np.ix_(used, used)] + 0.02 * np.eye(len(used))
        slopes = np.linalg.solve(among, matrix[used, -1])
        means[1, feature] = slopes @ z[others[used]]
        variances[1, feature] = max(1 - slopes @ matrix[used, -1], 0) + 0.02
    weights = 1 / variances / (1 / variances).sum(axis=0)
    mixed = (weights * means).sum(axis=0)
    return mixed, (weights * (variances + (means - mixed) ** 2)).sum(axis=0)


def obvious_accidents(gap_model, missing, unseen):
    """Return each column's probability of an accident, by Bayes' rule."""
    share, gap_rate, uninformative, own_loss, priors = gap_model.patterns
    counted, weights, missingness = ~uninformative & ~unseen, [], []
    for pattern_share, rate in zip(share, gap_rate.T, strict=True):
        for loss, prior in zip((0, 0.05, 0.2, 0.5), (1 - sum(priors), *priors), strict=True):
            chance = (1 - (1 - rate) * (1 - loss) * (1 - own_loss)).clip(1e-5, 1 - 1e-5)
            likelihood = np.where(missing, chance, 1 - chance)[counted].prod()
            weights.append(pattern_share * prior * likelihood)
            missingness.append(np.maximum(1 - rate / chance, 0))
    return np.where(counted, np.average(missingness, axis=0, weights=weights), 1.0)


def obvious_warp(gap_model, feature, x, snaps):
    knots, first = np.unique(gap_model.warp.knots[feature], return_index=True)
    values = gap_model.warp.values[feature, first]
    at = np.clip(np.searchsorted(knots, x, side="right") - 1, 0, len(knots) - 2)
    part = (x - knots[at]) / (knots[at + 1] - knots[at])
    if snaps and gap_model.warp.hollow[feature, at] and 0 <= part < 1:
        part = 0.5
    return values[at] + part * (values[at + 1] - values[at])


def obvious_gap_shares(model, cells):
    """Return what a gap sends left (splits, rows), and each row's temperature (rows, 1)."""
    trees, gap_model = model.trees, model.features.gap_model
    column, matrix = gap_model.column_of_feature, model.features.matrix(cells)
    shares, temperature = np.empty((trees.n_splits, len(cells))), np.empty((len(cells), 1))
    for row, missing in enumerate(model.schema.gaps(cells)):
        mean, variance = obvious_moments(gap_model, matrix[row, : len(column)])
        unexpected = obvious_accidents(gap_model, missing, missing & ~np.isnan(cells[row]))[column]
        logit_variance = missing[column] * unexpected * variance * gap_model.tempering[column]
        temperature[row] = np.sqrt(1 + (logit_variance / np.bincount(column)[column]).sum())
        for split, (cut, sigma) in enumerate(zip(trees.threshold, trees.sigma, strict=True)):
            at = gap_model.source_feature[trees.feature[split]]
            is_copy, a, v = at != trees.feature[split], unexpected[at], variance[at]
            if np.isinf(cut):
                shares[split, row] = a
                continue
            weight = a * (1 - min(gap_model.shrinkage[column[at]] * v, 1))
            if is_copy:
                weight, v = weight + 1 - a, v * (0.1 + 0.9 * a)
            below, middle, above = (
                obvious_warp(gap_model, at, cut + step, sigma == 0 and not is_copy)
                for step in (-sigma, 0, sigma)
            )
            share = stats.norm.cdf(middle, mean[at], max((above - below) / 2, np.sqrt(v)))
            shares[split, row] = weight * share + (1 - weight) * trees.missing_share[split]
    return shares, temperature


def obvious_raw(model, cells):
    shares, temperature = obvious_gap_shares(model, cells)
    leaves = obvious_membership(model, model.features.matrix(cells), shares)
    raw = (model.base + leaves @ model.trees.gamma) / temperature
    return raw if model.correction is None else raw + obvious_correction(model, cells)


def obvious_correction(model, cells):
    alone, weights = replace(model, trees=model.correction), []
    read = model.features.column_of_feature[model.trees.feature]
    for row, missing in zip(cells, model.schema.gaps(cells), strict=True):
        unexpected = obvious_accidents(model.features.gap_model, missing, missing & (row == row))
        weights.append([np.interp((unexpected * missing)[read].max(), [0.2, 0.8], [0, 1])])
    return weights * (obvious_membership(alone, model.features.matrix(cells)) @ alone.trees.gamma)
