"""The gap model: what the rest of a row says about a missing cell."""

from prtree.features.gaps.gap_model import GapModel

__all__ = ["GapModel"]
