"""How functions are compiled: without the GIL, for declared types, and only if not on disk."""

import hashlib
import time
from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeVar, cast

import numba
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher
from numba.core.sigutils import normalize_signature
from numba.extending import register_jitable

from prtree.jit import targets
from prtree.jit.cache import MachineCodeCache
from prtree.jit.signatures import Signature, accepts, declared_signatures
from prtree.jit.sources import digest_sources

Function = TypeVar("Function", bound=Callable[..., Any])

_EXTERNAL: dict[str, Any] = {
    "nopython": True,
    "nogil": True,
    "no_cfunc_wrapper": True,
    "error_model": "numpy",
}
_INTERNAL: dict[str, Any] = {
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
    "error_model": "numpy",
    "_nrt": False,  # It makes no array, so it counts no references.
}


class Kernel(CPUDispatcher):
    """A compiled function. It runs a declared signature's code on all that this code can take."""

    seconds_compiling = 0.0  # of all kernels, loading included

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.cache = self._cache = MachineCodeCache(self.py_func)  # in place of cache=True

    @cached_property
    def declared(self) -> list[Signature]:
        """The signatures that the function's annotations give."""
        return declared_signatures(self.py_func)

    @global_compiler_lock
    def compile(self, signature: Any) -> Any:
        """Load or compile the code for some arguments. numba calls this when it has none."""
        given, start = tuple(normalize_signature(signature)[0]), time.perf_counter()
        chosen = next((each for each in self.declared if accepts(each, given)), given)
        entry_point = super().compile(chosen)
        if given not in self.overloads:
            code: Any = self.overloads[chosen]
            self.add_overload(code._replace(signature=code.signature.replace(args=given)))
        Kernel.seconds_compiling += time.perf_counter() - start
        return entry_point


def seconds_at_work() -> float:
    """Read a clock that is put back by the time spent on compiling and loading our code."""
    return time.perf_counter() - Kernel.seconds_compiling


def compiled(function: Function) -> Function:
    """Compile a function that only Python calls, for the types that it is annotated with."""
    if getattr(numba.config, "DISABLE_JIT", False):
        return function
    return cast(Function, Kernel(_with_unique_symbol(function), targetoptions=dict(_EXTERNAL)))


def without_allocation(function: Function) -> Function:
    """Compile a function that only compiled functions call."""
    return cast(Function, numba.njit(_with_unique_symbol(function), **_INTERNAL))


def inlined(function: Function) -> Function:
    """Compile a small function into each of its callers."""
    return cast(Function, numba.njit(_with_unique_symbol(function), forceinline=True, **_INTERNAL))


def jitable(function: Function) -> Function:
    """Let compiled functions call a plain one, which may allocate."""
    return cast(Function, register_jitable(_with_unique_symbol(function)))


def _with_unique_symbol(function: Function) -> Function:
    """Name a function after all that its code depends on.

    The linker keeps the first of two symbols with one name, and one process can load the code of
    two releases or of two CPUs.
    """
    version = digest_sources(function.__module__), targets.compiler_cpu(), targets.code_settings()
    function.__qualname__ += "_" + hashlib.sha256(repr(version).encode()).hexdigest()[:8]
    return function
