"""A column's distribution given the rest of its row, as a model of odds ratios.

The column is cut into bins, and ``log P(bin | row) = level[bin] + terms(row)·B·statistics(bin)``
up to a constant. The levels are free, so the column may have any shape. This is exact for the
inputs of a linear or a logistic regression, and near it with an interaction. Draws around a
booster's prediction are not: they shrink, and that biases a coefficient. The model is that of
H. Y. Chen, H. Xie and Y. Qian (2011), Biometrics 67, 799-809.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from prtree.jit.arrays import Booleans, Floats, Integers

_MAX_STEPS, _MAX_HALVINGS = 30, 20
#: The search ends with a step that would gain less than this log-likelihood.
_CONVERGED = 0.05
#: The curvature is measured on this many rows.
_CURVED_ROWS = 4000
_LEVEL_PENALTY = 1e-6
#: The slopes' prior is Student's t with so many degrees of freedom. A plain ridge would shrink a
#: clear interaction, and so bias its coefficient in the analysis.
_PRIOR_FREEDOM = 4.0


class Conditional(NamedTuple):
    """The model's form. Its coefficients are the used entries of B, and then the levels."""

    statistics: Floats  # (bins, statistics)
    penalty: Floats  # (statistics, terms) of a ridge; infinite where the entry of B is not used

    @property
    def is_used(self) -> Booleans:
        """Tell the entries of B (statistics, terms) that may differ from 0."""
        return np.isfinite(self.penalty)

    def start(self, bins: Integers) -> Floats:
        """Return the coefficients of a column that has these bins (rows,), whatever the row."""
        return np.concatenate([np.zeros(self.is_used.sum()), np.log(np.bincount(bins))])

    def scores(self, coefficients: Floats, terms: Floats) -> Floats:
        """Return each bin's log odds (rows, bins), for terms (rows, terms)."""
        slopes, n_bins = np.zeros(self.is_used.shape), len(self.statistics)
        slopes[self.is_used] = coefficients[:-n_bins]
        return terms @ slopes.T @ self.statistics.T + coefficients[-n_bins:]

    def fitted(
        self,
        coefficients: Floats,
        terms: Floats,  # (rows, terms) in random order
        bins: Integers,  # (rows,)
        weight: Floats,  # (rows,)
        noise: Floats,  # (coefficients,) standard Gaussian, or 0
    ) -> Floats:
        """Take Newton's steps from some coefficients, under the ridge that their prior has there.

        The ridge pulls towards a draw from the prior. Otherwise a slope of which the rows say
        little would be alike in all the tables, however unsure it is.
        """
        n_slopes, rows = self.is_used.sum(), np.arange(len(bins))
        variances = 1 / self.penalty[self.is_used] + coefficients[:n_slopes] ** 2 / _PRIOR_FREEDOM
        penalty, centre = np.full(len(coefficients), _LEVEL_PENALTY), np.zeros(len(coefficients))
        penalty[:n_slopes], centre[:n_slopes] = 1 / variances, noise[:n_slopes] * np.sqrt(variances)

        def judged(coefficients: Floats) -> tuple[float, Floats]:
            logs = special.log_softmax(self.scores(coefficients, terms), axis=1)
            return penalty @ (coefficients - centre) ** 2 / 2 - weight @ logs[rows, bins], logs

        cost, logs = judged(coefficients)
        for _ in range(_MAX_STEPS):
            chances = np.exp(logs)
            residuals = -chances * weight[:, None]
            residuals[rows, bins] += weight
            of_slopes = ((residuals @ self.statistics).T @ terms)[self.is_used]
            pull = np.concatenate([of_slopes, residuals.sum(axis=0)]) - penalty * (
                coefficients - centre
            )
            step = np.linalg.solve(self._curvature(chances, terms, weight) + np.diag(penalty), pull)
            if step @ pull < 2 * _CONVERGED:
                break
            for length in 0.5 ** np.arange(_MAX_HALVINGS):
                if (trial := judged(coefficients + length * step))[0] < cost:
                    break
            else:
                break
            coefficients, (cost, logs) = coefficients + length * step, trial
        return coefficients

    def _curvature(self, chances: Floats, terms: Floats, weight: Floats) -> Floats:
        """Return the covariance of the sufficient statistics, summed over the rows."""
        whole, some = weight @ chances, slice(_CURVED_ROWS)
        chances, terms = chances[some], terms[some]
        weight = weight[some] * weight.sum() / weight[some].sum()
        means, by_statistic = chances @ self.statistics, [terms[:, used] for used in self.is_used]
        slopes, mixed = [], []
        for statistic, mean, own in zip(self.statistics.T, means.T, by_statistic, strict=True):
            centred = chances * (statistic - mean[:, None]) * weight[:, None]  # (rows, bins)
            pairs = zip((centred @ self.statistics).T, by_statistic, strict=True)
            slopes.append([(own.T * covariance) @ other for covariance, other in pairs])
            mixed.append(own.T @ centred)
        # A rare bin may have hardly any of these rows, and its step must not be too long for that.
        levels = np.diag(np.maximum(whole, weight @ chances)) - (chances.T * weight) @ chances
        return np.block([[np.block(slopes), np.vstack(mixed)], [np.vstack(mixed).T, levels]])
