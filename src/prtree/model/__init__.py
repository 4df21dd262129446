"""The fitted model: its link, its versioned state and its invariants."""

from prtree.model.model import Model

__all__ = ["Model"]
