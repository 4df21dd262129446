"""A block of rows, turned so that each feature is a vector with one row to a lane."""

from prtree.jit.arrays import Booleans, Floats
from prtree.jit.compilation import inlined, without_allocation
from prtree.jit.lanes import Lanes, load, width
from prtree.trees.gate import Guessed, GuessLanes, sharpness_of

#: A block holds this many vectors for each feature. The first holds its values, with NaN for a gap.
VECTORS_PER_FEATURE = 6
_VALUE, _UNTRUSTED, _MEAN, _SHARPNESS, _TRUST, _ACCIDENT = range(VECTORS_PER_FEATURE)


@without_allocation
def fill_block(
    matrix: Floats,  # (rows, features)
    guessed: Guessed,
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
            has_gap[feature], block[_UNTRUSTED * part + at] = True, 1.0
            if len(guessed.guesses):
                guess = guessed.guesses[min(first_row + lane, last_row), feature]
                block[_UNTRUSTED * part + at] = 1.0 - guess["trust"]
                block[_MEAN * part + at] = guess["mean"]
                block[_SHARPNESS * part + at] = sharpness_of(guess["variance"])
                block[_TRUST * part + at] = guess["trust"]
                block[_ACCIDENT * part + at] = guess["accident"]
    return True


@inlined
def values_of(block: Floats, feature: int, like: Lanes) -> Lanes:
    """Return a feature's values."""
    return _vector(block, _VALUE, feature, like)


@inlined
def untrusted_of(block: Floats, feature: int, like: Lanes) -> Lanes:
    """Return what ``add_missing_share`` needs, in a block with gaps."""
    return _vector(block, _UNTRUSTED, feature, like)


@inlined
def guesses_of(block: Floats, feature: int, like: Lanes) -> GuessLanes:
    """Return a feature's guesses, in a block with gaps."""
    return GuessLanes(
        _vector(block, _MEAN, feature, like),
        _vector(block, _SHARPNESS, feature, like),
        _vector(block, _TRUST, feature, like),
        _vector(block, _UNTRUSTED, feature, like),
        _vector(block, _ACCIDENT, feature, like),
    )


@inlined
def _vector(block: Floats, kind: int, feature: int, like: Lanes) -> Lanes:
    return load(block, kind * (len(block) // VECTORS_PER_FEATURE) + width(like) * feature, like)
