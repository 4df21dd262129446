"""Compiling every function ahead of time, in several processes."""

import importlib
import os
import pkgutil
import subprocess
import sys
import tempfile
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from prtree.base.parameters import N_JOBS, check_value
from prtree.jit import targets
from prtree.jit.cache import writable_folder
from prtree.jit.compilation import Kernel
from prtree.jit.signatures import Signature
from prtree.jit.threads import count_threads

#: With this many, the slowest function sets the time. More would only take memory.
_MAX_PROCESSES = 8
_WORKER = (
    "import sys; claims, *sys.path = sys.argv[1:]; "
    f"import {__name__} as precompilation; precompilation.compile_unclaimed(claims)"
)


def precompile(n_jobs: int | None = -1) -> int:
    """Compile all of softforest's code now, so that no later call waits for the compiler.

    Call it when you build an image. The code goes to numba's cache folder, which
    ``NUMBA_CACHE_DIR`` can choose. It serves any host with the same level of the instruction set,
    such as AVX2. Whatever the wheel or the cache already holds is not compiled again.

    Parameters
    ----------
    n_jobs : int or None, default=-1
        The number of processes. -1 uses every core, up to eight.

    Returns
    -------
    int
        The number of functions that had to be compiled.

    Examples
    --------
    >>> import softforest
    >>> _ = softforest.precompile()
    >>> softforest.precompile()  # Nothing is left to compile.
    0
    """
    check_value("n_jobs", n_jobs, N_JOBS)
    cpu = targets.portable_cpu()
    if not (n_absent := _count_absent(cpu)):
        return 0
    if writable_folder() is not None:
        compile_for(cpu, os.environ, n_jobs)
    if _count_absent(cpu):
        raise OSError(
            "The compiled code could not be stored. "
            "Set NUMBA_CACHE_DIR to a writable folder with some free space."
        )
    return n_absent


def compile_for(cpu: targets.Cpu, environment: Mapping[str, str], n_jobs: int | None = -1) -> None:
    """Fill the cache of an environment. No code is run, so the host need not be such a CPU."""
    # numba fixes its CPU when it starts, so this takes new processes.
    environment = dict(environment, NUMBA_CPU_NAME=cpu.name, NUMBA_CPU_FEATURES=cpu.features)
    environment["NUMBA_DISABLE_INTEL_SVML"] = "1"  # Another host may not have that library.

    def run_worker(claims: str) -> None:
        command = [sys.executable, "-c", _WORKER, claims, *map(str, sys.path)]
        worker = subprocess.run(command, env=environment, capture_output=True, errors="replace")
        if worker.returncode:
            raise ChildProcessError(
                f"Compiling failed with status {worker.returncode}.\n{worker.stderr}"
            )

    with tempfile.TemporaryDirectory() as claims, ThreadPoolExecutor(_MAX_PROCESSES) as threads:
        list(threads.map(run_worker, [claims] * min(count_threads(n_jobs), _MAX_PROCESSES)))


def compile_unclaimed(claims: str) -> None:
    """Compile each function that no other process has claimed, by making its file in a folder."""
    for number, (kernel, signature) in enumerate(all_signatures()):
        try:
            Path(claims, str(number)).touch(exist_ok=False)
        except FileExistsError:
            continue
        kernel.compile(signature)


def all_signatures() -> list[tuple[Kernel, Signature]]:
    """Return every compiled function with each of its signatures, roughly the slowest first."""
    modules = pkgutil.walk_packages([str(Path(__file__).parent)], f"{__package__}.")
    members = (
        each for info in modules for each in vars(importlib.import_module(info.name)).values()
    )
    kernels = dict.fromkeys(each for each in members if isinstance(each, Kernel))
    pairs = [(kernel, signature) for kernel in kernels for signature in kernel.declared]
    # The functions that take the most arrays are the largest.
    return sorted(pairs, key=lambda pair: -len(str(pair[1])))


def _count_absent(cpu: targets.Cpu) -> int:
    return sum(not kernel.cache.read(signature, cpu) for kernel, signature in all_signatures())
