"""Checking where results will go, before the work that makes them."""

import os
import stat
import sys
from collections.abc import Iterable
from pathlib import Path

from softforest_cli.errors import UserError


def check_outputs(outputs: Iterable[str | None], inputs: Iterable[str | None]) -> None:
    """Refuse an output that cannot be written, or that is an input or another output."""
    sources = [path for path in inputs if path]
    seen: set[Path] = set()
    for name in (name for name in outputs if name is not None):
        path = Path(name).resolve()
        if name in ("", "-") or name.endswith(os.sep) or path.is_dir():
            raise UserError(f"Cannot write to {name!r}. Give the name of a file.")
        if any(_is_same_file(path, source) for source in sources):
            raise UserError(f"{name} is an input, and would be overwritten. Choose another name.")
        if path in seen:
            raise UserError(f"{name} is given for two outputs. Choose another name for one.")
        seen.add(path)
        if Path(name).exists() and not Path(name).is_file():
            continue  # a pipe or a device
        if not path.parent.is_dir():
            raise UserError(f"Cannot write {name}: there is no folder {path.parent}. Create it.")
        if not all(os.access(each, os.W_OK) for each in (path.parent, path) if each.exists()):
            raise UserError(f"Cannot write {name}: permission denied. Choose another place.")


def _is_same_file(path: Path, source: str) -> bool:
    try:
        status = os.fstat(sys.stdin.fileno()) if source == "-" else Path(source).stat()
        return stat.S_ISREG(status.st_mode) and os.path.samestat(path.stat(), status)
    except (OSError, ValueError):
        return False
