"""The bytes of a model file: a zip of JSON and ``.npy`` members that ends in its own checksum.

Nothing is compressed, so a reader can check every declared size against the size of the file.
"""

import hashlib
import io
import json
import math
import os
import struct
import tokenize
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from prtree.model.invariants import State
from prtree.model.migrations import FORMAT_VERSION, check_format_version
from prtree.trees.limits import MAX_LEAF_WEIGHTS
from prtree.version import __version__

HEADER, DOCUMENT = "softforest.json", "estimator.json"
#: Booleans, numbers, fixed-width text and times: the arrays whose bytes are not pointers.
ARRAY_KINDS = "biufSUMm"

_ZIP_START = b"PK\x03\x04"
_DIGEST_LENGTH = 64
_MAX_HEADER_BYTES = 4096
_ADVICE = "Copy it again from its source, or save the model again."


def pack(document: Any, arrays: dict[str, np.ndarray]) -> bytes:
    """Return the file's bytes. The same model always gives the same bytes."""
    header = {"format_version": FORMAT_VERSION, "release": __version__}
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, content in ((HEADER, header), (DOCUMENT, document)):
            archive.writestr(_member(name), json.dumps(content, allow_nan=False))
        for name, values in arrays.items():
            npy = io.BytesIO()
            np.lib.format.write_array(npy, np.asarray(values, order="C"), (1, 0), False)
            archive.writestr(_member(name), npy.getvalue())
        archive.comment = bytes(_DIGEST_LENGTH)
    with buffer.getbuffer() as view:
        view[-_DIGEST_LENGTH:] = _digest(view)
    return buffer.getvalue()


def unpack(path: str | os.PathLike[str]) -> tuple[State, dict[str, np.ndarray], int]:
    """Check a file, and return its document, its arrays by name and its format version."""
    content = _read_zip_bytes(path)
    with _reading("It is truncated, or its end is damaged"):
        archive = zipfile.ZipFile(io.BytesIO(content))
    # The version comes first, since a newer format may have another checksum.
    version = _read_version(archive)
    if len(archive.comment) < _DIGEST_LENGTH:
        raise ValueError(f"It is truncated or altered: its checksum is incomplete. {_ADVICE}")
    if content[-_DIGEST_LENGTH:] != _digest(memoryview(content)):
        raise ValueError(f"It was altered after saving: its checksum does not match. {_ADVICE}")
    members = archive.infolist()
    declared = sum(max(member.file_size, member.compress_size) for member in members)
    compressed = any(member.compress_type != zipfile.ZIP_STORED for member in members)
    if compressed or declared > len(content):
        raise ValueError(
            f"It declares sizes that it does not have: {declared:,} bytes, uncompressed, in a "
            f"file of {len(content):,}."
        )
    with _reading("It is malformed"):
        parts = {member.filename: archive.read(member) for member in members}
        document = json.loads(parts[DOCUMENT])
    names = [name for name in parts if name.endswith(".npy")]
    return document, {name: _read_array(name, parts.pop(name)) for name in names}, version


def _member(name: str) -> zipfile.ZipInfo:
    member = zipfile.ZipInfo(name)
    member.create_system, member.external_attr = 3, 0o644 << 16
    return member


def _digest(content: memoryview) -> bytes:
    return hashlib.sha256(content[:-_DIGEST_LENGTH]).hexdigest().encode()


@contextmanager
def _reading(problem: str) -> Iterator[None]:
    """Turn the many errors of the zip, JSON and ``.npy`` parsers into one ``ValueError``."""
    try:
        yield
    except (
        zipfile.BadZipFile, zlib.error, struct.error, tokenize.TokenError, ArithmeticError,
        EOFError, LookupError, OSError, RuntimeError, SyntaxError, TypeError, ValueError, Warning,
    ) as error:  # fmt: skip
        raise ValueError(f"{problem} ({error}). {_ADVICE}") from error


def _read_zip_bytes(path: str | os.PathLike[str]) -> bytes:
    with Path(path).open("rb") as file:
        start = file.read(len(_ZIP_START))
        if start == _ZIP_START:
            return start + file.read()
    if _ZIP_START.startswith(start):
        raise ValueError(f"It is empty or truncated. {_ADVICE}")
    raise ValueError("It is not a softforest model file, or its start was altered.")


def _read_version(archive: zipfile.ZipFile) -> int:
    if HEADER not in archive.namelist():
        raise ValueError(f"It is not a softforest model file, or was altered: it has no {HEADER}.")
    with _reading("It was altered: its header cannot be read"):
        if archive.getinfo(HEADER).compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise ValueError("unknown compression")
        with archive.open(HEADER) as member:
            header = json.loads(member.read(_MAX_HEADER_BYTES))
        version, release = header["format_version"], header.get("release")
    check_format_version(version, release)
    return version


def _read_array(name: str, content: bytes) -> np.ndarray:
    """Read a ``.npy`` member. ``np.load`` would allocate whatever its header declares."""
    stream = io.BytesIO(content)
    with _reading(f"Its array {name} is malformed"):
        if np.lib.format.read_magic(stream) != (1, 0):
            raise ValueError("not version 1.0 of .npy")
        shape, fortran_order, dtype = np.lib.format.read_array_header_1_0(stream)
    if dtype.kind not in ARRAY_KINDS or not dtype.itemsize or fortran_order:
        raise ValueError(f"Its array {name} holds {dtype}, not plain values in C order.")
    held = len(content) - stream.tell()
    if (
        min(shape, default=0) < 0
        or math.prod(shape) * dtype.itemsize != held
        or math.prod(filter(None, shape)) > max(held, MAX_LEAF_WEIGHTS)
    ):
        raise ValueError(
            f"Its array {name} declares a size that it does not have: shape {shape} of {dtype} "
            f"in {held:,} bytes."
        )
    with _reading(f"Its array {name} is malformed"):
        return np.frombuffer(content, dtype, offset=stream.tell()).reshape(shape).copy()
