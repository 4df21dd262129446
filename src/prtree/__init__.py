"""Probabilistic regression trees: the model, its predictor and the compiled growers."""

from prtree.version import __version__

__all__ = ["__version__"]
