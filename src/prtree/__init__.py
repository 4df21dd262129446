"""Probabilistic regression trees: the model, its predictor and the compiled growers."""

from prtree import moved as moved
from prtree.base.splitters import MissingnessKFold
from prtree.table.reading.messages import InputWarning
from prtree.tree import LargeWeightsWarning, PRTreeRegressor
from prtree.version import __version__

__all__ = [
    "InputWarning",
    "LargeWeightsWarning",
    "MissingnessKFold",
    "PRTreeRegressor",
    "__version__",
]
