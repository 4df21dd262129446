"""The settings and the scratch memory of the booster's grower."""

from typing import Annotated, NamedTuple

import numpy as np

from prtree.growers.boosting.binning import Binned
from prtree.growers.interactions import UNCONSTRAINED, Interactions
from prtree.growers.monotony import BOUNDS
from prtree.growers.random import new_state
from prtree.growers.records import SIGMA, STEPS
from prtree.growers.scaling import LANES
from prtree.jit.arrays import (
    Array2D,
    Array3D,
    Array4D,
    Booleans,
    Floats32,
    Indices,
    Integers,
    Records,
    Unsigned,
    record_of,
)
from prtree.jit.lanes import aligned_zeros

#: A vector holds the two sums, Σp·r and Σp²·h, of this many nodes.
GROUP = LANES // 2
#: Rows that are transposed, or sent through a finished tree, at a time.
CHUNK, SHORT_CHUNK = 512, 128
UNLISTED = -1
_CHOICE = dict.fromkeys(("gain", "feature", "threshold", "sigma"), np.float32)
#: A leaf: its record's ``PARENT``, the length of its list of rows or else ``UNLISTED``, and its
#: best split, whose gain is 0 once the leaf is closed.
_LEAF = record_of(np.int32, "parent", "depth", "listed", rows=np.float64, **_CHOICE, **BOUNDS)


class GrowthSettings(NamedTuple):
    """How one tree is grown. Gains are measured in what a split gains on pure noise."""

    depth: int
    n_slots: int  # leaves that are searched; each then takes a last split
    batch: int  # the best leaves that are split before their children are searched
    n_features: int  # tried for each group of nodes
    n_candidates: int  # for each feature
    row_share: float  # of the rows, for the search
    hard_share: float  # of the candidates
    widest_sigma: float  # in units of Scaling.spread; the others are its halves
    n_sigmas: int
    always_soft: bool  # even on a feature with two values
    penalty: float
    min_gain: float
    min_rows: float  # the least sum of a leaf's memberships
    gap_cost: float  # taken off the gain of a present-or-missing split
    half: bool  # a missing value sends ½ left, not the training share
    n_searched: int  # outputs that the search looks at
    min_mass: float  # a node drops a row with no larger a membership
    max_listed: int  # a node with up to this many rows keeps a list, and visits no other row


class RowTerms(NamedTuple):
    """What fitting a split needs to know of some rows."""

    residual: Array2D[Floats32]  # (outputs, rows) weight × negative gradient
    hessian: Array2D[Floats32]  # (outputs, rows) weight × Hessian
    total_hessian: Floats32  # (rows,) over the outputs; missing shares follow it
    step: Array2D[Floats32]  # (outputs, rows) the tree so far


class Workspace(NamedTuple):
    """Arrays that are reused from tree to tree. ``rows`` is a multiple of LANES."""

    random: Integers  # (1,)
    features: Indices  # (usable features,) with the sample in front
    outputs: Indices  # (outputs,) likewise
    direction: Floats32  # (features,) 1 or −1 for a monotone one, otherwise 0
    split_cost: Floats32  # (features,) taken off the gain of a split on its values
    interactions: Interactions
    is_allowed: Array2D[Floats32]  # (sampled features, LANES) 1 if a node may split on it, or 0
    min_balance: Floats32  # (LANES,) the least μ·(1 − μ) of a split in each of a group's nodes
    blocks: Indices  # (rows / LANES,) first rows of the sampled blocks
    is_sampled: Booleans  # (rows / LANES,)
    window: RowTerms
    gathered: RowTerms  # of a listed node's rows
    gathered_values: Floats32  # (max_listed,) like those
    mass: Array2D[Floats32]  # (slots, rows) each open node's membership, of all or the listed rows
    members: Array2D[Unsigned]  # (slots, max_listed) the listed rows, in rising order
    sampled_members: Unsigned  # (max_listed,)
    share: Floats32  # (rows,) of the split being fitted
    leaves: Annotated[Records, _LEAF]  # (slots,)
    unsearched: Indices  # (slots,) the slots of the newest leaves
    terms: Array2D[Floats32]  # (CHUNK, LANES) each row's two terms for a group of nodes
    chunk_mass: Array2D[Floats32]  # (4 × slots, SHORT_CHUNK) masses in a finished tree
    histogram: Array4D[Floats32]  # (searched outputs, sampled features, bins + 1, LANES)
    prefix: Array3D[Floats32]  # (searched outputs, bins + 1, LANES) a feature's sums below each bin
    bin_share: Floats32  # (padded bins,) under one candidate
    bin_square: Floats32  # (padded bins,) the squares of those
    best: Array2D[Floats32]  # (SIGMA + 1, LANES) the start of a group's records, a node to a lane
    records: Array2D[Floats32]  # (splits at most, STEPS + 2·outputs)
    intercept: Floats32  # (outputs,)


def make_workspace(
    binned: Binned,
    usable: Indices,
    direction: Floats32,
    settings: GrowthSettings,
    n_rows: int,
    n_outputs: int,
    rng: np.random.Generator,
    interactions: Interactions = UNCONSTRAINED,
    split_cost: Floats32 | None = None,
) -> Workspace:
    """Allocate for trees that grow on ``n_rows`` rows at a time."""

    def zeros(*shape: int) -> Floats32:
        return aligned_zeros(shape, np.float32)

    def row_terms(count: int) -> RowTerms:
        residual, hessian, step = zeros(3, n_outputs, count)
        return RowTerms(residual, hessian, zeros(count), step)

    # An odd number of cache lines a row keeps the arrays' rows from evicting each other.
    rows, listed = ((-(-count // LANES) | 1) * LANES for count in (n_rows, settings.max_listed + 1))
    slots, bins = settings.n_slots, int(binned.n_bins.max()) + 1
    is_allowed = zeros(settings.n_features, LANES)
    is_allowed[:] = 1.0
    return Workspace(
        random=new_state(rng),
        features=usable.copy(),
        outputs=np.arange(n_outputs, dtype=np.int32),
        direction=direction,
        split_cost=zeros(len(direction)) if split_cost is None else split_cost,
        interactions=interactions,
        is_allowed=is_allowed,
        min_balance=zeros(LANES),
        blocks=np.zeros(rows // LANES, np.int32),
        is_sampled=np.zeros(rows // LANES, bool),
        window=row_terms(rows),
        gathered=row_terms(listed),
        gathered_values=zeros(listed),
        members=np.zeros((slots, listed), np.uint32),
        sampled_members=np.zeros(listed, np.uint32),
        mass=zeros(slots, rows),
        share=zeros(rows),
        leaves=np.zeros(slots, _LEAF),
        unsearched=np.zeros(slots, np.int32),
        terms=zeros(CHUNK, LANES),
        chunk_mass=zeros(4 * slots, SHORT_CHUNK),
        histogram=zeros(settings.n_searched, settings.n_features, bins, LANES),
        prefix=zeros(settings.n_searched, bins, LANES),
        bin_share=zeros(binned.centres.shape[1]),
        bin_square=zeros(binned.centres.shape[1]),
        best=zeros(SIGMA + 1, LANES),
        records=zeros(2 * slots - 1, STEPS + 2 * n_outputs),
        intercept=zeros(n_outputs),
    )
