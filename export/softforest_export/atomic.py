"""Replacing a file in one step."""

import os
import secrets
import shutil
from collections.abc import Iterable
from pathlib import Path


def write_atomically(path: str | os.PathLike[str], content: bytes | Iterable[bytes]) -> None:
    """Write a file, whole or in blocks, so that a kill or a full disk leaves the old one whole."""
    blocks = [content] if isinstance(content, bytes) else content
    if Path(path).exists() and not Path(path).is_file():
        with Path(path).open("wb") as file:  # A pipe or a device must not be replaced.
            file.writelines(blocks)
        return
    target = Path(path).resolve()  # Through a link, as a plain write would go.
    draft = target.with_name(f".{target.name[:40]}.{secrets.token_hex(6)}.tmp")
    try:
        with draft.open("xb") as file:
            if target.exists():
                shutil.copymode(target, draft)
            file.writelines(blocks)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    except OSError as error:
        if error.errno and error.filename in (None, str(draft)):
            raise OSError(error.errno, error.strerror, os.fspath(path)) from error
        raise
    finally:
        if draft.exists():
            draft.unlink()
