"""The released name of ``prtree.model.invariants``."""

from prtree.model.invariants import check_model, require

__all__ = ["check_model", "require"]
