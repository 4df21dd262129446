"""Telling whether a warm start is given the rows of the first fit, or new ones."""

import zlib
from enum import Enum, auto
from typing import TypedDict

import numpy as np

from prtree.base.training import LabelledRows
from prtree.jit.arrays import Integers

_HASHED_COLUMNS, _SAMPLED_ROWS = 32, 32
#: An odd multiplier that spreads each bit over the higher ones.
_MIXER = np.uint64(0x9E3779B97F4A7C15)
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
    hashes = np.zeros(len(rows), np.uint64)
    for values in (*rows.cells.T[:_HASHED_COLUMNS], *rows.targets.T):
        # A NaN has many patterns of bits, and no cell is infinite.
        bits = np.where(np.isnan(values), np.inf, values).view(np.uint64)
        hashes = (hashes ^ bits) * _MIXER
        hashes ^= hashes >> np.uint64(32)
    # JSON readers keep integers of up to 53 bits exactly.
    return np.sort((hashes >> np.uint64(11)).astype(np.int64))
