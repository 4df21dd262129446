"""The ``__init__.py`` of the package that a logged model carries, and its loader module.

That package is named after a digest of its sources, and holds softforest's packages inside it. So
it hides nothing that is installed, and models of any two releases can share a process.
"""

import hashlib
import importlib.util
import io
import operator
import zipfile
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import cloudpickle

PACKAGES = ("prtree", "softforest", "softforest_export")
FULL_PREFIX, LEAN_PREFIX = "softforest_full_", "softforest_lean_"

MODEL_FILE = "model.softforest"
LEAN_FILE, DEFAULT_METHOD_FILE = "lean.onnx", "default_method.txt"
PIPELINE_FILE, PIPELINE_COLUMNS_FILE = "pipeline.pkl", "pipeline_columns.pkl"

#: Contents, by relative path.
Files = dict[str, bytes]


def installed_sources() -> Files:
    """Return the files of the softforest that ``import`` would give, without importing it."""
    sources: Files = {}
    for package in PACKAGES:
        try:
            spec = importlib.util.find_spec(package)
        except (ImportError, ValueError):
            continue
        for folder in (spec and spec.submodule_search_locations) or ():
            sources |= _read_folder(Path(folder), package)
    return sources


def digest_of(sources: Files) -> str:
    """Return a name for exactly this code."""
    return hashlib.sha256(repr(sorted(sources.items())).encode()).hexdigest()[:12]


def _load_pyfunc(path: str) -> Any:
    if __name__.startswith(LEAN_PREFIX):
        loader, names = f"{__name__}.softforest_export.mlflow.lean_loader", [LEAN_FILE]
    else:
        # The very same code, if it is installed, has its kernels compiled already.
        is_installed = __name__ == FULL_PREFIX + digest_of(installed_sources())
        loader = ("" if is_installed else f"{__name__}.") + "softforest_export.mlflow.loader"
        names = [MODEL_FILE, PIPELINE_FILE, PIPELINE_COLUMNS_FILE]
    served = importlib.import_module(loader)._load_pyfunc(path)
    names.append(DEFAULT_METHOD_FILE)
    # Read now, since the folder may be gone by the time that the model is pickled.
    data = {name: Path(path, name).read_bytes() for name in names if Path(path, name).exists()}
    served.default_method = data.get(DEFAULT_METHOD_FILE, b"predict").decode()
    served.reduce = partial(_reduce, _zipped_package(), data)
    return served


def _read_folder(folder: Path, prefix: str) -> Files:
    paths = (path.relative_to(folder) for path in folder.rglob("*") if path.is_file())
    return {
        Path(prefix, path).as_posix(): (folder / path).read_bytes()
        for path in paths
        if not any(part.startswith((".", "__pycache__")) for part in path.parts)
    }


@cache
def _zipped_package() -> bytes:
    """Read this package once: a later model shares it, perhaps after its folder is gone."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, contents in _read_folder(Path(__file__).parent, ".").items():
            archive.writestr(name, contents)
    return buffer.getvalue()


def _reduce(code: bytes, data: Files) -> tuple[Any, ...]:
    """Pickle a model with its code, for a process that has neither its folder nor softforest."""

    def restore(package: str, code: bytes, data: dict[str, bytes]) -> Any:
        import importlib.util
        import sys
        import tempfile

        if package not in sys.modules:
            home = tempfile.TemporaryDirectory()
            zipfile.ZipFile(io.BytesIO(code)).extractall(home.name)
            spec: Any = importlib.util.spec_from_file_location(
                package, Path(home.name, "__init__.py")
            )
            module = importlib.util.module_from_spec(spec)
            spec.loader.exec_module(module)
            vars(module)["_home"] = home  # The folder lasts as long as the module.
            sys.modules.setdefault(package, module)
        with tempfile.TemporaryDirectory() as folder:
            for name, contents in data.items():
                Path(folder, name).write_bytes(contents)
            return sys.modules[package]._load_pyfunc(folder)

    return operator.call, (_ByValue(restore), __name__, code, data)


class _ByValue:
    """Makes plain pickle carry a local function, as cloudpickle does."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def __call__(self, *arguments: Any) -> Any:
        return self._function(*arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        return cloudpickle.loads, (cloudpickle.dumps(self._function),)
