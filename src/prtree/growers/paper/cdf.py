"""A kernel's tabulated CDF on a whole array, in passes that the compiler can vectorise."""

import math

import numpy as np

from prtree.jit.arrays import Floats
from prtree.jit.compilation import inlined
from prtree.trees.kernels import ASINH, LOG, CdfTable


@inlined
def fill_cdf(table: CdfTable, threshold: float, sigma: float, values: Floats, cdf: Floats) -> None:
    """Write ``F((threshold − values) / sigma)``. All are finite, and ``sigma`` is positive."""
    unit = sigma * table.scale
    if table.warp == ASINH:
        for at in range(len(values)):
            size = min(abs(threshold - values[at]) / unit, 1e150)
            cdf[at] = size + math.sqrt(size * size + 1.0)
        for at in range(len(values)):
            cdf[at] = math.copysign(math.log(cdf[at]), threshold - values[at])
    else:
        for at in range(len(values)):
            cdf[at] = (threshold - values[at]) / unit
    if table.warp == LOG:
        for at in range(len(values)):
            cdf[at] = math.log(cdf[at]) if cdf[at] > 0.0 else -np.inf
    c, pieces = table.coefficients, len(table.coefficients)
    for at in range(len(values)):
        position = (cdf[at] - table.start) / table.step
        cdf[at] = min(position, pieces) if position > 0.0 else 0.0  # Never NaN: it is an index.
    for at in range(len(values)):
        piece = np.uint64(min(int(cdf[at]), pieces - 1))
        u = cdf[at] - np.int64(piece) - 0.5
        square = u * u  # Estrin's scheme, which waits on fewer results than Horner's.
        high = (c[piece, 0] * u + c[piece, 1]) * square + (c[piece, 2] * u + c[piece, 3])
        low = (c[piece, 4] * u + c[piece, 5]) * square + (c[piece, 6] * u + c[piece, 7])
        cdf[at] = high * (square * square) + low
    for at in range(len(values)):
        outside = table.warp == LOG and values[at] >= threshold
        cdf[at] = 0.0 if outside else min(max(cdf[at], 0.0), 1.0)
