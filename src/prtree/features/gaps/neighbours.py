"""For each warped feature, a linear regression on whichever of its few neighbours a row has.

Neighbours are correlated features. Unlike latent classes, this is precise for near duplicates.
"""

from typing import NamedTuple

import numpy as np

from prtree.features.gaps.mixture import cross_products
from prtree.jit.arrays import Array2D, Array3D, Booleans, Floats, Indices, Integers
from prtree.jit.compilation import inlined

N_NEIGHBOURS = 6
#: Neighbours are sought in runs of this many features, which keeps the cost linear.
_MAX_RUN = 256
#: Rows × pairs of features, in one run.
_MAX_PRODUCTS = 1 << 26
_MIN_SHARED_ROWS = 8
_RIDGE = 0.02
#: A chosen neighbour counts as this much explained, since it too may be missing.
_DEFLATION = 0.8


class Regressions(NamedTuple):
    """A pattern has a bit for each neighbour that is present, the lowest for the first."""

    neighbours: Array2D[Indices]  # (features, N_NEIGHBOURS)
    slopes: Array3D[Floats]  # (features, patterns, N_NEIGHBOURS)
    variance: Array2D[Floats]  # (features, patterns)


class Neighbours(NamedTuple):
    """Each feature's neighbours. One that has too few is its own neighbour, and so is missing."""

    features: Indices  # (features, N_NEIGHBOURS)
    correlation: Floats  # (features, N_NEIGHBOURS + 1, N_NEIGHBOURS + 1), the feature itself last

    def regressions(self) -> Regressions:
        """Solve the regression for every pattern of present neighbours."""
        slopes = np.empty((len(self.features), 2**N_NEIGHBOURS, N_NEIGHBOURS))
        among, with_target = self.correlation[:, :-1, :-1], self.correlation[:, :-1, -1]
        present = np.arange(2**N_NEIGHBOURS)[:, None] >> np.arange(N_NEIGHBOURS) & 1
        both = present[:, :, None] * present[:, None, :]
        for run in (slice(at, at + _MAX_RUN) for at in range(0, len(slopes), _MAX_RUN)):
            systems = among[run, None] * both + _RIDGE * np.eye(N_NEIGHBOURS)
            wanted = with_target[run, None] * present
            slopes[run] = np.linalg.solve(systems, wanted[..., None])[..., 0]
        unexplained = 1 - np.einsum("fpn,fn->fp", slopes, with_target)
        return Regressions(np.array(self.features), slopes, np.maximum(unexplained, 0) + _RIDGE)


@inlined
def regress(regressions: Regressions, feature: int, warped: Floats) -> tuple[float, float]:
    """Return a feature's mean and variance, given a row (features,) with NaN where missing."""
    pattern, mean = 0, 0.0
    for at in range(N_NEIGHBOURS):
        value = warped[regressions.neighbours[feature, at]]
        pattern |= int(value == value) << at
    for at in range(N_NEIGHBOURS):
        value = warped[regressions.neighbours[feature, at]]
        mean += regressions.slopes[feature, pattern, at] * (value if value == value else 0.0)
    return mean, regressions.variance[feature, pattern]


def fit_neighbours(
    warped: Floats, weight: Floats, column_of_feature: Integers, informs: Booleans
) -> Neighbours:
    """Choose the neighbours, from rows in random order. A column's features share their gaps."""
    n_features, chosen, correlations = warped.shape[1], [], []
    for run in np.array_split(np.arange(n_features), -(-n_features // _MAX_RUN)):
        rows = slice(_MAX_PRODUCTS // len(run) ** 2)
        correlation = _correlate(warped[rows, run], weight[rows])
        neighbours = _choose(correlation, column_of_feature[run], informs[run])
        members = np.column_stack([neighbours, np.arange(len(run))])
        chosen.append(run[neighbours])
        correlations.append(correlation[members[:, :, None], members[:, None, :]])
    return Neighbours(np.vstack(chosen).astype(np.int32), _repair(np.vstack(correlations)))


def _correlate(warped: Floats, weight: Floats) -> Floats:
    """Return each pair's correlation on the rows that have both, shrunk by its standard error."""
    values, gaps = np.nan_to_num(warped), np.isnan(warped)

    def over_shared_rows(terms: Floats) -> Floats:
        return terms.sum(axis=0) - cross_products(gaps, terms)

    weighted = values * weight[:, None]
    count = over_shared_rows(1.0 - gaps)
    mass = np.maximum(over_shared_rows(~gaps * weight[:, None]), 1e-9)
    mean = over_shared_rows(weighted) / mass
    variance = np.maximum(over_shared_rows(weighted * values) / mass - mean**2, 1e-6)
    covariance = cross_products(weighted, values) / mass - mean * mean.T
    correlation = (covariance / np.sqrt(variance * variance.T)).clip(-1, 1)
    square = np.maximum(correlation**2, 1e-12)
    noise = (1 - square) ** 2 / np.maximum(count, 1)
    correlation *= np.maximum(1 - noise / square, 0) * (count >= _MIN_SHARED_ROWS)
    np.fill_diagonal(correlation, 1.0)
    return correlation


def _choose(correlation: Floats, column: Integers, informs: Booleans) -> Integers:
    """Return (features, N_NEIGHBOURS), by forward selection for all the features at once."""
    targets = np.arange(len(correlation))
    covariance, variance = correlation.copy(), np.ones_like(correlation)  # (targets, candidates)
    allowed, chosen = (column[:, None] != column) & informs, []
    factors: list[Floats] = []
    for _ in range(N_NEIGHBOURS):
        gain = np.where(allowed, covariance**2 / (variance + _RIDGE), 0.0)
        best = np.where(gain.any(axis=1), gain.argmax(axis=1), targets)
        factor = correlation[best] - sum(f[targets, best, None] * f for f in factors)
        factor *= np.sqrt(_DEFLATION / (variance[targets, best, None] + _RIDGE))
        covariance -= factor[targets, targets, None] * factor
        variance = np.maximum(variance - factor**2, _RIDGE)
        allowed[targets, best] = False
        factors.append(factor)
        chosen.append(best)
    return np.column_stack(chosen)


def _repair(correlations: Floats) -> Floats:
    """Make pairwise correlation matrices (features, n, n) positive semi-definite."""
    values, vectors = np.linalg.eigh(correlations)
    repaired = np.einsum("fik,fk,fjk->fij", vectors, np.abs(values), vectors)
    scale = np.sqrt(np.einsum("fii->fi", repaired))
    return repaired / (scale[:, :, None] * scale[:, None, :])
