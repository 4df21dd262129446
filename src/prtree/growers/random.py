"""Random draws in compiled code. Unboxing a NumPy generator costs more than a small tree."""

import numpy as np

from prtree.jit.arrays import Indices, Integers
from prtree.jit.compilation import inlined

_MULTIPLIER, _MODULUS = 48271, 2**31 - 1


def new_state(rng: np.random.Generator) -> Integers:
    """Return the state of a Lehmer generator, shape (1,)."""
    return rng.integers(1, _MODULUS, size=1)


@inlined
def uniform(state: Integers) -> float:
    """Draw from (0, 1)."""
    state[0] = np.uint64(state[0] * _MULTIPLIER) % np.uint64(_MODULUS)
    return state[0] * (1.0 / _MODULUS)


@inlined
def draw_to_front(items: Indices, count: int, state: Integers) -> None:
    """Move a sample without replacement to ``items[:count]``."""
    for at in range(count):
        other = at + int(uniform(state) * (len(items) - at))
        items[at], items[other] = items[other], items[at]
