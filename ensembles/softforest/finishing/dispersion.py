"""How much more some counts vary than Poisson counts would."""

import numpy as np
from scipy import optimize, stats

from prtree.jit.arrays import Floats
from prtree.model import Model
from prtree.model.counts import MEAN_RANGE

#: Each term adds at least this share to the Poisson variance at the average mean. Nearer to
#: Poisson, the likelihood of large counts is lost in rounding.
_MIN_EXCESS = 1e-3
#: Nor does it pass this multiple of the moments' estimate, as it would for counts that are all 0.
_MAX_GROWTH = 1e3
#: The search ends when the logarithms of the terms, and the log likelihood, are known this well.
_TOLERANCES = {"xatol": 0.05, "fatol": 0.05}


def are_counts(model: Model, targets: Floats) -> bool:
    """Tell whether a model has the Poisson loss, and some targets are all whole numbers."""
    return model.task.aim.power == 1 and bool(((targets >= 0) & (targets % 1 == 0)).all())


def fit_dispersion(counts: Floats, means: Floats, weight: Floats) -> Floats:
    """Return ``Intervals.dispersion`` (2, outputs), from counts and their means (rows, outputs).

    It maximises the negative binomial likelihood. Counts that vary less than Poisson ones get the
    least dispersion, and their scores, which are then small, narrow the intervals.
    """
    pairs = zip(counts.round().T, means.clip(*MEAN_RANGE).T, strict=True)
    return np.column_stack([_fit_output(*pair, weight / weight.mean()) for pair in pairs])


def _fit_output(counts: Floats, means: Floats, weight: Floats) -> Floats:
    average = np.average(means, weights=weight)

    def cost(log_terms: Floats) -> float:
        constant, growing = np.exp(log_terms)
        excess = constant + growing * means / average
        return -(weight * stats.nbinom.logpmf(counts, means / excess, 1 / (1 + excess))).sum()

    excess = np.average((counts - means) ** 2, weights=weight) / average - 1
    start = np.log(max(excess / 2, 100 * _MIN_EXCESS))
    options = _TOLERANCES | {"initial_simplex": start + np.array([[0, 0], [-1, 0], [0, -1]])}
    bounds = [(np.log(_MIN_EXCESS), start + np.log(_MAX_GROWTH))] * 2
    best = optimize.minimize(
        cost, [start] * 2, method="Nelder-Mead", bounds=bounds, options=options
    )
    constant, growing = np.exp(best.x)
    return np.array([1 + constant, growing / average])
