"""What machine code is made for: a toolchain, numba's settings, and a CPU or a level of CPUs."""

import platform
import sys
from contextlib import suppress
from functools import cache
from importlib.machinery import EXTENSION_SUFFIXES
from typing import NamedTuple

import llvmlite
import numba
from llvmlite.binding import get_host_cpu_name
from numba.core.codegen import get_host_cpu_features

TOOLCHAIN = (
    f"numba{numba.__version__}-llvmlite{llvmlite.__version__}-{sys.implementation.cache_tag}"
)
PLATFORM = platform.machine() + EXTENSION_SUFFIXES[0]

#: Besides the CPU, these settings of numba change the code that it makes.
CODE_SETTINGS = (
    "BOUNDSCHECK",
    "DEBUG_NRT",
    "DEBUGINFO_DEFAULT",
    "EXTEND_VARIABLE_LIFETIMES",
    "JIT_COVERAGE",
    "LOOP_VECTORIZE",
    "OPT",
    "SLP_VECTORIZE",
)


class Cpu(NamedTuple):
    """A processor, or a level of the instruction set that many share, in LLVM's words."""

    name: str
    features: str  # such as "+avx2,-avx512f"


_V2 = "+cx16,+popcnt,+sahf,+sse3,+sse4.1,+sse4.2,+ssse3"
_V3 = _V2 + ",+avx,+avx2,+bmi,+bmi2,+f16c,+fma,+lzcnt,+movbe,+xsave"
_V4 = _V3 + ",+avx512bw,+avx512cd,+avx512dq,+avx512f,+avx512vl"
AVX512, AVX2 = Cpu("x86-64-v4", _V4), Cpu("x86-64-v3", _V3)
_SSE4, _GENERIC = Cpu("x86-64-v2", _V2), Cpu("generic", "")


def code_settings() -> dict[str, str]:
    """Return numba's values of ``CODE_SETTINGS``."""
    return {name: str(getattr(numba.config, name, None) or 0) for name in CODE_SETTINGS}


def is_cpu_chosen() -> bool:
    """Tell whether numba was told which CPU to compile for."""
    return any(getattr(numba.config, name) is not None for name in ("CPU_NAME", "CPU_FEATURES"))


def compiler_cpu() -> Cpu:
    """Return the CPU that this process compiles for."""
    name, features = (getattr(numba.config, each) for each in ("CPU_NAME", "CPU_FEATURES"))
    return Cpu(name or _host().name, _host().features if features is None else features)


def portable_cpu() -> Cpu:
    """Return the CPU to compile for ahead of time: the host's level, unless one was chosen."""
    return compiler_cpu() if is_cpu_chosen() else host_level()


def loadable_cpus() -> list[Cpu]:
    """Return the CPUs whose code this process may load, with the best first."""
    if is_cpu_chosen():
        return [compiler_cpu()]
    # Code for a level below AVX2 is so much slower that compiling soon pays for itself.
    return [host_level(), _host(), *([AVX2] if host_level() == AVX512 else [])]


def has_wide_registers() -> bool:
    """Tell whether numba compiles for AVX-512, whose registers hold four times what others do.

    Only compiled code may depend on this. Code that was loaded has its own answer built in.
    """
    return "+avx512f" in compiler_cpu().features


def host_level() -> Cpu:
    """Return the highest level of which this host has every feature."""
    present = set(_host().features.split(","))
    levels = (each for each in (AVX512, AVX2, _SSE4) if present >= set(each.features.split(",")))
    return next(levels, _GENERIC)


@cache
def _host() -> Cpu:
    with suppress(RuntimeError):  # LLVM cannot ask every kind of CPU.
        return Cpu(get_host_cpu_name(), get_host_cpu_features())
    return _GENERIC
