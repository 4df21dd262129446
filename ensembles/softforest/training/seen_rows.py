"""Telling whether a warm start is given the rows of the first fit, or new ones."""

import zlib
from enum import Enum, auto
from typing import TypedDict

import numpy as np

from prtree.base.training import LabelledRows
from prtree.jit.arrays import Integers
from softforest.training.grouping import hash_rows

_HASHED_COLUMNS, _SAMPLED_ROWS = 32, 32
#: Fewer of the first fit's rows than this share may be new rows that happen to equal them.
_SOME = 0.25


class SeenRows(TypedDict):
    """A fingerprint of a fit's rows, which does not depend on their order."""

    count: int
    checksum: int
    sample: list[int]  # the least of the rows' hashes


class Overlap(Enum):
    """How many of the first fit's rows are among those of a warm start."""

    NONE = auto()
    SOME = auto()
    ALL_AND_MORE = auto()
    SAME = auto()


def fingerprint(rows: LabelledRows) -> SeenRows:
    """Return what a fit keeps of its rows."""
    hashes = _sorted_hashes(rows)
    sample = np.unique(hashes)[:_SAMPLED_ROWS].tolist()
    return SeenRows(count=len(rows), checksum=zlib.crc32(hashes.tobytes()), sample=sample)


def find_overlap(rows: LabelledRows, seen: SeenRows) -> Overlap:
    """Compare some rows with those of the first fit."""
    hashes = _sorted_hashes(rows)
    if zlib.crc32(hashes.tobytes()) == seen["checksum"]:
        return Overlap.SAME
    share = np.isin(seen["sample"], hashes).mean()
    if share == 1 and len(rows) >= seen["count"]:
        return Overlap.ALL_AND_MORE
    return Overlap.SOME if share >= _SOME else Overlap.NONE


def _sorted_hashes(rows: LabelledRows) -> Integers:
    """Return a hash of each row's targets and first columns, shape (rows,)."""
    hashes = hash_rows([*rows.cells.T[:_HASHED_COLUMNS], *rows.targets.T])
    # JSON readers keep integers of up to 53 bits exactly.
    return np.sort((hashes >> np.uint64(11)).astype(np.int64))
