"""The copy of this project that a logged model carries, under a name of its own."""

import re
from pathlib import Path, PurePosixPath

from softforest_export.mlflow import entry

#: The files and folders that serve a lean model. They import nothing else of this project.
LEAN_MODULES = (
    "prtree/answers.py",
    "prtree/jit/threads.py",
    "prtree/table/reading/",
    "softforest_export/mlflow/attachment.py",
    "softforest_export/mlflow/entry.py",
    "softforest_export/mlflow/lean_loader.py",
    "softforest_export/mlflow/serving.py",
    "softforest_export/mlflow/tables.py",
    "softforest_export/onnx_table/",
)

#: It registers names under the installed package, which a copy must leave alone.
_OLD_NAMES = "prtree/moved.py"
_OURS = "|".join(entry.PACKAGES)
_FROM_IMPORT = re.compile(rf"^( *from )(?=(?:{_OURS})\b[\w.]* import )".encode(), re.MULTILINE)
_PLAIN_IMPORT = re.compile(rf"^( *)(?=import (?:{_OURS})\s)".encode(), re.MULTILINE)


def write_package(parent: Path, lean: bool) -> Path:
    """Make the package that serves a model inside ``parent``, and return its folder."""
    sources = entry.installed_sources()
    package = (entry.LEAN_PREFIX if lean else entry.FULL_PREFIX) + entry.digest_of(sources)
    files = _lean_part(sources) if lean else sources | {_OLD_NAMES: b""}
    files["__init__.py"] = sources["softforest_export/mlflow/entry.py"]
    for name, contents in files.items():
        path = parent / package / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(_importing_from(package, contents) if path.suffix == ".py" else contents)
    return parent / package


def _lean_part(sources: entry.Files) -> entry.Files:
    files = {name: contents for name, contents in sources.items() if name.startswith(LEAN_MODULES)}
    folders = {folder for name in files for folder in PurePosixPath(name).parents}
    return {str(folder / "__init__.py"): b"" for folder in folders} | files


def _importing_from(package: str, source: bytes) -> bytes:
    source = _FROM_IMPORT.sub(rf"\g<1>{package}.".encode(), source)
    return _PLAIN_IMPORT.sub(rf"\g<1>from {package} ".encode(), source)
