"""The Gaussian CDF on SIMD lanes, with no call, division or table.

The tail Φ(−a) is the 16th power of a polynomial in ``a``. The coefficients are weighted minimax
fits with Φ(0) = ½ held exactly.
"""

from prtree.jit.compilation import inlined
from prtree.jit.lanes import Lanes, fma, where

#: Beyond this many σ the precise CDF is exactly 0 or 1.
PRECISE_REACH = 7.5
#: Highest degree first. The CDF is within 1e-10 of Φ.
PRECISE_COEFFICIENTS = (
    -1.990132582257264e-09,
    4.908457248345184e-08,
    -5.512146448756079e-07,
    3.988066743655839e-06,
    -2.0051151497140457e-05,
    2.0373458682862196e-05,
    0.0005602834689486092,
    -0.0012443416745569617,
    -0.017860245355062008,
    -0.047753553876080684,
    0.9576032806985737,
)
_FLOAT32_REACH = 6.0
#: These give the root's relative change from a = 0, over a.
_FLOAT32_COEFFICIENTS = (
    -1.108872198135309e-07,
    2.0388974601881927e-06,
    -1.546631584701249e-05,
    1.3073578597372144e-05,
    0.0005921503692846459,
    -0.0013027163075407424,
    -0.018650269929745528,
    -0.04986783587130117,
)
_ROUGH_REACH = 5.0
_ROUGH_COEFFICIENTS = (
    -4.086175733320576e-05,
    0.0006627313461167163,
    -0.0013311035200933095,
    -0.017827705226097938,
    -0.04775740239190189,
    0.9576032806985737,
)


@inlined
def _from_root(z: Lanes, root: Lanes, reach: float) -> Lanes:
    square = root * root
    fourth = square * square
    eighth = fourth * fourth
    tail = where(abs(z) >= reach, 0.0, eighth * eighth)
    return where(z > 0.0, 1.0 - tail, tail)


@inlined
def precise_cdf(z: Lanes) -> Lanes:
    """Return Φ(z) within 1e-10, for prediction. NaN stays NaN."""
    a, c = abs(z), PRECISE_COEFFICIENTS
    high = fma(fma(fma(fma(fma(a, c[0], c[1]), a, c[2]), a, c[3]), a, c[4]), a, c[5])
    root = fma(fma(fma(fma(fma(high, a, c[6]), a, c[7]), a, c[8]), a, c[9]), a, c[10])
    return _from_root(z, root, PRECISE_REACH)


@inlined
def float32_cdf(z: Lanes) -> Lanes:
    """Return Φ(z) within 1e-7, for prediction in float32. NaN stays NaN."""
    a, c = where(abs(z) > _FLOAT32_REACH, _FLOAT32_REACH, abs(z)), _FLOAT32_COEFFICIENTS
    high = fma(fma(fma(fma(a, c[0], c[1]), a, c[2]), a, c[3]), a, c[4])
    change = a * fma(fma(fma(high, a, c[5]), a, c[6]), a, c[7])
    for _ in range(4):  # Squaring 1 + change itself would multiply its rounding by 16.
        change = change * (change + 2.0)
    return where(z > 0.0, fma(change, -0.5, 0.5), fma(change, 0.5, 0.5))


@inlined
def rough_cdf(z: Lanes) -> Lanes:
    """Return Φ(z) within 2e-6, for growing trees in float32. NaN stays NaN."""
    a, c = abs(z), _ROUGH_COEFFICIENTS
    root = fma(fma(fma(fma(fma(a, c[0], c[1]), a, c[2]), a, c[3]), a, c[4]), a, c[5])
    return _from_root(z, root, _ROUGH_REACH)
