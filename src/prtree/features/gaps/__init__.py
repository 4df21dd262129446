"""The gap model, which imputes a missing value (a *gap*) from the rest of its row."""

from prtree.features.gaps.gap_model import GapModel

__all__ = ["GapModel"]
