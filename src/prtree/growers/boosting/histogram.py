"""Histograms of soft nodes. Eight nodes share a vector, so a row is one add into its bin."""

from prtree.growers.boosting.binning import Binned
from prtree.growers.boosting.workspace import CHUNK, GROUP, Workspace
from prtree.jit.arrays import Indices
from prtree.jit.compilation import without_allocation
from prtree.jit.lanes import float32x16, fma, load, store, transpose


@without_allocation
def build_histograms(
    binned: Binned, work: Workspace, start: int, blocks: Indices, nodes: Indices, searched: int
) -> None:
    """Fill ``work.histogram[searched]`` from the sampled ``blocks`` of the rows from ``start`` on.

    ``nodes`` is (at most 8, 2). Lane ``i`` gets node ``i``'s Σp·r, and lane ``8 + i`` its Σp²·h.
    """
    zero = float32x16()
    histogram, terms, output = work.histogram[searched], work.terms, work.outputs[searched]
    for drawn in range(len(histogram)):
        for code in range(binned.n_bins[work.features[drawn]] + 1):
            store(histogram[drawn], 16 * code, zero)
    for first in range(0, len(blocks), CHUNK // 16):
        chunk = blocks[first : first + CHUNK // 16]
        for at in range(len(chunk)):
            row = chunk[at]
            hessian = load(work.hessian[output], row, zero)
            step = load(work.step[output], row, zero)
            residual = fma(zero - hessian, step, load(work.residual[output], row, zero))
            for lane in range(GROUP):
                mass = load(work.mass[nodes[lane, 0]], row, zero) if lane < len(nodes) else zero
                store(terms, 256 * at + 16 * lane, mass * residual)
                store(terms, 256 * at + 16 * (GROUP + lane), mass * mass * hessian)
            transpose(terms, 256 * at, zero)
        # Two features at a time, so that neighbouring rows in one bin do not wait on each other.
        for drawn in range(0, len(histogram), 2):
            paired = drawn + 1 < len(histogram)
            sums, other_sums = histogram[drawn], histogram[drawn + paired]
            bins, other_bins = (
                binned.bins[work.features[drawn]],
                binned.bins[work.features[drawn + paired]],
            )
            for at in range(len(chunk)):
                row = (start + chunk[at]) & 0x7FFFFFFF  # Shows LLVM that no index is negative.
                for offset in range(16):
                    term = load(terms, 256 * at + 16 * offset, zero)
                    cell = 16 * int(bins[row + offset])
                    store(sums, cell, load(sums, cell, zero) + term)
                    if paired:
                        cell = 16 * int(other_bins[row + offset])
                        store(other_sums, cell, load(other_sums, cell, zero) + term)
