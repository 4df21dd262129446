"""Trees as arrays, the noise distributions, and how a split shares a row."""

from prtree.trees.trees import Trees

__all__ = ["Trees"]
