"""A block of rows, transposed so that each feature is a vector with one row to a lane."""

from typing import Any, NamedTuple

from prtree.jit.arrays import Booleans, Floats, Unsigned
from prtree.jit.compilation import inlined, without_allocation
from prtree.jit.lanes import Lanes, load, width
from prtree.trees.gate import ImputationLanes, Imputed, sharpness_of

#: A block holds this many vectors for each feature. The first holds its values, NaN if missing.
VECTORS_PER_FEATURE = 6
_VALUE, _FALLBACK, _MEAN, _SHARPNESS, _WEIGHT, _UNEXPECTED = range(VECTORS_PER_FEATURE)


class BlockMemory(NamedTuple):
    """The memory for one block of rows. Each array is flat, with a vector to a slot."""

    cells: Floats  # as ``fill_block`` writes them
    totals: Floats  # (outputs × lanes,) of the finished groups
    # These four have the plan's type.
    masses: Any  # (mass slots × lanes,)
    sums: Any  # (outputs × lanes,) of one group
    shares: Any  # (gate slots × lanes,)
    rounded: Any  # like ``cells``, for the imputations of a block with gaps
    # These three are not vectors.
    has_gap: Booleans  # (features,)
    branches: Unsigned  # (a group's steps + 1,) the steps that some row reaches, like the next
    forks: Unsigned


@without_allocation
def fill_block(
    matrix: Floats,  # (rows, features)
    imputed: Imputed,
    first_row: int,
    lanes: int,
    block: Floats,  # (VECTORS_PER_FEATURE × features × lanes,) written; only values if no gaps
    has_gap: Booleans,  # (features,) written
) -> bool:
    """Copy some rows into a block, repeating the matrix's last. Tell whether they have a gap."""
    n_features, last_row, any_gap = matrix.shape[1], len(matrix) - 1, False
    for lane in range(lanes):
        row = matrix[min(first_row + lane, last_row)]
        for feature in range(n_features):
            block[lanes * feature + lane] = row[feature]
            any_gap |= row[feature] != row[feature]
    if not any_gap:
        return False
    part = lanes * n_features
    for at in range(part, VECTORS_PER_FEATURE * part):
        block[at] = 0.0
    for feature in range(n_features):
        has_gap[feature] = False
        for lane in range(lanes):
            at = lanes * feature + lane
            if block[at] == block[at]:
                continue
            has_gap[feature], block[_FALLBACK * part + at] = True, 1.0
            if len(imputed.imputations):
                imputation = imputed.imputations[min(first_row + lane, last_row), feature]
                block[_FALLBACK * part + at] = 1.0 - imputation["weight"]
                block[_MEAN * part + at] = imputation["mean"]
                block[_SHARPNESS * part + at] = sharpness_of(imputation["variance"])
                block[_WEIGHT * part + at] = imputation["weight"]
                block[_UNEXPECTED * part + at] = imputation["unexpected"]
    return True


@inlined
def values_of(block: Floats, feature: int, like: Lanes) -> Lanes:
    """Return a feature's values."""
    return _vector(block, _VALUE, feature, like)


@inlined
def fallback_of(block: Floats, feature: int, like: Lanes) -> Lanes:
    """Return what ``add_missing_share`` needs, in a block with gaps."""
    return _vector(block, _FALLBACK, feature, like)


@inlined
def imputations_of(block: Floats, feature: int, like: Lanes) -> ImputationLanes:
    """Return a feature's imputations, in a block with gaps."""
    return ImputationLanes(
        _vector(block, _MEAN, feature, like),
        _vector(block, _SHARPNESS, feature, like),
        _vector(block, _WEIGHT, feature, like),
        fallback_of(block, feature, like),
        _vector(block, _UNEXPECTED, feature, like),
    )


@inlined
def _vector(block: Floats, kind: int, feature: int, like: Lanes) -> Lanes:
    return load(block, kind * (len(block) // VECTORS_PER_FEATURE) + width(like) * feature, like)
