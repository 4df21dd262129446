"""The booster's tree: grown best first in batches, searched on bins, fitted on exact values."""

from typing import Any

import numpy as np

from prtree.growers.boosting.binning import Binned
from prtree.growers.boosting.histogram import build_histograms
from prtree.growers.boosting.members import count_masses, divide_rows, gather_rows, scatter_steps
from prtree.growers.boosting.search import find_splits
from prtree.growers.boosting.workspace import (
    GROUP,
    SHORT_CHUNK,
    UNLISTED,
    GrowthSettings,
    RowTerms,
    Workspace,
)
from prtree.growers.interactions import is_constrained, may_split
from prtree.growers.monotony import bounded_slope, direction_of, propagate_bounds
from prtree.growers.random import draw_to_front, uniform
from prtree.growers.records import (
    FEATURE,
    GAIN,
    MASS,
    MISSING_SHARE,
    PARENT,
    SIGMA,
    STEPS,
    THRESHOLD,
    TRAINING_SHARE,
    record_steps,
)
from prtree.growers.scaling import LANES
from prtree.jit.arrays import Array2D, Floats32, Indices
from prtree.jit.compilation import compiled, inlined, without_allocation
from prtree.jit.lanes import Lanes, float32x16, fma, load, store, total, where
from prtree.trees.gate import fill_gaps, hard_shares, is_hard, rough_shares

#: A smaller membership becomes 0, before it can turn denormal and slow.
MIN_MASS = 1e-6
#: Up to this many rows, the search does not subsample.
_FEW_ROWS = 64


@compiled
def grow_tree(
    binned: Binned,
    work: Workspace,
    settings: GrowthSettings,
    start: int,
    residual: Array2D[Floats32],  # (outputs, window) the negative gradient, from row ``start`` on
    hessian: Array2D[Floats32],  # (outputs, window)
    weight: Floats32,  # (window,)
    rate: float,
    raw: Array2D[Floats32],  # (outputs, rows): gains ``rate`` times the tree, on every row
) -> int:
    """Grow one tree into ``work.intercept`` and ``work.records``; return its number of splits."""
    noise = _load_window(work, settings, residual, hessian, weight)
    n_blocks = 0
    for row in range(0, len(weight), LANES):
        is_sampled = uniform(work.random) < settings.row_share or len(weight) <= _FEW_ROWS
        work.is_sampled[row // LANES] = is_sampled
        if is_sampled:
            work.blocks[n_blocks] = row
            n_blocks += 1
    leaves, n_splits, n_leaves, n_new = work.leaves, 0, 1, 1
    leaves[0]["parent"], leaves[0]["depth"], work.unsearched[0] = -1, 0, 0
    leaves[0]["rows"], leaves[0]["may_rise"], leaves[0]["may_fall"] = len(weight), np.inf, np.inf
    leaves[0]["listed"] = UNLISTED
    while n_new > 0:
        for first in range(0, n_new, GROUP):
            group = work.unsearched[first : min(first + GROUP, n_new)]
            _search(binned, work, settings, start, work.blocks[:n_blocks], group, noise)
        n_new, is_full = 0, n_leaves == len(leaves)
        while is_full or (n_new < 2 * settings.batch and n_leaves < len(leaves)):
            slot = 0
            for other in range(n_leaves):
                slot = other if leaves[other]["gain"] > leaves[slot]["gain"] else slot
            if leaves[slot]["gain"] == 0.0:
                break
            leaf, record = leaves[slot], work.records[n_splits]
            record[PARENT], record[FEATURE] = leaf["parent"], leaf["feature"]
            record[THRESHOLD], record[SIGMA] = leaf["threshold"], leaf["sigma"]
            terms, values = work.window, binned.values[int(leaf["feature"]), start:]
            if leaf["listed"] != UNLISTED:
                gather_rows(work, slot, values)
                terms, values = work.gathered, work.gathered_values
            mass = work.mass[slot, : count_masses(work, slot)]
            direction = direction_of(record, work.direction[int(leaf["feature"])])
            left_rows = _share_rows(values, terms, mass, settings.half, work.share, record)
            leaf["gain"], right_rows = 0.0, leaf["rows"] - left_rows
            if settings.min_rows > 0.0 and min(left_rows, right_rows) < settings.min_rows:
                continue  # The search saw only a sample, and weighed its rows.
            _fit_split(terms, mass, settings.penalty, work.share, record, direction, leaf)
            scatter_steps(work, slot)
            if not is_full and leaf["depth"] + 1 < settings.depth:
                divide_rows(work, settings, slot, n_leaves)
                right = leaves[n_leaves]
                leaf["parent"], right["parent"] = 2 * n_splits, 2 * n_splits + 1
                leaf["depth"] = right["depth"] = leaf["depth"] + 1
                leaf["rows"], right["rows"] = left_rows, right_rows
                propagate_bounds(record, direction, leaf, leaf, right)
                work.unsearched[n_new], work.unsearched[n_new + 1] = slot, n_leaves
                right["gain"], n_new, n_leaves = 0.0, n_new + 2, n_leaves + 1
            n_splits += 1

    for output in range(len(raw)):
        work.intercept[output] *= rate
        window, step = raw[output, start:], work.window.step[output]
        for row in range(len(weight)):
            window[row] += np.float32(rate) * step[row]
    for split in range(n_splits):
        for column in range(STEPS, work.records.shape[1]):
            work.records[split, column] *= rate
        work.records[split, GAIN] *= rate
    records = work.records[:n_splits]
    for low, high in ((0, start), (start + len(weight), raw.shape[1])):
        _add_rows(binned.values, work.intercept, records, low, high, work.chunk_mass, raw)
    return n_splits


@compiled
def add_tree(
    values: Array2D[Floats32],  # (features, padded rows)
    intercept: Floats32,  # (outputs,)
    records: Array2D[Floats32],  # (splits, STEPS + 2·outputs)
    raw: Array2D[Floats32],  # (outputs, rows), added to
) -> None:
    """Add a tree that was grown on other rows."""
    masses = np.empty((2 * len(records) + 2, SHORT_CHUNK), np.float32)
    _add_rows(values, intercept, records, 0, raw.shape[1], masses, raw)


@inlined
def _search(
    binned: Binned,
    work: Workspace,
    settings: GrowthSettings,
    start: int,
    blocks: Indices,
    slots: Indices,
    noise: float,
) -> None:
    """Write the best split of each leaf in ``slots``, or close it if that gains too little."""
    n_drawn = settings.n_features
    if is_constrained(work.interactions):
        n_drawn = _draw_allowed_features(work, slots, n_drawn)
    else:
        draw_to_front(work.features, n_drawn, work.random)
    draw_to_front(work.outputs, settings.n_searched, work.random)
    for searched in range(settings.n_searched):
        build_histograms(binned, work, start, blocks, slots, searched, n_drawn)
    for lane in range(len(slots)):
        min_share = settings.min_rows / max(work.leaves[slots[lane]]["rows"], MIN_MASS)
        balance = min_share * (1.0 - min_share) if min_share <= 0.5 else 1.0
        work.min_balance[lane] = balance if settings.min_rows > 0.0 else -1.0
    find_splits(binned, work, settings, noise, n_drawn)
    for lane in range(len(slots)):
        leaf, best = work.leaves[slots[lane]], work.best[:, lane]
        pays = best[GAIN] > (settings.min_gain * noise if leaf["depth"] > 0 else 0.0)
        leaf["gain"], leaf["feature"] = best[GAIN] if pays else 0.0, best[FEATURE]
        leaf["threshold"], leaf["sigma"] = best[THRESHOLD], best[SIGMA]


@without_allocation
def _draw_allowed_features(work: Workspace, slots: Indices, wanted: int) -> int:
    """Draw features that some of the leaves may split on, and return how many there are."""
    features, n_drawn = work.features, 0
    for at in range(len(features)):
        draw_to_front(features[at:], 1, work.random)
        features[n_drawn], features[at] = features[at], features[n_drawn]
        is_used = False
        for lane in range(len(slots)):
            parent = int(work.leaves[slots[lane]]["parent"])
            is_allowed = may_split(work.interactions, work.records, parent, int(features[n_drawn]))
            work.is_allowed[n_drawn, lane] = 1.0 if is_allowed else 0.0
            is_used |= is_allowed
        n_drawn += is_used
        if n_drawn == wanted:
            break
    return n_drawn


@without_allocation
def _load_window(
    work: Workspace,
    settings: GrowthSettings,
    residual: Floats32,
    hessian: Floats32,
    weight: Floats32,
) -> float:
    """Start a tree at its intercept, and return what the search would gain on pure noise."""
    zero, terms, n_outputs, noise = float32x16(), work.window, len(residual), 0.0
    for row in range(len(weight)):
        work.mass[0, row] = 1.0
        terms.total_hessian[row] = 0.0
    for output in range(n_outputs):
        for row in range(len(weight)):
            terms.residual[output, row] = weight[row] * residual[output, row]
            terms.hessian[output, row] = weight[row] * hessian[output, row]
            terms.total_hessian[row] += terms.hessian[output, row]
        first = second = curvature = zero
        for row in range(0, len(work.share), LANES):
            value = load(terms.residual[output], row, zero)
            first, second = first + value, fma(value, value, second)
            curvature += load(terms.hessian[output], row, zero)
        work.intercept[output] = total(first) / (total(curvature) + settings.penalty + 1e-12)
        noise += total(second) / (total(curvature) + settings.penalty + 1e-12)
        for row in range(0, len(work.share), LANES):
            store(terms.step[output], row, zero + work.intercept[output])
    return noise * settings.n_searched / n_outputs


@inlined
def gate_shares(x: Lanes, threshold: float, sigma: float) -> Lanes:
    """Return the left share, or NaN for a missing value."""
    if is_hard(sigma):
        return hard_shares(x, threshold)
    return rough_shares(x, threshold, np.float32(1.0) / sigma)


@without_allocation
def _share_rows(
    values: Floats32,
    terms: RowTerms,
    mass: Floats32,
    half: bool,
    shares: Floats32,
    record: Floats32,
) -> float:
    """Write the ``shares``, NaN if missing, and the missing share. Return the mass sent left."""
    zero = left = present = left_rows = missing_rows = float32x16()
    threshold, sigma = record[THRESHOLD], record[SIGMA]
    for row in range(0, len(mass), LANES):
        share, p = gate_shares(load(values, row, zero), threshold, sigma), load(mass, row, zero)
        store(shares, row, share)
        weight = where(share == share, p * p * load(terms.total_hessian, row, zero), 0.0)
        left, present = fma(fill_gaps(share, 0.0), weight, left), present + weight
        left_rows = fma(fill_gaps(share, 0.0), p, left_rows)
        missing_rows += where(share == share, 0.0, p)
    missing_share = total(left) / total(present) if total(present) > 0.0 else 0.5
    if threshold == np.inf or half:
        missing_share = 0.0 if threshold == np.inf else 0.5
    record[MISSING_SHARE], record[GAIN], record[MASS] = missing_share, 0.0, 1.0
    return total(left_rows) + missing_share * total(missing_rows)


@without_allocation
def _fit_split(
    terms: RowTerms,
    mass: Floats32,
    penalty: float,
    shares: Floats32,
    record: Floats32,
    direction: float,
    leaf: Any,
) -> None:
    """Complete the split's record, add it to ``terms.step``, and fill the gaps of ``shares``."""
    zero, missing_share = float32x16(), float(record[MISSING_SHARE])
    all_left = all_mass = 0.0
    for output in range(len(terms.step)):
        residuals, hessians = terms.residual[output], terms.hessian[output]
        steps = terms.step[output]
        # Sums of the share less the missing share, which is near its mean, so nothing cancels.
        gradient = gradient_left = weights = first = second = zero
        for row in range(0, len(mass), LANES):
            share, p = load(shares, row, zero), load(mass, row, zero)
            centred = where(share == share, share - missing_share, 0.0)
            hessian = load(hessians, row, zero)
            residual = p * (load(residuals, row, zero) - hessian * load(steps, row, zero))
            weight = p * p * hessian
            gradient, gradient_left = gradient + residual, fma(residual, centred, gradient_left)
            weights, moment = weights + weight, weight * centred
            first, second = first + moment, fma(moment, centred, second)
        shift = total(first) / (total(weights) + 1e-20)
        fitted = total(gradient_left) - shift * total(gradient)
        curvature = max(total(second) - shift * total(first), 0.0) + penalty
        slope = fitted / (curvature + 1e-6 * total(weights) + 1e-12)
        mean_share = missing_share + shift
        slope = bounded_slope(slope, mean_share, direction, leaf)
        for row in range(0, len(mass), LANES):
            change = (fill_gaps(load(shares, row, zero), missing_share) - mean_share) * slope
            store(steps, row, fma(change, load(mass, row, zero), load(steps, row, zero)))
        record_steps(record, output, slope, mean_share, fitted)
        all_left, all_mass = all_left + mean_share * total(weights), all_mass + total(weights)
    record[TRAINING_SHARE] = all_left / (all_mass + 1e-20)
    for row in range(0, len(mass), LANES):
        store(shares, row, fill_gaps(load(shares, row, zero), missing_share))


@without_allocation
def _add_rows(
    values: Floats32,
    intercept: Floats32,
    records: Floats32,
    low: int,
    high: int,
    masses: Floats32,  # (2 × splits + 1 or more, SHORT_CHUNK) scratch
    raw: Floats32,
) -> None:
    """Add a finished tree to the rows ``low:high``."""
    zero, n_splits = float32x16(), len(records)
    sums = masses[2 * n_splits]
    for first in range(low, high, SHORT_CHUNK):
        count = min(SHORT_CHUNK, high - first)
        for split in range(n_splits):
            record = records[split]
            column, parent = values[int(record[FEATURE])], masses[int(record[PARENT])]
            threshold, sigma = record[THRESHOLD], record[SIGMA]
            missing_share = record[MISSING_SHARE]
            for row in range(0, count, LANES):
                share = gate_shares(load(column, first + row, zero), threshold, sigma)
                mass = load(parent, row, zero) if split > 0 else zero + 1.0
                mass = where(mass > MIN_MASS, mass, 0.0)
                went_left = mass * fill_gaps(share, missing_share)
                store(masses[2 * split], row, went_left)
                store(masses[2 * split + 1], row, mass - went_left)
        for output in range(len(raw)):
            for row in range(0, count, LANES):
                left, right = zero + intercept[output], zero
                for split in range(n_splits):
                    record, step = records[split], STEPS + 2 * output
                    left = fma(load(masses[2 * split], row, zero), record[step], left)
                    right = fma(load(masses[2 * split + 1], row, zero), record[step + 1], right)
                store(sums, row, left + right)
            for row in range(count):
                raw[output, first + row] += sums[row]
