"""From cells to the matrix that trees read."""

from prtree.features.features import Features

__all__ = ["Features"]
