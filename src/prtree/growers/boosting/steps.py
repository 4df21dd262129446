"""Finding where residuals step inside a bin: at a rare tail, or around a single value."""

import numpy as np

from prtree.jit.arrays import Array3D, Booleans, Bytes, Floats, Floats32
from prtree.jit.compilation import compiled, without_allocation

#: Residuals are clipped at this many sd, so that no one row makes a step.
_CLIP = 3.0
#: A step must explain this many variances, which noise does about once in 10,000 tries.
_MIN_GAIN = 15.0


def standard_residuals(residual: Floats32 | Floats) -> Floats:
    """Return ``residual`` (outputs, rows) as (rows, outputs) in its own sd, clipped."""
    centred = residual.T - residual.mean(axis=1, dtype=np.float64)
    return np.ascontiguousarray((centred / (centred.std(axis=0) + 1e-30)).clip(-_CLIP, _CLIP))


def find_steps(values: Floats32, bins: Bytes, residual: Floats, max_steps: int) -> Floats32:
    """Return new edges for one feature, the clearest first.

    ``values`` and ``bins`` are (rows,), and ``residual`` comes from ``standard_residuals``.
    """
    order = values.argsort()[: np.count_nonzero(values == values)]
    values, bins = values[order], bins[order]
    sums = np.zeros((2, len(order) + 1, residual.shape[1]))
    ordered = residual[order]
    ordered.cumsum(axis=0, out=sums[0, 1:])
    np.square(ordered).cumsum(axis=0, out=sums[1, 1:])
    is_cut = np.concatenate([[True], bins[1:] != bins[:-1], [True]])
    gain = np.zeros(len(is_cut))
    _cut_bins(values, sums, is_cut, gain)
    found = np.flatnonzero(gain)
    found = found[np.argsort(-gain[found], kind="stable")[:max_steps]]
    below, above = values[found - 1], values[found]
    middle = 0.5 * below + 0.5 * above
    return np.where(middle < above, middle, below)


@compiled
def _cut_bins(values: Floats32, sums: Array3D[Floats], is_cut: Booleans, gain: Floats) -> None:
    """Cut each bin's best part off while one stands out, and write each new cut's ``gain``.

    A part is the bin's lower end, or one value. ``sums`` is (2, rows + 1, outputs): the running
    sums of the residuals and of their squares. Cut ``i`` lies before row ``i``.
    """
    start = 0
    while start < len(values):
        end = start + 1
        while not is_cut[end]:
            end += 1
        best, best_low, best_high, run_start = _MIN_GAIN, start, start, start
        for high in range(start + 1, end):
            if values[high - 1] < values[high]:
                for low in (start, run_start):
                    score = _contrast(sums, start, end, low, high)
                    if score > best:
                        best, best_low, best_high = score, low, high
                run_start = high
        if best_high == start:
            start = end
        for cut in (best_low, best_high):
            if not is_cut[cut]:
                is_cut[cut], gain[cut] = True, best


@without_allocation
def _contrast(sums: Floats, start: int, end: int, low: int, high: int) -> float:
    """Return the variances that rows ``low:high`` explain of ``start:end``, in the best output."""
    count, inside, best = end - start, high - low, 0.0
    for output in range(sums.shape[2]):
        mean = (sums[0, end, output] - sums[0, start, output]) / count
        excess = sums[0, high, output] - sums[0, low, output] - inside * mean
        explained = excess * excess * count / (inside * (count - inside))
        left = (sums[1, end, output] - sums[1, start, output] - explained) / count - mean * mean
        best = max(best, explained / max(left, 1.0))
    return best
