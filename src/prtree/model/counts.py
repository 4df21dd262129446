"""The quantiles of a count, from a negative binomial distribution.

A count's *error* is its quantile residual: the normal deviate that has the same rank as the count
has in its row's distribution (Dunn and Smyth, 1996). Unlike a difference from the mean, that has
one distribution at every exposure.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from prtree.jit.arrays import Floats

#: The probabilities of this many counts from 0 are summed. A gamma distribution gives the rest.
N_SUMMED = 31
#: Beyond an error of this size the sums lose their precision, so the gamma continues them too.
REACH = 5.0
#: The mean is kept in this range, so that no power of it overflows.
MEAN_RANGE = 1e-30, 1e30
#: The mean absolute error of counts that follow their distributions exactly.
NORMAL_SIZE = float(np.sqrt(2 / np.pi))
_GOLDEN_RATIO = (1 + 5**0.5) / 2


class Counts(NamedTuple):
    """Some rows' distributions. Each field has shape (rows, outputs, 1)."""

    mean: Floats
    variance_ratio: Floats  # the variance over the mean, which is above 1
    size: Floats  # the error that a score of 1 stands for

    def quantiles(self, scores: Floats) -> Floats:
        """Return (rows, outputs, quantiles) for scores that broadcast to that, before rounding."""
        errors = self.size * scores
        within = errors.clip(-REACH, REACH)
        beyond = self._gamma_quantiles(errors) - self._gamma_quantiles(within)
        return self._quantiles_within_reach(within, self._cdf()) + beyond

    def scores(self, targets: Floats) -> Floats:
        """Return the scores (rows, outputs) of some counts (rows, outputs)."""
        counts, cdf = targets[..., None].round().clip(min=0), self._cdf()
        # A count fills a range of ranks. The rows take evenly scattered places in their ranges.
        place = (np.arange(1, len(counts) + 1) * _GOLDEN_RATIO % 1)[:, None, None]
        at = counts.clip(max=N_SUMMED - 1).astype(np.intp)
        upper = np.take_along_axis(cdf, at, axis=2)
        lower = np.where(at > 0, np.take_along_axis(cdf, at - 1, axis=2), 0.0)
        summed = special.ndtri((lower + place * (upper - lower)).clip(0, 1))
        scattered = counts + place - 0.5
        errors = np.where(counts < N_SUMMED, summed, self._gamma_errors(scattered))

        within = errors.clip(-REACH, REACH)
        excess = scattered - self._quantiles_within_reach(within, cdf)
        beyond = self._gamma_errors(self._gamma_quantiles(within) + excess)
        return (np.where(errors == within, errors, beyond) / self.size)[..., 0]

    def _cdf(self) -> Floats:
        """Return the probability of at most each summed count, (rows, outputs, ``N_SUMMED``)."""
        mean, ratio, counts = self.mean, self.variance_ratio, np.arange(N_SUMMED - 1)
        log_of_zero = -mean * np.log(ratio) / (ratio - 1)
        log_steps = np.log((mean + counts * (ratio - 1)) / ((counts + 1) * ratio))
        logs = np.concatenate([log_of_zero, log_steps], axis=2).cumsum(axis=2)
        return np.exp(logs).cumsum(axis=2)

    def _quantiles_within_reach(self, errors: Floats, cdf: Floats) -> Floats:
        summed = (cdf[:, :, None] < special.ndtr(errors)[..., None]).sum(axis=3)
        large = np.maximum(self._gamma_quantiles(errors), N_SUMMED)
        return np.where(summed < N_SUMMED, summed, large)

    def _gamma(self) -> tuple[Floats, Floats]:
        """Describe the shifted gamma distribution that has the same first three moments.

        Return its mean before the shift, and the sd of its cube root in units of that mean. By
        Wilson and Hilferty, the cube root is nearly normal.
        """
        variance, scale = self.mean * self.variance_ratio, self.variance_ratio - 0.5
        return variance / scale, scale / (3 * np.sqrt(variance))

    def _gamma_quantiles(self, errors: Floats) -> Floats:
        unit, sd = self._gamma()
        step = sd * (errors - sd)
        # This is (1 + step)³ − 1, written so that a small step keeps its precision.
        return self.mean + unit * step * (3 + step * (3 + step))

    def _gamma_errors(self, values: Floats) -> Floats:
        unit, sd = self._gamma()
        return (np.cbrt(1 + (values - self.mean) / unit) - 1) / sd + sd
