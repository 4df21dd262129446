"""numba's disk cache, guarded so that a read-only, full or damaged one only costs a compile."""

import hashlib
import pickle
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any

import numba
from numba.core.caching import FunctionCache, NullCache
from numba.core.serialize import dumps


class _Stopwatch:
    """Adds up spans, which may nest. numba holds one lock while it loads or compiles."""

    seconds, _depth, _began = 0.0, 0, 0.0

    def begin(self) -> None:
        self._began = self._began if self._depth else time.perf_counter()
        self._depth += 1

    def end(self) -> None:
        self._depth -= 1
        self.seconds += 0.0 if self._depth else time.perf_counter() - self._began


_COMPILING = _Stopwatch()


def seconds_at_work() -> float:
    """Read a clock that is put back by the time spent on compiling and loading our code."""
    return time.perf_counter() - _COMPILING.seconds


class MachineCodeCache:
    """One compiled function's cache, with the methods that numba's dispatcher calls."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._disk: Any
        try:
            self._disk = FunctionCache(function)
            self._disk._cache_file = _CheckedFiles(self._disk._cache_file)
        except (RuntimeError, OSError):  # No writable folder: compile in each process instead.
            self._disk = NullCache()
        self.cache_path = self._disk.cache_path

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Return the machine code, or None to have it compiled."""
        _COMPILING.begin()
        found = None
        try:
            found = self._disk.load_overload(signature, context)
        except Exception:  # A damaged pickle can raise anything.
            self.flush()
        if found is None:
            _announce_compiling()
        else:
            _COMPILING.end()
        return found

    def save_overload(self, signature: Any, code: Any) -> None:
        """Keep the machine code, if the disk will take it."""
        with suppress(Exception):  # Saving reads the index too, which may be beyond repair.
            self._disk.save_overload(signature, code)
        _COMPILING.end()

    def flush(self) -> None:
        """Forget what is cached."""
        with suppress(OSError):
            self._disk.flush()


class _CheckedFiles:
    """Stores a checksum and the key with machine code, since running the wrong bytes crashes.

    numba writes its index first, so after a failed write the index can name another key's file.
    """

    def __init__(self, files: Any) -> None:
        self._files = files
        self.flush = files.flush

    def save(self, key: Any, code: Any) -> None:
        content = dumps((key, code))
        self._files.save(key, (_checksum(content), content))

    def load(self, key: Any) -> Any:
        checksum, content = self._files.load(key) or (None, b"")
        if checksum != _checksum(content):
            return None
        saved_key, code = pickle.loads(content)
        return code if saved_key == key else None


def _checksum(content: bytes) -> bytes:
    return hashlib.sha256(numba.__version__.encode() + content).digest()


@cache
def _announce_compiling() -> None:
    """Tell a person at a terminal, once, why the first call is slow."""
    if sys.stderr is not None and sys.stderr.isatty():
        print("softforest: compiling for this machine; later runs skip this", file=sys.stderr)
