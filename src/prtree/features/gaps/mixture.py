"""Expectations under a mixture whose log-likelihoods are linear in a row's evidence.

BLAS is avoided, as its rounding of a row depends on the batch and on the number of threads.
"""

import math
from typing import NamedTuple

import numpy as np

from prtree.jit.arrays import Array2D, Booleans, Floats, read_only
from prtree.jit.compilation import compiled, inlined, without_allocation
from prtree.jit.lanes import Lanes, aligned_zeros, float64x32, fma, load, store, total, where

_LANES = 32
#: The prior of a component that only pads the last vector.
_IMPOSSIBLE = -1e300
#: exp(x) is a Taylor polynomial in x / 2⁸, squared 8 times, and 0 from this far below 0.
_SQUARINGS, _EXP_REACH = 8, 36.0
_EXP_TERMS = tuple(1 / math.factorial(power) for power in range(8, -1, -1))


class Mixture(NamedTuple):
    """``softmax(prior + evidence @ weights) @ outcomes.T``."""

    prior: Floats  # (components,) on the log scale
    weights: Array2D[Floats]  # (evidence, components)
    outcomes: Array2D[Floats]  # (outcomes, components)

    def padded(self) -> "Mixture":
        """Return the same mixture in whole vectors, as the compiled functions need."""
        count = len(self.prior)
        width = -(-count // _LANES) * _LANES
        result = Mixture(*(aligned_zeros((*part.shape[:-1], width), np.float64) for part in self))
        result.prior[:] = _IMPOSSIBLE
        for target, part in zip(result, self, strict=True):
            target[..., :count] = part
        return result

    def posteriors(self, evidence: Floats) -> Floats:
        """Return (rows, components) from (rows, evidence)."""
        padded = self.padded()
        result = np.empty((len(evidence), len(padded.prior)))
        _fill_posteriors(padded, evidence, result)
        return np.ascontiguousarray(result[:, : len(self.prior)])


@without_allocation
def fill_posterior(mixture: Mixture, evidence: Floats, posterior: Floats) -> None:
    """Write one row's posterior (components,), for a padded mixture."""
    count, zero = len(mixture.prior), float64x32()
    for first in range(0, count, _LANES):
        score = load(mixture.prior, first, zero)
        for at in range(len(evidence)):
            if evidence[at] != 0.0:
                score = fma(load(mixture.weights, at * count + first, zero), evidence[at], score)
        store(posterior, first, score)
    best, mass = posterior[0], zero
    for component in range(count):
        best = max(best, posterior[component])
    for first in range(0, count, _LANES):
        likelihood = _exp(load(posterior, first, zero) - best)
        store(posterior, first, likelihood)
        mass = mass + likelihood
    scale = 1.0 / total(mass)
    for first in range(0, count, _LANES):
        store(posterior, first, load(posterior, first, zero) * scale)


@inlined
def expectation(mixture: Mixture, outcome: int, posterior: Floats) -> float:
    """Return the mean of one outcome, for a padded mixture."""
    count, sums = len(mixture.prior), float64x32()
    for first in range(0, count, _LANES):
        values = load(mixture.outcomes, outcome * count + first, sums)
        sums = fma(values, load(posterior, first, sums), sums)
    return total(sums)


def cross_products(left: Floats | Booleans, right: Floats | Booleans) -> Floats:
    """Return ``left.T @ right``, which is quick where ``left`` is mostly 0."""
    result = np.zeros((left.shape[1], right.shape[1]))
    _add_cross_products(read_only(left, np.float64), read_only(right, np.float64), result)
    return result


@inlined
def _exp(x: Lanes) -> Lanes:
    """Return exp(x) within 1e-13, for x ≤ 0."""
    small, power = where(x > -_EXP_REACH, x, 0.0) * 0.5**_SQUARINGS, float64x32()
    for term in _EXP_TERMS:
        power = fma(power, small, term)
    for _ in range(_SQUARINGS):
        power = power * power
    return where(x > -_EXP_REACH, power, 0.0)


@compiled
def _fill_posteriors(
    mixture: Mixture, evidence: Array2D[Floats], posteriors: Array2D[Floats]
) -> None:
    for row in range(len(evidence)):
        fill_posterior(mixture, evidence[row], posteriors[row])


@compiled
def _add_cross_products(
    left: Array2D[Floats], right: Array2D[Floats], result: Array2D[Floats]
) -> None:
    for row in range(len(left)):
        terms = right[row]
        for at in range(left.shape[1]):
            factor, sums = left[row, at], result[at]
            if factor != 0.0:
                for other in range(len(terms)):
                    sums[other] += factor * terms[other]
