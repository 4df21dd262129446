"""Telling the user, once, why a call is compiling and how to avoid that."""

import os
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path

from prtree.jit import targets

_SETTINGS = ("CPU_NAME", "CPU_FEATURES", "ENABLE_AVX", "DEBUGINFO", *targets.CODE_SETTINGS)
_KEPT = (
    "Later runs reuse the result. To avoid the wait in a new container or environment, "
    "run `softforest compile` when you build it."
)
_NOT_KEPT = (
    "No cache folder can be written, so every run will do this. "
    "Set NUMBA_CACHE_DIR to a writable folder, and run `softforest compile`."
)


@cache
def announce_compiling(shipped: Path, is_kept: bool) -> None:
    """Print the notice. It is not a warning, since a filter could turn that into an error."""
    notice = f"softforest: compiling, which can take a minute, because {_cause(shipped)}."
    if sys.stderr is not None:
        with suppress(OSError, ValueError):  # The stream may be closed.
            print(notice, _KEPT if is_kept else _NOT_KEPT, file=sys.stderr, flush=True)


def _cause(shipped: Path) -> str:
    if variables := [f"NUMBA_{name}" for name in _SETTINGS if os.environ.get(f"NUMBA_{name}")]:
        return f"the environment sets {' and '.join(variables)}"
    folders = sorted(shipped.glob("*/*"))  # <toolchain>/<level>
    if not folders:
        return "this installation has no precompiled code"
    levels = [folder.name for folder in folders if folder.parent.name == targets.TOOLCHAIN]
    if not levels:
        return f"its precompiled code is for {folders[0].parent.name}, not {targets.TOOLCHAIN}"
    if not any(cpu.name in levels for cpu in targets.loadable_cpus()):
        return f"this CPU cannot run its precompiled code, which is for {' and '.join(levels)}"
    return "its precompiled code is damaged, or does not match its source"
