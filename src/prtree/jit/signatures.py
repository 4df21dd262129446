"""A compiled function's numba signatures, read from its annotations.

An argument is a ``bool``, an ``int``, a ``float``, a C-contiguous array, or a named tuple of such.
``prtree.jit.arrays`` says how to state an array's type. Where annotations are unions, the first
signature takes the first member of each, and the second takes the second.
"""

from collections.abc import Callable
from types import UnionType
from typing import Annotated, Any, Union, get_args, get_origin, get_type_hints

import numba
import numpy as np
from numba import types
from numba.np.numpy_support import as_dtype

from prtree.jit.arrays import DTYPES

Signature = tuple[types.Type, ...]

_SCALARS = {bool: types.boolean, int: types.int64, float: types.float64}


def declared_signatures(annotated: Callable[..., Any]) -> list[Signature]:
    """Return the types of a function's arguments, or of a named tuple's fields."""
    hints = get_type_hints(annotated, include_extras=True)
    choices = [_types_of(hint) for name, hint in hints.items() if name != "return"]
    n_signatures = max(map(len, choices), default=0)
    return [tuple(each[at % len(each)] for each in choices) for at in range(n_signatures)]


def _types_of(hint: Any) -> list[types.Type]:
    if get_origin(hint) in (Union, UnionType):
        return [each for member in get_args(hint) for each in _types_of(member)]
    if hint in _SCALARS:
        return [_SCALARS[hint]]
    if hasattr(hint, "_fields"):
        return [types.BaseTuple.from_types(fields, hint) for fields in declared_signatures(hint)]
    array, *details = get_args(hint) if get_origin(hint) is Annotated else [hint]
    dtype = next((each for each in details if isinstance(each, np.dtype)), DTYPES.get(array))
    if dtype is None:
        raise TypeError(f"A compiled function cannot take {hint}. See prtree.jit.arrays.")
    n_axes = next((each for each in details if isinstance(each, int)), 1)
    return [types.Array(numba.from_dtype(np.dtype(dtype)), n_axes, "C")]


def accepts(declared: Signature, given: Signature) -> bool:
    """Tell whether the code for one signature can take the arguments of another."""
    return len(declared) == len(given) and all(map(_accepts_argument, declared, given))


def _accepts_argument(declared: Any, given: Any) -> bool:
    if isinstance(given, types.Array):
        # A read-only array needs no code of its own, as we write only to arrays that we made.
        return bool(given.copy(readonly=False) == declared)
    if named_tuple := getattr(declared, "instance_class", None):
        is_same_class = getattr(given, "instance_class", None) is named_tuple
        return is_same_class and accepts(declared.types, given.types)
    if isinstance(given, types.Number | types.Boolean) and declared in _SCALARS.values():
        return np.can_cast(as_dtype(given), as_dtype(declared))
    return False
