"""How functions are compiled: at first use, without the GIL, and cached on disk."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

from prtree.jit.cache import MachineCodeCache
from prtree.jit.sources import digest_sources

Function = TypeVar("Function", bound=Callable[..., Any])

_INTERNAL: dict[str, Any] = {
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
    "error_model": "numpy",
    "_nrt": False,  # It makes no array, so it counts no references.
}


def compiled(function: Function) -> Function:
    """Compile a function that Python calls."""
    # numba's cache notices neither an edited callee in another file nor the bounds-check flag.
    # It names its files after the function, so a digest in the name covers both.
    checked = "_checked" if getattr(numba.config, "BOUNDSCHECK", None) else ""
    function.__qualname__ += f"_{digest_sources(function.__module__)}{checked}"
    dispatcher: Any = numba.njit(function, nogil=True, error_model="numpy")
    if dispatcher is not function:  # With the JIT off there is nothing to cache.
        dispatcher._cache = MachineCodeCache(function)  # Where cache=True would put numba's own.
    return cast(Function, dispatcher)


def without_allocation(function: Function) -> Function:
    """Compile a function that only compiled functions call."""
    return cast(Function, numba.njit(function, **_INTERNAL))


def inlined(function: Function) -> Function:
    """Compile a small function into each of its callers."""
    return cast(Function, numba.njit(function, forceinline=True, **_INTERNAL))
