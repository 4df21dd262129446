"""The Gaussian CDF on SIMD lanes, with no call or table.

The coefficients are weighted minimax fits with Φ(0) = ½ held exactly. In the precise and the rough
CDF, the tail Φ(−a) is the 16th power of a polynomial in ``a``.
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
_FLOAT32_REACH = 5.25
#: Φ(z) − ½ is z times the ratio of these polynomials in z².
_NUMERATOR = (2.4389175e-08, 6.39236e-06, 0.00015853485, 0.0046178894, 0.032734513, 0.39894226)
_DENOMINATOR = (1.2479044e-06, 7.090113e-05, 0.0018265131, 0.028029311, 0.24871954, 1.0)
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
def _quintic(x: Lanes, c: tuple[float, ...]) -> Lanes:
    return fma(fma(fma(fma(fma(x, c[0], c[1]), x, c[2]), x, c[3]), x, c[4]), x, c[5])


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
    high = _quintic(a, c)
    root = fma(fma(fma(fma(fma(high, a, c[6]), a, c[7]), a, c[8]), a, c[9]), a, c[10])
    return _from_root(z, root, PRECISE_REACH)


@inlined
def float32_cdf(z: Lanes) -> Lanes:
    """Return Φ(z) within 2e-7, for prediction in float32. NaN stays NaN."""
    # Two short chains of operations overlap in the CPU, where one long one would wait on itself.
    square = where(z * z > _FLOAT32_REACH**2, _FLOAT32_REACH**2, z * z)
    excess = z * _quintic(square, _NUMERATOR) / _quintic(square, _DENOMINATOR)
    excess = where(excess > 0.5, 0.5, excess)
    return where(excess < -0.5, -0.5, excess) + 0.5


@inlined
def rough_cdf(z: Lanes) -> Lanes:
    """Return Φ(z) within 2e-6, for growing trees in float32. NaN stays NaN."""
    return _from_root(z, _quintic(abs(z), _ROUGH_COEFFICIENTS), _ROUGH_REACH)
