"""Annotations give a function's signatures, and one signature's code serves all that it can."""

from typing import Annotated, NamedTuple

import numba
import numpy as np
import pytest

from prtree.jit.arrays import Array2D, Floats, Floats32, Records, read_only, record_of
from prtree.jit.compilation import compiled
from prtree.jit.signatures import declared_signatures

POINT = record_of(np.float64, "x", "y")


class Scaled(NamedTuple):
    values: Array2D[Floats] | Array2D[Floats32]
    factor: float


def corner(scaled: Scaled, points: Annotated[Records, POINT]) -> float:
    return scaled.factor * scaled.values[0, 1] + points[0]["y"]


POINTS, VALUES = np.array([(0.0, 0.5)], POINT), np.arange(4.0).reshape(2, 2)


@pytest.fixture(scope="module")
def kernel():
    return compiled(corner)


def test_the_declared_types_are_those_that_numba_sees():
    examples = [(Scaled(VALUES.astype(dtype), 1.0), POINTS) for dtype in (np.float64, np.float32)]
    assert declared_signatures(corner) == [tuple(map(numba.typeof, each)) for each in examples]


@pytest.mark.parametrize(
    ("scaled", "is_declared"),
    [
        (Scaled(VALUES, 3.0), True),
        (Scaled(read_only(VALUES, np.float32), 3.0), True),
        (Scaled(VALUES, 3), True),
        (Scaled(VALUES, np.float32(3)), True),
        (Scaled(np.asfortranarray(VALUES), 3.0), False),
        (Scaled(VALUES.repeat(2, axis=1)[:, ::2], 3.0), False),
        (Scaled(VALUES.astype(np.int64), 3.0), False),
    ],
)
def test_only_another_layout_or_dtype_needs_other_code(scaled, is_declared, kernel):
    assert kernel(scaled, POINTS) == 3.5
    used = kernel.overloads[numba.typeof(scaled), numba.typeof(POINTS)]
    assert (used.fndesc.argtypes in kernel.declared) == is_declared


def test_a_vague_annotation_is_refused():
    def vague(values: np.ndarray) -> None: ...

    with pytest.raises(TypeError, match="cannot take"):
        declared_signatures(vague)
