"""The noise distributions that soften a split. A new one is a new entry in ``KERNELS``.

Neither numba nor ONNX can compute these CDFs, so both read one piecewise-polynomial table. Each
kernel names a warp of its argument under which its CDF is smooth and soon flat, which takes care
of the t's long tails and the gamma's cusp at zero.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special

from prtree.jit.arrays import Array2D, Floats, read_only
from prtree.jit.compilation import inlined

#: The warps: ``w`` is ``u``, ``asinh(u)`` or ``log(u)``, where ``u = z / scale``.
LINEAR, ASINH, LOG = 0, 1, 2

_DEGREE = 7
_TOLERANCE = 2e-14
_MAX_PIECES = 1 << 15
#: How far a table may reach in ``w`` before the argument leaves float64.
_WIDEST = {LINEAR: 40.0, ASINH: 340.0, LOG: 700.0}


class Kernel(NamedTuple):
    """A family of distributions with at most one positive parameter."""

    parameter_name: str | None
    default_parameter: float
    warp: int
    scale: Callable[[float], float]
    cdf: Callable[[Floats, float], Floats]


KERNELS = {
    "gaussian": Kernel(None, 1.0, LINEAR, lambda _: 1.0, lambda z, _: special.ndtr(z)),
    "t": Kernel("df", 3.0, ASINH, math.sqrt, lambda z, df: special.stdtr(df, z)),
    "lognormal": Kernel(
        "sdlog", 1.0, LOG, lambda _: 1.0, lambda z, sdlog: special.ndtr(np.log(z) / sdlog)
    ),
    "gamma": Kernel(
        "shape", 2.0, LOG, lambda shape: max(shape, 1.0), lambda z, a: special.gammainc(a, z)
    ),
}


class CdfTable(NamedTuple):
    """A CDF as polynomials on equal pieces of the warped axis, constant beyond them.

    With ``position = (w - start) / step``, piece ``floor(position)`` is a polynomial in
    ``position - floor(position) - ½``. Under ``LOG`` the CDF is 0 for ``z ≤ 0``.
    """

    warp: int
    scale: float
    start: float
    step: float
    coefficients: Array2D[Floats]  # (pieces, degree + 1), highest degree first


@lru_cache(maxsize=64)
def cdf_table(name: str, parameter: float) -> CdfTable:
    """Tabulate a kernel's CDF to about 1e-14."""
    kernel = KERNELS[name]
    scale = float(kernel.scale(parameter))
    unwarp = (np.positive, np.sinh, np.exp)[kernel.warp]

    def warped_cdf(w: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return kernel.cdf(scale * unwarp(w), parameter)

    reach = np.geomspace(1e-12, _WIDEST[kernel.warp], 600)
    start = -reach[np.count_nonzero(warped_cdf(-reach[:-1]) > 1e-17)]
    stop = reach[np.count_nonzero(warped_cdf(reach[:-1]) < 1 - 2e-16)]
    nodes = np.polynomial.chebyshev.chebpts1(_DEGREE + 1) / 2
    probes = np.array([-0.5, 0.0, 0.5])
    pieces = 32
    while True:
        step = (stop - start) / pieces
        centres = start + step * (np.arange(pieces)[:, None] + 0.5)
        coefficients = np.linalg.solve(np.vander(nodes), warped_cdf(centres + step * nodes).T).T
        fitted = coefficients @ np.vander(probes, _DEGREE + 1).T
        error = np.abs(fitted - warped_cdf(centres + step * probes)).max()
        if error < _TOLERANCE or pieces == _MAX_PIECES:
            return CdfTable(
                kernel.warp, scale, float(start), float(step), read_only(coefficients, np.float64)
            )
        pieces *= 2


@inlined
def tabulated_cdf(table: CdfTable, z: float) -> float:
    """Return the CDF at ``z``, which must not be NaN."""
    if math.isinf(z):
        return 1.0 if z > 0 else 0.0
    w = z / table.scale
    if table.warp == ASINH:
        w = math.asinh(w)
    elif table.warp == LOG:
        if w <= 0.0:
            return 0.0
        w = math.log(w)
    pieces = len(table.coefficients)
    position = min(max((w - table.start) / table.step, 0.0), pieces)
    piece = min(int(position), pieces - 1)
    offset = position - piece - 0.5
    value = 0.0
    for power in range(_DEGREE + 1):
        value = value * offset + table.coefficients[piece, power]
    return min(max(value, 0.0), 1.0)
