"""The settings and the scratch memory of the booster's grower."""

from typing import NamedTuple

import numpy as np

from prtree.growers.boosting.binning import Binned
from prtree.growers.random import new_state
from prtree.growers.records import STEPS
from prtree.jit.arrays import Floats32, Indices, Integers
from prtree.jit.lanes import aligned_zeros

#: A vector holds the two sums, Σp·r and Σp²·h, of this many nodes.
GROUP = 8
#: Rows that are transposed, or sent through a finished tree, at a time.
CHUNK = 512
SHORT_CHUNK = 128


class LevelSettings(NamedTuple):
    """How one tree is grown. Gains are measured in what a split gains on pure noise."""

    depth: int
    n_features: int  # tried for each group of nodes
    n_candidates: int  # for each feature
    row_share: float  # of the rows, for the search
    hard_share: float  # of the candidates
    widest_sigma: float  # in spreads; the others are its halves
    n_sigmas: int
    always_soft: bool  # even on a feature with two values
    penalty: float
    min_gain: float
    gap_cost: float  # taken off the gain of a present-or-missing split
    half: bool  # a missing value sends ½ left, not the training share
    n_searched: int  # outputs that the search looks at


class Workspace(NamedTuple):
    """Arrays that are reused from tree to tree. ``rows`` is a multiple of 16."""

    random: Integers  # (1,)
    features: Indices  # (usable features,) with the sample in front
    outputs: Indices  # (outputs,) likewise
    blocks: Indices  # (rows / 16,) first rows of the sampled blocks
    residual: Floats32  # (outputs, rows) weight × negative gradient
    hessian: Floats32  # (outputs + 1, rows) weight × Hessian; last, what missing shares follow
    step: Floats32  # (outputs, rows) the tree so far
    mass: Floats32  # (slots, rows) each open node's membership
    share: Floats32  # (rows,) of the split being fitted
    nodes: Indices  # (2, slots, 2) this level's and the next's open nodes: slot, PARENT
    terms: Floats32  # (CHUNK, 16) each row's two terms for a group of nodes
    chunk_blocks: Floats32  # (slots × 2, SHORT_CHUNK) masses in a finished tree
    histogram: Floats32  # (searched outputs, sampled features, bins + 1, 16)
    prefix: Floats32  # (searched outputs, bins + 1, 16) one feature's sums below each bin
    kernel: Floats32  # (2, padded bins) one candidate's shares, and their squares
    best: Floats32  # (groups, 4, 16) each node's gain, feature, threshold and σ
    records: Floats32  # (splits at most, STEPS + 2·outputs)
    intercept: Floats32  # (outputs,)


def make_workspace(
    binned: Binned,
    usable: Indices,
    settings: LevelSettings,
    n_rows: int,
    n_outputs: int,
    rng: np.random.Generator,
) -> Workspace:
    """Allocate for trees that grow on ``n_rows`` rows at a time."""

    def zeros(*shape: int) -> Floats32:
        return aligned_zeros(shape, np.float32)

    # An odd number of cache lines a row keeps the arrays' rows from evicting each other.
    rows = (-(-n_rows // 16) | 1) * 16
    slots, bins = 2 ** (settings.depth - 1), int(binned.n_bins.max()) + 1
    return Workspace(
        random=new_state(rng),
        features=usable.copy(),
        outputs=np.arange(n_outputs, dtype=np.int32),
        blocks=np.zeros(rows // 16, np.int32),
        residual=zeros(n_outputs, rows),
        hessian=zeros(n_outputs + 1, rows),
        step=zeros(n_outputs, rows),
        mass=zeros(slots, rows),
        share=zeros(rows),
        nodes=np.zeros((2, slots, 2), np.int32),
        terms=zeros(CHUNK, 16),
        chunk_blocks=zeros(4 * slots, SHORT_CHUNK),
        histogram=zeros(settings.n_searched, settings.n_features, bins, 16),
        prefix=zeros(settings.n_searched, bins, 16),
        kernel=zeros(2, binned.centres.shape[1]),
        best=zeros(slots // GROUP + 1, 4, 16),
        records=zeros(2 * slots - 1, STEPS + 2 * n_outputs),
        intercept=zeros(n_outputs),
    )
