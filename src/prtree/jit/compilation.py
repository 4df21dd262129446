"""How every kernel is compiled: at first use, without the GIL, and cached on disk."""

import hashlib
import re
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., Any])

_ROOT = Path(__file__).parents[2]
_IMPORT = re.compile(r"^from (prtree[\w.]*) import", re.MULTILINE)
_INTERNAL: dict[str, Any] = {
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
    "error_model": "numpy",
    "_nrt": False,  # It makes no array, so it counts no references.
}


def compiled(function: Function) -> Function:
    """Compile a kernel that Python calls."""
    # numba's cache notices neither an edited callee in another file nor the bounds-check flag.
    # It names its files after the function, so a digest in the name covers both.
    function.__qualname__ += "_" + _digest(function.__module__)
    try:
        return cast(Function, numba.njit(function, cache=True, nogil=True, error_model="numpy"))
    except RuntimeError:  # No writable folder: compile in each process instead.
        return cast(Function, numba.njit(function, nogil=True, error_model="numpy"))


def without_allocation(function: Function) -> Function:
    """Compile a function that only compiled functions call."""
    return cast(Function, numba.njit(function, **_INTERNAL))


def inlined(function: Function) -> Function:
    """Compile a small function into each kernel that calls it."""
    return cast(Function, numba.njit(function, forceinline=True, **_INTERNAL))


@cache
def _source(module: str) -> str:
    path = _ROOT.joinpath(*module.split(".")).with_suffix(".py")
    return path.read_text(encoding="utf-8") if path.is_file() else ""


@cache
def _digest(module: str) -> str:
    """Hash a module's source and that of everything it takes from ``prtree``."""
    modules = [module]
    for name in modules:
        modules += sorted(set(_IMPORT.findall(_source(name))) - set(modules))
    text = "".join(map(_source, modules)) + str(getattr(numba.config, "BOUNDSCHECK", None))
    return hashlib.sha256(text.encode()).hexdigest()[:8]


class _CompileNotice(event.Listener):
    """Tells a person at a terminal, once, why the first call is slow."""

    shown = False

    def on_start(self, started: event.Event) -> None:
        if self.shown or not started.data["dispatcher"].__module__.startswith("prtree"):
            return
        self.shown = True
        if sys.stderr is not None and sys.stderr.isatty():
            print("softforest: compiling for this machine; later runs skip this", file=sys.stderr)

    def on_end(self, ended: event.Event) -> None:
        pass


event.register("numba:compile", _CompileNotice())
