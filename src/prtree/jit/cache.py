"""Machine code on disk: what the wheel ships, and what was compiled since.

A file holds one signature of one function for one CPU, as numba's own object code. Its key is all
that the code depends on, and no path or time, so it can be moved to another host. A read-only,
full or damaged disk only costs a compile.
"""

import gzip
import hashlib
import io
import pickle
import sys
import tempfile
import uuid
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba.core.compiler import CompileResult
from numba.core.serialize import NumbaPickler
from numba.misc.appdirs import AppDirs

from prtree.jit import targets
from prtree.jit.notice import announce_compiling
from prtree.jit.signatures import Signature
from prtree.jit.sources import OUTER_PACKAGE, digest_sources

#: The build puts machine code here. A checkout has none.
SHIPPED = Path(__file__).with_name("machine_code")


def cache_folders() -> Iterator[Path]:
    """Yield the folders to read, in numba's order. They end with the first that can be written."""
    yield SHIPPED
    for folder in _candidate_folders():
        yield folder
        if _is_writable(folder):
            return


def writable_folder() -> Path | None:
    """Return the folder that new machine code goes to, if there is one."""
    return next(filter(_is_writable, _candidate_folders()), None)


def _candidate_folders() -> Iterator[Path]:
    if chosen := getattr(numba.config, "CACHE_DIR", ""):
        yield Path(chosen, "softforest")
    yield Path(__file__).with_name("__pycache__") / "machine_code"
    yield Path(AppDirs(appname="numba", appauthor=False).user_cache_dir, "softforest")


def _is_writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


class MachineCodeCache:
    """One compiled function's files, with the methods that numba's dispatcher calls."""

    cache_path = None  # For numba's ``stats``. There are several folders.

    def __init__(self, function: Callable[..., Any]) -> None:
        self._name = function.__name__
        module = function.__module__
        self._source = module.removeprefix(OUTER_PACKAGE), self._name, digest_sources(module)

    def load_overload(self, signature: Signature, context: Any) -> CompileResult | None:
        """Return the machine code, or None to have it compiled."""
        context.refresh()
        for cpu in targets.loadable_cpus():
            if pickled := self.read(signature, cpu):
                with suppress(Exception):  # Whatever numba cannot load, it can compile.
                    return CompileResult._rebuild(context, *_Unpickler(io.BytesIO(pickled)).load())
        announce_compiling(SHIPPED, is_kept=writable_folder() is not None)
        return None

    def save_overload(self, signature: Signature, compiled: Any) -> None:
        """Keep the machine code, if the disk will take it."""
        folder = writable_folder()
        if folder is None or compiled.library.has_dynamic_globals:  # Those are addresses.
            return
        _triple, *cpu = compiled.codegen.magic_tuple()
        key, name = self._entry(signature, targets.Cpu(*cpu))
        pickled = io.BytesIO()
        _Pickler(pickled).dump(compiled._replace(type_annotation="")._reduce())
        with suppress(OSError):
            _write_whole(folder / name, gzip.compress(key + pickled.getvalue(), mtime=0))

    def flush(self) -> None:
        """Do nothing: a file cannot go stale, since its key holds all that it depends on."""

    def read(self, signature: Signature, cpu: targets.Cpu) -> bytes | None:
        """Return the pickled code for a CPU, from the first folder that has it undamaged."""
        key, name = self._entry(signature, cpu)
        for folder in cache_folders():
            with suppress(Exception):  # gzip has a checksum, and raises errors of several kinds.
                content = gzip.decompress((folder / name).read_bytes())
                if content.startswith(key):
                    return content.removeprefix(key)
        return None

    def _entry(self, signature: Signature, cpu: targets.Cpu) -> tuple[bytes, Path]:
        """Return the key that a file starts with, and the file's path inside a folder."""
        target = targets.TOOLCHAIN, targets.PLATFORM, targets.code_settings(), cpu
        key = hashlib.sha256(repr((self._source, str(signature), target)).encode()).hexdigest()
        return key.encode(), Path(targets.TOOLCHAIN, cpu.name, f"{self._name}-{key[:12]}.bin")


def _write_whole(path: Path, content: bytes) -> None:
    """Write under another name first, so that no other process reads half a file."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f"{uuid.uuid4().hex}.partial")
    try:
        partial.write_bytes(content)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


class _Pickler(NumbaPickler):
    """Names our modules without their outer package, so a logged model's copy can load the code."""

    def persistent_id(self, value: Any) -> str | None:
        is_ours = isinstance(value, str) and value.startswith(f"{OUTER_PACKAGE}prtree.")
        return value.removeprefix(OUTER_PACKAGE) if is_ours and value in sys.modules else None


class _Unpickler(pickle.Unpickler):
    def persistent_load(self, module: str) -> str:
        return OUTER_PACKAGE + module
