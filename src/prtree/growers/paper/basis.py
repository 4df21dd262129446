"""Least squares, one direction at a time.

A split adds one direction to the span of Ψ*: its left child's column. Columns carry the square
roots of the rows' weights, and are padded with zeros to a whole number of vectors.
"""

import math
from typing import NamedTuple

import numpy as np

from prtree.growers.paper.table import SortedTable
from prtree.jit.arrays import Array2D, Floats
from prtree.jit.compilation import inlined, without_allocation
from prtree.jit.lanes import aligned_zeros, float64x32, fma, load, store, total

_WIDTH = 32
#: A direction that takes a cancellation deeper than this to reach is rounding noise.
_MAX_CANCELLATION = 1e9


class Basis(NamedTuple):
    """An orthonormal basis of the columns so far: the root's, then one for each split."""

    vectors: Array2D[Floats]  # (leaves, padded rows)
    recipe: Array2D[Floats]  # (leaves, leaves) lower triangle: vectors = recipe @ columns
    length: Floats  # (leaves,) of the columns
    fitted: Array2D[Floats]  # (leaves, outputs) the targets' coordinates
    residual: Array2D[Floats]  # (outputs, padded rows)
    overlap: Floats  # (leaves,) scratch: a column's coordinates
    root_weight: Floats  # (rows,)


def allocate_basis(table: SortedTable, n_leaves: int) -> Basis:
    """Return the memory for a basis of at most ``n_leaves`` vectors."""
    n_outputs, n_rows = table.targets.shape
    padded = -(-n_rows // _WIDTH) * _WIDTH
    memory = aligned_zeros((n_leaves + n_outputs, padded), np.float64)
    return Basis(
        vectors=memory[:n_leaves],
        recipe=np.zeros((n_leaves, n_leaves)),
        length=np.empty(n_leaves),
        fitted=np.empty((n_leaves, n_outputs)),
        residual=memory[n_leaves:],
        overlap=np.empty(n_leaves),
        root_weight=np.sqrt(table.weight),
    )


@inlined
def dot(first: Floats, row: int, second: Floats, other_row: int) -> float:
    """Return ``first[row] @ second[other_row]``."""
    zero, size = float64x32(), first.shape[1]
    sums = zero
    for at in range(0, size, _WIDTH):
        factor = load(first, row * size + at, zero)
        sums = fma(factor, load(second, other_row * size + at, zero), sums)
    return total(sums)


@inlined
def _subtract(first: Floats, row: int, factor: float, second: Floats, other_row: int) -> None:
    """Take ``factor * second[other_row]`` from ``first[row]``."""
    zero, size = float64x32(), first.shape[1]
    for at in range(0, size, _WIDTH):
        taken = load(second, other_row * size + at, zero)
        store(first, row * size + at, fma(taken, -factor, load(first, row * size + at, zero)))


@without_allocation
def orthogonalise(basis: Basis, size: int, columns: Floats, row: int) -> float:
    """Project the basis out of ``columns[row]``, and return the squared length that is left."""
    for vector in range(size):
        overlap = dot(basis.vectors, vector, columns, row)
        _subtract(columns, row, overlap, basis.vectors, vector)
        basis.overlap[vector] += overlap
    return dot(columns, row, columns, row)


@without_allocation
def extend(basis: Basis, size: int) -> bool:
    """Add the column in ``vectors[size]``, unless it is numerically collinear with the others."""
    vectors, recipe = basis.vectors, basis.recipe
    basis.length[size] = math.sqrt(dot(vectors, size, vectors, size))
    for vector in range(size):
        basis.overlap[vector] = recipe[size, vector] = 0.0
    orthogonalise(basis, size, vectors, size)  # The second pass removes the first one's rounding.
    scale = 1.0 / math.sqrt(orthogonalise(basis, size, vectors, size))
    recipe[size, size] = scale
    for vector in range(size):
        factor = scale * basis.overlap[vector]
        for column in range(vector + 1):
            recipe[size, column] -= factor * recipe[vector, column]
    cancellation = 0.0
    for column in range(size + 1):
        cancellation += abs(recipe[size, column]) * basis.length[column]
    if not cancellation < _MAX_CANCELLATION:
        return False
    for row in range(vectors.shape[1]):
        vectors[size, row] *= scale
    for output in range(len(basis.residual)):
        basis.fitted[size, output] = dot(vectors, size, basis.residual, output)
        _subtract(basis.residual, output, basis.fitted[size, output], vectors, size)
    return True


@without_allocation
def squared_error(basis: Basis) -> float:
    """Return the weighted squared error, added over the outputs."""
    error = 0.0
    for output in range(len(basis.residual)):
        error += dot(basis.residual, output, basis.residual, output)
    return error
