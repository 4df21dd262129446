"""Histograms of soft nodes. Eight nodes share a vector, so a row is one add into its bin."""

import numpy as np

from prtree.growers.boosting.binning import Binned
from prtree.growers.boosting.workspace import CHUNK, GROUP, UNLISTED, Workspace
from prtree.growers.scaling import LANES
from prtree.jit.arrays import Floats32, Indices
from prtree.jit.compilation import inlined, without_allocation
from prtree.jit.lanes import float32x16, fma, load, store, transpose


@without_allocation
def build_histograms(
    binned: Binned,
    work: Workspace,
    start: int,
    blocks: Indices,
    slots: Indices,
    searched: int,
    n_drawn: int,  # of the features
) -> None:
    """Fill ``work.histogram[searched]`` from the sampled ``blocks`` of the rows from ``start`` on.

    Lane ``i`` gets the Σp·r of the node in ``slots[i]``, and lane ``GROUP + i`` its Σp²·h.
    """
    zero = float32x16()
    histogram, output, any_unlisted = (
        work.histogram[searched, :n_drawn],
        work.outputs[searched],
        False,
    )
    for drawn in range(len(histogram)):
        for code in range(binned.n_bins[work.features[drawn]] + 1):
            store(histogram[drawn], LANES * code, zero)
    for lane, slot in enumerate(slots):
        if work.leaves[slot]["listed"] == UNLISTED:
            any_unlisted = True
        else:
            _add_listed_node(binned, work, start, slot, lane, output, histogram)
    if any_unlisted:
        _add_unlisted_nodes(binned, work, start, blocks, slots, output, histogram)


@inlined
def _add_listed_node(
    binned: Binned,
    work: Workspace,
    start: int,
    slot: int,
    lane: int,
    output: int,
    histogram: Floats32,
) -> None:
    window, rows, count = work.window, work.sampled_members, np.uint64(0)
    firsts, seconds = work.gathered.residual[0], work.gathered.hessian[0]
    for at in range(work.leaves[slot]["listed"]):
        row, p = work.members[slot, at], work.mass[slot, at]
        hessian = window.hessian[output, row]
        firsts[count] = p * (window.residual[output, row] - hessian * window.step[output, row])
        rows[count], seconds[count] = row, p * p * hessian
        count += np.uint64(work.is_sampled[row // np.uint32(LANES)])
    first_lane, second_lane = np.uint64(lane), np.uint64(GROUP + lane)
    for drawn in range(len(histogram)):
        sums, bins = histogram[drawn], binned.bins[work.features[drawn], start:]
        for at in range(count):
            code = bins[rows[at]]
            sums[code, first_lane] += firsts[at]
            sums[code, second_lane] += seconds[at]


@inlined
def _add_unlisted_nodes(
    binned: Binned,
    work: Workspace,
    start: int,
    blocks: Indices,
    slots: Indices,
    output: int,
    histogram: Floats32,
) -> None:
    zero, terms, window = float32x16(), work.terms, work.window
    for first in range(0, len(blocks), CHUNK // LANES):
        chunk = blocks[first : first + CHUNK // LANES]
        for at in range(len(chunk)):
            row, square = chunk[at], LANES * LANES * at
            hessian = load(window.hessian[output], row, zero)
            step = load(window.step[output], row, zero)
            residual = fma(zero - hessian, step, load(window.residual[output], row, zero))
            for lane in range(GROUP):
                is_unlisted = lane < len(slots) and work.leaves[slots[lane]]["listed"] == UNLISTED
                p = load(work.mass[slots[lane]], row, zero) if is_unlisted else zero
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
