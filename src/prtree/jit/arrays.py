"""The array types, named once.

What a compiled function takes is compiled from its annotations, so they must be exact. There a
plain ``Floats`` has one axis, ``Array2D[Floats]`` has two, and ``Annotated[Records, dtype]`` names
its fields.
"""

from typing import Annotated, Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Floats32: TypeAlias = NDArray[np.float32]
Indices: TypeAlias = NDArray[np.int32]
Integers: TypeAlias = NDArray[np.int64]
Unsigned: TypeAlias = NDArray[np.uint32]  # as an index, it spares numba's check for negatives
Bytes: TypeAlias = NDArray[np.uint8]
Booleans: TypeAlias = NDArray[np.bool_]
Labels: TypeAlias = NDArray[Any]
Records: TypeAlias = NDArray[Any]  # of a dtype with named fields

DTYPES = {
    Floats: np.float64,
    Floats32: np.float32,
    Indices: np.int32,
    Integers: np.int64,
    Unsigned: np.uint32,
    Bytes: np.uint8,
    Booleans: np.bool_,
}

_Array = TypeVar("_Array")
Array2D: TypeAlias = Annotated[_Array, 2]
Array3D: TypeAlias = Annotated[_Array, 3]
Array4D: TypeAlias = Annotated[_Array, 4]

#: What a user passes as ``X``: an array, a list of rows, or a pandas, polars or pyarrow frame.
Table: TypeAlias = Any


def record_of(dtype: Any, *names: str, **others: Any) -> np.dtype:
    """Return a record's dtype: some fields of one type, then others with their own."""
    return np.dtype([*((name, dtype) for name in names), *others.items()], align=True)


def read_only(values: Any, dtype: Any) -> NDArray[Any]:
    """Return a contiguous view that cannot be written, copying only if the layout differs."""
    view = np.ascontiguousarray(values, dtype=dtype).view()
    view.setflags(write=False)
    return view


def squeeze_outputs(values: Floats) -> Floats:
    """Drop a last axis of length one, as scikit-learn does for a single target."""
    return values[..., 0] if values.shape[-1] == 1 else values
