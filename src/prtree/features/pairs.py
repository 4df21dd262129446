"""The arithmetic of the derived features that read two columns."""

from typing import NamedTuple

from prtree.jit.arrays import Array2D, Booleans, Floats, Integers
from prtree.jit.compilation import compiled, inlined

#: These keep a pair's feature finite.
SMALLEST, LARGEST = 1e-300, 1e300


class Pairs(NamedTuple):
    """Some derived features. One that reads a single column gives that column's cell here."""

    reads: Array2D[Integers]  # (2, derived) where its column and its partner are in a matrix
    factor: Floats  # (derived,) on the partner; negated for a sum, which is then a difference
    is_product: Booleans  # (derived,)
    is_ratio: Booleans  # (derived,)


@inlined
def pair_value(pairs: Pairs, at: int, own: float, other: float) -> float:
    """Return one feature's value, from two cells that are present."""
    if pairs.reads[0, at] == pairs.reads[1, at]:
        return own
    own, other = _finite(own), _finite(pairs.factor[at] * other)
    if pairs.is_product[at]:
        return _finite(own * other)
    return (own - other) / (abs(own) + abs(other) + SMALLEST) if pairs.is_ratio[at] else own - other


@inlined
def _finite(value: float) -> float:
    return min(max(value, -LARGEST), LARGEST)


@compiled
def fill_pairs(pairs: Pairs, matrix: Array2D[Floats], result: Array2D[Floats]) -> None:
    """Write the features into the last columns of ``result``, which has the matrix's rows."""
    first = result.shape[1] - len(pairs.factor)
    for row in range(len(matrix)):
        for at in range(len(pairs.factor)):
            own, other = matrix[row, pairs.reads[0, at]], matrix[row, pairs.reads[1, at]]
            is_present = own == own and other == other
            result[row, first + at] = (
                pair_value(pairs, at, own, other) if is_present else own + other
            )
