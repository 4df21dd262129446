"""Hatchling's build backend, with a hook that puts numba's machine code in the wheel.

``SOFTFOREST_PRECOMPILE`` is ``host`` (the default) for this CPU's level, ``all`` for both AVX2 and
AVX-512, or ``0`` for none. An editable install gets none.
"""

import os
import platform
import sys
import tempfile
import tomllib
from pathlib import Path
from typing import Any

import hatchling.build
from hatchling.builders.hooks.plugin.interface import BuildHookInterface

ROOT = Path(__file__).parent.parent
_SKIPPING = ("0", "false", "no", "none", "off")


def __getattr__(name: str) -> Any:
    """Leave every other step of a build to hatchling."""
    return getattr(hatchling.build, name)


def get_requires_for_build_wheel(config_settings: Any = None) -> list[str]:
    """Add the library's own requirements, since compiling it imports it."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    to_compile = [] if _choice() in _SKIPPING else project["dependencies"]
    return [*hatchling.build.get_requires_for_build_wheel(config_settings), *to_compile]


class MachineCodeHook(BuildHookInterface):
    """Compiles into a temporary folder, so that no binary is left in the checkout."""

    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        """Add the machine code and the tags that it needs, or else leave the wheel pure Python."""
        if version == "editable" or _choice() in _SKIPPING:
            return
        try:
            self._folder = tempfile.TemporaryDirectory()
            machine_code = _compile_into(Path(self._folder.name))
        except Exception as error:  # The library works without it.
            self.app.display_warning(f"softforest will compile at its first use, because: {error}")
            return
        build_data["force_include"][str(machine_code)] = "prtree/jit/machine_code"
        build_data.update(pure_python=False, infer_tag=True)


def _choice() -> str:
    return os.environ.get("SOFTFOREST_PRECOMPILE", "host").lower()


def _compile_into(cache: Path) -> Path:
    """Fill a numba cache, and return the folder in it that has our code."""
    sys.path.insert(0, str(ROOT / "src"))
    from prtree.jit import targets
    from prtree.precompilation import compile_for

    is_x86 = platform.machine().lower() in ("x86_64", "amd64")
    cpus = (
        [targets.AVX2, targets.AVX512] if _choice() == "all" and is_x86 else [targets.host_level()]
    )
    # The wheel is for numba's default settings, whatever the builder's are.
    environment = {
        name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")
    }
    for cpu in cpus:
        compile_for(cpu, environment | {"NUMBA_CACHE_DIR": str(cache)})
    return cache / "softforest"
