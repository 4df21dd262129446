"""Histograms of soft nodes. Eight nodes share a vector, so a row is one add into its bin."""

from prtree.growers.boosting.binning import Binned
from prtree.growers.boosting.workspace import CHUNK, GROUP, Workspace
from prtree.growers.scaling import LANES
from prtree.jit.arrays import Indices
from prtree.jit.compilation import without_allocation
from prtree.jit.lanes import float32x16, fma, load, store, transpose


@without_allocation
def build_histograms(
    binned: Binned, work: Workspace, start: int, blocks: Indices, slots: Indices, searched: int
) -> None:
    """Fill ``work.histogram[searched]`` from the sampled ``blocks`` of the rows from ``start`` on.

    Lane ``i`` gets the Σp·r of the node in ``slots[i]``, and lane ``GROUP + i`` its Σp²·h.
    """
    zero = float32x16()
    histogram, terms, output = work.histogram[searched], work.terms, work.outputs[searched]
    for drawn in range(len(histogram)):
        for code in range(binned.n_bins[work.features[drawn]] + 1):
            store(histogram[drawn], LANES * code, zero)
    for first in range(0, len(blocks), CHUNK // LANES):
        chunk = blocks[first : first + CHUNK // LANES]
        for at in range(len(chunk)):
            row, square = chunk[at], LANES * LANES * at
            hessian = load(work.hessian[output], row, zero)
            step = load(work.step[output], row, zero)
            residual = fma(zero - hessian, step, load(work.residual[output], row, zero))
            for lane in range(GROUP):
                p = load(work.mass[slots[lane]], row, zero) if lane < len(slots) else zero
                store(terms, square + LANES * lane, p * residual)
                store(terms, square + LANES * (GROUP + lane), p * p * hessian)
            transpose(terms, square, zero)
        # Two features at a time, so that neighbouring rows in one bin do not wait on each other.
        for drawn in range(0, len(histogram), 2):
            paired = drawn + 1 < len(histogram)
            sums, other_sums = histogram[drawn], histogram[drawn + paired]
            bins = binned.bins[work.features[drawn]]
            other_bins = binned.bins[work.features[drawn + paired]]
            for at in range(len(chunk)):
                row = (start + chunk[at]) & 0x7FFFFFFF  # Shows LLVM that no index is negative.
                for offset in range(LANES):
                    term = load(terms, LANES * (LANES * at + offset), zero)
                    cell = LANES * int(bins[row + offset])
                    store(sums, cell, load(sums, cell, zero) + term)
                    if paired:
                        cell = LANES * int(other_bins[row + offset])
                        store(other_sums, cell, load(other_sums, cell, zero) + term)
